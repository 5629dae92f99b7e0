"""`[campaigns.NAME]`"""

from typing import Annotated, Literal

from msgspec import Meta

from stream_im.settings.section import Count, Section, Share

Amount = Annotated[float, Meta(ge=0)]
Limit = Annotated[int, Meta(ge=0)]
ProblemName = Literal["im", "capacity", "revenue", "multi-round", "blocking", "lattice", "popularity"]

FILE_KEYS = ("aps", "sources", "candidates", "groups", "clicks", "limits", "strategies")


class Campaign(Section, frozen=True, kw_only=True):
    """A key that is None was not given."""

    graph: str | None = None
    problem: ProblemName = "im"
    algorithm: str = "ramp"
    daily_at: str = "04:00"

    target: Share = 0.9
    epsilon: Annotated[float, Meta(gt=0)] = 0.1
    delta: Annotated[float, Meta(gt=0, lt=1)] | None = None
    members_max: Count = 200_000_000
    rate: Annotated[float, Meta(gt=0)] | None = None
    amp_steps: Annotated[int, Meta(ge=1, le=64)] | None = None
    keep_within: Annotated[float, Meta(ge=0, lt=1)] | None = None

    k: Count | None = None
    candidates: str | None = None
    groups: str | None = None
    aps: str | None = None
    items: Count | dict[str, Amount] | None = None
    clicks: str | None = None
    limits: str | None = None
    rounds: Count | None = None
    sources: str | None = None
    k_nodes: Limit | None = None
    k_edges: Limit | None = None
    budget: Amount | dict[str, Amount] | None = None
    step: Annotated[float, Meta(gt=0)] | None = None
    strategies: str | None = None  # "personal", or a file
    hd_nodes: Count | None = None
    novice: Amount | None = None
    popular: Annotated[float, Meta(gt=0)] | None = None
    growth: Amount | list[Amount] | None = None
    overlap_influence: bool | None = None
    overlap_seeds: bool | None = None
    per_round: bool | None = None
    rival_promotion: list[Amount | list[Amount]] | None = None
    round_weights: list[Amount] | None = None
    goal: Literal["ratio", "fewest-seeds", "fewest-rounds"] | None = None

    @property
    def needs_ap_list(self) -> bool:
        """Whether the day's APs, or sources, come from the AP topic."""
        return (self.problem == "capacity" and self.aps is None) or (
            self.problem == "blocking" and self.sources is None
        )
