"""Walking back from roots over live edges.

A walk alone would wait for memory at every step. So `LANES` walks share one queue of visits, and the queue is worked
off in stages: flip the rows, list the live edges, read their sources, admit the new ones. Each stage asks for what the
next will read, and keeps or drops an item by arithmetic, since no processor can predict a coin.

A node's marks are one word, with a bit for each lane. Between batches they are 0, or all ones for a blocked node.
"""

from typing import NamedTuple

import numpy as np

from stream_im.errors import InputError
from stream_im.graph.arrays import Graph
from stream_im.jit import inline, prefetch
from stream_im.pool.bare import bare_kernel
from stream_im.pool.coins import WIDTH, lowest_bit
from stream_im.pool.rows import DEGREE, START, Rows, below, rows_of, visit, winner

LANES = 64
BLOCK_MEMBERS_MAX = 2**32 - 1  # offsets have 32 bits

_STAGE = 256  # visits taken through the stages together; what they ask for must stay in the cache
_LINE = 16  # tags in a cache line
_LINES_AHEAD = 4


class _Scratch(NamedTuple):
    """One thread's working memory. An item is a node or an edge, times `LANES`, plus its lane."""

    marks: np.ndarray  # uint64 by slot
    queue: np.ndarray  # int64 items: the members of the batch so far
    runs: np.ndarray  # int64 items: the first of `WIDTH` edges, of which some are live
    masks: np.ndarray  # int64: which
    found: np.ndarray  # int64 items: live edges, then their sources
    cursors: np.ndarray  # int64 by lane
    members: np.ndarray  # int32: the result


class Walker:
    """Walks sets on one graph with one mask of blocked nodes. Several threads may call it at once."""

    def __init__(self, graph: Graph, blocked: np.ndarray, threads: int | None) -> None:
        self.rows = rows_of(graph, threads)
        self._blocked = np.flatnonzero(blocked)
        self._runs_max = _STAGE + int(self.rows.heads[:, DEGREE].max(initial=0)) // WIDTH + 2
        self._idle: list[_Scratch] = []

    def walk(self, roots: np.ndarray, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The offsets and members of one set for each root and key."""
        try:
            scratch = self._idle.pop()
        except IndexError:
            scratch = self._new_scratch()
        offsets, done = np.zeros(len(roots) + 1, np.uint32), 0
        while (done := _walk(self.rows, roots, keys, done, scratch, offsets)) < len(roots):
            scratch = _enlarged(scratch, int(offsets[done]))
        members = scratch.members[: offsets[-1]].copy()
        self._idle.append(scratch)
        return offsets, members

    def _new_scratch(self) -> _Scratch:
        marks = np.zeros(len(self.rows.heads), np.uint64)
        marks[self._blocked] = np.iinfo(np.uint64).max
        runs, masks = np.empty((2, self._runs_max), np.int64)
        found = np.empty(self._runs_max * WIDTH, np.int64)
        queue, members = np.empty(1 << 16, np.int64), np.empty(1 << 19, np.int32)
        return _Scratch(marks, queue, runs, masks, found, np.empty(LANES, np.int64), members)


def _enlarged(scratch: _Scratch, used: int) -> _Scratch:
    """More room after a batch found too little: in the result if a full queue would not fit, else in the queue."""
    if used + len(scratch.queue) <= len(scratch.members):
        return scratch._replace(queue=np.empty(4 * len(scratch.queue), np.int64))
    if len(scratch.members) == BLOCK_MEMBERS_MAX:
        raise InputError("The sets are too large to hold: most nodes reach most others. Use smaller probabilities.")
    members = np.empty(min(4 * len(scratch.members), BLOCK_MEMBERS_MAX), np.int32)
    members[:used] = scratch.members[:used]
    return scratch._replace(members=members)


@inline
def _index(item: int) -> np.uint32:
    """The node or edge of an item. Unsigned, so that numba does not test for an index from the end."""
    return np.uint32(item >> 6)


@inline
def _lane(item: int) -> np.uint64:
    return np.uint64(item & (LANES - 1))


@inline
def _ask_for_row(rows: Rows, v: np.uint32) -> None:
    at, last = np.int64(rows.heads[v, START]), np.int64(rows.heads[v, DEGREE])
    for line in range(_LINES_AHEAD):
        prefetch(rows.tags, at + min(line * _LINE, last))
        if len(rows.limits):
            prefetch(rows.limits, at + min(line * _LINE, last))


@bare_kernel
def _live_edges(rows: Rows, keys: np.ndarray, head: int, tail: int, scratch: _Scratch) -> tuple[int, int]:
    """IC: put the live edges of some visits from `head` on in `found`. Returns the new head and their count."""
    queue, runs, masks, found = scratch.queue, scratch.runs, scratch.masks, scratch.found
    pending = count = 0
    while head < tail and pending < _STAGE:
        item = queue[np.uint64(head)]
        head += 1
        salt, at, end, limit = visit(rows, _index(item), keys[_lane(item)])
        while at < end:
            mask = below(rows, salt, at, end, limit)
            runs[np.uint64(pending)], masks[np.uint64(pending)] = at * LANES + np.int64(_lane(item)), mask
            pending += mask != 0
            at += WIDTH
    while pending:
        left = 0
        for i in range(pending):
            run, mask = runs[i], masks[i]
            edge = run + lowest_bit(mask) * LANES
            prefetch(rows.src, _index(edge))
            found[np.uint64(count + i)] = edge
            mask &= mask - 1
            runs[np.uint64(left)], masks[np.uint64(left)] = run, mask
            left += mask != 0
        count += pending
        pending = left
    return head, count


@bare_kernel
def _picked_edges(rows: Rows, keys: np.ndarray, head: int, tail: int, scratch: _Scratch) -> tuple[int, int]:
    """LT: the same, with one edge at most for each visit."""
    count = 0
    for i in range(head, tail):
        item = scratch.queue[i]
        edge = winner(rows, _index(item), keys[_lane(item)])
        prefetch(rows.src, edge)
        scratch.found[count] = edge * LANES + np.int64(_lane(item))
        count += edge >= 0
    return tail, count


@inline
def _admit(rows: Rows, count: int, size: int, scratch: _Scratch) -> int:
    """Queue the nodes in `found` that are new to their lane. Returns the new size of the queue."""
    marks, queue, found = scratch.marks, scratch.queue, scratch.found
    for i in range(count):
        item = found[i]
        v, bit = _index(item), np.uint64(1) << _lane(item)
        _ask_for_row(rows, v)
        queue[np.uint64(size)] = item
        size += marks[v] & bit == 0
        marks[v] |= bit
    return size


@inline
def _deal(size: int, first: int, lanes: int, scratch: _Scratch, offsets: np.ndarray) -> None:
    """Sort the queue by lane into the result, as the sets from `first` on."""
    queue, cursors, members = scratch.queue, scratch.cursors, scratch.members
    for lane in range(lanes):
        cursors[lane] = 0
    for i in range(size):
        cursors[_lane(queue[i])] += 1
    for lane in range(lanes):
        offsets[first + lane + 1] = offsets[first + lane] + cursors[lane]
        cursors[lane] = offsets[first + lane]
    for i in range(size):
        at = cursors[_lane(queue[i])]
        members[np.uint64(at)] = _index(queue[i])
        cursors[_lane(queue[i])] = at + 1


@bare_kernel
def _walk(rows: Rows, roots: np.ndarray, keys: np.ndarray, done: int, scratch: _Scratch, offsets: np.ndarray) -> int:
    """Walk the sets from `done` on. Returns how many are done: not all, when the scratch is too small."""
    marks, queue, found = scratch.marks, scratch.queue, scratch.found
    for first in range(done, len(roots), LANES):
        lanes = min(LANES, len(roots) - first)
        room = min(len(queue), len(scratch.members) - np.int64(offsets[first]))
        lane_keys = keys[first:]
        for lane in range(lanes):
            found[lane] = np.int64(roots[first + lane]) * LANES + lane
        head, size, count = 0, 0, lanes
        while size + count <= room:
            size = _admit(rows, count, size, scratch)
            if head == size:
                break
            if rows.linear:
                head, count = _picked_edges(rows, lane_keys, head, min(size, head + _STAGE), scratch)
            else:
                head, count = _live_edges(rows, lane_keys, head, min(size, head + _STAGE), scratch)
            for i in range(count):
                source = np.int64(rows.src[_index(found[i])])
                prefetch(marks, source)
                prefetch(rows.heads, 4 * source)
                found[i] = source * LANES + np.int64(_lane(found[i]))
        else:
            room = -1
        for i in range(size):
            marks[_index(queue[i])] = 0
        if room < 0:
            return first
        _deal(size, first, lanes, scratch, offsets)
    return len(roots)
