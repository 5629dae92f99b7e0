"""The first rows of a file: a header or a line of counts is set aside, an edge is kept, and a doubt is asked about."""

import pytest

from stream_im.errors import InputError
from tests.files.reading import pairs, read_edges, save

RING = "".join(f"{n} {(n + 1) % 30}\n" for n in range(30))
RING_EDGES = {tuple(line.split()) for line in RING.splitlines()}


@pytest.mark.parametrize(
    "text",
    [
        "a b\n",
        "a b\nc d\n",
        "u v\nv w\n",
        "u v\nx y\n",
        "a b\nb ann\n",
        "ann bo\ncy di\n",
        "user1 user2\nuser2 user3\n",
        "node1 node2\nnode3 node4\n",
        "player_a player_b\nplayer_c player_d\n",
        "n1 n2\n",
        "1 2\n2 3\na b\n3 4\n",
        "ann bo\n\nfrom to\nann cy\n",
        "user_ann user_bo\nuser_cy user_di\n",
        "source a\na target\n",
        "ann source\nsource target\ntarget bo\n",
        "c# f#\ntag#1 b\n",
        "900000000 7\n18446744073709551617 7\n",
        "1 2\n2 3\n3 4\n",
        "0 1\n1 2\n",
        "9 1\n1 2\n",
        "NA null\n007 7\n",
        "x^ y\ny z\n",
        "[a] [b]\n[b] [c]\n",
        "%C3%A9 b\nb c\n",
        "3 30\n" + RING,
        "30 31\n" + RING,
    ],
)
def test_a_first_row_that_is_an_edge_is_kept(tmp_path, text):
    assert read_edges(save(tmp_path, text)).keys() == {tuple(line.split()) for line in text.splitlines() if line}


@pytest.mark.parametrize(
    "top",
    ["u v", "a b", "node1 node2", "id1 id2", "giver taker", "user_id friend_id", "30 30", "35 30", "30 30 30", "30",
     "30 60", "30 15", "Friends of the month", "Friends\n\nfrom to"],
)  # fmt: skip
def test_a_header_or_counts_above_numbered_nodes_is_set_aside(tmp_path, top):
    assert read_edges(save(tmp_path, f"{top}\n{RING}")).keys() == RING_EDGES


@pytest.mark.parametrize("top", ["u,v", "node1,node2", "FromUserId,ToUserId", "follower,followee", "my_id,their_id"])
def test_a_header_above_words_is_set_aside(tmp_path, top):
    assert read_edges(save(tmp_path, f"{top}\nann,bo\nbo,cy\n")).keys() == pairs("ann>bo bo>cy")


def test_exact_counts_are_known_even_in_a_tiny_file(tmp_path):
    assert read_edges(save(tmp_path, "3 2\n0 1\n1 2\n")).keys() == pairs("0>1 1>2")
    assert read_edges(save(tmp_path, "3 2\n1 2 0.5\n2 3 0.5\n")).keys() == pairs("1>2 2>3")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("4 3\n1 2\n2 3\n3 4\n", "could be counts"),
        ("30 500\n" + RING, "but 30 rows follow"),
        ("from to\nto be\nbe from\n", "also ids below"),
        ("ann bo\n1 2\n", "could be a header"),
    ],
)
def test_a_first_row_in_doubt_is_refused_with_the_flags_that_settle_it(tmp_path, text, cause):
    path, rows = save(tmp_path, text), [tuple(line.split()) for line in text.splitlines()]
    with pytest.raises(InputError, match=f"edges.txt:1: .*{cause}.*--header.*--no-header"):
        read_edges(path)
    assert read_edges(path, header=True).keys() == set(rows[1:])
    assert read_edges(path, header=False).keys() == set(rows)


def test_unknown_words_above_words_are_an_edge_with_a_warning(tmp_path, caplog):
    text = "giver taker\n" + "".join(f"p{src} p{dst}\n" for src, dst in RING_EDGES)
    assert ("giver", "taker") in read_edges(save(tmp_path, text))
    assert "--header" in caplog.text


@pytest.mark.parametrize(
    "columns", ["_,dst,src", ",target,source", "src=me,dst=you", "me,you", {"src": "ME", "dst": "you"}]
)
def test_columns_are_chosen_by_place_or_by_name(tmp_path, columns):
    path = save(tmp_path, "row,you,me\n1,ann,bo\n2,bo,cy\n")
    assert read_edges(path, columns=columns).keys() == pairs("bo>ann cy>bo")
