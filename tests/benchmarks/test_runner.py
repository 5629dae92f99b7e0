import json
import sys
from types import SimpleNamespace

import pytest

from benchmarks import Result, Skip
from benchmarks import __main__ as runner

FIGURES = [Result("a", "speed", 2.0, "×", at_least=3), Result("b", "memory", 1.0, "GB", at_most=4)]


def run_with(monkeypatch, tmp_path, error=None):
    def run(bench):
        yield from FIGURES
        if error:
            raise error

    monkeypatch.setitem(sys.modules, "benchmarks.sampling", SimpleNamespace(run=run))
    status = runner.main(["sampling", "--out", str(tmp_path)])
    return status, json.loads((tmp_path / "sampling.json").read_text())


def test_a_missed_target_is_shown_in_the_table_and_the_json(monkeypatch, tmp_path, capsys):
    status, report = run_with(monkeypatch, tmp_path)
    assert (status, [result["met"] for result in report["results"]]) == (0, [False, True])
    output = capsys.readouterr().out
    assert "MISSED" in output
    assert "1 of 2 targets met" in output
    assert (tmp_path / "sampling.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(("error", "expected"), [(Skip("needs a peer"), 0), (RuntimeError("needs a peer"), 1)])
def test_a_benchmark_that_stops_keeps_its_figures_and_says_why(monkeypatch, tmp_path, capsys, error, expected):
    status, report = run_with(monkeypatch, tmp_path, error)
    assert (status, len(report["results"])) == (expected, 2)
    assert "needs a peer" in "".join(capsys.readouterr())


def test_a_misspelt_name_is_refused_with_the_nearest(capsys):
    with pytest.raises(SystemExit, match="2"):
        runner.main(["samplin"])
    assert "Did you mean 'sampling'?" in capsys.readouterr().err
