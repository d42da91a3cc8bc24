"""The result as a GeoPackage whose layers open in QGIS already styled."""

from __future__ import annotations

import shutil
import sqlite3
import tempfile
import warnings
from collections.abc import Iterator, Sequence
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import geopandas as gpd
import pandas as pd
import pyogrio
import shapely
from pyogrio.errors import DataLayerError, DataSourceError

from terrakin.display import symbols
from terrakin.display.outliers import misfit_z
from terrakin.display.sentences import describe_convergence, summary_lines
from terrakin.errors import OutputError
from terrakin.notes import name_some, warn
from terrakin.output import qml
from terrakin.output.pair_lines import geodesic_lines, straight_lines
from terrakin.storage.atomic import atomic
from terrakin.text.safe_names import distinct, printable, slug

if TYPE_CHECKING:
    from terrakin.findings import Findings
    from terrakin.landscape.distance import Distance

MOST_PAIRS = 50_000
# SQLite allows 2,000 columns in a table.
_MOST_COLUMNS = 1_990
# The format's own code for a plane with no coordinate system.
_UNDEFINED_CARTESIAN = "-1"
_SHAPES = ("points", "lines", "polygons")


class _Layer(NamedTuple):
    name: str
    table: pd.DataFrame
    description: str
    style: str | None = None


def _pairs(result: Findings) -> gpd.GeoDataFrame:
    places, pairs = result.populations.set_index("population").get_coordinates(), result.pairs
    if len(pairs) > MOST_PAIRS:
        pairs = pairs.loc[misfit_z(pairs).abs().nlargest(MOST_PAIRS).index.sort_values()]
    ends = (places.loc[pairs[end]].to_numpy(float) for end in ("population_1", "population_2"))
    draw = straight_lines if result.study.planar_unit else geodesic_lines
    return gpd.GeoDataFrame(pairs, geometry=draw(*ends), crs=result.populations.crs)


def _within_columns(populations: gpd.GeoDataFrame) -> tuple[gpd.GeoDataFrame, list[str]]:
    """Leave out the last of the sheet's columns if there are too many, and say so."""
    extra = populations.columns.drop(populations.geometry.name)[_MOST_COLUMNS:]
    if extra.empty:
        return populations, []
    remark = (
        f"A GeoPackage cannot hold so many columns, so the last {len(extra):,} are left out of it "
        f"({name_some(extra, 3)}). populations.csv has them all."
    )
    return populations.drop(columns=extra), [warn(remark).text]


def _term_layers(term: Distance, colour: str) -> Iterator[_Layer]:
    """A term's geometry, in a layer for each role and type of shape, since a QGIS layer draws one type."""
    for role, shapes in symbols.shapes_by_role(term):
        if (shapes.geom_type == "GeometryCollection").any():
            shapes = shapes.explode()
        dimensions = shapely.get_dimensions(shapes.geometry.to_numpy())
        for dimension in sorted(set(dimensions)):
            table = shapes[dimensions == dimension]
            if role == "paths":
                style = qml.paths_style(len(table))
            elif role == "regions" and dimension == 2:
                style = qml.regions_style(table)
            else:
                style = qml.barrier_style(dimension, colour, dashed=role == "extension")
            suffix = f"_{_SHAPES[dimension]}" if len(set(dimensions)) > 1 else ""
            # The prefix keeps a term called "pairs" or "gpkg_contents" from taking a reserved name.
            name = f"{role}_{slug(term.name)}{suffix}"
            yield _Layer(name, table, f"The {role} of {term.name}, as used.", style)


def _layers(result: Findings) -> list[_Layer]:
    converged, study = result.converged, result.study
    populations, remarks = _within_columns(result.populations)
    if study.planar_unit:
        remarks.append(
            f"The layers have no coordinate system: x and y are in {study.planar_unit} on a plane."
        )
    cautions = "".join(f" {note.text}" for note in result.notes)
    pairs, thinned = _pairs(result), []
    if len(pairs) < len(result.pairs):
        thinned = [
            f"The layer pairs holds the {len(pairs):,} that fit worst; pairs.csv has all "
            f"{len(result.pairs):,}."
        ]
    layers = [
        _Layer(
            "populations",
            populations,
            " ".join(["Populations. F_k is how far each departs from what the landscape predicts.", *remarks])
            + cautions,
            qml.populations_style(result.populations, converged=converged),
        ),
        _Layer(
            "pairs",
            pairs,
            " ".join(["Pairs of populations. Misfit is observed minus predicted F_ST.", *thinned]) + cautions,
            qml.pairs_style(result.pairs, converged=converged),
        ),
    ]
    for term, colour in reversed(symbols.in_drawing_order((*study.terms, study.distance))):
        layers += _term_layers(term, colour)
    if not converged:
        west, _, east, north = result.populations.total_bounds
        top = shapely.Point((west + east) / 2, north)
        banner = gpd.GeoDataFrame(
            {"warning": [describe_convergence(result)]}, geometry=[top], crs=result.populations.crs
        )
        layers.append(_Layer("NOT_CONVERGED", banner, describe_convergence(result), qml.banner_style()))
    notes: list[tuple[str, str]] = [(note.level, note.text) for note in result.notes]
    notes += [("info", text) for text in (*remarks, *thinned)]
    notes += [("summary", line) for line in summary_lines(result)]
    notes += [(note.level, note.text) for note in study.notes]
    table = pd.DataFrame(notes, columns=["level", "text"])
    layers.append(_Layer("notes", table, "The run's warnings, its summary, and what was read."))
    names = distinct(layer.name for layer in layers)
    return [layer._replace(name=name) for layer, name in zip(layers, names, strict=True)]


def _write_layer(layer: _Layer, path: Path) -> str:
    """Add a layer to the file, and return the name of its geometry column."""
    shapes = layer.table.geometry if isinstance(layer.table, gpd.GeoDataFrame) else None
    table = pd.DataFrame(layer.table).drop(columns=[] if shapes is None else shapes.name)
    # SQLite ignores case. Our own columns come first, so they keep their names; the format's two yield.
    *columns, fid, geom = distinct([*(printable(name) or "unnamed" for name in table.columns), "fid", "geom"])
    table.columns = pd.Index(columns)
    options = {"FID": fid, "DESCRIPTION": printable(layer.description)}
    if shapes is not None:
        table[geom] = shapes.array
        table = gpd.GeoDataFrame(table, geometry=geom)
        # Long lines and a few points gain nothing from an index.
        options |= {"GEOMETRY_NAME": geom, "SPATIAL_INDEX": "NO"}
        if shapes.crs is None:
            options["SRID"] = _UNDEFINED_CARTESIAN
    pyogrio.write_dataframe(
        table,
        path,
        layer=layer.name,
        driver="GPKG",
        promote_to_multi=shapes is not None and shapes.geom_type.nunique() > 1,
        # GDAL before 3.7 warns of version 1.4, the default. Its table of row counts relies on triggers,
        # which it silently leaves out when the disk is full.
        dataset_options={"VERSION": "1.2", "ADD_GPKG_OGR_CONTENTS": "NO"},
        layer_options=options,
    )
    return geom


def _styles(layers: Sequence[_Layer], geometry_columns: Sequence[str]) -> _Layer:
    rows = [
        {
            "f_table_catalog": "",
            # QGIS looks for an empty string here, and NULL does not match.
            "f_table_schema": "",
            "f_table_name": layer.name,
            "f_geometry_column": geometry_column,
            "styleName": layer.name,
            "styleQML": layer.style,
            "styleSLD": "",
            "useAsDefault": True,
            "description": printable(layer.description),
            "owner": "",
            "ui": "",
            "update_time": pd.Timestamp.now("UTC").floor("s"),
        }
        for layer, geometry_column in zip(layers, geometry_columns, strict=True)
        if layer.style
    ]
    return _Layer("layer_styles", pd.DataFrame(rows), "Default styles for QGIS.")


def _is_complete(layers: Sequence[_Layer], path: Path) -> bool:
    """Count the rows back, because GDAL does not report every write that fails as it closes a file."""
    with closing(sqlite3.connect(path)) as database:
        return all(
            database.execute(f'SELECT count(*) FROM "{layer.name}"').fetchone()[0] == len(layer.table)
            for layer in layers
        )


def styled_layers(path: Path) -> list[tuple[str, str]]:
    """The name and style of each map layer in a result's GeoPackage, topmost first."""
    with closing(sqlite3.connect(f"{path.absolute().as_uri()}?immutable=1", uri=True)) as database:
        rows = database.execute("SELECT f_table_name, styleQML FROM layer_styles ORDER BY rowid").fetchall()
    return sorted(rows, key=lambda row: row[0] != "NOT_CONVERGED")


def write_geopackage(result: Findings, path: Path) -> None:
    """Write a GeoPackage 1.2, whole or not at all, with a default QGIS style for each layer.

    The layers are `populations`, `pairs`, each term's barriers, regions or paths, the table `notes` and,
    for a run that did not converge, a banner `NOT_CONVERGED`.

    Raises
    ------
    OutputError
        If the file cannot be written.
    """
    layers = _layers(result)
    # Built in the system's temporary folder: SQLite cannot lock files on many network drives, and GDAL
    # reads "!" or ".zip" in a folder's name as an archive.
    with (
        atomic(Path(path)) as scratch,
        tempfile.TemporaryDirectory(prefix="terrakin-") as folder,
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "'crs' was not provided")
        draft = Path(folder) / "results.gpkg"
        failure = f"Cannot write {path}. Check that there is free space in {draft.parents[1]}"
        try:
            layers.append(_styles(layers, [_write_layer(layer, draft) for layer in layers]))
            _write_layer(layers[-1], draft)
            complete = _is_complete(layers, draft)
        except (DataSourceError, DataLayerError, sqlite3.Error) as error:
            raise OutputError(f"{failure} ({str(error)[:200]}).") from error
        if not complete:
            raise OutputError(f"{failure}.")
        shutil.copyfile(draft, scratch)
