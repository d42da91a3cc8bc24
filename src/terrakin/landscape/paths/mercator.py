"""A flat map on which habitats are searched, and the reaches that such a search leaves."""

from dataclasses import dataclass

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from terrakin.landscape.layers.shapes import Shapes
from terrakin.landscape.sites import KM_PER_DEGREE, WGS84, Floats, Integers, Sites

HIGHEST_LATITUDE = 89.0
# A longer line is drawn in pieces, so that it follows the geodesic.
_STRAIGHT_KM = 150


def components(starts: Integers, stops: Integers, n_nodes: int) -> Integers:
    """(nodes,) the number of each one's connected part."""
    links = coo_array((np.ones(len(starts), bool), (starts, stops)), (n_nodes, n_nodes))
    return connected_components(links, directed=False)[1]


def ranks_within(counts: Integers) -> tuple[Integers, Integers]:
    """For groups of these sizes laid end to end: each member's group, and its place in that."""
    groups = np.repeat(np.arange(len(counts)), counts)
    return groups, np.arange(len(groups)) - (np.cumsum(counts) - counts)[groups]


@dataclass(frozen=True, eq=False)
class Mercator:
    """Mercator's projection, in km at the sites' middle latitude; or their own plane, in km.

    It keeps angles at any extent, so the nearest point on the map is the nearest on the ground. Lengths are
    always measured on the ellipsoid.
    """

    sites: Sites

    @property
    def _scale(self) -> float:
        middle = (self.sites.latitude.min() + self.sites.latitude.max()) / 2
        return self.sites.km_per_unit or KM_PER_DEGREE * float(np.cos(np.radians(middle)))

    def flatten(self, coordinates: Floats) -> Floats:
        """(n, 2) from the sites' coordinates."""
        x, y = coordinates.T
        if not self.sites.km_per_unit:
            y = np.degrees(np.arcsinh(np.tan(np.radians(y.clip(-HIGHEST_LATITUDE, HIGHEST_LATITUDE)))))
        return np.column_stack((x, y)) * self._scale

    def restore(self, points: Floats) -> Floats:
        """The inverse of `flatten`."""
        x, y = points.T / self._scale
        return np.column_stack(
            (x, y if self.sites.km_per_unit else np.degrees(np.arctan(np.sinh(np.radians(y)))))
        )

    @property
    def places(self) -> Floats:
        """(K, 2) the sites."""
        return self.flatten(np.column_stack((self.sites.longitude, self.sites.latitude)))

    def km(self, first: Floats, second: Floats) -> Floats:
        """(n,) the distances on the ground between points of the map."""
        return self.sites.km(*self.restore(first).T, *self.restore(second).T)

    def geodesics(self, first: Floats, second: Floats, trim: float = 0) -> Shapes:
        """(n,) the shortest lines on the ground, less a share of their first and last piece."""
        is_long = (np.hypot(*(second - first).T) > _STRAIGHT_KM) & (not self.sites.km_per_unit)
        pieces = np.where(is_long, np.hypot(*(second - first).T) // _STRAIGHT_KM + 1, 1).astype(int)
        line, rank = ranks_within(pieces + 1)
        points = np.where(rank[:, None] > 0, second[line], first[line])
        if (inner := (rank > 0) & (rank < pieces[line])).any():
            own, (x, y) = line[inner], self.restore(first[line[inner]]).T.tolist()
            azimuth, _, metres = WGS84.inv(x, y, *self.restore(second[own]).T.tolist())
            east, north, _ = WGS84.fwd(x, y, azimuth, (metres * (rank[inner] / pieces[own])).tolist())
            east = np.add(x, (np.subtract(east, x) + 180) % 360 - 180)
            points[inner] = self.flatten(np.column_stack((east, north)))
        for ends, inwards in ((np.flatnonzero(rank == 0), 1), (np.flatnonzero(rank == pieces[line]), -1)):
            points[ends] += trim * (points[ends + inwards] - points[ends])
        return shapely.linestrings(points, indices=line)

    def lengths(self, lines: Shapes) -> Floats:
        """(n,) the km of lines on the ground."""
        points, line = shapely.get_coordinates(lines, return_index=True)
        steps = np.flatnonzero(line[1:] == line[:-1])
        return np.bincount(line[steps], self.km(points[steps], points[steps + 1]), len(lines)).astype(float)

    def layer(self, shapes: Shapes, **columns: object) -> gpd.GeoDataFrame:
        """Shapes of the map, as a `Habitat` keeps them."""
        return gpd.GeoDataFrame(columns, geometry=shapely.transform(shapes, self.restore))

    def reaches(
        self, lines: Shapes, ends: Integers, site_nodes: Integers, places: Floats
    ) -> tuple[gpd.GeoDataFrame, pd.DataFrame]:
        """Join lines, between their (n, 2) nodes, into a `Habitat`'s `reaches`; and give its `sites`."""
        degrees = np.bincount(ends.ravel(), minlength=site_nodes.max() + 1)
        degrees[site_nodes] = 0
        is_inner, n = degrees[ends] == 2, len(lines)
        reach = components(np.nonzero(is_inner)[0], n + ends[is_inner], n + len(degrees))[:n]
        reach = np.unique(reach, return_inverse=True)[1]
        order = np.argsort(reach, kind="stable")
        outer = ends[order][~is_inner[order]]
        _, numbers = np.unique(np.r_[site_nodes, outer], return_inverse=True)
        start, stop = numbers[len(site_nodes) :].reshape(-1, 2).T
        joined = shapely.line_merge(shapely.multilinestrings(lines[order], indices=reach[order]))
        x, y = self.restore(places).T
        return (
            self.layer(joined, start=start, stop=stop, km=np.bincount(reach, self.lengths(lines))),
            pd.DataFrame({"x": x, "y": y, "node": numbers[: len(site_nodes)]}, self.sites.names),
        )
