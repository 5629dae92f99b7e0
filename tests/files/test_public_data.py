"""The public networks read as they are, to the counts that their sources give."""

import numpy as np
import pytest

from stream_im.files import read_graph, read_ids, read_log
from stream_im.settings.graph import GraphSettings


@pytest.mark.parametrize(
    ("name", "directed", "nodes", "edges"),
    [
        ("facebook_combined.txt.gz", False, 4_039, 176_468),
        ("wiki-Vote.txt.gz", True, 7_115, 103_689),
        ("nethept.txt", False, 15_229, 62_752),
        ("dm_real.txt", True, 679, 3_374),
        ("gowalla.txt.gz", False, 196_591, 1_900_654),
        ("CollegeMsg.txt.gz", True, 1_899, 20_296),
        ("collegemsg.csv.gz", True, 1_899, 20_296),
        ("travian-messages.zip", True, 3_090, 44_578),
    ],
)
def test_each_file_reads_as_a_graph(data, name, directed, nodes, edges):
    probability = "given" if name == "dm_real.txt" else "weighted-cascade"
    graph = read_graph(data / name, GraphSettings(directed=directed, probability=probability))
    assert (graph.nodes, graph.edges) == (nodes, edges)
    for path in (data / "cases").glob(name.split(".")[0].split("_")[0] + ".*"):
        ids = read_ids(path)
        assert ids == path.read_text().split()
        assert graph.find(ids).min() >= 0


def test_travian_reads_as_a_log(data):
    log = read_log(data / "travian-messages.zip")
    assert (len(log.time), np.count_nonzero(log.src == log.dst)) == (451_589, 12_447)


def test_the_two_college_files_hold_the_same_messages(data):
    def messages(name):
        log = read_log(data / name)
        ids = np.array(log.ids)
        return sorted(zip((log.time // 60).tolist(), ids[log.src].tolist(), ids[log.dst].tolist(), strict=True))

    assert len(exact := messages("CollegeMsg.txt.gz")) == 59_835
    assert messages("collegemsg.csv.gz") == exact
