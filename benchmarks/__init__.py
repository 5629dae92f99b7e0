"""Measurements of speed, memory and quality: `python -m benchmarks [NAME...] [--quick]`.

Each module here that has a function `run(bench: Bench) -> Iterator[Result]` is a benchmark, named after its file and
described by the first line of its docstring. Modules whose name starts with `_` are helpers.
"""

from benchmarks._bench import BIG_GAME, PUBLIC_GRAPHS, Bench, Result, Skip, best_seconds, timed

__all__ = ["BIG_GAME", "PUBLIC_GRAPHS", "Bench", "Result", "Skip", "best_seconds", "timed"]
