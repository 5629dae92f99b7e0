"""`python -m stream_im_sim`"""

import logging
import signal
import sys
from typing import Annotated

import typer

from stream_im.cli import console
from stream_im.cli.options import Config
from stream_im.errors import InputError, StreamImError

app = typer.Typer(add_completion=False, rich_markup_mode=None, pretty_exceptions_enable=False)


@app.command()
def _command(
    config: Config,
    graph: Annotated[
        str | None, typer.Option(metavar="NAME", help="The graph to feed; by default the only one.")
    ] = None,
    players: Annotated[int, typer.Option(min=60, help="Players on the first day.")] = 5000,
    days: Annotated[int, typer.Option(min=1, max=3650, help="Begin this many days ago.")] = 28,
    day_seconds: Annotated[float, typer.Option(min=0, max=86_400, help="The pause after each past day.")] = 10,
    once: Annotated[
        bool, typer.Option("--once", help="Stop after yesterday, instead of waiting for new days.")
    ] = False,
    rng_seed: Annotated[int, typer.Option(help="The number from which the world follows.")] = 0,
) -> None:
    """Play a simulated game through Kafka: send its days, react to the worker's seeds, and send the outcomes."""
    from stream_im.client import Client
    from stream_im.settings.load import load_settings
    from stream_im_sim.live import LiveGame

    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter("%(asctime)s %(message)s"))
    logging.getLogger("stream_im_sim").addHandler(handler)
    logging.getLogger("stream_im_sim").setLevel(logging.INFO)
    try:
        settings = load_settings(config)
        with Client(settings) as client:
            LiveGame(settings, settings.pick_graph(graph), client, players, days, rng_seed).run(day_seconds, once)
    except StreamImError as error:
        console.note(f"Error: {error}")
        raise typer.Exit(2 if isinstance(error, InputError) else 1) from None


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))  # a container's first process has no default handler
    app(prog_name="python -m stream_im_sim")
