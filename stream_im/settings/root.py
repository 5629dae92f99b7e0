"""The whole settings file."""

from msgspec import field

from stream_im.settings.campaign import Campaign
from stream_im.settings.experiment import ExperimentSettings
from stream_im.settings.graph import GraphSettings
from stream_im.settings.kafka import KafkaSettings
from stream_im.settings.section import Section
from stream_im.settings.worker import WorkerSettings


class Settings(Section, frozen=True, kw_only=True):
    """Once loaded, every campaign names its graph and every path is absolute."""

    kafka: KafkaSettings = field(default_factory=KafkaSettings)
    worker: WorkerSettings = field(default_factory=WorkerSettings)
    graphs: dict[str, GraphSettings] = field(default_factory=dict)
    campaigns: dict[str, Campaign] = field(default_factory=dict)
    experiments: dict[str, ExperimentSettings] = field(default_factory=dict)
