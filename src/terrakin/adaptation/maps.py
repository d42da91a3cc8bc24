"""The offset and the turnover of every cell, from rasters that are read a strip at a time."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace

import numpy as np
import pandas as pd
import rasterio
import shapely
from numpy.typing import NDArray
from rasterio.windows import Window

from terrakin.adaptation.response import Response, beyond_sampled
from terrakin.landscape.distance import Distance
from terrakin.landscape.futures import Scenario, raster_of
from terrakin.landscape.layers.raster_file import Raster, open_raster
from terrakin.landscape.layers.raster_sites import view_of
from terrakin.landscape.raster_map import RasterMap
from terrakin.landscape.sites import Sites, near_meridian
from terrakin.landscape.terms.base import Term
from terrakin.landscape.terms.raster import UndrawnRaster
from terrakin.runtime.notes import Note, Progress, emit, info

Float32s = NDArray[np.float32]
# The cells of all maps together, and the values that are read at once.
_MOST_CELLS, _VALUES_AT_ONCE = 24_000_000, 6_000_000
# The bands of one file are decoded together, and must wait in GDAL's cache for their turn.
_CACHE_BYTES = 300 * 2**20
_PICTURE_SIDE = 600
MARGIN = 0.5
"""The maps reach beyond the sites by this share of their extent."""


def _open(terms: Sequence[UndrawnRaster], sites: Sites, files: ExitStack) -> list[Raster]:
    opened, found = dict[tuple[str, str | None], Raster](), []
    for term in terms:
        key, spec = (str(term.path), term.layer), term._raster_spec()
        if key not in opened:
            opened[key] = files.enter_context(open_raster(spec, sites.km_per_unit))
        found.append(opened[key] if opened[key].spec == spec else opened[key].another_band(spec))
    return found


class _Strip:
    """Some rows and columns of the first raster. Its cells take other rasters' values at their centres."""

    def __init__(self, base: Raster, rows: NDArray[np.intp], columns: NDArray[np.intp]) -> None:
        self._base, self._rows, self._columns = base, rows, columns
        self._cells: dict[object, tuple[NDArray[np.intp], NDArray[np.intp], NDArray[np.bool_]]] = {}

    def centres(self) -> tuple[np.ndarray, np.ndarray]:
        return self._base.to_lonlat(*np.meshgrid(self._rows, self._columns, indexing="ij"))

    def read(self, raster: Raster) -> Float32s:
        def grid(of: Raster) -> object:
            return (of.crs, of.dataset.transform, of.dataset.shape) if of.is_even else of.dataset.name

        if grid(raster) == grid(self._base):
            rows, columns = self._rows, self._columns
            window = Window(columns[0], rows[0], columns[-1] - columns[0] + 1, rows[-1] - rows[0] + 1)
            step = columns[1] - columns[0] if len(columns) > 1 else 1
            return raster.read_for_map(window)[::step, ::step].ravel()
        if grid(raster) not in self._cells:
            self._cells[grid(raster)] = raster.locate(*(x.ravel() for x in self.centres()))
        rows, columns, inside = self._cells[grid(raster)]
        values, rows, columns = np.full(len(inside), np.nan, np.float32), rows[inside], columns[inside]
        if inside.any():
            top, left = rows.min(), columns.min()
            window = Window(left, top, columns.max() - left + 1, rows.max() - top + 1)
            values[inside] = raster.read_for_map(window)[rows - top, columns - left]
        return values


def _grid(
    base: Raster, sites: Sites, most_cells: float
) -> tuple[RasterMap, NDArray[np.intp], NDArray[np.intp]]:
    """An empty map, and the rows and columns of a raster that it has."""
    bounds, pixels = view_of(sites, _PICTURE_SIDE, MARGIN)
    rows, columns, inside = base.locate(*pixels)
    slack = 1 + max(np.ptp(rows[inside]), np.ptp(columns[inside])) // (_PICTURE_SIDE // 4)
    top, left = (max(x[inside].min() - slack, 0) for x in (rows, columns))
    bottom, right = min(rows.max() + slack + 1, base.height), min(columns.max() + slack + 1, base.width)
    step = int(np.ceil(np.sqrt((bottom - top) * (right - left) / most_cells)))
    own_rows, own_columns = np.arange(top, bottom, step), np.arange(left, right, step)
    cells = np.where(inside, (rows - top) // step * len(own_columns) + (columns - left) // step, -1)
    transform = np.reshape(base.dataset.transform, (3, 3)) @ ((step, 0, left), (0, step, top), (0, 0, 1))
    empty = np.broadcast_to(np.float32(0), (len(own_rows), len(own_columns)))
    crs = base.crs.to_wkt() if base.crs else None
    grid = RasterMap(
        empty,
        tuple(transform[:2].ravel().tolist()) if base.is_even else None,
        crs,
        bounds,
        cells.astype(np.int32),
    )
    return grid, own_rows, own_columns


def colours(scores: NDArray[np.floating], of_sites: NDArray[np.floating]) -> NDArray[np.uint8]:
    """(..., 3) red, green and blue from 1 to 255 for three turnover scores, on one scale; 0 for none."""
    shares = scores / (1.25 * np.abs(of_sites).max())
    # The first axis runs from blue to orange, the second from green to purple, and the third is brightness.
    mixing = np.array(((1, 0.15, -1), (0.55, -0.9, 0.55), (0.6, 0.6, 0.6)), np.float32)
    return np.nan_to_num((150 + 110 * shares @ mixing).clip(1, 255)).astype(np.uint8)


def map_offsets(
    response: Response,
    present: pd.DataFrame,
    variables: list[Distance],
    scenarios: list[Scenario],
    sites: Sites,
) -> tuple[RasterMap | None, dict[str, np.ndarray], list[Note]]:
    """The grid, and on it the `turnover`, and each scenario's `offset N` and `extrapolation N`."""
    futures = [each.terms[x.name] for each in scenarios for x in variables if x.name in each.terms]
    rasters = [term for term in futures if isinstance(term, UndrawnRaster)]
    if len(rasters) < len(futures) or any(x.kind != "raster" for x in variables):
        return (
            None,
            {},
            [info("There is no map of offset, as that needs every variable and future as a raster.")],
        )
    means, sds = (x.to_numpy(np.float32) for x in (present.mean(), present.std()))
    root, axes = (x.astype(np.float32) for x in (response.root, response.turnover_axes()))
    area = sites.habitat.shapes.geometry.iloc[0] if sites.habitat and not sites.habitat.is_network else None
    shapely.prepare(area)

    def standardised(columns: Iterator[Float32s]) -> Float32s:
        return ((np.array(list(columns), np.float32) - means[:, None]) / sds[:, None]).T

    with ExitStack() as files:
        opened = _open([*map(raster_of, variables), *rasters], sites, files)
        files.enter_context(rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES))
        now, later = (
            opened[: len(variables)],
            dict[Term, Raster](zip(rasters, opened[len(variables) :], strict=True)),
        )
        grid, rows, columns = _grid(now[0], sites, _MOST_CELLS / (1 + len(scenarios)))
        bands: dict[str, np.ndarray] = {"turnover": np.zeros((*grid.values.shape, 3), np.uint8)}
        for name in (f"{x} {i}" for i in range(len(scenarios)) for x in ("offset", "extrapolation")):
            bands[name] = np.empty(grid.values.shape, np.float32)
        step = int(rows[1] - rows[0]) if len(rows) > 1 else 1
        height = max(_VALUES_AT_ONCE // (len(columns) * max(len(now), step**2)), 1)
        for start in range(0, len(rows), height):
            emit(Progress("mapping", "Mapping the offset", start / len(rows)))
            strip, part = _Strip(now[0], rows[start : start + height], columns), slice(start, start + height)
            raw = [strip.read(raster) for raster in now]
            here, shape = standardised(iter(raw)), (-1, len(columns))
            if area is not None:
                x, y = (each.ravel() for each in strip.centres())
                x = x if sites.km_per_unit else near_meridian(x, sites.meridian)
                here[~shapely.contains_xy(area, x, y)] = np.nan
            bands["turnover"][part] = colours(here @ axes, response.values @ axes).reshape(*shape, 3)
            for i, each in enumerate(scenarios):
                there = standardised(
                    each.converted(x.name, strip.read(later[each.terms[x.name]]))
                    if x.name in each.terms
                    else own
                    for x, own in zip(variables, raw, strict=True)
                )
                moved = (there - here) @ root
                offsets = np.sqrt(np.einsum("cj,cj->c", moved, moved))
                bands[f"offset {i}"][part] = offsets.reshape(shape)
                bands[f"extrapolation {i}"][part] = (
                    beyond_sampled(there, response.values) + 0 * offsets
                ).reshape(shape)
    text = f"The maps have {len(columns):,} x {len(rows):,} cells, on the grid of {variables[0].name}"
    text += f", of which they take one in {step} each way." if step > 1 else "."
    return replace(grid, values=bands["offset 0"]), bands, [info(text)]
