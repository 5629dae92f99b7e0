"""`multi-round`: k seeds in each of several independent cascades; a node counts once, whichever round reaches it."""

import numpy as np

from stream_im.problems.base import Problem, Stage
from stream_im.solvers.binned import BIN, binned_bound
from stream_im.solvers.limits import Limits
from stream_im.solvers.problem import Selection, View
from stream_im.solvers.row_limits import check_general_size


class Rounds(Problem):
    """Elements are (node, round)."""

    lane_key = "round"

    def set_rounds(self, rounds: int) -> None:
        self.set_nodes(self.stage.in_play)
        self.lane_names = range(1, rounds + 1)
        check_general_size(len(self.nodes) * rounds)

    def per_round(self, k: int) -> Limits:
        rounds, nodes = len(self.lane_names), len(self.nodes)
        return Limits.partition(np.tile(np.arange(rounds, dtype=np.int32), nodes), np.full(rounds, min(k, nodes)))

    def arrange(self, view: View, selection: Selection) -> Selection:
        picks = selection.picks
        return selection._replace(picks=picks[np.lexsort((picks, picks % len(self.lane_names)))])


class MultiRound(Rounds):
    """A sample is the union of one root's sets, one for each round: so all rounds share one lane."""

    limit_keys = "k"
    gains_by_swaps = True
    bounds = 2

    def __init__(self, stage: Stage) -> None:
        super().__init__(stage)
        self.layers = stage.need("rounds")
        self.set_rounds(self.layers)
        self.constraint = self.per_round(stage.need("k"))
        self.warn_if_few(stage.need("k"))
        self.least = min(self.roots, self.constraint.rank)

    def own_bound(self, view: View, selection: Selection) -> tuple[float, int] | None:
        if self.graph.model != "ic" or self.stage.inputs.triggering is not None or view.rate % BIN:
            return None
        per_root = int(view.rate) // BIN
        bins = [
            self.number[block.roots] * per_root + (block.replicas // BIN).astype(np.int32) for block in view.layers[0]
        ]
        return binned_bound(view, selection, np.concatenate(bins), self.roots * per_root), BIN
