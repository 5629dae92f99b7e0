"""Bringing blocks from one graph to the next.

A row is dirty when its fingerprint has changed. A set that holds no dirty row is walked exactly as before. Nor does one
change whose dirty rows all have the same live sources as before, and that is most of them. The others are walked again
with their old keys. They are never drawn anew: large sets are touched more often, and would come back at average size.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stream_im.jit import mix64
from stream_im.pool.bare import bare_kernel
from stream_im.pool.blocks import Block, Family, key_of
from stream_im.pool.coins import WIDTH, lowest_bit
from stream_im.pool.rows import Rows, below, rows_of, visit, winner
from stream_im.pool.sampler import Address, Sampler

# Costs, in units of sampling one member.
_SCAN_COST = 0.1  # looking at a member, and copying it
_COMPARISON_COST = 3.0  # flipping a dirty row twice; dirty rows are longer than most

_PROBED_BLOCKS = 8
_PROBED_SHARE = 1 / 64
_PROBED_SETS_MIN = 256


@dataclass(frozen=True)
class RefreshStats:
    sets: int = 0  # in the pool afterwards
    checked: int = 0  # held a dirty node
    rewalked: int = 0  # walked again, or for the first time
    rebuilt: bool = False

    @property
    def share(self) -> float:
        """The share of the pool that was walked."""
        return self.rewalked / self.sets if self.sets else 0.0

    def __add__(self, other: "RefreshStats") -> "RefreshStats":
        return RefreshStats(
            self.sets + other.sets,
            self.checked + other.checked,
            self.rewalked + other.rewalked,
            self.rebuilt or other.rebuilt,
        )


class _Side(NamedTuple):
    rows: Rows
    blocked: np.ndarray


class Change:
    """The step to `new` from a graph with the fingerprints `prints`, whose slots are the first of the new graph's.

    Without `old`, as after a restart, live edges can't be compared, and every set that holds a dirty row is walked.
    """

    def __init__(self, prints: np.ndarray, old: Sampler | None, new: Sampler) -> None:
        prints = np.pad(prints, (0, new.graph.slots - len(prints)))
        dirty = prints != new.prints
        self.is_empty = not dirty.any()
        self._new, self._dirty = new, np.packbits(dirty, bitorder="little")
        self._arrived = new.is_root & (prints == 0)
        self._arrivals = int(np.count_nonzero(self._arrived))
        self._some_left = bool((dirty & ~new.is_root).any())
        self._after = _Side(rows_of(new.graph, new.threads), new.blocked)
        self._compare = old is not None and not new.triggering
        self._before = _Side(rows_of(old.graph, old.threads), old.blocked) if old else self._after

    def pays(self, blocks: list[Block]) -> bool:
        """Whether following this change costs less than a rebuild, judged on a few sets."""
        members, cost = 0, 0.0
        for block in blocks[:: len(blocks) // _PROBED_BLOCKS + 1]:
            probe = block.head(max(_PROBED_SETS_MIN, int(len(block) * _PROBED_SHARE)))
            changed, _, comparisons = self._changed_sets(probe)
            rewalked = int((probe.offsets[changed + 1] - probe.offsets[changed]).sum())
            members += len(probe.members)
            cost += len(probe.members) * _SCAN_COST + comparisons * _COMPARISON_COST + rewalked
        return cost <= members and 2 * self._arrivals <= self._new.roots

    def apply(self, address: Address, block: Block) -> tuple[Block, Block, RefreshStats]:
        """The block on the new graph, and the patch: the sets that were walked for it."""
        new, family = self._new, self._new.family(address)
        changed, checked, _ = self._changed_sets(block)
        roots, replicas = block.members[block.offsets[changed]], block.replicas[changed]
        keep = None
        if self._some_left:
            keep = new.is_root.take(block.roots)
            roots, replicas = roots[keep[changed]], replicas[keep[changed]]
        if self._arrivals:
            more_roots, more_replicas = address.span.names(family.node_keys, family.stream, self._arrived)
            roots, replicas = np.concatenate((roots, more_roots)), np.concatenate((replicas, more_replicas))
            order = np.argsort((replicas.astype(np.int64) << 31) + roots, kind="stable")
            roots, replicas = roots[order], replicas[order]
        patch = new.walk(family, roots, replicas)
        block = block.patched(patch, keep)
        return block, patch, RefreshStats(len(block), checked, len(patch))

    def _changed_sets(self, block: Block) -> tuple[np.ndarray, int, int]:
        """The indexes of the sets to walk again, the number that hold a dirty row, and the number of rows compared."""
        changed = np.empty(len(block), np.int64)
        sets = block.offsets, block.members.view(np.uint32), block.replicas
        count, checked, comparisons = _find_changed(
            *sets, block.family, self._dirty, self._compare, self._before, self._after, changed
        )
        return changed[:count], checked, comparisons


@bare_kernel
def _live_sources(side: _Side, v: np.uint32, key: np.uint64) -> np.uint64:
    """An order-free hash of the unblocked sources of the live edges into `v`, in the set `key`."""
    rows, total = side.rows, np.uint64(0)
    if rows.linear:
        edge = winner(rows, v, key)
        return total if edge < 0 or side.blocked[rows.src[edge]] else np.uint64(rows.src[edge] + 1)
    salt, first, end, limit = visit(rows, v, key)
    for at in range(first, end, WIDTH):
        mask = below(rows, salt, at, end, limit)
        while mask:
            source = rows.src[at + lowest_bit(mask)]
            mask &= mask - 1
            if not side.blocked[source]:
                total += mix64(np.uint64(source + 1))
    return total


@bare_kernel
def _find_changed(
    offsets: np.ndarray,
    members: np.ndarray,
    replicas: np.ndarray,
    family: Family,
    dirty: np.ndarray,
    compare: bool,
    before: _Side,
    after: _Side,
    changed: np.ndarray,
) -> tuple[int, int, int]:
    """One pass over the members; `dirty` has a bit for each slot."""
    count = checked = comparisons = at = 0
    i, key = -1, np.uint64(0)
    while at < len(members):
        v = members[np.uint64(at)]
        if dirty[v >> 3] >> (v & 7) & 1:
            if offsets[i + 1] <= at:
                while offsets[i + 1] <= at:
                    i += 1
                key = key_of(family, members[offsets[i]], replicas[i])
                checked += 1
            comparisons += compare
            if not compare or _live_sources(before, v, key) != _live_sources(after, v, key):
                changed[count] = i
                count += 1
                at = np.int64(offsets[i + 1]) - 1
        at += 1
    return count, checked, comparisons
