from types import SimpleNamespace

import numpy as np
import pytest

from stream_im.errors import InputError
from stream_im_sim.reactions import react
from stream_im_sim.world import DAY_SECONDS, World, big_game


def pairs(src, dst):
    return {frozenset(pair) for pair in zip(src.tolist(), dst.tolist(), strict=True)}


def friend_counts(world):
    return np.bincount(np.concatenate(world.friendships()), minlength=len(world.ids))


def story(rng_seed):
    world = World(500, rng_seed=rng_seed)
    days = [world.next_day() for _ in range(4)]
    return [column.tolist() for day in days for column in (*day.made, *day.ended, *day.interactions, day.aps)]


def test_one_number_decides_the_whole_world():
    assert story(1) == story(1) != story(2)


def test_friend_counts_have_the_wanted_mean_and_a_heavy_tail_and_most_friends_share_a_town():
    world = World(50_000, friends=15)
    counts, (a, b) = friend_counts(world), world.friendships()
    assert (counts.mean(), world.graph().edges, world.graph().nodes) == (15, 750_000, 50_000)
    assert np.median(counts) < 12
    assert 500 < counts.max() <= 1000
    assert np.mean(world.town[a] == world.town[b]) > 0.65


def test_the_daily_events_add_up_to_the_friendships():
    world, friends = World(1500), set()
    for _ in range(30):
        day = world.next_day()
        ended, made = pairs(*day.ended[:2]), pairs(*day.made[:2])
        assert ended <= friends
        assert not made & (friends - ended)
        friends = friends - ended | made
        assert friends == pairs(*world.friendships())
        assert pairs(*day.interactions[:2]) <= friends
        assert world.active[np.concatenate((day.aps, day.interactions.src, day.interactions.dst))].all()
        assert len(set(day.aps)) == round(0.05 * len(world.ids))
        times = np.concatenate((day.ended.time, day.made.time, day.interactions.time))
        assert set(times // DAY_SECONDS) == {day.day.toordinal() - 719_163}
    assert min(len(ended), len(made), len(day.returned), len(world.ids) - 1500) > 0


def test_invitations_reach_passive_players_and_bring_lapsed_ones_back():
    world, rng = World(1500), np.random.default_rng(0)
    day = world.next_day()
    assert "reached" not in react(world, day, [], rng).metrics
    invited = [world.ids[i] for i in np.setdiff1d(np.arange(200), day.aps)]
    active = world.active.sum()
    snapshot = SimpleNamespace(problem="capacity", seeds=[{"ap": "anyone", "node": node} for node in invited])
    outcomes = react(world, day, [snapshot], rng)
    reached = {player for player, metric, _ in zip(*outcomes, strict=True) if metric == "reached"}
    assert reached > set(invited)
    assert not reached & {world.ids[ap] for ap in day.aps}
    assert world.active.sum() - active == outcomes.metrics.count("returned") > 0


def test_a_world_that_cannot_exist_is_refused():
    with pytest.raises(InputError, match="a quarter of the players"):
        World(players=30, friends=29)


@pytest.mark.long
def test_the_big_game_has_its_stated_size():
    counts = friend_counts(big_game())
    assert (np.count_nonzero(counts), counts.sum()) == (1_000_000, 15_000_000)
    assert 900 < counts.max() <= 1000
