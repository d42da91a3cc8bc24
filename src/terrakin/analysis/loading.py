"""Opening the stored result of any analysis."""

from pathlib import Path
from typing import Any

from terrakin.analysis import storage
from terrakin.analysis.exploring import Exploration
from terrakin.analysis.lineage_search import Lineages
from terrakin.analysis.locus_scan import LocusScan
from terrakin.analysis.migration_map import Migration
from terrakin.analysis.result import Result
from terrakin.errors import InputError

# A run's result, which came first, does not name its analysis.
_KINDS: dict[str | None, type] = {
    None: Result,
    **{each._NAME: each for each in (Exploration, Lineages, Migration, LocusScan)},
}


def load(folder: str | Path) -> Any:
    """Open the result in an output folder. The input files are not needed.

    Parameters
    ----------
    folder : path
        The output folder of a run, or of another analysis.

    Returns
    -------
    Result, or that of another analysis
        As it was saved.

    Examples
    --------
    >>> tk.load("results").converged
    True
    """
    contents = storage.read_result(Path(folder))
    if (analysis := contents.pop("analysis", None)) not in _KINDS:
        raise InputError(f"{folder} holds the result of `terrakin {analysis}`, which needs a later terrakin.")
    return _KINDS[analysis](**contents)
