"""`[experiments.NAME]`"""

from stream_im.settings.section import Section, Share


class Arm(Section, frozen=True, kw_only=True):
    share: Share
    campaign: str | None = None


class ExperimentSettings(Section, frozen=True, kw_only=True):
    graph: str
    arms: dict[str, Arm]
