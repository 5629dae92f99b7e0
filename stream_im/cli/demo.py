"""`stream-im demo`"""

import shutil
from importlib.resources import files
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from stream_im.cli import console
from stream_im.cli.experiment import print_report, write_page
from stream_im.errors import InputError

if TYPE_CHECKING:
    from stream_im.engine.core import Core

PLAYERS, DAYS = 5000, 14
LINE = "{:<10}  {:>7}  {:>7}  {:>14}  {:>7}  {:>5}  {:>15}  {:>5}"


def command(
    out: Annotated[Path, typer.Option(metavar="DIR", help="Gets the snapshots, report, settings and state.")] = Path(
        "out/demo"
    ),
) -> None:
    """Simulate a game for two weeks through the embedded engine, with an A/B test of two ways to choose seeds."""
    from stream_im.engine.core import Core
    from stream_im.settings.load import load_settings
    from stream_im.store import Store

    try:
        out.mkdir(parents=True, exist_ok=True)
    except (FileExistsError, NotADirectoryError):
        raise InputError(f"--out {out} is not a folder.") from None
    config, state = out / "demo.toml", out / "demo-state"
    config.write_bytes(files("stream_im_sim").joinpath("demo.toml").read_bytes())
    settings = load_settings(config, environment={})
    if state.exists():
        shutil.rmtree(state)
    print(
        f"A simulated game of {PLAYERS:,} players. Each day 5% of them are shown two friends to invite.\n"
        "In half of the communities RAMP chooses those friends; in the others, the closest are shown (intimacy).\n"
        "The ratio is certified: the spread is at least that share of the best possible.\n"
    )
    with console.progress_bars(), Store(state / "game") as store:
        core = Core(settings, "game", store=store)
        _play(core, out)
        report = core.experiments.report(settings.pick_experiment())
    print()
    print_report(report)
    write_page(report, out / "report.html")


def _play(core: "Core", out: Path) -> None:
    from stream_im.engine.pools import own_pool
    from stream_im_sim.embedded import play
    from stream_im_sim.replay import write_snapshot
    from stream_im_sim.world import World

    for number, snapshots in enumerate(play(core, World(PLAYERS), DAYS)):
        if number == 0:
            print(LINE.format("day", "nodes", "edges", "pool refreshed", "spread", "ratio", "intimacy spread", "ratio"))
        shares = [refresh.stats.share for refresh in core.stats().refreshes if refresh.pool == own_pool("ramp")]
        ramp, control = snapshots["ramp"], snapshots["intimacy"]
        size = (ramp.day, f"{ramp.nodes:,}", f"{ramp.edges:,}", f"{max(shares, default=1):.0%}")
        values = (text for each in (ramp, control) for text in (f"{each.estimate:,.1f}", f"{each.ratio:.3f}"))
        print(LINE.format(*size, *values), flush=True)
        for snapshot in snapshots.values():
            write_snapshot(snapshot, out)
