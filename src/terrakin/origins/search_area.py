"""The places that a sample may have come from: the cells of a grid around the sites, within any habitat."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import shapely
from numpy.typing import NDArray
from rasterio import Affine
from rasterio.features import rasterize, shapes
from scipy.ndimage import binary_dilation
from scipy.spatial import KDTree

from terrakin.landscape.habitat import Habitat, graph_of, lengths_between
from terrakin.landscape.layers.shapes import POLYGON, parts
from terrakin.landscape.paths.areas import AreaGraph, moved_inside
from terrakin.landscape.paths.mercator import Mercator
from terrakin.landscape.paths.rivers import Network
from terrakin.landscape.plane import Plane
from terrakin.landscape.shoreline import are_on_land
from terrakin.landscape.sites import Floats, Integers, Sites, near_meridian
from terrakin.samples.geometry import cartesian_km

# The search reaches beyond each site by more than the widest gap between two, within these shares of their
# extent.
_MARGINS = (0.2, 0.5)
_MOST_CELLS, _MOST_PAIRS, _TRIAL_SIDE = 6_000, 5_000_000, 100
# The shores are rough, so some sites on a coast seem to be at sea.
_ON_LAND = 0.8


def _moved(sites: Sites, habitat: Habitat, shape: shapely.Geometry, places: Floats) -> tuple[Floats, Floats]:
    """Move (M, 2) places into a habitat, and give their (M, K) km from the sites within it."""
    flat = Mercator(sites)
    shape, ends = shapely.transform(shape, flat.flatten), habitat.sites.loc[sites.names, ["x", "y"]]
    points = flat.flatten(np.vstack((ends.to_numpy(), places)))
    if habitat.is_network:
        network = Network.of(shapely.get_parts(shape), points, 1e-6 * np.ptp(points, axis=0).max())
        nodes, (starts, stops) = network.nodes, network.ends.T
        km = flat.lengths(network.shapes(np.arange(len(starts))))
        graph, points = graph_of(starts, stops, km, len(network.places)), network.places[nodes]
    else:
        area = max(parts(shapely.make_valid(shape), POLYGON), key=lambda piece: piece.area)
        within = AreaGraph(flat, area, points := moved_inside(area, points))
        graph, nodes = within.graph, within.nodes
    return flat.restore(points[len(ends) :]), lengths_between(graph, nodes[: len(ends)], nodes[len(ends) :]).T


@dataclass(frozen=True, eq=False)
class SearchArea:
    """M cells, which are those of a grid on a `plane` that `is_kept`.

    Attributes
    ----------
    places : (M, 2) a point of each, in the sites' coordinates.
    km : (M, K) their distances from the sites.
    areas : (M,) in square km.
    of_sites : (K,) the cell of each site.
    within : words for the part of the map that is searched, such as "on land".
    outline : the habitat, if it is an area.
    """

    plane: Plane
    transform: Affine
    is_kept: NDArray[np.bool_]
    places: Floats
    km: Floats
    areas: Floats
    of_sites: Integers
    within: str
    outline: shapely.Geometry | None

    @classmethod
    def around(cls, sites: Sites) -> "SearchArea":
        """With no habitat, the sea is left out if the sites lie on land."""
        unit, habitat, shape = sites.samples.planar_unit, sites.habitat, None
        own = np.column_stack((sites.longitude, sites.latitude))
        plane = Plane.around(pd.DataFrame(own), unit)
        if habitat:
            own = habitat.sites.loc[sites.names, ["x", "y"]].to_numpy()
            pieces = [*habitat.shapes.geometry, *(habitat.reaches.geometry if habitat.is_network else ())]
            shape = shapely.multilinestrings(shapely.get_parts(pieces)) if habitat.is_network else pieces[0]
        on_land = not (habitat or unit) and are_on_land(own).mean() >= _ON_LAND
        tree = KDTree(points := plane.to_km(own))
        widest_gap = tree.query(points, 2)[0][:, 1].max()
        reach = np.clip(1.5 * widest_gap, *np.multiply(_MARGINS, np.ptp(points, axis=0).max()))
        low, size = points.min(axis=0) - reach, np.ptp(points, axis=0) + 2 * reach

        def from_km(places: Floats) -> Floats:
            x, y = plane.from_km(places).T
            return np.column_stack((x if unit else near_meridian(x, sites.meridian), y))

        def cells(step: float) -> tuple[Affine, Floats, NDArray[np.bool_], Integers]:
            transform, (width, height) = (
                Affine(step, 0, low[0], 0, step, low[1]),
                (size // step + 1).astype(int),
            )
            centres = low + step * (np.mgrid[:height, :width][::-1].reshape(2, -1).T + 0.5)
            is_kept = tree.query(centres)[0] <= reach
            if not unit:  # the plane of a worldwide study reaches past the far side of the globe
                is_kept &= np.hypot(*(plane.to_km(from_km(centres)) - centres).T) < step
            if shape is not None:
                flat = shapely.transform(shapely.segmentize(shape, np.ptp(own) / 500), plane.to_km)
                touched = rasterize([flat], (height, width), transform=transform, all_touched=True)
                is_kept &= touched.ravel() > 0
            elif on_land:
                is_dry = is_kept.copy()
                is_dry[is_kept] = are_on_land(from_km(centres[is_kept]))
                # A cell's middle may be at sea although it holds a coast or an island.
                is_kept &= binary_dilation(is_dry.reshape(height, width), np.ones((3, 3))).ravel()
            of_sites = ((points - low) // step).astype(int) @ (1, width)
            is_kept[of_sites] = True
            return transform, centres[is_kept], is_kept.reshape(height, width), is_kept.cumsum()[of_sites] - 1

        step, wanted = (
            size.max() / _TRIAL_SIDE,
            min(_MOST_CELLS / (1 + bool(habitat)), _MOST_PAIRS / len(own)),
        )
        step *= max(np.sqrt(len(cells(step)[1]) / wanted), 0.3)
        transform, centres, is_kept, of_sites = cells(step)
        ends = (
            cartesian_km(from_km(centres + step / 2 * way), unit)
            for way in np.vstack((np.eye(2), -np.eye(2)))
        )
        east, north, west, south = ends
        a, b = east - west, north - south
        areas = np.sqrt((a * a).sum(axis=1) * (b * b).sum(axis=1) - (a * b).sum(axis=1) ** 2)
        places = from_km(centres)
        if habitat:
            places, km = _moved(sites, habitat, shape, places)
            km = np.minimum(km, km[np.isfinite(km)].max())
        else:
            km = sites.km(places[:, :1], places[:, 1:], sites.longitude, sites.latitude)
        within = " within the habitat" if habitat else " on land" * bool(on_land)
        outline = shape if habitat and not habitat.is_network else None
        within = f"the places{within} that lie up to {float(f'{reach:.2g}'):,.10g} km from a site"
        return cls(plane, transform, is_kept, places, km, areas, of_sites, within, outline)

    def region(self, cells: NDArray[np.bool_]) -> shapely.Geometry:
        """The outline of some cells, in the sites' coordinates."""
        chosen = np.zeros_like(self.is_kept)
        chosen[self.is_kept] = cells
        outlines = shapes(chosen.view(np.uint8), chosen, transform=self.transform)
        found = shapely.MultiPolygon([shapely.geometry.shape(outline) for outline, _ in outlines])
        found = shapely.transform(shapely.segmentize(found, 3 * self.transform.a), self.plane.from_km)
        if self.plane.crs:  # the plane's meridian may be a whole turn from that of the sites
            turn = 360 * round((self.places[:, 0].mean() - self.plane.meridian) / 360)
            found = shapely.transform(found, lambda points: np.add(points, (turn, 0)))
        found = shapely.make_valid(found)
        found = found if self.outline is None else found.intersection(self.outline)
        return shapely.MultiPolygon(list(parts(found, POLYGON)))
