"""Bringing blocks from one graph to the next.

A row is dirty when its fingerprint has changed. A set that holds no dirty row is walked exactly as before. Nor does one
change whose dirty rows all have the same live sources as before, and that is most of them. The others are walked again
with their old keys. They are never drawn anew: large sets are touched more often, and would come back at average size.
"""

from dataclasses import dataclass

import numpy as np

from stream_im.jit import bare_kernel, mix64
from stream_im.pool.blocks import Block
from stream_im.pool.coins import as_int
from stream_im.pool.live import LANES, Stage, has_bit, item_of, lane_of, live_sources, new_stage
from stream_im.pool.rows import Rows, bits_of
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


class Change:
    """The step to `new` from a graph with the fingerprints `prints`, whose slots are the first of the new graph's.

    Without `old`, as after a restart, live edges can't be compared, and every set that holds a dirty row is walked.
    """

    def __init__(self, prints: np.ndarray, old: Sampler | None, new: Sampler) -> None:
        prints = np.pad(prints, (0, new.graph.slots - len(prints)))
        dirty = prints != new.prints
        self.is_empty = not dirty.any()
        self._new, self._dirty = new, bits_of(dirty)
        self._arrived = new.is_root & (prints == 0)
        self._arrivals = int(np.count_nonzero(self._arrived))
        self._some_left = bool((dirty & ~new.is_root).any())
        self._after = new.rows
        self._compare = old is not None and not new.triggering
        self._before = old.rows if old else new.rows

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
        nodes, sets = np.empty((2, len(block.members)), np.uint32)  # pages that stay unused cost nothing
        count = _list_dirty_visits(block.offsets, block.members.view(np.uint32), self._dirty, nodes, sets)
        nodes, sets = nodes[:count], sets[:count]
        touched = _distinct(sets)
        if not self._compare:
            return touched, len(touched), 0
        keys = block.family.keys(block.members[block.offsets[sets]], block.replicas[sets])
        hashes, stage = np.zeros(count, np.uint64), new_stage(self._before, self._after)
        for rows in (self._before, self._after):
            _toggle_live_sources(rows, nodes, keys, np.empty(LANES, np.int64), stage, hashes)
        return _distinct(sets[hashes != 0]), len(touched), count


def _distinct(ascending: np.ndarray) -> np.ndarray:
    return ascending[np.diff(ascending, prepend=-1) > 0]


@bare_kernel
def _list_dirty_visits(
    offsets: np.ndarray, members: np.ndarray, dirty: np.ndarray, nodes: np.ndarray, sets: np.ndarray
) -> int:
    """Write each dirty member, and the index of its set. Returns their number."""
    count = i = 0
    for at in range(len(members)):
        if has_bit(dirty, members[at]):
            while offsets[np.uint64(i + 1)] <= at:
                i += 1
            nodes[count], sets[count] = members[at], i
            count += 1
    return count


@bare_kernel
def _toggle_live_sources(
    rows: Rows, nodes: np.ndarray, keys: np.ndarray, items: np.ndarray, stage: Stage, hashes: np.ndarray
) -> None:
    """XOR a hash of each live source of a visit into its entry. Sources that are live on both graphs cancel out."""
    for first in range(0, len(nodes), LANES):
        head, lanes = as_int(0), min(LANES, len(nodes) - first)
        for lane in range(lanes):
            items[lane], stage.keys[lane] = item_of(nodes[first + lane], lane), keys[first + lane]
        while head < lanes:
            head, count = live_sources(rows, items, head, lanes, stage)
            for i in range(count):
                hashes[np.uint64(first) + lane_of(stage.found[i])] ^= mix64(np.uint64(stage.found[i] + 1))
