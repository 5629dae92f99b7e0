"""`[worker]`"""

from typing import Annotated

from msgspec import Meta

from stream_im.settings.section import Count, Section

Seconds = Annotated[float, Meta(gt=0, le=7 * 86400)]


class WorkerSettings(Section, frozen=True, kw_only=True):
    state_dir: str = "state"  # Where the worker keeps its state. Each worker needs a folder of its own.
    listen: str = "127.0.0.1:9464"  # The host and port of /metrics, /healthz and /readyz.
    threads: Count | None = None  # For sampling and solving; by default all cores.
    refresh_seconds: Seconds = 60  # How often the pools catch up with new events between snapshots.
    checkpoint_seconds: Seconds = 3600  # How often changed state is copied to Kafka, beside the copy after a snapshot.
    # How long a worker may be silent before the others take over its graphs. Default brokers allow 6 or more.
    session_seconds: Annotated[float, Meta(ge=1, le=1800)] = 10
    stall_seconds: Seconds = 900  # A worker that makes no progress for this long exits, so that it can be restarted.
