"""A campaign's answer, with its certificate."""

from typing import Literal

from msgspec import Struct, field

SCHEMA = 1

Row = dict[str, str | int | float]


class Snapshot(Struct, frozen=True, kw_only=True):
    schema: int = SCHEMA
    campaign: str = "solve"
    graph: str = "graph"
    day: str | None = None
    revision: int = 1
    problem: str
    algorithm: str
    estimate: float
    lower: float
    upper: float
    ratio: float
    confidence: float
    stopped: Literal["target", "plateau", "limit", "fixed"]
    guaranteed: bool  # the algorithm's own approximation guarantee holds
    nodes: int
    edges: int
    sets: int
    rate: float
    seconds: float
    digest: str
    offsets: dict[str, int] = field(default_factory=dict)
    turnover: float | None = None  # the share of rows that the snapshot before did not have
    ap_list_day: str | None = None
    popularity_ratio: list[float] | None = None
    warnings: list[str] = field(default_factory=list)
    seeds: list[Row]
