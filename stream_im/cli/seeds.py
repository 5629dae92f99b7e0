"""`stream-im seeds`"""

from typing import Annotated

import typer

from stream_im.cli import console
from stream_im.cli.options import Config, Json
from stream_im.errors import StreamImError


def command(
    campaign: Annotated[str, typer.Argument(metavar="CAMPAIGN")],
    config: Config,
    day: Annotated[str | None, typer.Option(metavar="YYYY-MM-DD", help="By default the latest day.")] = None,
    follow: Annotated[
        bool, typer.Option("--follow", help="Go on, and print each new snapshot; with --json, one a line.")
    ] = False,
    as_json: Json = False,
) -> None:
    """Print a campaign's latest whole snapshot, or that of one day. Needs the broker, but no worker."""
    from stream_im.client import Client

    with Client(config) as client:
        if follow:
            for each in client.follow(campaign, day):
                console.print_snapshot(each, as_json)
        elif snapshot := client.latest(campaign, day):
            console.print_snapshot(snapshot, as_json)
        else:
            which = f"no snapshot for {day}" if day else "no snapshot yet"
            raise StreamImError(f"The campaign '{campaign}' has {which}. `stream-im snapshot {campaign}` asks for one.")
