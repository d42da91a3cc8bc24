"""Read lines and polygons into longitude and latitude around the sites."""

import os
import warnings
import zipfile
from dataclasses import dataclass
from difflib import get_close_matches
from functools import partial
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio
import pyproj
import shapely
from pyogrio.errors import DataLayerError, DataSourceError

from terrakin.errors import InputError
from terrakin.landscape.layers.layer_files import (
    check_on_plane,
    checksums,
    from_lonlat,
    local_file,
    settle_crs,
)
from terrakin.landscape.layers.shapes import (
    LINE,
    POINT,
    POLYGON,
    Shapes,
    gather,
    parts,
    recentre,
    redraw,
    repair,
    unwrap,
)
from terrakin.landscape.sites import Floats, Sites, choose, flag, near_meridian
from terrakin.runtime.notes import Note, Source, count, info, warn
from terrakin.text.vector_sources import (
    SHAPEFILE_PARTS,
    URL_MARKS,
    as_utf8,
    dbf_encoding,
    plain_path,
    refuse_pointer,
    shapefile_parts,
    undeclared_table,
    zipped_layers,
)


def _read(
    file: Path, name: str, wanted: str | None, where: str, columns: list[str] | None
) -> tuple[gpd.GeoDataFrame, tuple[Note, ...]]:
    address, notes = as_utf8(file)
    zipped = zipped_layers(file, where) if file.suffix.lower() == ".zip" else {}
    layers = zipped or [layer for layer, kind in pyogrio.list_layers(address) if kind is not None]
    if wanted is not None and wanted not in layers and URL_MARKS.sub("_", wanted) in layers:
        wanted = URL_MARKS.sub("_", wanted)  # a layer that is named after its file
    layer = choose(wanted, layers, what="map layer", where=where, way_out=flag("layer", name, "LAYER"))
    options = {"layer": layer} if isinstance(address, str) and not zipped else {}
    address = zipped.get(layer, address)
    encoding, guessed = dbf_encoding(undeclared_table(file, address), where)
    read = partial(
        pyogrio.read_dataframe, address, force_2d=True, on_invalid="fix", columns=columns, **options
    )
    try:
        return read(encoding=encoding), notes + guessed
    except UnicodeDecodeError:
        note = warn(f"{where} is not in the encoding that it declares, so is read as Latin-1.")
        return read(encoding="ISO-8859-1"), (*notes, note)


def read_layer(
    source: str | os.PathLike[str], name: str, layer: str | None, where: str, columns: list[str] | None = None
) -> tuple[gpd.GeoDataFrame, list[Path], tuple[Note, ...]]:
    """Read one layer of the term `name`, and tell which files that took and what was assumed."""
    file = local_file(source, name)
    files = shapefile_parts(file, where) if file.suffix.lower() in SHAPEFILE_PARTS else [file]
    refuse_pointer(file, where)
    try:
        with plain_path(files[0]) as plain:
            frame, notes = _read(plain, name, layer, where, columns)
    except (DataSourceError, DataLayerError, zipfile.BadZipFile, ValueError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(
            f"{where} cannot be read as lines or polygons ({str(error).split(';')[0]}). Give a whole "
            "shapefile, GeoPackage, GeoJSON or KML file; grids go with --raster."
        ) from None
    return frame, files, notes


# Edges are straight in the layer's own coordinate system. One of this length bends by centimetres in another.
_STEP_KM = 2.0
# Degrees. World maps that were cut at the antimeridian often stop a few metres short of it.
_SEAM = 1e-3


@dataclass(frozen=True, eq=False)
class VectorSpec:
    """Which features a term reads, and how. The fields are the options of `barrier_term`."""

    name: str
    source: str | os.PathLike[str] | gpd.GeoDataFrame | gpd.GeoSeries
    layer: str | None = None
    layer_crs: Any = None
    select: str | None = None
    title: str | None = None

    @property
    def where(self) -> str:
        """How messages refer to the layer."""
        in_memory = isinstance(self.source, pd.DataFrame | pd.Series)
        if self.title:
            return self.title if in_memory else f"{self.title} {self.source}"
        return f"Term {self.name}: {'the layer' if in_memory else self.source}"


@dataclass(frozen=True, eq=False)
class Features:
    """Valid lines and polygons within 180 degrees of the sites' meridian, with a row of attributes each."""

    shapes: Shapes
    attributes: pd.DataFrame
    notes: list[Note]
    sources: tuple[Source, ...]


def as_layer(shapes: Any, sites: Sites, **columns: Any) -> gpd.GeoDataFrame:
    """Make a layer in EPSG:4326, cut at the antimeridian as a GIS expects, or one on the sites' plane."""
    if sites.km_per_unit:
        return gpd.GeoDataFrame(columns, geometry=list(shapes))
    return gpd.GeoDataFrame(columns, geometry=[recentre(shape, 0) for shape in shapes], crs="EPSG:4326")


def attribute_text(frame: pd.DataFrame, attribute: str, *, where: str, way_out: str) -> pd.Series:
    """Give an attribute as trimmed text, missing where it is empty."""
    names = {str(c): c for c in frame.columns if frame[c].dtype.name != "geometry"}
    values = frame[names[choose(attribute, names, what="attribute", where=where, way_out=way_out)]]
    text = values.map(lambda v: f"{v:.15g}" if isinstance(v, float) else str(v).strip(), na_action="ignore")
    return text.astype(object).where(text != "")


def _select(frame: gpd.GeoDataFrame, spec: VectorSpec) -> gpd.GeoDataFrame:
    way_out = flag("select", spec.name, "ATTRIBUTE=VALUE")
    attribute, equals, wanted = str(spec.select).partition("=")
    if not equals:
        raise InputError(f"{spec.where}: choose features with {way_out}, not with {spec.select}.")
    text = attribute_text(frame, attribute, where=spec.where, way_out=way_out).fillna("")
    folded, keep = text.map(str.casefold), np.zeros(len(frame), dtype=bool)
    for value in wanted.split("|"):
        matches = (folded == value.strip().casefold()).to_numpy()
        if not matches.any():
            close = get_close_matches(value.casefold(), folded.unique().tolist(), n=5, cutoff=0.3)
            hint = f" The closest are {', '.join(close)}." if close else ""
            raise InputError(f"{spec.where} has no feature whose {attribute} is {value}.{hint}")
        keep |= matches
    return frame[keep]


def _reproject(shapes: Shapes, crs: pyproj.CRS, sites: Sites, spec: VectorSpec) -> Shapes:
    transformer = from_lonlat(crs, spec.where)

    def trace(vertices: Floats) -> Floats:
        lon, lat = transformer.transform(vertices[:, 0], vertices[:, 1], direction="INVERSE")
        if not np.isfinite(lon + lat).all():
            raise InputError(
                f"{spec.where} has coordinates that do not exist in {crs.name}. Clip it to the study area, "
                f"or correct its coordinate system with {flag('layer-crs', spec.name, 'EPSG:CODE')}."
            )
        return unwrap(lon, lat)

    km_per_unit = crs.axis_info[0].unit_conversion_factor / 1000
    # The second bound keeps a stray vertex far off the globe from filling the memory.
    steps = np.maximum(_STEP_KM / km_per_unit, shapely.length(shapes) / 1e6)
    shapes = shapely.segmentize(shapes, steps)

    def trace_all(vertices: Floats) -> Floats:
        lon, lat = (trace(vertices) if len(vertices) else vertices).T
        # Rounding undoes the noise of unwrapping, which could leave a ring's two ends apart.
        return np.column_stack((near_meridian(lon, sites.meridian).round(11), lat))

    # A country's rivers are too many to take one by one. Only polygons and lines at the far side need that.
    placed, dimensions = shapes.copy(), shapely.get_dimensions(shapes)
    placed[dimensions != POLYGON] = shapely.transform(shapes[dimensions != POLYGON], trace_all)
    west, _, east, _ = shapely.bounds(placed).T
    for i in np.flatnonzero((dimensions == POLYGON) | ((dimensions == LINE) & (east - west > 180))):
        placed[i] = redraw(shapes[i], trace, sites.meridian)
    return placed


def _place_degrees(shapes: Shapes, sites: Sites, where: str) -> tuple[Shapes, list[Note]]:
    """Centre WGS84 features on the sites. An edge from 179 to -179 is ambiguous, so the sites decide."""
    near_antimeridian = abs(near_meridian(sites.meridian, 180) - 180) < 45 or sites.longitude.max() > 180
    seam = 0 if shapely.total_bounds(shapes)[2] > 270 else 180
    short_way = near_antimeridian if seam else abs(near_meridian(sites.meridian, 0)) < 45

    def snap(vertices: Floats) -> Floats:
        on_seam = np.abs(np.abs(vertices[:, 0]) - 180) < _SEAM
        vertices[on_seam, 0] = np.copysign(180, vertices[on_seam, 0])
        return vertices

    def leaps(vertices: Floats) -> Floats:
        steps = np.diff(vertices[:, 0], prepend=vertices[0, 0])
        return np.where((np.abs(steps) > 180) & (np.abs(steps) < 360), np.sign(steps), 0)

    def trace(vertices: Floats) -> Floats:
        return np.column_stack([vertices[:, 0] - 360 * leaps(vertices).cumsum(), vertices[:, 1]])

    placed, n_leaping, ends = shapes.copy(), 0, shapely.bounds(shapes)[:, ::2]
    is_near = (np.abs(ends - sites.meridian) < 90) & (np.abs(np.abs(ends) - 180) >= _SEAM)
    for i in np.flatnonzero(~(is_near.all(axis=1) & shapely.is_valid(shapes))):
        shape, (west, east) = shapes[i], ends[i]
        if abs(max(-west, east) - 180) < _SEAM:
            shape = shapely.transform(shape, snap)
        leaping = east - west > 180 and any(
            leaps(shapely.get_coordinates(line)).any()
            for part in parts(shape)
            for line in (shapely.get_rings(part) if part.geom_type == "Polygon" else [part])
        )
        n_leaping += leaping
        placed[i] = (
            redraw(shape, trace, sites.meridian)
            if leaping and short_way
            else recentre(repair(shape), sites.meridian)
        )
    if not n_leaping:
        return placed, []
    way = f"the short way, across longitude {seam}" if short_way else "the long way, as a flat map draws them"
    return placed, [
        warn(
            f"{where} has edges that span over 180 degrees of longitude, in {count(n_leaping, 'feature')}. "
            f"They are taken {way}. If that is wrong, add vertices along them or cut them at longitude "
            f"{seam}."
        )
    ]


def _place(shapes: Shapes, declared: Any, sites: Sites, spec: VectorSpec) -> tuple[Shapes, list[Note]]:
    """Bring shapes into the sites' coordinates."""
    name, where = spec.name, spec.where
    if sites.km_per_unit:
        notes = check_on_plane(declared, spec.layer_crs, sites.km_per_unit, name=name, where=where)
        for i in np.flatnonzero(~shapely.is_valid(shapes)):
            shapes[i] = repair(shapes[i])
        return shapes, notes
    crs, notes = settle_crs(declared, spec.layer_crs, shapely.total_bounds(shapes), name=name, where=where)
    if not crs.is_geographic:
        return _reproject(shapes, crs, sites, spec), notes
    placed, seam_notes = _place_degrees(_to_wgs84(shapes, crs, where), sites, where)
    return placed, notes + seam_notes


def read_features(
    spec: VectorSpec, sites: Sites, *, with_points: bool = False, with_attributes: bool = True
) -> Features:
    """Read a layer's lines and polygons, mending what can be mended and saying so."""
    files: list[Path] = []
    notes: list[Note] = []
    if isinstance(spec.source, gpd.GeoDataFrame | gpd.GeoSeries):
        frame = gpd.GeoDataFrame(geometry=spec.source) if spec.source.ndim == 1 else spec.source
        if frame.active_geometry_name is None:
            raise InputError(f"{spec.where} has no geometry column.")
    else:
        with warnings.catch_warnings(record=True) as complaints:
            warnings.simplefilter("always", RuntimeWarning)
            columns = None if with_attributes or spec.select else list[str]()
            frame, files, decoding = read_layer(spec.source, spec.name, spec.layer, spec.where, columns)
        notes += decoding
        for text in dict.fromkeys(str(c.message) for c in complaints if c.category is RuntimeWarning):
            notes.append(info(f"{spec.where}: the reader remarks: {text}"))
    frame = frame.reset_index(drop=True)
    if spec.select is not None:
        n_features, frame = len(frame), _select(frame, spec)
        notes.append(
            info(f"{spec.where}: {spec.select} selects {len(frame):,} of {count(n_features, 'feature')}.")
        )

    shapes = frame.geometry.to_numpy()
    shapes = shapely.force_2d(shapes) if shapely.has_z(shapes).any() else shapes
    if not np.isfinite(shapely.get_coordinates(shapes)).all():
        raise InputError(f"{spec.where} has coordinates that are not numbers. Mend or remove those features.")
    usable = (shapely.get_dimensions(shapes) > POINT) & (shapely.length(shapes) > 0)
    is_point = (shapely.get_dimensions(shapes) == POINT) & ~shapely.is_empty(shapes)
    usable |= is_point & with_points
    if not usable.any():
        advice = " Points can be barriers only on a --habitat of lines, such as dams on a river."
        raise InputError(f"{spec.where} holds no lines or polygons.{advice * bool(is_point.any())}")
    if not usable.all():
        skipped = count(int((~usable).sum()), "feature")
        notes.append(warn(f"{spec.where}: left out {skipped} with no line or polygon."))
    shapes = shapes[usable]
    if n_invalid := int((~shapely.is_valid(shapes)).sum()):
        notes.append(info(f"{spec.where}: repaired the invalid geometry of {count(n_invalid, 'feature')}."))
    shapes, placing = _place(shapes, frame.crs, sites, spec)
    for i in np.flatnonzero(shapely.get_type_id(shapes) == shapely.GeometryType.GEOMETRYCOLLECTION):
        shapes[i] = gather(shapes[i])
    return Features(shapes, frame[usable], notes + placing, checksums(files))


def _to_wgs84(shapes: Shapes, crs: pyproj.CRS, where: str) -> Shapes:
    """Change the datum of longitudes and latitudes, keeping each vertex on its own turn of the globe."""
    if crs.equals("EPSG:4326", ignore_axis_order=True):
        return shapes
    transformer = from_lonlat(crs, where)
    degrees_per_unit = np.degrees(crs.axis_info[0].unit_conversion_factor)

    def shift(vertices: Floats) -> Floats:
        lon, lat = transformer.transform(vertices[:, 0], vertices[:, 1], direction="INVERSE")
        turns = np.round((lon - vertices[:, 0] * degrees_per_unit) / 360)
        return np.where(np.isfinite(lat)[:, None], np.column_stack([lon - 360 * turns, lat]), vertices)

    return shapely.transform(shapes, shift)
