"""Small games, and experiments on them."""

import json
from functools import cache

import msgspec
import numpy as np

from stream_im.experiments import Assignment, Experiments
from stream_im.settings.experiment import Arm, ExperimentSettings
from stream_im_sim.world import World
from tests.exact import graph_of

DAY = 20_513  # 1 March 2026
ARMS = {"new": Arm(share=0.5, campaign="ramp"), "old": Arm(share=0.5, campaign="intimacy")}


@cache
def game(players=2000):
    """A world and its graph. They are shared, so leave them as they are."""
    world = World(players)
    return world, world.graph()


def friends(pairs):
    return graph_of([(a, b, 0.1) for a, b in pairs])


def cliques(count, size=5):
    """Pairs of the players "0.0", "0.1", … in which the first number is the clique."""
    return [(f"{c}.{i}", f"{c}.{j}") for c in range(count) for i in range(size) for j in range(i)]


def trial(stored=(), **keys):
    """The experiments of a graph, with one named "trial"."""
    experiments = Experiments({"trial": ExperimentSettings(**{"graph": "game", "arms": ARMS, **keys})})
    experiments.load(dict(stored).items())
    return experiments


def begun(graph=None, **keys):
    experiments = trial(**keys)
    experiments.assign(graph or game()[1], DAY)
    return experiments


def save(experiments, stored):
    for key, value in experiments.drain().items():
        if value is None:
            del stored[key]
        else:
            stored[key] = value
    return stored


def assignment(experiments):
    """Each player's row."""
    rows = msgspec.convert(json.loads(experiments.export("trial", "assignment")), Assignment).rows()
    return {row["player"]: row for row in rows}


def send(experiments, *outcomes):
    """Outcomes as (player, metric, value, day)."""
    players, metrics, values, days = zip(*outcomes, strict=True)
    experiments.add_outcomes(players, metrics, np.array(values, float), np.array(days))


def totals(experiments):
    """The count and the total of each metric, over all arms."""
    metrics = experiments.report("trial").metrics
    return {m.name: (sum(a.count for a in m.arms), round(sum(a.total for a in m.arms), 6)) for m in metrics}
