"""What `load` and `resume` read back: the whole result, and the checkpoint."""

import dataclasses
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from terrakin.errors import InputError
from terrakin.findings import Findings
from terrakin.mcmc.ensemble import ChainHistory
from terrakin.settings import Settings
from terrakin.storage.archive import read_archive, write_archive
from terrakin.study import Study

RESULT = "result.npz"
CHECKPOINT = "checkpoint.npz"


@dataclass
class Run:
    """A run in progress, with all that it needs to go on.

    `compare` says that a comparison follows. `outcome` is None until the outputs are written; then it is
    the number of draws a chain that they hold, and whether those converged. `commands` began and resumed it.
    `compared` holds the finished tasks of a comparison that is under way.
    """

    study: Study
    settings: Settings
    histories: list[ChainHistory]
    compare: bool = False
    outcome: tuple[int, bool] | None = None
    commands: list[str] = dataclasses.field(default_factory=list)
    compared: dict[tuple[int, int], Any] = dataclasses.field(default_factory=dict)


def write_checkpoint(run: Run, folder: Path) -> None:
    """Store data and chains in one file, so that they can never belong to different moments."""
    contents = dict(vars(run))
    contents["tracks"] = [{"state": h.state, "rows": np.array(h.draws)} for h in contents.pop("histories")]
    write_archive(folder / CHECKPOINT, contents, compress=False)


def read_checkpoint(folder: Path) -> Run:
    """The inverse of `write_checkpoint`."""
    contents = read_archive(folder / CHECKPOINT)
    histories = [ChainHistory(chain["state"], list(chain["rows"])) for chain in contents.pop("tracks")]
    return Run(histories=histories, **contents)


def write_result(result: Findings, folder: Path) -> None:
    """Store every public field of a result."""
    names = [field.name for field in dataclasses.fields(result) if not field.name.startswith("_")]
    write_archive(folder / RESULT, {name: getattr(result, name) for name in names}, compress=True)


def read_result(folder: Path) -> dict[str, Any]:
    """The fields that `write_result` stored."""
    if not (folder / RESULT).is_file():
        if (folder / CHECKPOINT).is_file():
            raise InputError(f"The run in {folder} has not finished. Go on with `terrakin resume`.")
        raise InputError(f"{folder} holds no terrakin result: {RESULT} is not there.")
    return read_archive(folder / RESULT)
