"""One campaign on one fixed graph: what `solve` and `evaluate` do, for the command line and for Python alike."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np
from msgspec import structs

from stream_im.engine.answer import answer, certify, growth_curve
from stream_im.errors import InputError
from stream_im.files.campaign import read_input
from stream_im.files.options import DETECT, ReadOptions
from stream_im.files.seeds import GivenSeeds
from stream_im.graph.arrays import Graph
from stream_im.inputs import Inputs
from stream_im.pool import Pool
from stream_im.settings.campaign import FILE_KEYS, Campaign
from stream_im.settings.keys import build
from stream_im.snapshot import Evaluation, Row, Snapshot

_CALLABLES = ("matroid", "triggering", "activation")
_PROBLEM_OF_COLUMN = {"ap": "capacity", "item": "revenue", "src": "blocking", "strategy": "lattice"}


def problem_of(keys: Mapping[str, Any]) -> str | None:
    """The problem that these campaign keys name or imply."""
    return keys.get("problem") or ("capacity" if "aps" in keys else None)


def prepare(keys: Mapping[str, Any], options: ReadOptions = DETECT, ap_topic: bool = False) -> tuple[Campaign, Inputs]:
    """Check a campaign's keys and read its inputs, each of which may be a path or a Python value.

    With `ap_topic`, APs and sources may be left out, since they can come as events.
    """
    callables = {name: keys[name] for name in _CALLABLES if name in keys}
    for name, value in callables.items():
        if not callable(value):
            raise InputError(f"{name} must be a function, not a {type(value).__name__}.")
    sources = {name: keys[name] for name in FILE_KEYS if name in keys}
    if isinstance(sources.get("strategies"), str) and sources["strategies"] == "personal":
        del sources["strategies"]
    plain = {name: value for name, value in keys.items() if name not in callables} | dict.fromkeys(sources, "given")
    campaign = build(Campaign, plain | {"problem": problem_of(keys) or "im"})
    if campaign.needs_ap_list and not ap_topic:
        key = "aps" if campaign.problem == "capacity" else "sources"
        raise InputError(f"problem '{campaign.problem}' needs '{key}', a list of ids. Pass --{key} FILE.")
    inputs = {name: read_input(name, source, campaign, options) for name, source in sources.items()}
    return campaign, replace(Inputs(**inputs), **callables)


def keys_for(seeds: GivenSeeds, keys: Mapping[str, Any]) -> dict[str, Any]:
    """The campaign to judge given seeds by: `keys`, and for the rest the smallest budget that the seeds fit."""
    rows, snapshot = seeds
    columns = {column for row in rows for column in row}
    problem = problem_of(keys) or (snapshot and snapshot.problem) or _problem_of_rows(columns, keys)

    def most(column: str) -> int:
        return max(Counter(row.get(column) for row in rows).values(), default=1)

    def distinct(column: str) -> list[Any]:
        return list(dict.fromkeys(row[column] for row in rows if column in row))

    implied: dict[str, Any] = {"problem": problem}
    if problem == "im":
        implied["k"] = len(distinct("node")) or 1
    elif problem == "capacity":
        implied |= {"k": most("ap")} | ({"aps": distinct("ap")} if "ap" in columns else {})
    elif problem == "revenue":
        implied |= {"k": most("node")} | (
            {} if "clicks" in keys else {"items": dict.fromkeys(distinct("item"), 1) or 1}
        )
    elif problem == "blocking":
        edges = sum("src" in row for row in rows)
        implied |= {"k_nodes": len(rows) - edges, "k_edges": edges}
    elif problem == "lattice":
        implied["budget"] = round(sum(float(row.get("amount", 0)) for row in rows), 9)
    else:
        by_round = problem == "multi-round" or keys.get("per_round")
        rounds = len((snapshot and snapshot.popularity_ratio) or ()) or max(distinct("round"), default=1)
        implied |= {"rounds": rounds, "k": most("round") if by_round else len(rows) or 1}
    return implied | dict(keys)


def _problem_of_rows(columns: set[str], keys: Mapping[str, Any]) -> str:
    if "round" in columns:
        return "popularity" if "popular" in keys or "novice" in keys else "multi-round"
    named = (problem for column, problem in _PROBLEM_OF_COLUMN.items() if column in columns)
    return next(named, "blocking" if "sources" in keys else "im")


def doubts_about(seeds: GivenSeeds, keys: Mapping[str, Any], campaign: Campaign, graph: Graph) -> list[str]:
    """Where an evaluation may not be of the campaign that the seeds were chosen for."""
    doubts = []
    if campaign.problem == "capacity" and "aps" not in keys:
        doubts.append("The APs were taken from the seeds. Pass --aps FILE, so that those without a seed count too.")
    if campaign.problem == "revenue" and not {"items", "clicks"} & keys.keys():
        doubts.append("The items were taken from the seeds, each with the revenue 1. Pass --items to change that.")
    if seeds.snapshot and (seeds.snapshot.nodes, seeds.snapshot.edges) != (graph.nodes, graph.edges):
        doubts.append(
            f"The snapshot was solved on {seeds.snapshot.nodes:,} nodes and {seeds.snapshot.edges:,} edges, but this "
            f"graph has {graph.nodes:,} and {graph.edges:,}. Is --undirected as it was?"
        )
    return doubts


class Job:
    """Holds the pools, so that a curve is drawn from the sets that the solve has sampled."""

    def __init__(self, graph: Graph, campaign: Campaign, inputs: Inputs, rng_seed: int, threads: int | None) -> None:
        self._task = (graph, campaign, inputs)
        self._rng_seed, self._threads = rng_seed, threads
        self._pools: dict[bytes | None, Pool] = {}

    def _pool_for(self, blocked: np.ndarray | None) -> Pool:
        graph, _, inputs = self._task
        key = None if blocked is None else blocked.tobytes()
        if key not in self._pools:
            self._pools[key] = Pool(graph, self._rng_seed, blocked, self._threads, inputs.triggering)
        return self._pools[key]

    def solve(self, previous: list[Row] | None = None) -> Snapshot:
        return answer(*self._task, self._pool_for, previous=previous)

    def growth_curve(self, snapshot: Snapshot) -> list[tuple[int, float, float, float]]:
        return growth_curve(*self._task, self._pool_for, snapshot)

    def evaluate(self, rows: list[Row], runs: int | None, doubts: list[str]) -> Evaluation:
        """The forward simulation of these seeds, with their certificate."""
        from stream_im_sim.cascades import evaluate

        certified = certify(*self._task, self._pool_for, rows)
        self._pools.clear()
        simulated = evaluate(*self._task, certified.seeds, runs=runs, rng_seed=self._rng_seed, threads=self._threads)
        fields = structs.asdict(certified) | asdict(simulated)
        fields["warnings"] = [*doubts, *certified.warnings]
        return Evaluation(**fields)
