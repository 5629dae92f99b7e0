"""`stream-im backup`"""

from pathlib import Path
from typing import Annotated

import typer

from stream_im.cli import console
from stream_im.cli.state_options import OptionalConfig, State, stores_of
from stream_im.errors import InputError


def command(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The backup to write.")],
    config: OptionalConfig = None,
    state: State = None,
    force: Annotated[bool, typer.Option("--force", help="Replace FILE if it exists.")] = False,
) -> None:
    """Write a state folder, without its pools, to one file. Stop the worker first."""
    from stream_im.store.backups import back_up

    if file.is_dir() or not file.parent.is_dir():
        raise InputError(f"Can't write the file {file}: name one in a folder that exists.")
    if file.exists() and not force:
        raise InputError(f"{file} exists. Choose another name, or pass --force to replace it.")
    folders = stores_of(config, state)
    with console.progress_bars(kernels=False):
        back_up(folders, file)
    console.note(f"Backed up {', '.join(folder.name for folder in folders)} to {file} ({file.stat().st_size:,} bytes).")
