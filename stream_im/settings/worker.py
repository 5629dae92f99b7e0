"""`[worker]`"""

from stream_im.settings.section import Count, Section


class WorkerSettings(Section, frozen=True, kw_only=True):
    state_dir: str = "state"
    listen: str = "127.0.0.1:9464"
    threads: Count | None = None
