"""`[campaigns.NAME]`"""

import math
import re
from typing import Annotated, Any, Literal

from msgspec import Meta, structs

from stream_im.errors import InputError, suggest
from stream_im.settings.algorithms import ALGORITHMS, algorithms_for
from stream_im.settings.section import Count, Section, Share

ROUNDS_MAX = 1000
ITEMS_MAX = 100_000

Amount = Annotated[float, Meta(ge=0)]
Positive = Annotated[float, Meta(gt=0)]
Limit = Annotated[int, Meta(ge=0)]
Slack = Annotated[float, Meta(ge=1e-6, le=100)]  # past these, the sampling rules' formulas overflow
Risk = Annotated[float, Meta(ge=1e-100, lt=1)]
Loss = Annotated[float, Meta(ge=0, lt=1)]
AmpSteps = Annotated[int, Meta(ge=1, le=1024)]
ProblemName = Literal["im", "capacity", "revenue", "multi-round", "blocking", "lattice", "popularity"]

FILE_KEYS = ("aps", "sources", "candidates", "groups", "clicks", "limits", "strategies")

_REQUIRED = object()

# Each problem's own keys, with their defaults.
PROBLEM_KEYS: dict[str, dict[str, Any]] = {
    "im": {"k": 50, "candidates": None, "groups": None},
    "capacity": {"k": 5, "aps": None},
    "revenue": {"k": 1, "items": None, "clicks": None, "limits": None, "groups": None},
    "multi-round": {"k": 50, "rounds": _REQUIRED},
    "blocking": {"sources": None, "k_nodes": 0, "k_edges": 0},
    "lattice": {"budget": _REQUIRED, "step": None, "strategies": "personal", "hd_nodes": 100},
    "popularity": {
        "k": 50,
        "rounds": _REQUIRED,
        "novice": _REQUIRED,
        "popular": _REQUIRED,
        "growth": 0.0,
        "overlap_influence": True,
        "overlap_seeds": False,
        "per_round": False,
        "rival_promotion": None,
        "round_weights": None,
        "goal": "ratio",
    },
}
_OWN_KEYS = sorted({key for keys in PROBLEM_KEYS.values() for key in keys})


class Campaign(Section, frozen=True, kw_only=True):
    """Whom to seed, and how hard to try. A key that belongs to another problem is refused."""

    graph: str | None = None  # the graph to solve on; may be left out when there is only one
    problem: ProblemName = "im"  # what to choose and what counts as value
    algorithm: str = "ramp"  # a solver or baseline that fits the problem
    daily_at: str = "04:00"  # when the worker publishes, in the graph's time zone; "never" for on demand only

    target: Share = 0.9  # the certified ratio to aim for; 0 stops at the algorithm's own guarantee
    epsilon: Slack = 0.1  # the slack in the algorithm's own guarantee
    delta: Risk | None = None  # the chance that the certificate is wrong; default 1/nodes
    members_max: Count = 200_000_000  # the most set members that a solve may use; the default fits in 4 GB
    rate: Positive | None = None  # solve once, on this many sets per node; 16 for algorithms without a sampling rule
    amp_steps: AmpSteps | None = None  # AMP's steps; by default the fewest that epsilon needs
    keep_within: Loss | None = None  # keep the last seeds at up to this share of the value

    k: Count | None = None  # seeds in all (im, popularity: 50), per AP (5), per node (revenue: 1) or per round (50)
    candidates: str | None = None  # im: a file of the only nodes that may be seeds
    groups: str | None = None  # im, revenue: a file of node, group, limit; groups may nest
    aps: str | None = None  # capacity: a file of active participants; by default they come from the AP topic
    items: Count | dict[str, Amount] | None = None  # revenue: a count, or name = revenue; by default those in `clicks`
    clicks: str | None = None  # revenue: a file of node, item, probability
    limits: str | None = None  # revenue: a file of node, limit, for nodes whose limit is not k
    rounds: Count | None = None  # multi-round, popularity: the number of rounds
    sources: str | None = None  # blocking: a file of the nodes that spread; by default they come from the AP topic
    k_nodes: Limit | None = None  # blocking: nodes to block; default 0
    k_edges: Limit | None = None  # blocking: edges to block; default 0
    budget: Amount | dict[str, Amount] | None = None  # lattice: the amount to spend, or group = amount
    step: Positive | None = None  # lattice: amounts are multiples of this; default 0.1 if personal, else 1
    strategies: str | None = None  # lattice: "personal" (the default), or a file of strategy, node, rate, group, cap
    hd_nodes: Count | None = None  # lattice: how many nodes the `hd` baseline spreads the budget over; default 100
    novice: Amount | None = None  # popularity: the novice item's popularity at the start
    popular: Positive | None = None  # popularity: the popular item's popularity at the start
    growth: Amount | list[Amount] | None = None  # popularity: newcomers in every round, or in each; default 0
    overlap_influence: bool | None = None  # popularity: a node counts in every round that reaches it; default true
    overlap_seeds: bool | None = None  # popularity: a node may be a seed in several rounds; default false
    per_round: bool | None = None  # popularity: k is for each round, not in all; default false
    rival_promotion: list[Amount | list[Amount]] | None = None  # popularity: a rival's gain by round, or a list a rival
    round_weights: list[Amount] | None = None  # popularity: your own weight for each round; they must not rise
    goal: Literal["ratio", "fewest-seeds", "fewest-rounds"] | None = None  # popularity: default "ratio"

    def __post_init__(self) -> None:
        self._check_keys()
        self._check_algorithm()
        self._check_values()
        if self.problem == "popularity":
            self._check_rounds()

    @property
    def needs_ap_list(self) -> bool:
        """Whether the day's APs, or sources, come from the AP topic."""
        return (self.problem == "capacity" and self.aps is None) or (
            self.problem == "blocking" and self.sources is None
        )

    @property
    def rivals(self) -> list[list[float]]:
        """Each rival's promotion by round."""
        given = self.rival_promotion or []
        flat = [amount for amount in given if not isinstance(amount, list)]
        return [amounts for amounts in [flat, *given] if isinstance(amounts, list) and amounts]

    def filled(self) -> "Campaign":
        """This campaign with its problem's defaults in place of the keys that were not given."""
        defaults = {key: value for key, value in PROBLEM_KEYS[self.problem].items() if getattr(self, key) is None}
        return structs.replace(self, **defaults)

    def _check_keys(self) -> None:
        own = PROBLEM_KEYS[self.problem]
        for key in _OWN_KEYS:
            given = getattr(self, key) is not None
            if given and key not in own:
                users = " or ".join(f"'{name}'" for name, keys in PROBLEM_KEYS.items() if key in keys)
                raise InputError(
                    f"problem '{self.problem}' can't use '{key}'; its keys are {', '.join(own)}. "
                    f"Remove '{key}', or set problem to {users}."
                )
            if not given and own.get(key) is _REQUIRED:
                needed = ", ".join(name for name, default in own.items() if default is _REQUIRED)
                raise InputError(f"problem '{self.problem}' needs '{key}'. Give all of: {needed}.")

    def _check_algorithm(self) -> None:
        fitting = algorithms_for(self.problem)
        if self.algorithm not in fitting:
            cause = f"does not solve problem '{self.problem}'." if self.algorithm in ALGORITHMS else "is unknown."
            hint = "" if self.algorithm in ALGORITHMS else suggest(self.algorithm, fitting)
            near = f" {hint}" if hint.startswith("Did") else ""
            raise InputError(f"algorithm '{self.algorithm}' {cause}{near} For '{self.problem}': {', '.join(fitting)}.")
        if self.amp_steps and ALGORITHMS[self.algorithm].selector != "amp":
            raise InputError(f"'amp_steps' is for the algorithms ramp and amp, not '{self.algorithm}'. Remove it.")

    def _check_values(self) -> None:
        if not re.fullmatch(r"never|([01]?\d|2[0-3]):[0-5]\d", self.daily_at):
            raise InputError(f'daily_at is \'{self.daily_at}\'. Write a time such as "04:00", or "never".')
        for key in self.__struct_fields__:
            if not _finite(getattr(self, key)):
                raise InputError(f"'{key}' must be a finite number.")
        if (self.rounds or 0) > ROUNDS_MAX:
            raise InputError(f"rounds is {self.rounds:,}, and the limit is {ROUNDS_MAX:,}. Use longer rounds.")
        if isinstance(self.items, int) and self.items > ITEMS_MAX:
            raise InputError(f"items is {self.items:,}, and the limit is {ITEMS_MAX:,}. Split the campaign.")
        if self.items == {} or self.budget == {}:
            raise InputError("an empty table gives nothing to choose. Name at least one item, or one group's budget.")

    def _check_rounds(self) -> None:
        lists = [("growth", self.growth), ("round_weights", self.round_weights)]
        for key, values in [*lists, *(("rival_promotion", rival) for rival in self.rivals)]:
            if isinstance(values, list) and len(values) != self.rounds:
                raise InputError(f"'{key}' has {len(values)} values for {self.rounds} rounds. Give one for each round.")
        weights = self.round_weights
        if weights and (weights != sorted(weights, reverse=True) or weights[0] == 0):
            raise InputError("'round_weights' must start above 0 and never rise from one round to the next.")


def _finite(value: object) -> bool:
    if isinstance(value, dict | list):
        return all(map(_finite, value.values() if isinstance(value, dict) else value))
    return not isinstance(value, float) or math.isfinite(value)
