"""Read the outline of a habitat: polygons from a GIS, or a list of corners as EEMS and FEEMS take it."""

import os
from pathlib import Path
from typing import Any, NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from terrakin.errors import InputError
from terrakin.landscape.layers.layer_files import local_file
from terrakin.landscape.layers.shapes import POLYGON, parts
from terrakin.landscape.layers.vector_file import VectorSpec, read_features
from terrakin.landscape.sites import Floats, Sites
from terrakin.runtime.notes import Note, Source
from terrakin.text.numbers import is_number, parse_numbers
from terrakin.text.table import read_table

_TABLES = (".outer", ".txt", ".csv", ".tsv", ".dat", ".xlsx")
_HEADINGS = ({"x", "lon", "long", "lng", "longitude", "easting"}, {"y", "lat", "latitude", "northing"})


class Outline(NamedTuple):
    """Polygons in the sites' coordinates, with no jump at the antimeridian."""

    shape: shapely.Geometry
    notes: tuple[Note, ...]
    sources: tuple[Source, ...]


def _is_table(path: Path) -> bool:
    return any(suffix.lower() in _TABLES for suffix in path.suffixes[-2:])


def _corners(path: Path) -> tuple[Floats, tuple[Note, ...]]:
    table = read_table(path)
    rows = [row for row in table.rows if not row[0].startswith("#")]
    columns, advice = [0, 1], "Give two columns, longitude and latitude, with a row for each corner in turn."
    if rows and not any(map(is_number, rows[0])):
        headings = [cell.casefold() for cell in rows.pop(0)]
        columns = [j for names in _HEADINGS for j, cell in enumerate(headings) if cell in names]
        if len(columns) != 2 or len(headings) > 2 + ("" in headings):
            raise InputError(
                f"{path} is not the outline of one area: its columns are {', '.join(headings)}. {advice}"
            )
    if len(rows) < 3 or any(len(row) != max(columns) + 1 for row in rows):
        raise InputError(f"{path} is not a list of three or more corners. {advice}")
    cells = pd.Series(
        [row[j] for row in rows for j in columns], [f"corner {i // 2 + 1}" for i in range(2 * len(rows))]
    )
    corners = parse_numbers(cells, what=str(path)).to_numpy().reshape(-1, 2)
    if np.isnan(corners).any():
        raise InputError(
            f"{path} has a blank among its corners. For several areas or holes, give a shapefile."
        )
    return corners, table.notes


def read_outline(spec: VectorSpec, sites: Sites) -> Outline:
    """Join all its polygons. Lines that close count as their edges."""
    notes, sources, source = tuple[Note, ...](), tuple[Source, ...](), spec.source
    if isinstance(source, str | os.PathLike) and _is_table(Path(source)):
        corners, notes = _corners(path := local_file(source, spec.name))
        crs: Any = None if sites.km_per_unit or spec.layer_crs else "EPSG:4326"
        if crs and (np.abs(corners) > (360, 90)).any():
            raise InputError(
                f"{path} has corners that are not longitude and then latitude. If they are projected, name "
                "their system with --layer-crs outline=EPSG:CODE."
            )
        whole = shapely.Polygon(np.unwrap(corners, period=360, axis=0) if crs else corners)
        # A small loop, as tracing by hand leaves, is mended.
        if abs(shapely.make_valid(whole).area - whole.area) > 0.05 * whole.area:
            raise InputError(
                f"The edge in {path} crosses itself. List the corners in their order around the habitat."
            )
        spec = VectorSpec(spec.name, gpd.GeoSeries([shapely.Polygon(corners)], crs=crs), None, spec.layer_crs)
        sources = (Source.of(path),)
    features = read_features(spec, sites)
    enclosed = shapely.build_area(shapely.union_all(parts(features.shapes, 1)))
    shape = shapely.union_all([*parts(features.shapes, POLYGON), enclosed])
    if not shape.area:
        raise InputError(f"{spec.where} encloses no area. Give polygons. For a river, buffer its line first.")
    return Outline(shape, (*notes, *features.notes), (*sources, *features.sources))
