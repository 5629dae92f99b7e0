"""Commands to the worker of a graph, and its replies. The record's key names the graph."""

from datetime import date
from typing import Annotated, Any

import msgspec

from stream_im.errors import InputError, StreamImError
from stream_im.wire.log import Entry
from stream_im.wire.topics import RECORD_BYTES_MAX
from stream_im.wire.versions import SCHEMA

COMMAND_BYTES_MAX = 4096
ERROR_CHARACTERS_MAX = 4000

Name = Annotated[str, msgspec.Meta(min_length=1, max_length=256)]


class Command(msgspec.Struct, frozen=True, kw_only=True, tag_field="op", forbid_unknown_fields=True):
    schema: Annotated[int, msgspec.Meta(ge=1, le=SCHEMA)] = SCHEMA
    id: Name | None = None  # with one, the command gets a reply under that key


class TakeSnapshot(Command, frozen=True, kw_only=True, tag="snapshot"):
    """Publish a snapshot of everything sent so far, for `day` or else for today."""

    campaign: Name
    day: date | None = None


class AcceptGap(Command, frozen=True, kw_only=True, tag="accept-gap"):
    """Go on without the records that Kafka dropped before they were read."""


class Verify(Command, frozen=True, kw_only=True, tag="verify"):
    """Compare the pool with a rebuild."""


class ReadExperiment(Command, frozen=True, kw_only=True, tag="experiment"):
    """Reply with what an experiment's report needs."""

    experiment: Name


AnyCommand = TakeSnapshot | AcceptGap | Verify | ReadExperiment


class Reply(msgspec.Struct, frozen=True, kw_only=True):
    """What came of a command: a `result`, or an `error`. The key is the command's id."""

    schema: int = SCHEMA
    id: str
    result: dict[str, Any] | None = None
    error: str | None = None
    bad_input: bool = False  # the fault lies in the command or the campaign's input, so a retry alone won't help

    def unwrap(self) -> dict[str, Any]:
        """The result, or else the worker's error, raised here."""
        if self.error is not None:
            raise (InputError if self.bad_input else StreamImError)(self.error)
        return self.result or {}


_decoder = msgspec.json.Decoder(AnyCommand)


def decode_command(value: bytes | None) -> AnyCommand:
    if len(value or b"") > COMMAND_BYTES_MAX:
        raise InputError(f"A command has at most {COMMAND_BYTES_MAX:,} bytes.")
    try:
        return _decoder.decode(value or b"")
    except (msgspec.MsgspecError, UnicodeError, RecursionError) as error:
        raise InputError(
            f'Not a command: {error}. One looks like {{"op": "snapshot", "campaign": "recall", "day": "2026-03-01"}}.'
        ) from None


def reply_record(command: Command, result: dict[str, Any] | None = None, error: Exception | str | None = None) -> Entry:
    """The reply to a command that has an id."""
    name = command.id or ""
    if error is None:
        value = msgspec.json.encode(Reply(id=name, result=result or {}))
        if len(value) <= RECORD_BYTES_MAX:
            return name.encode(), value
        error = f"The reply has {len(value):,} bytes, and a record holds {RECORD_BYTES_MAX:,}."
    reply = Reply(id=name, error=str(error)[:ERROR_CHARACTERS_MAX], bad_input=isinstance(error, InputError))
    return name.encode(), msgspec.json.encode(reply)
