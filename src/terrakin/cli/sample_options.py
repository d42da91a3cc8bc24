"""The options that say how to read a sample sheet."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from terrakin.samples.samples import Samples


def _option(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text, rich_help_panel="Sample sheet", show_default=False)


@dataclass(frozen=True)
class SampleOptions:
    """The keywords of `read_samples`, as flags."""

    popmap: Annotated[
        Path | None,
        _option("FILE", "A sample and its population on each line; SAMPLES then lists the sites."),
    ] = None
    sample_column: Annotated[str | None, _option("COLUMN", "The IDs that the genotypes use.")] = None
    population_column: Annotated[
        str | None, _option("COLUMN", "The populations, or 'none' to group samples by their coordinates.")
    ] = None
    x_column: Annotated[str | None, _option("COLUMN", "Longitude or easting.")] = None
    y_column: Annotated[str | None, _option("COLUMN", "Latitude or northing.")] = None
    crs: Annotated[
        str | None, _option("CODE", "The system of the coordinates, such as EPSG:32633, if not WGS84.")
    ] = None
    planar_unit: Annotated[
        str | None, _option("UNIT", "For x and y on a plane with no CRS: mm, cm, m, km or ft.")
    ] = None
    worksheet: Annotated[str | None, _option("NAME", "The worksheet or layer of SAMPLES to read.")] = None
    encoding: Annotated[
        str | None, _option("NAME", "The code page of a sheet that is not Unicode, such as cp1250.")
    ] = None

    def read(self, path: Path, *, defer_faults: bool = False) -> "Samples":
        """Read the sheet."""
        from terrakin.samples.sheet import read_samples

        if path.suffix.lower() in (".rdata", ".rda", ".rds"):
            from terrakin.genotypes.read import read_embedded_samples

            return read_embedded_samples(path, **asdict(self))
        return read_samples(path, defer_faults=defer_faults, **asdict(self))
