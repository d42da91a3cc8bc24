"""One band of a raster file, read by window in true values."""

import os
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from numpy.typing import ArrayLike, NDArray
from rasterio.errors import RasterioError
from rasterio.io import DatasetReader
from rasterio.windows import Window

from terrakin.errors import InputError
from terrakin.landscape.layers.ascii_grid import readable_grid
from terrakin.landscape.layers.layer_files import (
    check_on_plane,
    checksums,
    from_lonlat,
    local_file,
    settle_crs,
)
from terrakin.landscape.layers.raster_marks import MissingMarks, band_name
from terrakin.landscape.layers.raster_opening import (
    NETWORK_DRIVERS,
    Grid,
    check_netcdf,
    gdal_warnings,
    open_dataset,
    tidied_r_header,
)
from terrakin.landscape.sites import Flags, Floats, Integers, choose, flag
from terrakin.runtime.notes import Note, Source, info, name_some, warn

_CACHE_BYTES = 64 * 2**20
_MOST_REMARKS = 5
_USUAL_FILL_VALUES = (-9999, -32767, -32768, -99999, -999999, -2147483647, -2147483648)
_UNIT_SYMBOLS = dict.fromkeys(("meter", "meters", "metre", "metres"), "m") | {"foot": "ft", "feet": "ft"}
# In cells. Rounding must not move a site that lies on the line between two cells.
_ROUNDING = 1e-6


@dataclass(frozen=True)
class RasterSpec:
    """Which raster a term reads, and how. The fields are the options of `raster_term`."""

    name: str
    path: str | os.PathLike[str]
    band: int | str | None = None
    layer: str | None = None
    layer_crs: Any = None
    nodata: float | None = None
    valid_range: tuple[float | None, float | None] | None = None
    log: bool = False

    def __post_init__(self) -> None:
        low, high = self.valid_range or (None, None)
        if low is not None and high is not None and not low <= high:
            raise InputError(f"Term {self.name}: --valid-range takes LOW:HIGH, and {low} is above {high}.")

    @property
    def where(self) -> str:
        """How messages refer to the raster."""
        return f"Term {self.name}: {self.path}"


class Raster:
    """An open band. Values come with scale and offset applied, and NaN where there is no data.

    On a plane, whose unit is `km_per_unit` long, x and y take the place of longitude and latitude.
    """

    def __init__(
        self,
        dataset: DatasetReader,
        file: Path,
        spec: RasterSpec,
        remarks: list[str],
        km_per_unit: float | None,
    ) -> None:
        self._file, self._remarks, self.km_per_unit = file, remarks, km_per_unit
        self.dataset, self.spec, self.where = dataset, spec, spec.where
        self.height, self.width = dataset.shape
        grid = check_netcdf(file, dataset, self.where) if dataset.driver == "netCDF" else Grid()
        self._uneven_rows, self._uneven_columns = grid.rows, grid.columns
        if dataset.transform.is_identity or dataset.transform.is_degenerate:
            raise InputError(
                f"{self.where} does not say where its cells lie. Georeference it in a GIS, or warp it to a "
                "regular grid with gdalwarp."
            )
        self.band = self._choose_band()
        if "complex" in dataset.dtypes[self.band - 1]:
            raise InputError(f"{self.where} holds complex numbers. Save one real band instead.")
        x, y = self._to_map([0, 0, self.height, self.height], [0, self.width, 0, self.width])
        self._west, self._east = x.min(), x.max()
        declared = dataset.crs.to_wkt() if dataset.crs else None
        self._transformer, self._turn, self.crs = None, None, None
        self.is_even = not (grid.rows or grid.columns)
        if km_per_unit:
            self._notes = check_on_plane(
                declared, spec.layer_crs, km_per_unit, name=spec.name, where=self.where
            )
        else:
            bounds = x.min(), y.min(), x.max(), y.max()
            crs, self._notes = settle_crs(declared, spec.layer_crs, bounds, name=spec.name, where=self.where)
            self._transformer, self.crs = from_lonlat(crs, self.where), crs
            if crs.is_geographic:
                self._turn = round(2 * np.pi / crs.axis_info[0].unit_conversion_factor, 6)
        self._notes += self._about_band()
        if not self.is_even:
            self._notes.append(
                info(f"{self.where} is unevenly spaced, so its own coordinates place each cell.")
            )
        self._marks = MissingMarks(dataset, self.band, has_float_limits=grid.has_float_limits)
        if listed := ", ".join(f"{key} {value}" for key, value in self._marks.attributes.items()):
            self._notes.append(info(f"{self.where} marks missing data by {listed}."))
        self._scale, self._offset = dataset.scales[self.band - 1], dataset.offsets[self.band - 1]
        if (self._scale, self._offset) != (1, 0):
            self._notes.append(
                info(f"{self.where} declares scale {self._scale:g} and offset {self._offset:g}; both apply.")
            )
        unit = (dataset.units[self.band - 1] or "").strip()
        self.unit: str = _UNIT_SYMBOLS.get(unit.lower(), unit)
        self.unit = "log10" if spec.log else self.unit

    @property
    def sources(self) -> tuple[Source, ...]:
        """Checksum its files. A mosaic can list thousands of tiles, so only its first are taken."""
        return checksums({Path(f).name: Path(f) for f in [*self.dataset.files[:8], self._file]}.values())

    def another_band(self, spec: RasterSpec) -> "Raster":
        """Of the same open file, so that blocks that hold all bands are decoded once."""
        return Raster(self.dataset, self._file, spec, self._remarks, self.km_per_unit)

    def notes(self) -> list[Note]:
        """Tell what was assumed, and what GDAL has warned of so far."""
        remarks = list(dict.fromkeys(self._remarks))
        if not self.is_even:
            remarks = [text for text in remarks if "not spaced evenly" not in text]
        return self._notes + [warn(f"{self.where}: GDAL warns: {text}") for text in remarks[:_MOST_REMARKS]]

    def _choose_band(self) -> int:
        dataset, wanted = self.dataset, self.spec.band
        bands = [b for b in dataset.indexes if dataset.colorinterp[b - 1].name != "alpha"]
        if wanted is None and len(bands) == 1:
            return int(bands[0])
        names = {band: band_name(dataset, band) for band in dataset.indexes}
        for band, name in names.items():
            if str(wanted) == str(band) or (name and str(wanted).casefold() == name.casefold()):
                return int(band)
        listed = [f"{band} ({names[band]})" if names[band] else band for band in bands]
        problem = f"has {len(bands)} bands" if wanted is None else f"has no band {wanted}"
        raise InputError(
            f"{self.where} {problem}. Choose one of {name_some(listed, 20)} with "
            f"{flag('band', self.spec.name, 'NUMBER')}."
        )

    def _about_band(self) -> list[Note]:
        """Name the chosen band. A stack of bio_1 to bio_19 is often in the order of an alphabet."""
        if self.dataset.count == 1 or not (name := band_name(self.dataset, self.band)):
            return []
        text = f"{self.where}: band {self.band} is {name}"
        numbered = re.fullmatch(r"(.*\D)(\d+)", name)
        if numbered and str(self.spec.band) == str(self.band) and int(numbered[2]) != self.band:
            for band, other in zip(self.dataset.indexes, self.dataset.descriptions, strict=True):
                if re.fullmatch(f"{re.escape(numbered[1])}0*{self.band}", other or ""):
                    way_out = flag("band", self.spec.name, other)
                    return [warn(f"{text}, and {other} is band {band}. If you meant that, give {way_out}.")]
        return [info(f"{text}.")]

    @property
    def period(self) -> int | None:
        """How many columns go once around the globe, if the raster does."""
        grid = self.dataset.transform
        if not self._turn or self._uneven_columns or grid.b or grid.d:
            return None
        columns = self._turn / abs(grid.a)
        return (
            round(columns) if abs(columns - round(columns)) < 0.1 and round(columns) <= self.width else None
        )

    def _to_map(self, rows: ArrayLike, columns: ArrayLike) -> tuple[Floats, Floats]:
        grid, rows, columns = self.dataset.transform, np.asarray(rows), np.asarray(columns)
        rows = self._uneven_rows.to_even(rows) if self._uneven_rows else rows
        columns = self._uneven_columns.to_even(columns) if self._uneven_columns else columns
        return grid.a * columns + grid.b * rows + grid.c, grid.d * columns + grid.e * rows + grid.f

    def to_lonlat(self, rows: ArrayLike, columns: ArrayLike) -> tuple[Floats, Floats]:
        """Give the longitude and latitude of the centres of cells."""
        x, y = self._to_map(np.add(rows, 0.5), np.add(columns, 0.5))
        if self._transformer is None:
            return x, y
        lon, lat = self._transformer.transform(x, y, direction="INVERSE")
        on_globe = np.isfinite(lon) & np.isfinite(lat)
        return np.where(on_globe, lon, np.nan), np.where(on_globe, np.clip(lat, -90, 90), np.nan)

    def to_grid(self, longitude: Floats, latitude: Floats) -> tuple[Floats, Floats]:
        """Give points as fractional rows and columns; NaN where the projection does not reach."""
        x, y = (
            self._transformer.transform(longitude, latitude) if self._transformer else (longitude, latitude)
        )
        x, y = np.where(np.isfinite(x), x, np.nan), np.where(np.isfinite(y), y, np.nan)
        if self._turn:
            turns = np.floor((x - (self._west + self._east) / 2) / self._turn + 0.5)
            x = x - self._turn * turns
        grid = ~self.dataset.transform
        rows, columns = grid.d * x + grid.e * y + grid.f, grid.a * x + grid.b * y + grid.c
        return (
            self._uneven_rows.to_cells(rows) if self._uneven_rows else rows,
            self._uneven_columns.to_cells(columns) if self._uneven_columns else columns,
        )

    def locate(self, longitude: Floats, latitude: Floats) -> tuple[Integers, Integers, Flags]:
        """Find the row and column of each point's cell, and whether the point is on the raster at all."""
        rows, columns = self.to_grid(longitude, latitude)
        inside = (np.abs(rows - self.height / 2) <= self.height / 2 + _ROUNDING) & (
            np.abs(columns - self.width / 2) <= self.width / 2 + _ROUNDING
        )
        rows = np.minimum(np.where(inside, rows + _ROUNDING, 0), self.height - 1)
        columns = np.minimum(np.where(inside, columns + _ROUNDING, 0), self.width - 1)
        return rows.astype(np.intp), columns.astype(np.intp), inside

    def shifts(self, left: int, width: int) -> list[int]:
        """List the whole turns of the globe, in columns, that bring parts of a window onto the raster."""
        if not (period := self.period):
            return [0]
        return [-turn * period for turn in range(left // period, (left + width - 1) // period + 1)]

    def read(self, top: int, left: int, height: int, width: int) -> Floats:
        """Read a window, which may overhang the raster or run across the seam of a global one."""
        values = np.full((height, width), np.nan)
        first, last = max(top, 0), min(top + height, self.height)
        n_columns = self.period or self.width
        for shift in self.shifts(left, width):
            start, stop = max(left + shift, 0), min(left + shift + width, n_columns)
            if first < last and start < stop:
                window = Window(start, first, stop - start, last - first)
                part = values[first - top : last - top, start - shift - left : stop - shift - left]
                part[:] = self._read_values(window)
        self._refuse_fill(values)
        if self.spec.log and (values <= 0).any():
            raise InputError(
                f"{self.where} holds {np.nanmin(values):.6g} where it is needed, which has no logarithm. "
                "Add a constant in a GIS, or treat such cells as missing with "
                f"{flag('valid-range', self.spec.name, 'LOW:')}."
            )
        return self._transformed(values)

    def _refuse_fill(self, values: Floats) -> None:
        if self.spec.nodata is None and (suspect := values[self.looks_like_fill(values)]).size:
            value = self.as_stored(suspect[0])
            raise InputError(
                f"{self.where} holds {value} where it is needed. That looks like a mark for missing data, "
                f"but the file does not declare it. Say so with {flag('nodata', self.spec.name, value)}, or "
                f"keep it as a number with {flag('nodata', self.spec.name, 'nan')}."
            )

    def _transformed(self, values: Floats) -> Floats:
        return np.log10(np.where(values > 0, values, np.nan)) if self.spec.log else values

    def read_window(self, window: Window, shape: tuple[int, int] | None = None) -> Floats:
        """Read a window that lies within the raster, thinned to `shape` if given."""
        return self._transformed(self._read_values(window, shape))

    def read_for_map(self, window: Window) -> NDArray[np.float32]:
        """Read such a window whole. Marks for missing data that the file does not declare are refused."""
        values = self._read_values(window)
        # Such marks lie beyond all real values, so the extremes show them.
        self._refuse_fill(np.array([np.fmin.reduce(values, None), np.fmax.reduce(values, None)]))
        return self._transformed(values).astype(np.float32)

    def _read_values(self, window: Window, shape: tuple[int, int] | None = None) -> Floats:
        try:
            stored = self.dataset.read(self.band, window=window, out_shape=shape, masked=True)
            missing = self._marks.find(stored.data, window)
        except RasterioError as error:
            raise InputError(
                f"{self.where} is damaged or cut short ({error.__cause__ or error}). Get a whole copy."
            ) from None
        values = stored.astype(float).filled(np.nan)
        values[missing] = np.nan
        if self.spec.nodata is not None:
            # Fill values such as -3.4e38 are quoted to a few digits only.
            tolerance = 1e-2 if abs(self.spec.nodata) > 1e30 else 1e-7 * (stored.dtype.kind == "f")
            values[np.isclose(values, self.spec.nodata, rtol=tolerance, atol=0)] = np.nan
        values = values * self._scale + self._offset
        low, high = self.spec.valid_range or (None, None)
        values[np.isinf(values)] = np.nan
        if low is not None:
            values[values < low] = np.nan
        if high is not None:
            values[values > high] = np.nan
        return values

    def as_stored(self, value: float) -> str:
        """Spell a value as the file holds it, which is how --nodata takes it."""
        return f"{(value - self._offset) / self._scale:.{7 if isinstance(value, np.float32) else 10}g}"

    def looks_like_fill(self, values: Floats) -> Flags:
        """Find values that mark missing data by custom, whether or not the raster declares them."""
        stored = np.round((values.clip(-1e31, 1e31) - self._offset) / self._scale, 3)
        marks = (65535,) if self.dataset.dtypes[self.band - 1] == "uint16" else _USUAL_FILL_VALUES
        return np.isin(stored, marks) | (np.abs(stored) > 1e30)


@contextmanager
def _open(spec: RasterSpec) -> Iterator[tuple[DatasetReader, Path, list[str]]]:
    file = local_file(spec.path, spec.name)
    if file.suffix == ".gri":  # the cells of a raster from R, which GDAL opens by their header
        file = local_file(file.with_suffix(".grd"), spec.name)
    settings = {
        "GDAL_CACHEMAX": _CACHE_BYTES,
        "CPL_VSIL_CURL_ALLOWED_FILENAME": "none",
        "AAIGRID_DATATYPE": "Float64",
    }
    with rasterio.Env(**settings) as env, gdal_warnings() as remarks, ExitStack() as stack:
        drivers = [driver for driver in env.drivers() if driver not in NETWORK_DRIVERS]
        address = f"/vsizip/{file}" if file.suffix.lower() == ".zip" else str(file)
        address = str(stack.enter_context(readable_grid(file, spec.where)) or address)
        address = str(stack.enter_context(tidied_r_header(file)) or address)
        dataset = stack.enter_context(open_dataset(address, drivers, spec.where))
        layers = {part.rsplit(":", 1)[-1].strip("/"): part for part in dataset.subdatasets}
        if spec.layer is not None or dataset.count == 0:
            own = dataset.tags(1).get("NETCDF_VARNAME") if dataset.count else None
            way_out = flag("layer", spec.name, "LAYER")
            layer = choose(
                spec.layer, layers or filter(None, [own]), what="layer", where=spec.where, way_out=way_out
            )
            if layers:
                dataset = stack.enter_context(open_dataset(layers[layer], drivers, spec.where))
        yield dataset, file, remarks


@contextmanager
def open_raster(spec: RasterSpec, km_per_unit: float | None = None) -> Iterator[Raster]:
    """Open a local raster, with a small cache so that memory does not grow with the file.

    With `km_per_unit`, it lies on the sites' plane.
    """
    with _open(spec) as (dataset, file, remarks):
        yield Raster(dataset, file, spec, remarks, km_per_unit)


def band_names(spec: RasterSpec) -> dict[int, str]:
    """The description of each band of a file, by its number."""
    with _open(spec) as (dataset, _, _):
        return {
            x: band_name(dataset, x) for x in dataset.indexes if dataset.colorinterp[x - 1].name != "alpha"
        }
