"""`stream-im restore`"""

from pathlib import Path
from typing import Annotated

import typer

from stream_im.cli import console
from stream_im.cli.state_options import OptionalConfig, State, require_no_worker, state_folder
from stream_im.errors import InputError


def command(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A file written by `stream-im backup`.")],
    config: OptionalConfig = None,
    state: State = None,
    force: Annotated[bool, typer.Option("--force", help="Replace state that is there.")] = False,
) -> None:
    """Put a backup into a state folder. A worker then goes on from the backup's offsets."""
    from stream_im.store import Store
    from stream_im.store.backups import restore

    folder = state_folder(config, state)
    require_no_worker(folder)
    if Store.all_in(folder) and not force:
        raise InputError(f"{folder} holds state already. Restore into another folder, or pass --force to replace it.")
    with console.progress_bars(kernels=False):
        names = restore(file, folder)
    console.note(f"Restored {', '.join(names)} in {folder}. The pools are sampled again when they are needed.")
