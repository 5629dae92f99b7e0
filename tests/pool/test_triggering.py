import pytest

from stream_im.errors import InputError
from stream_im.pool import Pool
from tests import exact
from tests.pool.helpers import graph_from, holds, mask, names, town, view


def one_friend(node, friends, rng):
    return [friends[rng.integers(len(friends))]]


def test_a_function_that_picks_one_friend_gives_the_spread_of_lt():
    edges = dict.fromkeys(edge[:2] for edge in exact.random_edges(1))
    graph, rate = graph_from(edges), 2000
    blocks = Pool(graph, 0, triggering=one_friend).sets(0, rate)
    for slot, name in enumerate(graph.ids):
        expected = exact.spread(graph_from(edges, "lt"), [name])
        assert holds(blocks, slot).sum() / rate == pytest.approx(expected, abs=0.1)


def test_triggered_sets_follow_a_change_and_do_not_depend_on_slots():
    edges = town(100, 400)
    pool = Pool(graph_from(edges, ids=names(100)), 0, triggering=one_friend)
    pool.sets(0, 4)
    edges["n98", "n99"] = None
    graph, turned = graph_from(edges, ids=names(100)), graph_from(edges, ids=names(100)[::-1])
    assert not pool.refresh(graph, mask(graph, ["n97"])).rebuilt
    assert view(pool, 0, 4) == view(Pool(turned, 0, mask(turned, ["n97"]), triggering=one_friend), 0, 4)


@pytest.mark.parametrize("drawn", [["stranger"], None, "a"])
def test_a_triggering_set_that_is_no_list_of_in_neighbours_is_refused(drawn):
    with pytest.raises(InputError, match="for node 'b'"):
        Pool(graph_from({("a", "b"): 1}), 0, triggering=lambda *_: drawn).sets(0, 1)
