"""A GeoPackage whose layers open in QGIS already styled."""

from __future__ import annotations

import os
import shutil
import sqlite3
import tempfile
import warnings
from collections.abc import Collection, Iterator, Sequence
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple
from urllib.parse import quote

import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio
import shapely
from pyogrio.errors import DataLayerError, DataSourceError

from terrakin.errors import OutputError
from terrakin.landscape.shoreline import land
from terrakin.presentation import qml, symbols
from terrakin.presentation.lines import in_degrees
from terrakin.presentation.plots.map_frame import view_of
from terrakin.runtime.files import atomic
from terrakin.runtime.notes import name_some, warn
from terrakin.study import AnyStudy
from terrakin.text.names import distinct, printable, slug

if TYPE_CHECKING:
    from terrakin.landscape.distance import Distance

# SQLite allows 2,000 columns in a table.
_MOST_COLUMNS = 1_990
# The format's own code for a plane with no coordinate system.
_UNDEFINED_CARTESIAN = "-1"
# These are drawn over the populations, but written after them, as programs take the first layer by default.
_ON_TOP = ("NOT_CONVERGED", "many_missing_calls", "suspects", "ancestry", "locus_")
# The owner of the style of a layer that is switched off at first.
_HIDDEN = "terrakin, switched off"
LAND = "land"
_SHAPES = ("points", "lines", "polygons")


class Layer(NamedTuple):
    """A table, with shapes or without. `style` is QML, and `remarks` also go in the table `notes`."""

    name: str
    table: pd.DataFrame
    description: str
    style: str | None = None
    remarks: Sequence[str] = ()
    is_shown: bool = True


def sites_layer(study: AnyStudy, table: gpd.GeoDataFrame, description: str, style: str) -> Layer:
    """The layer `populations`. If the sheet has too many columns, the last are left out, with a warning."""
    extra, remarks = table.columns.drop(table.geometry.name)[_MOST_COLUMNS:], []
    if not extra.empty:
        remark = (
            f"A GeoPackage cannot hold so many columns, so the last {len(extra):,} are left out of it "
            f"({name_some(extra, 3)}). populations.csv has them all."
        )
        remarks.append(warn(remark).text)
    if study.planar_unit:
        remarks.append(
            f"The layers have no coordinate system: x and y are in {study.planar_unit} on a plane."
        )
    return Layer("populations", table.drop(columns=extra), description, style, remarks)


def _term_layers(term: Distance, colour: str, *, is_supported: bool) -> Iterator[Layer]:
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
            yield Layer(
                name,
                table,
                f"The {role} of {term.name}, as used." + f" {symbols.NOT_SUPPORTED}" * (not is_supported),
                style,
                # A barrier's line shows what was tested, but unsupported regions and paths would cover the
                # map.
                is_shown=is_supported or role not in ("regions", "paths"),
            )


def land_layers(study: AnyStudy) -> list[Layer]:
    """The land around the sites; nothing on a plane, or for a view too small for its shores."""
    if study.planar_unit or not (shapes := land(*view_of(study)[:4])):
        return []
    text = "Land, from GSHHG (Wessel and Smith 1996), under the LGPL."
    return [Layer(LAND, gpd.GeoDataFrame(geometry=shapes, crs="EPSG:4326"), text, qml.land_style())]


def lies_on_land(study: AnyStudy) -> bool:
    """Whether at least four sites in five do. The shores are rough, so some on a coast seem to be at sea."""
    if (habitat := study.distance._habitat) and habitat.kind == "sea":
        return False
    x, y = study.sites.iloc[:, :2].to_numpy(float).T
    ground = shapely.MultiPolygon(land(*view_of(study)[:4]))
    return bool(shapely.contains_xy(ground, (x + 180) % 360 - 180, y).mean() >= 0.8)


def _habitat_layers(study: AnyStudy) -> Iterator[Layer]:
    if not (habitat := study.distance._habitat):
        return

    def table(shapes: Any, **columns: Any) -> gpd.GeoDataFrame:
        return gpd.GeoDataFrame(columns, geometry=in_degrees(np.asarray(shapes), study))

    if habitat.is_network:
        reaches = table(habitat.reaches.geometry, km=habitat.reaches["km"].to_numpy())
        yield Layer("reaches", reaches, "The reaches between the sites.", qml.line_style(symbols.RIVER, 0.5))
        if len(habitat.shapes):
            text = "The lines of the network that lead to no site."
            yield Layer(
                "other_reaches", table(habitat.shapes.geometry), text, qml.line_style(symbols.RIVER, 0.15)
            )
        return
    text = f"The shortest set of ways {habitat.way} that joins all sites."
    yield Layer("routes", table(habitat.main_routes), text, qml.line_style(symbols.RIVER, 0.3))
    if habitat.kind == "polygons":
        text = "The habitat, as far as it was searched."
        yield Layer(
            "habitat_area", table(habitat.shapes.geometry), text, qml.outline_style(symbols.RIVER, 0.2)
        )


def study_layers(study: AnyStudy, unsupported: Collection[str]) -> list[Layer]:
    """The barriers, regions and paths of the terms, and any habitat, topmost first."""
    terms = reversed(symbols.in_drawing_order((*study.terms, study.distance)))
    of_terms = (
        _term_layers(term, colour, is_supported=term.name not in unsupported) for term, colour in terms
    )
    return [*(layer for layers in of_terms for layer in layers), *_habitat_layers(study)]


def _write_layer(layer: Layer, path: Path) -> str:
    """Add a layer to the file, and return the name of its geometry column."""
    shapes = layer.table.geometry if isinstance(layer.table, gpd.GeoDataFrame) else None
    table = pd.DataFrame(layer.table).drop(columns=[] if shapes is None else shapes.name)
    # SQLite ignores case. Our own columns come first, so they keep their names; the format's two yield.
    *columns, fid, geom = distinct([*(printable(name) or "unnamed" for name in table.columns), "fid", "geom"])
    table.columns = pd.Index(columns)
    options = {"FID": fid, "DESCRIPTION": printable(" ".join((layer.description, *layer.remarks)))}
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


def _styles(layers: Sequence[Layer], geometry_columns: Sequence[str]) -> Layer:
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
            "description": printable(" ".join((layer.description, *layer.remarks))),
            "owner": "" if layer.is_shown else _HIDDEN,
            "ui": "",
            "update_time": pd.Timestamp.now("UTC").floor("s"),
        }
        for layer, geometry_column in zip(layers, geometry_columns, strict=True)
        if layer.style
    ]
    return Layer("layer_styles", pd.DataFrame(rows), "Default styles for QGIS.")


def _is_complete(layers: Sequence[Layer], path: Path) -> bool:
    """Count the rows back, because GDAL does not report every write that fails as it closes a file."""
    with closing(sqlite3.connect(path)) as database:
        return all(
            database.execute(f'SELECT count(*) FROM "{layer.name}"').fetchone()[0] == len(layer.table)
            for layer in layers
        )


def styled_layers(path: Path) -> list[tuple[str, str, str, bool]]:
    """The name, style and description of each map layer, topmost first, and whether it is switched on."""
    # The whole path is escaped, as SQLite refuses the host that `as_uri` makes of a Windows share.
    address = f"file:{quote(os.fsencode(path.absolute()), safe='')}?immutable=1"
    with closing(sqlite3.connect(address, uri=True)) as database:
        rows = database.execute(
            "SELECT f_table_name, styleQML, description, owner != ? FROM layer_styles ORDER BY rowid",
            [_HIDDEN],
        ).fetchall()
    return sorted(rows, key=lambda row: not row[0].startswith(_ON_TOP))


def write_geopackage(layers: Sequence[Layer], path: Path) -> None:
    """Write a GeoPackage 1.2, whole or not at all, with a default QGIS style for each layer.

    Raises
    ------
    OutputError
        If the file cannot be written.
    """
    names = distinct(layer.name for layer in layers)
    layers = [layer._replace(name=name) for layer, name in zip(layers, names, strict=True)]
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
