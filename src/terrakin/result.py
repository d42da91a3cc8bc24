"""The result of a run, and its way to and from an output folder."""

from dataclasses import dataclass
from pathlib import Path

from terrakin.display.sentences import summary_lines
from terrakin.findings import Findings
from terrakin.output import bundle
from terrakin.storage import store


@dataclass(frozen=True, eq=False, repr=False)
class Result(Findings):
    __doc__ = Findings.__doc__

    def __repr__(self) -> str:
        return "\n".join(summary_lines(self))

    def save(self, folder: str | Path, *, overwrite: bool = False) -> None:
        """Write the output folder: GeoPackage, tables, draws, report, and what `load` and `resume` need.

        A folder that holds anything is refused, unless `overwrite` lets terrakin replace its own files.
        """
        bundle.save(self, Path(folder), overwrite=overwrite)


def load(folder: str | Path) -> Result:
    """Open the result in an output folder. The input files are not needed.

    Parameters
    ----------
    folder : path
        The output folder of a run.

    Returns
    -------
    Result
        As it was saved.

    Examples
    --------
    >>> tk.load("results").converged
    True
    """
    return Result(**store.read_result(Path(folder)))
