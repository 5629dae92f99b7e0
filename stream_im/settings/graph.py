"""`[graphs.NAME]`"""

from typing import Literal

from stream_im.settings.section import Count, Section, Share


class GraphSettings(Section, frozen=True, kw_only=True):
    directed: bool = True
    model: Literal["ic", "lt"] = "ic"
    probability: Literal["interactions", "weighted-cascade", "given"] | Share = "interactions"
    scale_lt: bool = False
    base_weight: float = 1.0
    friends_only: bool = False
    window_days: Count = 14
    timezone: str = "UTC"
    rng_seed: int = 0
    rekey_days: Count = 30
