"""`[kafka]`"""

from stream_im.settings.section import Count, Section


class KafkaSettings(Section, frozen=True, kw_only=True):
    bootstrap_servers: str = "localhost:9092"
    topic_prefix: str = "stream-im"
    partitions: Count = 1
