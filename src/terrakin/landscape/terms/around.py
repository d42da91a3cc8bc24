"""The shortest way around lines and polygons, with no grid.

The work is done in the gnomonic projection, where great circles are straight lines.
"""

from dataclasses import KW_ONLY, dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pyproj
import shapely
from scipy.sparse import coo_array
from shapely import Geometry

from terrakin.errors import InputError
from terrakin.landscape.distance import Distance
from terrakin.landscape.layers.shapes import POLYGON, Shapes, parts, redraw, repair, unwrap
from terrakin.landscape.layers.sides import hulls
from terrakin.landscape.layers.vector_file import VectorSpec, read_features
from terrakin.landscape.paths.routes import Routes, find_corners, find_legs, shortest_routes
from terrakin.landscape.sites import (
    KM_PER_DEGREE,
    WGS84,
    Flags,
    Floats,
    Sites,
    flag,
    geodesic_km,
    measure_geodesic,
)
from terrakin.landscape.terms.base import Term, Traits, VectorSource, term_kind
from terrakin.runtime.limits import TUNING
from terrakin.runtime.notes import info, warn

_RADIUS_KM = np.degrees(KM_PER_DEGREE)
# Degrees from the sites' centre: the projection ends at 90.
_FURTHEST_SITE, _FURTHEST_PATH = 75, 85
_HAIR_KM = 0.0005
_CLEARANCE_KM = 1e-5
_EDGE_STEP_DEGREES = 0.25
_DRAWN_STEP_KM = 50


class _Plane:
    """The gnomonic projection, in km, centred on the sites."""

    # The ground km in one km of the map.
    scale = 1.0

    def __init__(self, sites: Sites) -> None:
        self.meridian = sites.meridian
        # The centre is the point on the sites' meridian whose furthest site is nearest.
        options = [(sites.meridian, lat) for lat in np.linspace(-90, 90, 721)]
        lon, lat = np.array(options).T
        corners = shapely.get_coordinates(hulls(sites)[0])
        furthest = geodesic_km(lon[:, None], lat[:, None], corners[:, 0], corners[:, 1]).max(axis=1)
        centre = options[furthest.argmin()]
        self.site_reach = (
            float(geodesic_km(centre[0], centre[1], sites.longitude, sites.latitude).max()) / KM_PER_DEGREE
        )
        self._projection = pyproj.Proj(
            proj="gnom", lon_0=(centre[0] + 180) % 360 - 180, lat_0=centre[1], R=_RADIUS_KM
        )

    def project(self, vertices: Floats) -> Floats:
        """Put (n, 2) degrees on the plane."""
        return np.column_stack(self._projection((vertices[:, 0] + 180) % 360 - 180, vertices[:, 1]))

    def unproject(self, vertices: Floats) -> Floats:
        """Turn (n, 2) points of the plane into degrees, with no jumps between neighbours."""
        return unwrap(*self._projection(vertices[:, 0], vertices[:, 1], inverse=True))

    def radius(self, reach: float) -> float:
        """Give how far from the centre of the map the points are that lie `reach` degrees from it."""
        return _RADIUS_KM * np.tan(np.radians(reach))

    def clip(self, shapes: Shapes, reach: float) -> Shapes:
        """Project what lies within `reach` degrees of the centre."""
        disc = shapely.Point(0, 0).buffer(self.radius(reach), quad_segs=180)
        window = redraw(disc, self.unproject, self.meridian)
        near = parts(shapely.intersection(shapes[shapely.intersects(window, shapes)], window))
        projected = shapely.transform(shapely.segmentize(near, _EDGE_STEP_DEGREES), self.project)
        return np.array([repair(shape) for shape in projected], dtype=object)


class _ScaledPlane(_Plane):
    """The sites' own plane, scaled as if they reached one degree, so that tolerances suit a small plot."""

    site_reach = 1.0

    def __init__(self, sites: Sites, km_per_unit: float) -> None:
        points = np.column_stack([sites.longitude, sites.latitude])
        self._centre = (points.min(axis=0) + points.max(axis=0)) / 2
        self._units = (np.linalg.norm(points - self._centre, axis=1).max() or 1) / KM_PER_DEGREE
        self.scale = self._units * km_per_unit

    def project(self, vertices: Floats) -> Floats:
        return (vertices - self._centre) / self._units

    def unproject(self, vertices: Floats) -> Floats:
        return vertices * self._units + self._centre

    def radius(self, reach: float) -> float:
        return reach * KM_PER_DEGREE

    def clip(self, shapes: Shapes, reach: float) -> Shapes:
        disc = shapely.Point(0, 0).buffer(self.radius(reach), quad_segs=180)
        return parts(shapely.intersection([repair(s) for s in shapely.transform(shapes, self.project)], disc))


@dataclass(frozen=True, eq=False)
class _Search:
    """Routes, the (n, 2) degrees of their nodes, and by how many km the outlines were simplified."""

    routes: Routes
    places: Floats
    tolerance: float


def _simplify(exact: Geometry, limit: float) -> tuple[Geometry, Floats, float]:
    """Smooth obstacles until few enough corners are left. They only grow, so no thin barrier is lost."""
    obstacles, tolerance = exact, 0.0
    while True:
        corners = find_corners(obstacles, _CLEARANCE_KM)
        corners = corners[np.linalg.norm(corners[:, 0], axis=1) < limit]
        if len(corners) <= TUNING.most_corners:
            return obstacles, corners, tolerance
        tolerance = 2 * tolerance or limit / 2**16
        grown = parts(exact.simplify(tolerance / 4).buffer(tolerance, quad_segs=2), POLYGON)
        # Specks would keep their corners however coarse the outline, and lengthen no way by much.
        grown = grown[shapely.minimum_bounding_radius(grown) > 2 * tolerance]
        obstacles = shapely.MultiPolygon(list(grown)).simplify(tolerance / 2)


def _step_out(exact: Geometry, obstacles: Geometry, point: Floats, tolerance: float) -> Floats:
    """Find the closest way out for a site that smoothing has covered, on the site's own side."""
    site = shapely.Point(point)
    free = site.buffer(8 * tolerance) - obstacles.intersection(site.buffer(9 * tolerance)).buffer(_HAIR_KM)
    links = shapely.shortest_line(site, parts(free, POLYGON))
    links = links[~shapely.intersects(exact, links)]
    return shapely.get_coordinates(links[shapely.length(links).argmin()])[1] if links.size else point


def _search(sites: Sites, shapes: Shapes, plane: _Plane, reach: float, points: Floats) -> _Search:
    # Obstacles run on past the last corner that a route may use, so that none is rounded at its cut.
    exact = shapely.union_all(shapely.buffer(plane.clip(shapes, reach * 1.02), _HAIR_KM, quad_segs=1))
    obstacles, corners, tolerance = _simplify(exact, plane.radius(reach))
    covered = np.flatnonzero(shapely.intersects_xy(obstacles, *points.T))
    exits = np.array([_step_out(exact, obstacles, points[i], tolerance) for i in covered]).reshape(-1, 2)
    ends = np.zeros((len(points) + len(exits), 3, 2))
    ends[:, 0] = np.vstack([points, exits])
    nodes = np.concatenate([ends, corners])
    first, second = find_legs(obstacles, nodes, _CLEARANCE_KM)
    first, second = np.append(first, covered), np.append(second, len(points) + np.arange(len(covered)))
    places = plane.unproject(nodes[:, 0])
    places[: len(sites)] = np.column_stack([sites.longitude, sites.latitude])
    # A stored 0 would read as no edge.
    km = np.maximum(sites.km(*places[first].T, *places[second].T), np.finfo(float).tiny)
    legs = first.astype(np.int32), second.astype(np.int32)
    graph = coo_array((km, legs), shape=(len(nodes),) * 2).tocsr()
    return _Search(shortest_routes(graph + graph.T, np.arange(len(sites))), places, tolerance * plane.scale)


def _along_geodesics(vertices: Floats) -> tuple[Floats, Floats]:
    drawn = [tuple(vertices[0])]
    for (lon_1, lat_1), (lon_2, lat_2) in pairwise(vertices.tolist()):
        if n_between := int(WGS84.inv(lon_1, lat_1, lon_2, lat_2)[2] / 1000 // _DRAWN_STEP_KM):
            drawn += WGS84.npts(lon_1, lat_1, lon_2, lat_2, n_between)
        drawn.append((lon_2, lat_2))
    lon, lat = np.array(drawn).T
    return lon, lat


def _stand_outside(
    sites: Sites, shapes: Shapes, plane: _Plane, spec: VectorSpec, nearest_km: float | None
) -> Floats:
    """Give the sites on the plane, with any that lie in an obstacle moved to its edge, if allowed."""
    points = plane.project(np.column_stack([sites.longitude, sites.latitude]))
    beyond = (nearest_km or 0) / plane.scale / KM_PER_DEGREE
    near = plane.clip(shapes, min(plane.site_reach + 0.1 + beyond, _FURTHEST_PATH))
    inside = np.unique(shapely.STRtree(near).query(shapely.points(points), "dwithin", 2 * _HAIR_KM)[0])
    stuck = np.isin(np.arange(len(sites)), inside)
    if nearest_km and inside.size:
        shore = shapely.union_all(shapely.buffer(near, 4 * _HAIR_KM, quad_segs=2)).boundary
        points[inside] = shapely.get_coordinates(
            shapely.shortest_line(shore, shapely.points(points[inside]))
        )[::2]
        stuck &= sites.km(sites.longitude, sites.latitude, *plane.unproject(points).T) > nearest_km
    sites.require(
        ~stuck,
        f"{spec.where} has an obstacle right on",
        f"Start from the obstacle's edge within some distance with {flag('nearest-km', spec.name, 'KM')}",
    )
    return points


def _connected(lengths: Floats) -> Flags:
    return np.isfinite(lengths[np.isfinite(lengths).sum(axis=1).argmax()])


@term_kind
class AroundTerm(Term):
    """The km of the shortest way between two sites that crosses none of these lines or polygons.

    Where nothing is in the way this is geodesic distance, so it usually replaces that as `distance=`.

    Parameters
    ----------
    name : str
        What outputs call the term.
    nearest_km : float, optional
        A site inside an obstacle starts from its edge, if that is within this distance.

    Examples
    --------
    >>> term = tk.around_term("detour", "barrier.shp")
    >>> tk.measure_landscape(tk.read_samples("samples.csv"), [term]).terms[0].unit
    'km'
    """

    path: VectorSource
    _: KW_ONLY
    nearest_km: float | None = None
    layer: str | None = None
    layer_crs: Any = None
    select: str | None = None

    _traits = Traits("the length of the shortest way around obstacles", layer="paths", is_always_valid=False)
    _is_slow = True

    def _measure(self, sites: Sites) -> Distance:
        spec = VectorSpec(self.name, self.path, self.layer, self.layer_crs, self.select)
        name, features = spec.name, read_features(spec, sites)
        plane = _ScaledPlane(sites, sites.km_per_unit) if sites.km_per_unit else _Plane(sites)
        if plane.site_reach > _FURTHEST_SITE:
            raise InputError(
                f"Term {name}: --around needs all sites within {_FURTHEST_SITE} degrees of one point. For a "
                f"whole globe, use {flag('least-cost', name, 'RASTER')} with "
                f"{flag('obstacles', name, 'FILE')}."
            )
        points = _stand_outside(sites, features.shapes, plane, spec, self.nearest_km)
        lon, lat = plane.unproject(points).T
        moved_km = (sites.km(sites.longitude, sites.latitude, lon, lat) / plane.scale).round(6) * plane.scale
        starts = Sites(
            sites.samples,
            sites.names,
            np.where(moved_km, lon, sites.longitude),
            np.where(moved_km, lat, sites.latitude),
        )
        reach = min(2.5 * plane.site_reach + 0.01, _FURTHEST_PATH)
        while True:
            search = _search(starts, features.shapes, plane, reach, points)
            lengths = search.routes.lengths
            # A way that goes further out than `reach` is at least this long, so it cannot be shorter.
            needed = plane.site_reach + lengths.max() / plane.scale / 2 / KM_PER_DEGREE
            if needed <= reach or reach == _FURTHEST_PATH:
                break
            reach = min(needed * 1.05, 3 * reach, _FURTHEST_PATH)
        reached = _connected(lengths)
        smoothed = f", with outlines smoothed by {search.tolerance:.2g} km," if search.tolerance else ""
        sites.require(
            reached,
            f"{spec.where}: no way around the obstacles{smoothed} leads from {sites.names[reached][0]} to",
            f"Open a gap in them, use them as sides with {flag('barrier', name, 'FILE')}",
        )
        lengths[lengths < 1e-9 * plane.scale] = 0
        longer = lengths > measure_geodesic(starts).matrix.to_numpy() + 1e-6 * plane.scale
        notes = features.notes + sites.note_moves(moved_km, spec.where, "point outside the obstacles")
        tell = info if longer.any() else warn
        notes.append(
            tell(
                f"{spec.where} lengthens the way for {longer.sum() // 2:,} of "
                f"{len(sites) * (len(sites) - 1) // 2:,} pairs."
            )
        )
        if search.tolerance:
            notes.append(
                warn(
                    f"{spec.where} has too many corners, so its outlines were smoothed by about "
                    f"{search.tolerance:.2g} km. Gaps and obstacles of up to twice that size may be missed; "
                    "thin barriers are kept."
                )
            )
        draw = (lambda vertices: tuple(vertices.T)) if sites.km_per_unit else _along_geodesics
        geometry = search.routes.layer(sites, lambda nodes: draw(search.places[nodes]))
        notes += search.routes.notes(name)
        matrix = sites.square(lengths)
        return Distance(
            name, "least-cost", "km", matrix, geometry=geometry, notes=tuple(notes), sources=features.sources
        )
