"""`im`: the k nodes that reach the most."""

import numpy as np

from stream_im.errors import InputError
from stream_im.problems.base import Problem, Stage
from stream_im.problems.groups import listed, nest
from stream_im.solvers.coverage import origin
from stream_im.solvers.limits import Limits
from stream_im.solvers.oracle import Oracle
from stream_im.solvers.problem import Selection, View
from stream_im.solvers.room import empty_room, make_parts


class Influence(Problem):
    limit_keys = "k or the groups' limits"
    gains_by_swaps = True

    def __init__(self, stage: Stage) -> None:
        super().__init__(stage)
        inputs, k = stage.inputs, stage.need("k")
        candidate = stage.in_play
        if inputs.candidates is not None:
            candidate = candidate & stage.mask(inputs.candidates, "candidates")
        self.set_nodes(candidate)
        size = len(self.nodes)
        if inputs.matroid is not None:
            if inputs.groups:
                raise InputError("give either 'matroid' or 'groups': the two together need not be a matroid.")
            ids = self.ids(self.nodes)
            self.constraint = Oracle(inputs.matroid, ids.__getitem__, size, np.arange(size), stage.given.k)
        else:
            self.warn_if_few(k, what="nodes" if inputs.candidates is None else "candidates")
            self.constraint = self._nested(k) if inputs.groups else Limits.budget(size, k)
        self.least = self.constraint.rank

    def _nested(self, k: int) -> Limits:
        table, limit = nest(self, self.stage.inputs.groups or {})
        table = np.column_stack((table, np.full(len(table), len(limit))))
        return Limits(make_parts(*listed(table), np.append(limit, min(k, len(table)))))

    def arrange(self, view: View, selection: Selection) -> Selection:
        """Each seed adds at least as much as any after it, so that a prefix is a good shorter answer."""
        picks = np.sort(selection.picks)
        order, coverage = Limits.budget(len(self.nodes), len(picks)), view.coverage
        picks = order.take(coverage, origin(coverage), empty_room(order.parts), picks, order.one_turn(picks))
        return selection._replace(picks=picks)
