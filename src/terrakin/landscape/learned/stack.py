"""Layers of any kind, grid and coordinate system, read as windows of the finest raster among them."""

import tempfile
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path

import geopandas as gpd
import numpy as np
import pyogrio
import rasterio
from pyogrio.errors import DataLayerError, DataSourceError

from terrakin.errors import InputError
from terrakin.landscape.layers.layer_files import local_file
from terrakin.landscape.layers.raster_file import Raster, RasterSpec, open_raster
from terrakin.landscape.layers.raster_sites import Reader
from terrakin.landscape.layers.vector_file import VectorSpec, read_features
from terrakin.landscape.paths.cost_surface import height_unit, squared_slopes
from terrakin.landscape.paths.lattice import ShapesOnGrid, cell_sizes
from terrakin.landscape.sites import Floats, Sites
from terrakin.landscape.terms.resistance_layer import ResistanceLayer
from terrakin.runtime.notes import Note, Source, info

_VECTOR_SUFFIXES = (
    ".shp",
    ".shx",
    ".dbf",
    ".geojson",
    ".json",
    ".kml",
    ".kmz",
    ".gml",
    ".fgb",
    ".gpx",
    ".tab",
)
_FOR_RASTERS = (
    "squared",
    "as_slope",
    "unit",
    "categorical",
    "band",
    "nodata",
    "valid_range",
    "nearest_km",
    "log",
)
# With no raster to follow, the grid has this many cells, unless --max-cells says otherwise.
_OWN_CELLS = 20_000


def _is_vector(layer: ResistanceLayer) -> bool:
    if isinstance(layer.path, gpd.GeoDataFrame | gpd.GeoSeries):
        return True
    file = local_file(layer.path, layer.name)
    if file.suffix.lower() in (".gpkg", ".zip", ".gdb"):
        with suppress(DataSourceError, DataLayerError):
            names = [name.casefold() for name, kind in pyogrio.list_layers(file) if kind is not None]
            return bool(names) and (layer.layer is None or layer.layer.casefold() in names)
    return file.suffix.lower() in _VECTOR_SUFFIXES


def _write_own_grid(sites: Sites, n_cells: int, path: Path) -> None:
    """Square cells over the sites and a margin; on the globe, in an equidistant projection around them."""
    crs, points = None, gpd.GeoSeries.from_xy(sites.longitude, sites.latitude)
    if not sites.km_per_unit:
        middle = (sites.latitude.min() + sites.latitude.max()) / 2
        crs = f"+proj=aeqd +lat_0={middle:.4f} +lon_0={(sites.meridian + 180) % 360 - 180:.4f} +datum=WGS84"
        points = points.set_crs("EPSG:4326").to_crs(crs)
    west, south, east, north = points.total_bounds
    margin = 0.2 * max(east - west, north - south)
    extent = np.array((east - west, north - south)) + 2 * margin
    width, height = (extent / np.sqrt(extent.prod() / n_cells)).astype(int)
    size = max(extent / (width, height))
    transform = rasterio.Affine(size, 0, west - margin, 0, -size, north + margin)
    with rasterio.open(path, "w", "GTiff", width, height, 1, crs, transform, "uint8") as grid:
        grid.write(np.ones((1, height, width), np.uint8))


def _slope(raster: Raster, top: int, left: int, height: int, width: int) -> Floats:
    sizes = cell_sizes(raster, np.arange(top - 1, top + height + 1), np.arange(left - 1, left + width + 1))
    squares = squared_slopes(raster, raster.read(top - 1, left - 1, height + 2, width + 2), *sizes)
    return np.degrees(np.arctan(np.sqrt(squares[1:-1, 1:-1])))


def _resampled(
    base: Raster, raster: Raster, read: Reader, top: int, left: int, height: int, width: int
) -> Floats:
    """Each cell of the base takes the value at its centre. The base is the finer, so no feature is missed."""
    centres = base.to_lonlat(*np.meshgrid(top + np.arange(height), left + np.arange(width), indexing="ij"))
    rows, columns, inside = raster.locate(*centres)
    values, rows, columns = np.full((height, width), np.nan), rows[inside], columns[inside]
    if inside.any():
        window = read(rows.min(), columns.min(), int(np.ptp(rows)) + 1, int(np.ptp(columns)) + 1)
        values[inside] = window[rows - rows.min(), columns - columns.min()]
    return values


def cell_km(raster: Raster, sites: Sites) -> float:
    """Give the side of a square as large as the raster's cells are, at a site in the middle."""
    rows, columns, _ = raster.locate(sites.longitude, sites.latitude)
    width, height = cell_sizes(raster, np.sort(rows)[[len(rows) // 2]], np.sort(columns)[[len(rows) // 2]])
    return float(np.sqrt(width * height).item())


class Stack:
    """Open layers. `rasters` has each layer's own raster, or None for shapes; `base` is the grid of all."""

    def __init__(
        self, layers: Sequence[ResistanceLayer], sites: Sites, max_cells: int | None, files: ExitStack
    ):
        self._sites, self._notes, self.sources = sites, list[Note](), list[Source]()
        self.rasters = [
            None
            if _is_vector(layer)
            else files.enter_context(open_raster(layer._raster_spec(), sites.km_per_unit))
            for layer in layers
        ]
        if given := [raster for raster in self.rasters if raster]:
            self.base = min(given, key=lambda raster: float(f"{cell_km(raster, sites):.4g}"))
        else:
            path = Path(files.enter_context(tempfile.TemporaryDirectory(prefix="terrakin-"))) / "grid.tif"
            _write_own_grid(sites, max_cells or _OWN_CELLS, path)
            self.base = files.enter_context(open_raster(RasterSpec(layers[0].name, path), sites.km_per_unit))
            self.base.where = "The grid that was laid over the sites"
        self.readers = [
            self._of_raster(layer, raster) if raster else self._of_shapes(layer)
            for layer, raster in zip(layers, self.rasters, strict=True)
        ]

    def _of_shapes(self, layer: ResistanceLayer) -> Reader:
        spec = VectorSpec(layer.name, layer.path, layer.layer, layer.layer_crs, layer.select)
        if given := [name for name in _FOR_RASTERS if getattr(layer, name) not in (None, False)]:
            raise InputError(f"{spec.where} holds shapes, and --{given[0].replace('_', '-')} is for rasters.")
        features = read_features(spec, self._sites)
        shapes = ShapesOnGrid(self.base, features.shapes, spec.where)
        self._notes += [*features.notes, info(f"{spec.where} is 1 in every cell that it touches, else 0.")]
        self.sources += features.sources
        return lambda *window: shapes.touched(*window).astype(float)

    def _of_raster(self, layer: ResistanceLayer, raster: Raster) -> Reader:
        if layer.select:
            raise InputError(f"{raster.where} is a raster, and --select is for lines and polygons.")
        read: Reader = partial(_slope, raster) if layer.as_slope else raster.read
        self.sources += raster.sources
        if layer.as_slope:
            self._notes.append(
                info(f"{raster.where} is read as heights in {height_unit(raster)}, for their slope.")
            )
        base = self.base
        grids = [(r.crs, r.dataset.transform, r.dataset.shape) for r in (raster, base)]
        if raster is base or (grids[0] == grids[1] and raster.is_even and base.is_even):
            return read
        self._notes.append(
            info(
                f"{raster.where}, in cells of about {cell_km(raster, self._sites):.3g} km, is brought onto "
                f"the grid of {base.spec.name}, the finest: each cell there takes the value at its centre."
            )
        )
        return partial(_resampled, base, raster, read)

    def notes(self) -> list[Note]:
        """Tell what was read and assumed so far."""
        return [note for raster in self.rasters if raster for note in raster.notes()] + self._notes

    def read(self, top: int, left: int, height: int, width: int) -> Floats:
        """Give (layers, height, width) values. A cell that lacks one layer lacks them all."""
        values = np.array([read(top, left, height, width) for read in self.readers])
        if not any(self.rasters):
            values *= self.base.read(top, left, height, width)
        return np.where(np.isnan(values).any(axis=0), np.nan, values)

    def costs(self, top: int, left: int, widths_km: Floats, heights_km: Floats) -> Floats:
        """Give 1 for each cell with data, and infinity for the rest."""
        return np.where(np.isnan(self.read(top, left, *widths_km.shape)[0]), np.inf, 1.0)
