from stream_im.service.watchdog import TICK_SECONDS, Watchdog


def test_only_a_watched_job_that_stops_beating_is_a_fault():
    watchdog = Watchdog(stall_seconds=3 * TICK_SECONDS)
    with watchdog.watching("busy") as beat:
        with watchdog.watching("stuck"):
            faults = []
            for _ in range(4):
                beat()
                watchdog.tick()
                faults.append(watchdog.fault())
        assert faults[:3] == [None] * 3 and "stuck" in faults[3]
        assert watchdog.fault() is None
