"""The output folder of any analysis: its tables, GeoPackage, rasters, QGIS project, report and summary."""

import json
from collections.abc import Callable, Collection, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from rasterio import Affine
from rasterio.io import MemoryFile

from terrakin.presentation.geopackage import Layer, land_layers, study_layers, write_geopackage
from terrakin.presentation.project import write_project
from terrakin.presentation.qml import style_of
from terrakin.presentation.rasters import StyledMap
from terrakin.presentation.report import Page, write_report
from terrakin.runtime.files import atomic, staging
from terrakin.runtime.notes import Note
from terrakin.study import AnyStudy
from terrakin.text.csv_file import write_csv
from terrakin.text.names import printable


@dataclass(frozen=True)
class Output:
    """What an analysis hands over. What was read, and the shapes and rasters of the terms, come from `study`.

    Attributes
    ----------
    notes, provenance : as in a `Result`.
    lines : the closing summary, as plain text.
    summary : its own keys of summary.json.
    tables : by the stem of their CSV files.
    layers, rasters : its maps, topmost first.
    page : its part of the report.
    unsupported : the terms and layers whose maps must not look like findings.
    files : any others, each with the function that writes it to a path.
    """

    study: AnyStudy
    notes: Sequence[Note]
    provenance: dict[str, Any]
    lines: Sequence[str]
    summary: dict[str, Any]
    tables: dict[str, pd.DataFrame]
    layers: Sequence[Layer]
    page: Page
    rasters: Sequence[StyledMap] = ()
    unsupported: Collection[str] = ()
    files: dict[str, Callable[[Path], None]] = field(default_factory=dict)


def records(table: pd.DataFrame) -> list[dict[Any, Any]]:
    """Rows for JSON, which has no NaN or infinity."""
    finite = table.replace([np.inf, -np.inf], np.nan)
    return finite.astype(object).where(finite.notna(), None).to_dict("records")


def _summary(output: Output) -> dict[str, Any]:
    study, notes = output.study, (*output.notes, *output.study.notes)
    distance, *terms = ({"name": each.name} | each.recipe for each in (study.distance, *study.terms))
    recipe = {"filters": study.counts.filters, "distance": distance, "terms": terms}
    return output.summary | {
        "n_populations": len(study.sites),
        "n_loci": study.counts.n_loci,
        "planar_unit": study.planar_unit,
        "summary": output.lines,
        "dropped": study.counts.dropped,
        "warnings": [note.text for note in notes if note.level == "warning"],
        "notes": [note.text for note in notes if note.level == "info"],
        "provenance": output.provenance | {"recipe": recipe, "inputs": [asdict(x) for x in study.sources]},
    }


def all_layers(output: Output) -> list[Layer]:
    """Those of the GeoPackage: the analysis's own, the terms' shapes, the land, and the table `notes`."""
    notes: list[tuple[str, str]] = [(note.level, note.text) for note in output.notes]
    notes += [("info", remark) for layer in output.layers for remark in layer.remarks]
    notes += [("summary", line) for line in output.lines]
    notes += [(note.level, note.text) for note in output.study.notes]
    table = pd.DataFrame(notes, columns=["level", "text"])
    about = Layer("notes", table, "The run's warnings, its summary, and what was read.")
    own = {layer.name for layer in output.layers}
    of_study = [x for x in study_layers(output.study, output.unsupported) if x.name not in own]
    # Points, such as dams, lie over the lines of a result.
    points = [x for x in of_study if (x.table.geom_type == "Point").all()]
    return [
        *output.layers[:1],
        *points,
        *output.layers[1:],
        *(x for x in of_study if not any(x is each for each in points)),
        *land_layers(output.study),
        about,
    ]


def write_output(output: Output, folder: Path, names: Sequence[str]) -> None:
    """Write all files in a locked folder. Old ones stay until every new one is ready.

    `names` lists every file that this kind of analysis may write, with summary.json last.
    """
    with staging(folder, names) as stage:
        for name, write in output.files.items():
            write(stage / name)
        for name, table in output.tables.items():
            write_csv(table, stage / f"{name}.csv")
        write_rasters(output.rasters, stage)
        write_geopackage(all_layers(output), stage / "results.gpkg")
        write_project(output.study, output.rasters, output.unsupported, stage)
        write_report(output.page, output.study, output.notes, output.provenance, stage / "report.html")
        with atomic(stage / "summary.json") as scratch:
            scratch.write_text(json.dumps(_summary(output), indent=2, allow_nan=False) + "\n")


def _as_bytes(styled: StyledMap) -> bytes:
    grid, crs = styled.first, styled.first.crs
    if grid.transform:
        values, transform = np.array([band.values for band in styled.bands.values()]), Affine(*grid.transform)
    else:  # a GeoTIFF cannot hold an unevenly spaced grid
        values = np.array([b.picture() for b in styled.bands.values()])
        (west, south, east, north) = grid.bounds
        transform = Affine(
            (east - west) / values.shape[2], 0, west, 0, (south - north) / values.shape[1], north
        )
        crs = crs and "EPSG:4326"
    count, height, width = values.shape
    layout = {"count": count, "height": height, "width": width, "dtype": "float32", "nodata": np.nan}
    if not styled.stops:
        values, layout = np.nan_to_num(values).astype(np.uint8), layout | {"dtype": "uint8", "nodata": 0}
    # Made in memory, because GDAL does not report every write that fails.
    with MemoryFile() as memory:
        with memory.open(
            driver="GTiff", crs=crs, transform=transform, compress="deflate", **layout
        ) as raster:
            raster.write(values)
            raster.update_tags(**{"WARNING": printable(styled.stamp)} if styled.stamp else {})
            raster.descriptions = tuple(map(printable, styled.bands))
        return memory.read()


def write_rasters(maps: Sequence[StyledMap], folder: Path) -> None:
    """Write each map with its style."""
    for styled in maps:
        (folder / f"{styled.stem}.tif").write_bytes(_as_bytes(styled))
        (folder / f"{styled.stem}.qml").write_text(style_of(styled), encoding="utf-8")
