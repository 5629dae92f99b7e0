"""Every algorithm is a selector paired with a sampling rule, for the problems where the pair makes sense."""

from typing import Literal, NamedTuple

PROBLEMS = ("im", "capacity", "revenue", "multi-round", "blocking", "lattice", "popularity")


class Pairing(NamedTuple):
    selector: str
    rule: Literal["doubling", "imm", "fixed", "baseline"]  # a baseline chooses without samples
    problems: tuple[str, ...]
    path_bound: bool = True  # its paper also bounds the optimum along the selector's way


_POPULARITY_BASELINES = ("one-shot", "uniform", "uniform-repeat", "decreasing", "decreasing-repeat", "random-round")

ALGORITHMS = {
    "ramp": Pairing("amp", "doubling", PROBLEMS),
    "opim-c": Pairing("greedy", "doubling", ("im",)),
    "rr-opim+": Pairing("rr-greedy", "doubling", ("capacity",)),
    "rr-opim": Pairing("rr-greedy", "doubling", ("capacity",), path_bound=False),
    "mg-opim": Pairing("mg-greedy", "doubling", ("capacity",), path_bound=False),
    "rm-a": Pairing("greedy", "doubling", ("revenue",), path_bound=False),
    "imm": Pairing("greedy", "imm", ("im",)),
    "cr-naimm": Pairing("greedy", "imm", ("multi-round",)),
    "aaimm": Pairing("greedy", "imm", ("blocking",)),
    "imm-vsn": Pairing("greedy", "imm", ("lattice",)),
    "imm-prr": Pairing("lattice-greedy", "imm", ("lattice",)),
    "prm-imm": Pairing("greedy", "imm", ("popularity",)),
    "amp": Pairing("amp", "fixed", PROBLEMS),
    "greedy": Pairing("greedy", "fixed", PROBLEMS),
    "local-greedy": Pairing("local-greedy", "fixed", PROBLEMS),
    "threshold-greedy": Pairing("threshold-greedy", "fixed", PROBLEMS),
    "mg-greedy": Pairing("mg-greedy", "fixed", ("capacity",)),
    "rr-greedy": Pairing("rr-greedy", "fixed", ("capacity",)),
    "ud": Pairing("ud", "imm", ("lattice",)),
    "cd": Pairing("cd", "imm", ("lattice",)),
    "hd": Pairing("hd", "baseline", ("lattice",)),
    "mc-greedy": Pairing("mc-greedy", "baseline", ("im", "lattice", "popularity")),
    "degree": Pairing("degree", "baseline", ("im", "capacity", "multi-round", "blocking", "popularity")),
    "pagerank": Pairing("pagerank", "baseline", ("im", "capacity", "multi-round", "blocking", "popularity")),
    "intimacy": Pairing("intimacy", "baseline", ("capacity",)),
    "most-click": Pairing("most-click", "baseline", ("revenue",)),
    "random": Pairing("random", "baseline", PROBLEMS),
    **{name: Pairing(name, "baseline", ("popularity",)) for name in _POPULARITY_BASELINES},
}


def algorithms_for(problem: str) -> list[str]:
    return [name for name, pairing in ALGORITHMS.items() if problem in pairing.problems]
