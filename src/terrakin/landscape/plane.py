"""A flat map around the sites, and grids on it, for the surfaces that are drawn with no layer to follow."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import pyproj
from numpy.typing import NDArray
from scipy.spatial import KDTree

from terrakin.landscape.raster_map import RasterMap
from terrakin.landscape.sites import Floats, near_meridian
from terrakin.samples.geometry import KM_PER_UNIT

# The cosine of the angle from the middle beyond which the stereographic projection stretches too much.
_WIDEST = -0.2
_PICTURE_PIXELS = 600


@dataclass(frozen=True)
class Plane:
    """Places in km. `crs` is in metres; with none, the sheet's own plane has `km_per_unit`.

    The projection is stereographic, which keeps angles, and so keeps the resistance between two places.
    Sites that spread well beyond a hemisphere get an azimuthal equidistant one instead.
    """

    crs: str | None
    km_per_unit: float
    meridian: float = 0

    @classmethod
    def around(cls, sites: pd.DataFrame, planar_unit: str | None) -> "Plane":
        """From a table whose first two columns are the sites' coordinates."""
        if planar_unit:
            return cls(None, KM_PER_UNIT[planar_unit])
        x, y = np.radians(sites.iloc[:, :2].to_numpy(float).T)
        points = np.column_stack((np.cos(y) * np.cos(x), np.cos(y) * np.sin(x), np.sin(y)))
        middle = (points.min(axis=0) + points.max(axis=0)) / 2
        longitude = round(float(np.degrees(np.arctan2(middle[1], middle[0]))), 2)
        latitude = round(float(np.degrees(np.arctan2(middle[2], np.hypot(*middle[:2])))), 2)
        kind = "stere" if (points @ middle).min() > _WIDEST * np.linalg.norm(middle) else "aeqd"
        crs = pyproj.CRS(proj=kind, lon_0=longitude, lat_0=latitude, datum="WGS84", units="m")
        return cls(crs.to_wkt(), 1e-3, longitude)

    @cached_property
    def _transformer(self) -> pyproj.Transformer:
        return pyproj.Transformer.from_crs("EPSG:4326", self.crs, always_xy=True)

    def _projected(self, points: Floats, direction: str) -> Floats:
        # pyproj takes an array of one element for a scalar, which NumPy deprecates.
        x, y = points.T.tolist() if len(points) == 1 else points.T
        return np.column_stack(self._transformer.transform(x, y, direction=direction))

    def to_km(self, coordinates: Floats) -> Floats:
        """(n, 2) from longitude and latitude, or from the sheet's plane."""
        if self.crs:
            coordinates = self._projected(coordinates, "FORWARD")
        return coordinates * self.km_per_unit

    def from_km(self, places: Floats) -> Floats:
        """The inverse of `to_km`. Across the antimeridian, longitudes go on past 180."""
        if not self.crs:
            return places / self.km_per_unit
        x, y = self._projected(places / self.km_per_unit, "INVERSE").T
        return np.column_stack((near_meridian(x, self.meridian), y))


@dataclass(frozen=True)
class Grid:
    """Square cells of `step` km, row by row from the north-west `corner`."""

    plane: Plane
    corner: tuple[float, float]
    step: float
    shape: tuple[int, int]

    @classmethod
    def covering(cls, plane: Plane, bounds: Floats, step: float) -> "Grid":
        """Centred on west, south, east and north in km."""
        low, high = np.reshape(bounds, (2, 2))
        counts = np.maximum(np.ceil((high - low) / step), 1)
        corner = (low + high + counts * (-step, step)) / 2
        return cls(plane, (float(corner[0]), float(corner[1])), float(step), (int(counts[1]), int(counts[0])))

    @property
    def centres(self) -> Floats:
        """(cells, 2) in km."""
        rows, columns = np.indices(self.shape).reshape(2, -1) + 0.5
        return self.corner + self.step * np.column_stack((columns, -rows))

    def cells_of(self, places: Floats) -> NDArray[np.int32]:
        """(n,) the cell under each place; -1 for none."""
        columns, rows = np.floor((places - self.corner) / (self.step, -self.step)).T
        inside = (rows >= 0) & (rows < self.shape[0]) & (columns >= 0) & (columns < self.shape[1])
        with np.errstate(invalid="ignore"):
            return np.where(inside, rows * self.shape[1] + columns, -1).astype(np.int32)

    def raster(self, values: NDArray[np.floating]) -> RasterMap:
        """A map of (cells,) values."""
        known = self.centres[np.isfinite(values)]
        offsets = self.step / 2 * np.array(((-1, -1), (-1, 1), (1, -1), (1, 1)))
        corners = (known[:, None] + offsets).reshape(-1, 2)
        seen = self.plane.from_km(corners[:: 1 + 4 * (len(known) // 20_000)])
        (west, south), (east, north) = (end(np.ma.masked_invalid(seen), axis=0) for end in (np.min, np.max))
        shares = (np.arange(_PICTURE_PIXELS) + 0.5) / _PICTURE_PIXELS
        pixels = np.dstack(np.meshgrid(west + shares * (east - west), north - shares * (north - south)))
        cells = self.cells_of(self.plane.to_km(pixels.reshape(-1, 2))).reshape(pixels.shape[:2])
        transform = np.array((self.step, 0, self.corner[0], 0, -self.step, self.corner[1]))
        return RasterMap(
            values.reshape(self.shape).astype(np.float32),
            tuple((transform / self.plane.km_per_unit).tolist()),
            self.plane.crs,
            (float(west), float(south), float(east), float(north)),
            cells,
        )


def reach_of(places: Floats) -> float:
    """How far, in km, a sample speaks for its surroundings: about the gap between neighbouring sites."""
    distinct = np.unique(places, axis=0)
    gaps = KDTree(distinct).query(distinct, 2)[0][:, 1]
    return max(float(np.quantile(gaps, 0.75)), float(np.hypot(*np.ptp(places, axis=0))) / 20)


def nearness(places: Floats, points: Floats) -> Floats:
    """(points,) 1 beside a sample, a half at one and a half times its reach, and fading to 0."""
    return 0.5 ** ((KDTree(places).query(points)[0] / (1.5 * reach_of(places))) ** 3)
