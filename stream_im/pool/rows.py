"""A graph's in-edges, laid out for flipping coins, and the live edges of one row.

Under IC an edge is live when its coin is below its limit. Under LT the edges of a row race: each has an exponential
time of rate p, made from its coin, and the first wins. That is order-free, and a small change of the row seldom changes
the winner. To spare a logarithm per edge, the race is run in heats, and only edges that finish within a heat are timed.
"""

import math
from itertools import pairwise
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from stream_im.errors import InputError
from stream_im.graph.arrays import Graph
from stream_im.jit import in_parallel, inline, mix64, thread_count
from stream_im.pool.bare import bare_kernel
from stream_im.pool.coins import ALWAYS, WIDTH, coin, flips, limit_of, lowest_bit, next_salt, salt_of

EDGES_MAX = 2**32 - 2 * WIDTH  # a row's start is stored in 32 bits
START, DEGREE, LIMIT, TAG = range(4)

_FINISHERS = 2.5  # edges that finish in a heat, on average; one heat in e^2.5 = 12 has none
_UNIT = 2.0**44  # sums of p are taken in fixed point, since a float sum depends on the order
_ROUNDING = 1e-6  # a sum of float32 values this near to 1 stands for 1
_EDGES_PER_TASK = 1 << 17


class Rows(NamedTuple):
    heads: np.ndarray  # uint32 [slot, 4]: START, DEGREE, LIMIT, TAG, so that a visit finds them in one cache line
    tags: np.ndarray  # uint32 by edge: the source's tag; padded
    limits: np.ndarray  # uint32 by edge, padded; empty when each row has one probability, and LIMIT serves
    totals: np.ndarray  # uint32 by slot: under LT, the limit for picking any edge; empty when every row picks one
    src: np.ndarray  # uint32 by edge
    p: np.ndarray
    key: np.ndarray
    linear: bool  # the model is LT


_rows: WeakKeyDictionary[Graph, Rows] = WeakKeyDictionary()


def rows_of(graph: Graph, threads: int | None) -> Rows:
    """The graph's rows, which all its pools share."""
    if graph not in _rows:
        _rows[graph] = _lay_out(graph, threads)
    return _rows[graph]


def fingerprints(graph: Graph, blocked: np.ndarray, threads: int | None) -> np.ndarray:
    """By slot, an order-free hash of all that a visit to the node depends on; 0 where no set can hold it."""
    key = np.where(blocked, ~graph.key, graph.key) if blocked.any() else graph.key
    prints = np.empty(graph.slots, np.uint64)
    bits, src = graph.p.view(np.uint32), graph.src.view(np.uint32)
    in_parallel(lambda part: _hash_rows(graph.start, src, bits, key, *part, prints), _parts(graph, threads), threads)
    prints *= graph.present & ~blocked
    return prints


def _parts(graph: Graph, threads: int | None) -> list[tuple[int, int]]:
    """Ranges of slots with about equally many edges."""
    count = min(4 * thread_count(threads), graph.edges // _EDGES_PER_TASK + 1)
    cuts = np.searchsorted(graph.start, np.arange(1, count) * graph.edges // count)
    return list(pairwise([0, *cuts.tolist(), graph.slots]))


def _lay_out(graph: Graph, threads: int | None) -> Rows:
    if graph.edges > EDGES_MAX:
        raise InputError(f"The graph has {graph.edges:,} edges, and a pool takes {EDGES_MAX:,}. Split it by realm.")
    linear, parts, nothing = graph.model == "lt", _parts(graph, threads), np.empty(0, np.uint32)
    heads, tags = np.empty((graph.slots, 4), np.uint32), np.zeros(graph.edges + WIDTH, np.uint32)
    rows = Rows(heads, tags, nothing, nothing, graph.src.view(np.uint32), graph.p, graph.key, linear)
    node_tags = graph.key.astype(np.uint32)
    if any(in_parallel(lambda part: _fill_rows(rows, graph.start, node_tags, *part), parts, threads)):
        rows = rows._replace(limits=np.zeros(len(tags), np.uint32))
    if linear:
        rows = rows._replace(totals=np.empty(graph.slots, np.uint32))
        some_pick_none = any(in_parallel(lambda part: _fill_races(rows, *part), parts, threads))
        return rows if some_pick_none else rows._replace(totals=nothing)
    if len(rows.limits):
        edges = [slice(graph.start[first], graph.start[end]) for first, end in parts]
        in_parallel(lambda part: _fill_limits(graph.p[part], rows.limits[part]), edges, threads)
    return rows


@bare_kernel
def _fill_rows(rows: Rows, start: np.ndarray, node_tags: np.ndarray, first: int, end: int) -> bool:
    """Write the heads and tags of some rows. Returns whether one of them has unequal probabilities."""
    heads, tags, src, p = rows.heads, rows.tags, rows.src, rows.p
    begin, stop, one = np.uint64(start[first]), np.uint64(start[end]), np.uint64(1)
    for e in range(begin, stop):
        tags[e] = node_tags[src[e]]
    steps = 0  # places where p changes, less those between rows
    for e in range(begin + one, stop):
        steps += p[e] != p[e - one]
    for v in range(first, end):
        at, degree = start[v], start[v + 1] - start[v]
        heads[v, START], heads[v, DEGREE], heads[v, TAG] = at, degree, node_tags[v]
        heads[v, LIMIT] = limit_of(p[at]) if degree else 0
        if degree and at > start[first]:
            steps -= p[at] != p[at - 1]
    return steps > 0


@bare_kernel
def _fill_limits(p: np.ndarray, limits: np.ndarray) -> None:
    for e in range(len(p)):
        limits[e] = limit_of(p[e])


@bare_kernel
def _fill_races(rows: Rows, first: int, end: int) -> bool:
    """Write the totals of some rows, and the limits for finishing in a heat. Returns whether one may pick no edge."""
    heads, limits, p, short = rows.heads, rows.limits, rows.p, False
    for v in range(first, end):
        at, degree, units = np.int64(heads[v, START]), np.int64(heads[v, DEGREE]), 0
        for e in range(at, at + degree):
            units += np.int64(p[e] * _UNIT)
        total = units / _UNIT
        rows.totals[v] = ALWAYS if total > 1 - _ROUNDING else limit_of(total)
        short |= degree > 0 and rows.totals[v] != ALWAYS
        if not units:
            continue
        for e in range(at, at + (degree if len(limits) else 1)):
            if e == at or p[e] != p[e - 1]:
                heads[v, LIMIT] = limit_of(1 - math.exp(-_FINISHERS * p[e] / total))
            if len(limits):
                limits[e] = heads[v, LIMIT]
    return short


@bare_kernel
def _hash_rows(
    start: np.ndarray, src: np.ndarray, p_bits: np.ndarray, key: np.ndarray, first: int, end: int, prints: np.ndarray
) -> None:
    for v in range(first, end):
        total = np.uint64(0)
        for e in range(np.uint64(start[v]), np.uint64(start[v + 1])):
            total += mix64(key[src[e]] + np.uint64(p_bits[e]))
        prints[v] = total | np.uint64(1)


@inline
def below(rows: Rows, salt: np.uint64, at: int, end: int, limit: np.uint32) -> int:
    """A mask of the edges from `at` on, `WIDTH` at most and before `end`, whose coin is below their limit."""
    mask = flips(salt, rows.tags, at, rows.limits) if len(rows.limits) else flips(salt, rows.tags, at, limit)
    return mask & ((1 << min(end - at, WIDTH)) - 1)


@inline
def visit(rows: Rows, v: np.uint32, key: np.uint64) -> tuple[np.uint64, int, int, np.uint32]:
    """The salt, first edge, end and limit for a visit of the set `key` to the node `v`."""
    at = np.int64(rows.heads[v, START])
    return salt_of(key, rows.heads[v, TAG]), at, at + np.int64(rows.heads[v, DEGREE]), rows.heads[v, LIMIT]


@bare_kernel
def winner(rows: Rows, v: np.uint32, key: np.uint64) -> int:
    """The edge that node `v` picks under LT in the set `key`, or -1."""
    salt, first, end, limit = visit(rows, v, key)
    if first == end or (len(rows.totals) and coin(salt, np.uint32(0)) >= rows.totals[v]):
        return -1
    best, best_time = -1, math.inf
    while best < 0:
        salt = next_salt(salt)
        for at in range(first, end, WIDTH):
            mask = below(rows, salt, at, end, limit)
            while mask:
                e = at + lowest_bit(mask)
                mask &= mask - 1
                time = coin(salt, rows.tags[e]) * 2.0**-32
                if len(rows.limits):  # among equal rates the coins alone give the order
                    time = -math.log(1 - time) / rows.p[e]
                if time == best_time and rows.key[rows.src[e]] < rows.key[rows.src[best]]:
                    best = e
                best = e if time < best_time else best
                best_time = min(time, best_time)
    return best
