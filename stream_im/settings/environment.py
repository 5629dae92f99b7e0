"""Environment variables that override keys: STREAM_IM_KAFKA_TOPIC_PREFIX, STREAM_IM_CAMPAIGNS_RECALL_K."""

import difflib
import re
from collections.abc import Iterator, Mapping
from typing import Any

from stream_im.errors import InputError
from stream_im.settings.keys import Key, inner_section, keys_of, parse_text
from stream_im.settings.root import Settings
from stream_im.settings.section import Section

PREFIX = "STREAM_IM_"

# Other programs set variables with our prefix too: Kubernetes, for a service named stream-im-worker. So a name is
# refused only when it is this like a key's, and is most likely a slip of the hand.
_SLIP_LIKENESS = 0.85


def _spelling(name: str) -> str:
    return re.sub(r"[^A-Z0-9]+", "_", name.upper())


def _places(section: type[Section], table: Any, stem: str) -> Iterator[tuple[str, dict[str, Any], Key]]:
    """For each key that can be set: its variable's stem, the table that holds it, and the key."""
    if not isinstance(table, dict):
        return
    for key in keys_of(section).values():
        inner, name = inner_section(key), f"{stem}{_spelling(key.name)}_"
        if inner is None:
            yield stem, table, key
        elif inner is key.type:
            yield from _places(inner, table.setdefault(key.name, {}), name)
        elif isinstance(table.get(key.name), dict):
            for label, each in table[key.name].items():
                yield from _places(inner, each, f"{name}{_spelling(label)}_")


def override(document: dict[str, Any], environment: Mapping[str, str]) -> list[str]:
    """Put the variables' values into a parsed settings file, and return the names of those that were used."""
    places = list(_places(Settings, document, PREFIX))
    used = []
    for variable in sorted(name for name in environment if name.startswith(PREFIX)):
        name = _spelling(variable)
        exact = [(table, key) for stem, table, key in places if name == stem + _spelling(key.name)]
        if len(exact) > 1:
            raise InputError(f"{variable} could set more than one key. Rename one of the tables that it fits.")
        if exact:
            table, key = exact[0]
            table[key.name] = parse_text(key, environment[variable])
            used.append(variable)
            continue
        for stem in {stem for stem, _, _ in places if name.startswith(stem)}:
            known = [_spelling(key.name) for place, _, key in places if place == stem]
            if near := difflib.get_close_matches(name.removeprefix(stem), known, 1, _SLIP_LIKENESS):
                raise InputError(f"{variable} names no key. Did you mean {stem}{near[0]}?")
    return used
