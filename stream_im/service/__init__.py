"""The worker. `partition` is its core, which has no socket or clock of its own; `app` and `runner` drive it."""
