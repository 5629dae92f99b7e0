"""`stream-im snapshot`"""

from typing import Annotated

import typer

from stream_im.cli import console
from stream_im.cli.options import Config, Json


def command(
    campaign: Annotated[str, typer.Argument(metavar="CAMPAIGN")],
    config: Config,
    day: Annotated[
        str | None, typer.Option(metavar="YYYY-MM-DD", help="By default today, in the graph's time zone.")
    ] = None,
    timeout: Annotated[float, typer.Option(metavar="SECONDS", min=0, help="How long to wait for the worker.")] = 3600,
    as_json: Json = False,
) -> None:
    """Ask the worker for a snapshot of everything sent so far, wait for it, and print it."""
    from stream_im.client import Client

    with Client(config) as client, console.progress_bars(kernels=False):
        snapshot = client.snapshot(campaign, day, timeout=timeout)
    console.print_snapshot(snapshot, as_json)
