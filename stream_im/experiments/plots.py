"""The report's plots, as SVG. They hold no names: the page's tables tie each colour to its arm."""

import io
from collections.abc import Mapping, Sequence
from datetime import date

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from stream_im.experiments.report import ArmReport, Look, MetricReport, SpreadDay

INK, GRID = "#475569", "#e2e8f0"


def lift_plot(metric: MetricReport, colours: Mapping[str, str]) -> bytes:
    """Each arm's lift day by day, inside its interval."""
    axes = _axes("lift per player")
    axes.axhline(0, color=INK, linewidth=1)
    for place, result in enumerate(result for result in metric.arms if result.history):
        days, colour = _days(result.history), colours[result.arm]
        lift, low, high = np.array([(look.lift, look.low, look.high) for look in result.history], float).T
        axes.fill_between(days, low, high, color=colour, alpha=0.14, linewidth=0)
        axes.plot(days, lift, color=colour, linewidth=2)
        beside = days[-1] + 0.015 * place * (days[-1] - days[0] + 1)  # so that one arm's bar hides no other
        axes.vlines(beside, low[-1], high[-1], color=colour, linewidth=2)
        axes.plot(beside, lift[-1], "o", color=colour)
    return _svg(axes)


def spread_plot(arms: Sequence[ArmReport], colours: Mapping[str, str]) -> bytes:
    """Each arm's predicted and observed spread day by day."""
    axes = _axes("spread per day")
    for arm in arms:
        if arm.history:
            days, colour = _days(arm.history), colours[arm.name]
            predicted, observed = np.array([(day.predicted, day.observed) for day in arm.history], float).T
            axes.plot(days, predicted, "--o", color=colour, markerfacecolor="white", markersize=4, linewidth=1.2)
            axes.plot(days, observed, "-o", color=colour, markersize=4, linewidth=2)
    low, high = axes.get_ylim()
    axes.set_ylim(min(0, low), high + 0.05 * abs(high))
    return _svg(axes)


def _days(history: Sequence[Look] | Sequence[SpreadDay]) -> list[int]:
    return [date.fromisoformat(point.day).toordinal() for point in history]


def _axes(label: str) -> Axes:
    axes = Figure(figsize=(9, 2.6), layout="constrained").subplots()
    axes.set_ylabel(label, color=INK)
    axes.tick_params(colors=INK, length=0)
    axes.grid(axis="y", color=GRID)
    axes.set_axisbelow(True)
    for spine in axes.spines.values():
        spine.set_visible(False)
    axes.xaxis.set_major_locator(MaxNLocator(8, integer=True, min_n_ticks=1))
    axes.xaxis.set_major_formatter(FuncFormatter(lambda day, _: f"{date.fromordinal(max(1, round(day))):%d %b}"))
    return axes


def _svg(axes: Axes) -> bytes:
    first, last = axes.dataLim.intervalx
    axes.set_xlim(first - 0.5, last + 0.5)
    svg = io.BytesIO()
    with rc_context({"svg.hashsalt": "stream-im"}):  # the same report makes the same file
        axes.figure.savefig(svg, format="svg", metadata={"Date": None, "Creator": None})  # type: ignore[union-attr]
    return svg.getvalue()
