"""Engines' state in RocksDB. docs/storage.md has the layout."""

from stream_im.store.faults import DamagedState, NewerFormat, StoreBusy
from stream_im.store.store import Store

__all__ = ["DamagedState", "NewerFormat", "Store", "StoreBusy"]
