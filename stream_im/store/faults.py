"""What can be wrong with a store. Any other fault of the disk is a plain `StreamImError`."""

from stream_im.errors import StreamImError


class DamagedState(StreamImError):
    """Stored state, or an export of it, fails its checks. It must be restored from elsewhere."""


class NewerFormat(StreamImError):
    """A later version wrote the state."""


class StoreBusy(StreamImError):
    """The store is open elsewhere."""
