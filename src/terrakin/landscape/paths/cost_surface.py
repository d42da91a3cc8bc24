"""The cost of each raster cell: as stored, from its class or from its slope, with obstacles burnt in."""

import os
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import shapely
from rasterio.features import rasterize
from rasterio.transform import Affine

from terrakin.errors import InputError
from terrakin.landscape.layers.raster_file import Raster, RasterSpec
from terrakin.landscape.layers.raster_marks import sign_of_classes
from terrakin.landscape.layers.shapes import parts, recentre
from terrakin.landscape.layers.vector_file import VectorSpec, read_features
from terrakin.landscape.messages import flag
from terrakin.landscape.paths.cost_table import read_costs
from terrakin.landscape.sites import Floats, Sites, near_meridian
from terrakin.notes import Note, info, warn

_KM_PER_HEIGHT_UNIT = {"": 1e-3, "m": 1e-3, "ft": 0.3048e-3, "US survey foot": 0.3048006e-3, "km": 1.0}
# Degrees. An edge this long is as good as straight on any grid.
_EDGE_STEP = 0.02


@dataclass(frozen=True, eq=False)
class PathSpec:
    """What a path term reads, and how. The fields are the options of `least_cost_term`."""

    raster: RasterSpec
    slope: float | None
    costs: str | os.PathLike[str] | Mapping[float, float] | None
    obstacles: VectorSpec | None
    max_cells: int


def _obstacles_on_grid(raster: Raster, shapes: np.ndarray, where: str) -> shapely.STRtree:
    """Index obstacles by the raster's columns and rows."""

    def to_grid(vertices: Floats) -> Floats:
        return np.column_stack(raster.to_grid(*vertices.T)[::-1])

    if raster.km_per_unit:
        frame = shapely.box(-1, -1, raster.width + 1, raster.height + 1)
        return shapely.STRtree(parts(shapely.intersection(shapely.transform(shapes, to_grid), frame)))
    steps = np.linspace(0, 1, 65)
    lon, lat = raster.to_lonlat(*np.meshgrid(steps * raster.height - 0.5, steps * raster.width - 0.5))
    meridian, on_globe = lon[32, 32], np.isfinite(lon + lat)
    lon, lat = near_meridian(lon[on_globe], meridian), lat[on_globe]
    # Far from the raster its projection may fold or fail, and longitudes must stay on one turn.
    pad, edge = 0.05 * max(np.ptp(lon), np.ptp(lat)), 180 - 1e-6
    frame = shapely.box(
        max(lon.min() - pad, meridian - edge),
        max(lat.min() - pad, -90),
        min(lon.max() + pad, meridian + edge),
        min(lat.max() + pad, 90),
    )
    near = parts(shapely.intersection([recentre(shape, meridian) for shape in shapes], frame))
    on_grid = shapely.transform(shapely.segmentize(near, _EDGE_STEP), to_grid)
    if not np.isfinite(shapely.get_coordinates(on_grid)).all():
        raise InputError(f"{where} reaches beyond the cost raster's projection. Clip it to the study area.")
    return shapely.STRtree(on_grid)


def _mean_square_gradient(heights: Floats, spacing: Floats, axis: int) -> Floats:
    """Average the squares of the slopes to both neighbours; a central difference would miss a gorge."""
    before = np.diff(heights, axis=axis, prepend=np.nan) ** 2
    after = np.diff(heights, axis=axis, append=np.nan) ** 2
    known = np.isfinite(before).astype(int) + np.isfinite(after)
    return (
        (np.nan_to_num(before) + np.nan_to_num(after)) / np.maximum(known, 1) / np.maximum(spacing, 1e-9) ** 2
    )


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
            self._obstacles = _obstacles_on_grid(raster, features.shapes, spec.obstacles.where)
            if not len(self._obstacles):
                raise InputError(f"{spec.obstacles.where} has no obstacle on the raster. Check the layer.")
            self.notes += [
                *features.notes,
                info(f"{spec.obstacles.where} blocks every cell that it touches."),
            ]
            self.sources += features.sources
        if spec.slope is not None:
            if raster.unit not in _KM_PER_HEIGHT_UNIT:
                raise InputError(
                    f"{raster.where} is in {raster.unit}. Slope needs heights in metres or feet."
                )
            unit = raster.unit or "m (assumed: the file declares no unit)"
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
            for start in (left + shift for shift in self.raster.shifts(left, width)):
                near = self._obstacles.query(shapely.box(start, top, start + width, top + height))
                if near.size:
                    shapes, corner = self._obstacles.geometries[near], Affine.translation(start, top)
                    blocked = rasterize(
                        shapes, values.shape, transform=corner, all_touched=True, dtype="uint8"
                    )
                    values[blocked > 0] = np.nan
        return values

    def costs(self, top: int, left: int, widths_km: Floats, heights_km: Floats) -> Floats:
        """Give the costs in a window whose cells have these sizes; infinity is impassable."""
        values = self.read(top, left, *widths_km.shape)
        if self._slope is not None:
            km = values * _KM_PER_HEIGHT_UNIT[self.raster.unit]
            steepness = _mean_square_gradient(km, heights_km, 0) + _mean_square_gradient(km, widths_km, 1)
            values = np.where(np.isnan(km), np.nan, 1 + steepness / np.tan(np.radians(self._slope)) ** 2)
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
