"""One module for each problem: its view of the pool, its constraint, and its rows of seeds."""

from stream_im.problems.base import Problem, Stage
from stream_im.problems.blocking import Blocking
from stream_im.problems.capacity import Capacity
from stream_im.problems.im import Influence
from stream_im.problems.lattice import Lattice
from stream_im.problems.multi_round import MultiRound
from stream_im.problems.popularity import Popularity
from stream_im.problems.revenue import Revenue

__all__ = ["Problem", "Stage", "pose"]

_PROBLEMS: dict[str, type[Problem]] = {
    "im": Influence,
    "capacity": Capacity,
    "revenue": Revenue,
    "multi-round": MultiRound,
    "blocking": Blocking,
    "lattice": Lattice,
    "popularity": Popularity,
}


def pose(stage: Stage) -> Problem:
    return _PROBLEMS[stage.given.problem](stage)
