"""What `load` and `resume` read back: the whole result, and the checkpoint."""

import dataclasses
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from terrakin.errors import InputError
from terrakin.mcmc.ensemble import Track
from terrakin.result import Result
from terrakin.settings import Settings
from terrakin.storage.archive import read_archive, write_archive
from terrakin.study import Study

RESULT = "result.npz"
CHECKPOINT = "checkpoint.npz"


@dataclass
class Run:
    """A run in progress, with all that it needs to go on.

    `compare` says that a comparison follows. `outcome` is None until the outputs are written; then it is
    the number of draws a chain that they hold, and whether those converged.
    """

    study: Study
    settings: Settings
    tracks: list[Track]
    compare: bool = False
    outcome: tuple[int, bool] | None = None


def write_checkpoint(run: Run, folder: Path) -> None:
    """Store data and chains in one file, so that they can never belong to different moments."""
    chains = [{"state": track.state, "rows": np.array(track.rows)} for track in run.tracks]
    write_archive(folder / CHECKPOINT, vars(run) | {"tracks": chains}, compress=False)


def read_checkpoint(folder: Path) -> Run:
    """The inverse of `write_checkpoint`."""
    contents = read_archive(folder / CHECKPOINT)
    return Run(tracks=[Track(c["state"], list(c["rows"])) for c in contents.pop("tracks")], **contents)


def write_result(result: Result, folder: Path) -> None:
    """Store every public field of a result."""
    names = [field.name for field in dataclasses.fields(result) if not field.name.startswith("_")]
    write_archive(folder / RESULT, {name: getattr(result, name) for name in names}, compress=True)


def load(folder: str | Path) -> Result:
    """Open the result in an output folder. The input files are not needed."""
    folder = Path(folder)
    if not (folder / RESULT).is_file():
        if (folder / CHECKPOINT).is_file():
            raise InputError(f"The run in {folder} has not finished. Go on with `terrakin resume`.")
        raise InputError(f"{folder} holds no terrakin result: {RESULT} is not there.")
    return Result(**read_archive(folder / RESULT))
