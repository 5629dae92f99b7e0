"""The ids that an engine has seen. Slots are only ever added, so every graph of the engine can share one index."""

from bisect import bisect_left
from collections.abc import Iterable

import numpy as np
import xxhash


def node_keys(ids: Iterable[str]) -> np.ndarray:
    """The 64-bit key of each id. Every coin derives from these, never from a slot."""
    return np.fromiter((xxhash.xxh3_64_intdigest(name.encode()) for name in ids), np.uint64)


class Names(dict[str, int]):
    """Slots by id. Indexing gives a new id the next slot; `get` only looks.

    One thread may add ids while others read. Each cache is replaced whole, and covers the first so many slots.
    """

    def __init__(self, ids: Iterable[str] = ()) -> None:
        self.ids = list(ids)
        super().__init__(zip(self.ids, range(len(self.ids)), strict=True))
        self._keys = np.empty(0, np.uint64)
        self._order = np.empty(0, np.int32)

    def __missing__(self, name: str) -> int:
        slot = len(self.ids)
        self.ids.append(name)
        self[name] = slot
        return slot

    def node_keys(self, slots: int) -> np.ndarray:
        keys = self._keys
        if len(keys) < slots:
            keys = self._keys = np.concatenate((keys, node_keys(self.ids[len(keys) : slots])))
        return keys[:slots]

    def in_text_order(self, slots: int) -> np.ndarray:
        """The first `slots` slots, sorted by their ids (int32)."""
        order = self._order
        if len(order) < slots:
            order = self._order = self._extended(order, slots)
        return order if len(order) == slots else order[order < slots]

    def _extended(self, order: np.ndarray, slots: int) -> np.ndarray:
        name_of = self.ids.__getitem__
        new = np.array(sorted(range(len(order), slots), key=name_of), np.int32)
        if not len(order):
            return new
        known = memoryview(order)
        return np.insert(order, [bisect_left(known, name_of(slot), key=name_of) for slot in new.tolist()], new)
