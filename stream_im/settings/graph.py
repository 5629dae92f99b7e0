"""`[graphs.NAME]`"""

from typing import Annotated, Literal
from zoneinfo import ZoneInfo, available_timezones

from msgspec import Meta

from stream_im.errors import InputError, suggest
from stream_im.settings.section import Count, Section, Share


class GraphSettings(Section, frozen=True, kw_only=True):
    directed: bool = True  # false makes (a, b) and (b, a) one pair; fixed once state exists
    model: Literal["ic", "lt"] = "ic"  # independent cascade or linear threshold
    # How an edge gets its probability: a rule, or one number for all edges.
    probability: Literal["interactions", "weighted-cascade", "given"] | Share = "interactions"
    scale_lt: bool = False  # under LT, scale a node's incoming probabilities that sum above 1, instead of refusing
    base_weight: Annotated[float, Meta(ge=0, le=1e9)] = 1.0  # the weight of an added edge before any interaction
    friends_only: bool = False  # only added edges are edges; interactions just weigh them
    window_days: Annotated[int, Meta(ge=1, le=36_500)] = 14  # the days of interactions that a snapshot counts
    timezone: str = "UTC"  # where days begin and end, as an IANA name; fixed once state exists
    rng_seed: int = 0  # the number that every random choice derives from
    rekey_days: Count = 30  # the random choices are made anew after this many days

    def __post_init__(self) -> None:
        try:
            ZoneInfo(self.timezone)
        except (LookupError, ValueError, OSError):
            hint = suggest(self.timezone, available_timezones())
            advice = hint if hint.startswith("Did") else "Use an IANA name, such as 'America/New_York'."
            raise InputError(f"timezone {self.timezone!r} is unknown. {advice}") from None
