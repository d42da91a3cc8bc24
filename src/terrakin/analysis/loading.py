"""Opening the stored result of any analysis."""

from pathlib import Path
from typing import Any

from terrakin.analysis import storage
from terrakin.analysis.exploring import Exploration
from terrakin.analysis.genomic_offset import Offset
from terrakin.analysis.lineage_search import Lineages
from terrakin.analysis.locating import Origins
from terrakin.analysis.locus_scan import LocusScan
from terrakin.analysis.migration_map import Migration
from terrakin.analysis.result import Result
from terrakin.analysis.standalone import Standalone
from terrakin.analysis.whole_study import Analysis
from terrakin.errors import InputError

_KINDS: dict[str, type[Standalone]] = {
    x._NAME: x for x in (Exploration, Lineages, Migration, LocusScan, Offset, Origins, Analysis)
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
    # A run's result, which came first, does not name its analysis.
    if (analysis := contents.pop("analysis", None)) is None:
        return Result(**contents)
    if analysis not in _KINDS:
        raise InputError(f"{folder} holds the result of `terrakin {analysis}`, which needs a later terrakin.")
    return _KINDS[analysis]._of(contents)
