"""The four probability rules. Files and events both come through here, so equal edges get equal bits.

Every sum over a target's edges is of integers, because the order of those edges follows slots and must not matter.
"""

from collections.abc import Sequence

import numpy as np

from stream_im.errors import InputError
from stream_im.graph.runs import firsts
from stream_im.settings.graph import GraphSettings

LT_ROUNDING = 1e-6  # a sum this far above 1 is float32's doing, and stays as it is
LT_SLACK = 1e-4  # and this far, that of a file with few decimals: it is scaled without asking
_P_UNIT = 2.0**52


def probabilities(
    settings: GraphSettings, ids: Sequence[str], dst: np.ndarray, weight: np.ndarray, given: np.ndarray
) -> np.ndarray:
    """float32 by edge. `dst` is sorted; `weight` (fixed-point) and `given` are read only by their own rules."""
    if not len(dst):
        return np.empty(0, np.float32)
    first = firsts(dst)
    degree = np.diff(first, append=len(dst))
    if settings.probability == "weighted-cascade":
        return np.repeat((1 / degree).astype(np.float32), degree)
    if settings.probability == "interactions":
        return (weight / np.repeat(np.maximum(_sums(weight, first), 1), degree)).astype(np.float32)
    p = given if settings.probability == "given" else np.full(len(dst), settings.probability)
    p = np.abs(p).astype(np.float32)  # -0.0 has other bits than 0.0
    if settings.model == "ic":
        return p
    total = _sums((p.astype(np.float64) * _P_UNIT).astype(np.int64), first) / _P_UNIT
    if total.max() > 1 + LT_SLACK and not settings.scale_lt:
        raise InputError(
            f"under LT the probabilities into a node may sum to 1 at most, but those into "
            f"{ids[dst[first[total.argmax()]]]!r} sum to {total.max():.6g}. "
            "Set scale_lt = true (--scale-lt) to scale such sums down to 1, or use the IC model."
        )
    return (p / np.repeat(np.where(total > 1 + LT_ROUNDING, total, 1), degree)).astype(np.float32)


def _sums(values: np.ndarray, first: np.ndarray) -> np.ndarray:
    """Added in two halves, so that no sum overflows."""
    return np.add.reduceat(values >> 32, first) * 2.0**32 + np.add.reduceat(values & 0xFFFFFFFF, first)
