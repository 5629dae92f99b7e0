import json
import shutil

import pytest

from stream_im.errors import StreamImError
from stream_im.service.checkpoints import Catalog, Checkpoints, Superseded, read_progress
from tests.service.memory import Cluster, add


def reader(cluster):
    checkpoints = Checkpoints(
        cluster, cluster.topics.checkpoints, 0, Catalog(cluster.topic_id("stream-im.checkpoints"))
    )
    checkpoints.read_on()
    return checkpoints


def owner(cluster):
    checkpoints = reader(cluster)
    checkpoints.claim()
    return checkpoints


def write(checkpoints, number, chunks):
    checkpoints.write((checkpoints.epoch, number), chunks, {}, 0.0)


def best(cluster):
    checkpoints = reader(cluster)
    return list(checkpoints.read(checkpoints.whole()[0]))


def spoil(folder):
    for path in folder.rglob("*"):
        if path.suffix in (".sst", ".log", ".blob") or path.name.startswith("MANIFEST"):
            path.write_bytes(bytes(byte ^ 0x55 for byte in path.read_bytes()))


def test_an_old_checkpoint_stays_until_a_newer_is_whole_and_then_leaves_no_key():
    cluster = Cluster()
    first = owner(cluster)
    write(first, 1, [b"old", b"state"])

    def cut_short():
        yield from [bytes(100)] * 3
        raise OSError

    with pytest.raises(OSError):
        write(first, 2, cut_short())
    cluster.topic("checkpoints").compact()
    assert best(cluster) == [b"old", b"state"]

    second = owner(cluster)
    write(second, 1, [b"new"])
    cluster.topic("checkpoints").compact()
    keys = {record.key.decode() for record in cluster.topic("checkpoints").read()}
    assert keys == {"claim", f"checkpoint/{second.epoch}/1/0", f"checkpoint/{second.epoch}/1/end"}


def test_a_former_owners_late_checkpoint_neither_outranks_nor_deletes_its_successors():
    cluster = Cluster()
    sleeper = owner(cluster)
    write(owner(cluster), 1, [b"successor"])
    with pytest.raises(Superseded):
        write(sleeper, 99, [b"sleeper"])
    cluster.topic("checkpoints").compact()
    assert best(cluster) == [b"successor"]


def test_a_newer_format_is_refused_and_foreign_records_are_passed_over(machine):
    cluster = Cluster()
    cluster.topic("checkpoints").append([(None, b"x"), (b"progress", b"\xff"), (b"checkpoint/0/0/end", b"[]")])
    machine(cluster).settle().kill()
    cluster.topic("checkpoints").append([(b"checkpoint/99/1/end", json.dumps({"format": 2}).encode())])
    with pytest.raises(StreamImError, match=r"format 2.*Upgrade"):
        machine(cluster, "b")


@pytest.fixture
def trimmed(machine):
    """A stopped worker whose only record is now in its folder and its checkpoint alone."""
    cluster = Cluster()
    cluster.send("edges", add("a", "b"))
    worker = machine(cluster)
    worker.snapshot()
    worker.kill()
    cluster.topic("edges").first = 1
    return cluster, worker


def test_changed_state_is_checkpointed_on_a_cadence_and_unchanged_state_is_not(trimmed):
    cluster, worker = trimmed
    began = cluster.now
    cluster.send("edges", add("c", "d"))
    worker.start()
    for hours, expected in [(0.5, 0), (1, 1), (5, 1)]:
        cluster.now = began + 3600 * hours
        worker.settle()
        assert read_progress(cluster.topic("checkpoints")).checkpoint_time == began + 3600 * expected


def test_a_partition_comes_back_to_a_worker_whose_state_is_stale(trimmed, machine):
    cluster, worker = trimmed
    cluster.send("edges", add("c", "d"))
    theirs = machine(cluster, "b").snapshot()
    cluster.topic("edges").first = 2
    ours = worker.start().snapshot()
    assert (ours.digest, ours.edges, ours.revision) == (theirs.digest, 2, 3)


def test_a_damaged_graph_is_restored_from_the_checkpoint(trimmed, caplog):
    _, worker = trimmed
    spoil(worker.folder / "partition-0" / "state")
    assert worker.start().snapshot().edges == 1
    assert "is damaged" in caplog.text


def test_a_damaged_graph_without_a_checkpoint_stops_the_worker(trimmed):
    cluster, worker = trimmed
    spoil(worker.folder / "partition-0" / "state")
    cluster.make_anew("checkpoints")
    with pytest.raises(StreamImError, match=r"no whole checkpoint.*Restore a backup"):
        worker.start()


def test_a_damaged_checkpoint_is_never_taken_for_state(trimmed):
    cluster, worker = trimmed
    shutil.rmtree(worker.folder)
    history = cluster.topic("checkpoints").history
    for record in history:
        if record.key.endswith(b"/0") and record.value:
            history[record.offset] = record._replace(value=record.value[:-9] + bytes(9))
    with pytest.raises(StreamImError, match="offsets 0 to 0 were deleted"):
        worker.start().snapshot()
