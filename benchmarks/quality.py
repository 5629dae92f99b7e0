"""Seeds at default settings against the papers' own code, and their certified ratios."""

from collections.abc import Iterator

from benchmarks import Bench, Result
from benchmarks._cases import AUTHORS, CASES, GRAPHS, solve_case

RATIO_WANTED = {"im": 0.9, "capacity": 0.9, "revenue": 0.8}  # 0.85 for the other problems


def run(bench: Bench) -> Iterator[Result]:
    for case in list(CASES)[: 2 if bench.quick else None]:
        authors = AUTHORS.get(case, {})
        for name in GRAPHS[: 1 if bench.quick else 4 if "gowalla" in authors else 3]:
            snapshot, value = solve_case(bench, case, name)
            label, note = f"{case}, {name}", f"value {value:,.5g}; {snapshot.seconds:.2f} s; rate {snapshot.rate:g}"
            wanted = RATIO_WANTED.get(snapshot.problem, None if name == "gowalla" else 0.85)
            yield Result(label, "certified ratio", snapshot.ratio, at_least=wanted, note=f"{note}; {snapshot.stopped}")
            if name in authors:
                yield Result(label, "value ÷ the authors'", value / authors[name], "×", at_least=1)
