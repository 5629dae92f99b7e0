"""A graph from a list of edges."""

from collections.abc import Sequence

import numpy as np

from stream_im.graph.arrays import Graph, node_keys
from stream_im.settings.graph import GraphSettings


def build_graph(
    ids: Sequence[str], src: np.ndarray, dst: np.ndarray, settings: GraphSettings, values: np.ndarray | None = None
) -> Graph:
    """`src` and `dst` index `ids`. `values` are probabilities under the rule `given`, else interaction weights.

    Self-loops are dropped. A repeated edge is one edge: it has the largest probability, or the sum of the weights.
    """
    count = len(ids)
    value = np.ones(len(src)) if values is None else np.asarray(values, np.float64)
    keep = src != dst
    src, dst, value = src[keep].astype(np.int64), dst[keep].astype(np.int64), value[keep]
    if not settings.directed:
        src, dst, value = np.concatenate((src, dst)), np.concatenate((dst, src)), np.tile(value, 2)
    pairs, pair_of = np.unique(dst * count + src, return_inverse=True)
    dst, src = np.divmod(pairs, count)
    degree = np.bincount(dst, minlength=count)
    intimacy = None
    if settings.probability == "given":
        p = np.zeros(len(pairs))
        np.maximum.at(p, pair_of, value)
    elif settings.probability == "interactions":
        intimacy = np.bincount(pair_of, value)
        p = intimacy / np.bincount(dst, intimacy)[dst]
    elif settings.probability == "weighted-cascade":
        p = 1 / degree[dst]
    else:
        p = np.full(len(pairs), settings.probability)
    return Graph(
        ids=ids,
        key=node_keys(ids),
        present=(degree + np.bincount(src, minlength=count)) > 0,
        start=np.concatenate(([0], np.cumsum(degree))),
        src=src.astype(np.int32),
        p=p.astype(np.float32),
        model=settings.model,
        intimacy=None if intimacy is None else intimacy.astype(np.float32),
    )
