"""The cost of each raster cell: as stored, from its class or from its slope, with obstacles burnt in."""

import os
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from terrakin.errors import InputError
from terrakin.landscape.layers.raster_file import Raster, RasterSpec
from terrakin.landscape.layers.raster_marks import sign_of_classes
from terrakin.landscape.layers.vector_file import VectorSpec, read_features
from terrakin.landscape.messages import flag
from terrakin.landscape.paths.cost_table import read_costs
from terrakin.landscape.paths.shapes_on_grid import ShapesOnGrid
from terrakin.landscape.sites import Floats, Sites
from terrakin.notes import Note, info, warn

_KM_PER_HEIGHT_UNIT = {"": 1e-3, "m": 1e-3, "ft": 0.3048e-3, "US survey foot": 0.3048006e-3, "km": 1.0}


@dataclass(frozen=True, eq=False)
class PathSpec:
    """What a path term reads, and how. The fields are the options of `least_cost_term`."""

    raster: RasterSpec
    slope: float | None
    costs: str | os.PathLike[str] | Mapping[float, float] | None
    obstacles: VectorSpec | None
    max_cells: int


def _mean_square_gradient(heights: Floats, spacing: Floats, axis: int) -> Floats:
    """Average the squares of the slopes to both neighbours; a central difference would miss a gorge."""
    before = np.diff(heights, axis=axis, prepend=np.nan) ** 2
    after = np.diff(heights, axis=axis, append=np.nan) ** 2
    known = np.isfinite(before).astype(int) + np.isfinite(after)
    return (
        (np.nan_to_num(before) + np.nan_to_num(after)) / np.maximum(known, 1) / np.maximum(spacing, 1e-9) ** 2
    )


def height_unit(raster: Raster) -> str:
    """Say in what unit a raster holds heights, and refuse any other."""
    if raster.unit not in _KM_PER_HEIGHT_UNIT:
        raise InputError(f"{raster.where} is in {raster.unit}. Slope needs heights in metres or feet.")
    return raster.unit or "m (assumed: the file declares no unit)"


def squared_slopes(raster: Raster, heights: Floats, widths_km: Floats, heights_km: Floats) -> Floats:
    """Give the squared tangent of the slope in a window whose cells have these sizes."""
    km = heights * _KM_PER_HEIGHT_UNIT[raster.unit]
    squares = _mean_square_gradient(km, heights_km, 0) + _mean_square_gradient(km, widths_km, 1)
    return np.where(np.isnan(km), np.nan, squares)


class CostSurface:
    """Costs per km, read by window."""

    def __init__(self, raster: Raster, spec: PathSpec, sites: Sites) -> None:
        self.raster, self._slope = raster, spec.slope
        self.notes: list[Note] = []
        self.sources = list(raster.sources)
        if spec.costs is None and (sign := sign_of_classes(raster.dataset, raster.band)):
            self.notes.append(
                warn(
                    f"{raster.where} has {sign}, as maps of classes do, but its numbers are used as they "
                    f"stand. To give each class a cost, add {flag('costs', spec.raster.name, 'FILE')}."
                )
            )
        self._table = None if spec.costs is None else read_costs(spec.costs, spec.raster.name)
        self._obstacles = None
        if self._table is not None:
            self.sources += self._table.sources
        if spec.obstacles is not None:
            features = read_features(spec.obstacles, sites)
            self._obstacles = ShapesOnGrid(raster, features.shapes, spec.obstacles.where)
            if self._obstacles.is_empty:
                raise InputError(f"{spec.obstacles.where} has no obstacle on the raster. Check the layer.")
            self.notes += [
                *features.notes,
                info(f"{spec.obstacles.where} blocks every cell that it touches."),
            ]
            self.sources += features.sources
        if spec.slope is not None:
            unit = height_unit(raster)
            self.notes.append(
                info(
                    f"{raster.where} is read as heights in {unit}. A km costs 1 on the flat, and 2 on a "
                    f"slope of {spec.slope:g} degrees."
                )
            )

    def read(self, top: int, left: int, height: int, width: int) -> Floats:
        """Read a window of costs, or of heights if costs come from slope; NaN is impassable."""
        values = self.raster.read(top, left, height, width)
        if self._table is not None:
            values = self._table.look_up(values)
        if self._obstacles is not None:
            values[self._obstacles.touched(top, left, height, width)] = np.nan
        return values

    def costs(self, top: int, left: int, widths_km: Floats, heights_km: Floats) -> Floats:
        """Give the costs in a window whose cells have these sizes; infinity is impassable."""
        values = self.read(top, left, *widths_km.shape)
        if self._slope is not None:
            steepness = squared_slopes(self.raster, values, widths_km, heights_km)
            values = 1 + steepness / np.tan(np.radians(self._slope)) ** 2
        elif (values <= 0).any():
            name = self.raster.spec.name
            raise InputError(
                f"{self.raster.where} holds a cost of {np.nanmin(values):.6g}, but costs must be above 0. "
                "If those cells are the easiest to cross, rescale the raster, as by adding 1 to every cell. "
                f"For elevation add {flag('slope', name, 'DEGREES')}; for classes, "
                f"{flag('costs', name, 'FILE')}; to make such cells impassable, "
                f"{flag('nodata', name, 'NUMBER')} or {flag('valid-range', name, 'LOW:')}."
            )
        return np.where(np.isnan(values), np.inf, values)
