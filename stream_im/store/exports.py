"""A database's keys and values as a stream of bounded chunks, and back.

The stream is a header, then compressed frames that each hold some (key, value) pairs, then an empty frame. Each frame
follows its length and a checksum that chains over all frames before it, so no loss, repeat or swap can pass.
"""

import struct
from collections.abc import Iterable, Iterator

import cramjam
import msgspec
import xxhash

from stream_im.store.database import PIECE_BYTES
from stream_im.store.faults import DamagedState
from stream_im.store.formats import FORMAT, require_known

MAGIC = b"stream-im state\n"

_HEADER = struct.Struct(f"<{len(MAGIC)}sI")
_FRAME = struct.Struct("<IQ")
_pairs = msgspec.msgpack.Decoder(dict[str, bytes])


def to_chunks(items: Iterable[tuple[str, bytes]], chunk_bytes: int) -> Iterator[bytes]:
    stream, checksum = bytearray(_HEADER.pack(MAGIC, FORMAT)), 0
    for frame in _frames(items):
        checksum = xxhash.xxh3_64_intdigest(frame, checksum)
        stream += _FRAME.pack(len(frame), checksum) + frame
        while len(stream) >= chunk_bytes:
            yield bytes(stream[:chunk_bytes])
            del stream[:chunk_bytes]
    if stream:
        yield bytes(stream)


def _frames(items: Iterable[tuple[str, bytes]]) -> Iterator[bytes]:
    pairs, size = {}, 0
    for key, value in items:
        pairs[key] = value
        size += len(key) + len(value)
        if size >= PIECE_BYTES:
            yield _compressed(pairs)
            pairs, size = {}, 0
    yield _compressed(pairs)
    yield b""


def _compressed(pairs: dict[str, bytes]) -> bytes:
    return bytes(cramjam.zstd.compress(msgspec.msgpack.encode(pairs), level=1))


def from_chunks(chunks: Iterable[bytes]) -> Iterator[dict[str, bytes]]:
    """The pairs, a frame at a time. Only when this ends without `DamagedState` were they all."""
    source, stream = iter(chunks), bytearray()

    def take(size: int) -> bytes:
        while len(stream) < size:
            if (chunk := next(source, None)) is None:
                raise DamagedState("The export of the state is cut short.")
            stream.extend(chunk)
        taken = bytes(stream[:size])
        del stream[:size]
        return taken

    magic, version = _HEADER.unpack(take(_HEADER.size))
    if magic != MAGIC:
        raise DamagedState("This is not an export of stream-im's state.")
    require_known(version, "The export of the state")
    checksum = 0
    while True:
        size, expected = _FRAME.unpack(take(_FRAME.size))
        frame = take(size)
        if (checksum := xxhash.xxh3_64_intdigest(frame, checksum)) != expected:
            raise DamagedState("The export of the state fails its checksum.")
        if not frame:
            break
        yield _pairs.decode(bytes(cramjam.zstd.decompress(frame)))
    if stream or any(source):  # reading to the end also lets the source make its own last checks
        raise DamagedState("The export of the state goes on after its end.")
