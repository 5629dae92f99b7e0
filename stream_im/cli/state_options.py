"""How commands are told where the state is."""

from pathlib import Path
from typing import Annotated

import typer

from stream_im.errors import InputError

OptionalConfig = Annotated[Path | None, typer.Option("--config", metavar="FILE", help="The settings file.")]
State = Annotated[
    Path | None,
    typer.Option("--state", metavar="DIR", help="The state folder of a worker or a replay; by default `state_dir`."),
]


def state_folder(config: Path | None, state: Path | None) -> Path:
    from stream_im.settings.load import load_settings

    if state is not None:
        return state
    if config is None:
        raise InputError("Say where the state is, with --config FILE or --state DIR.")
    return Path(load_settings(config).worker.state_dir)


def stores_of(config: Path | None, state: Path | None) -> list[Path]:
    from stream_im.store import Store

    folder = state_folder(config, state)
    require_no_worker(folder)
    if stores := Store.all_in(folder):
        return stores
    raise InputError(f"There is no state in {folder}. Name the folder of a worker or of a replay with --state.")


def require_no_worker(folder: Path) -> None:
    """Raise `StoreBusy` while a worker runs on the folder, whichever of its stores it has open."""
    from stream_im.service.identity import is_held
    from stream_im.store import StoreBusy

    if is_held(folder):
        raise StoreBusy(f"The state in {folder} is in use. Stop the worker that has it open.")
