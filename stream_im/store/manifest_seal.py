"""A checksum of RocksDB's manifest, the list of its files.

RocksDB can take a garbled manifest for one cut short by a crash. It then opens an older set of files without a word,
and deletes the rest. A manifest only grows, so a hash of what it held at some time is checked before each opening.
"""

from contextlib import suppress
from pathlib import Path

import xxhash

SEAL = "SEAL"


def seal(database: Path) -> None:
    with suppress(OSError):  # on a full disk, the seal before still holds
        name = (database / "CURRENT").read_text().strip()
        data = (database / name).read_bytes()
        partial = database / f"{SEAL}.partial"
        partial.write_text(f"{name} {len(data)} {xxhash.xxh3_64_hexdigest(data)}")
        partial.replace(database / SEAL)


def is_broken(database: Path) -> bool:
    try:
        name, size, digest = (database / SEAL).read_text().split()
        return xxhash.xxh3_64_hexdigest((database / name).read_bytes()[: int(size)]) != digest
    except (OSError, ValueError):  # there is no seal, or a newer manifest has replaced this one
        return False
