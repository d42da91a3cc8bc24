"""Distance within a habitat: by sea, over land, within polygons or along a network of lines."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, field
from functools import partial
from typing import Any

import numpy as np
import shapely

from terrakin.errors import InputError
from terrakin.landscape.distance import Distance
from terrakin.landscape.habitat import HABITAT, Habitat
from terrakin.landscape.layers.shapes import LINE, POLYGON, Shapes, parts
from terrakin.landscape.layers.vector_file import VectorSpec, read_features
from terrakin.landscape.paths.areas import AreaGraph, moved_inside, simplified
from terrakin.landscape.paths.mercator import HIGHEST_LATITUDE, Mercator
from terrakin.landscape.paths.rivers import Network
from terrakin.landscape.shoreline import land_within
from terrakin.landscape.sites import Flags, Floats, Sites, flag, measure_geodesic
from terrakin.landscape.terms.base import Term, Traits, VectorSource, term_kind
from terrakin.runtime.notes import Note, Source, count, info, name_some, warn

BUNDLED = ("sea", "land")
# The bundled shoreline can be this many km out.
_SHORE_KM = 2.0
# By default a site is moved no further than this many km, nor this share of the sites' extent.
_FARTHEST_KM, _FARTHEST_SHARE = 25.0, 0.05
# By default gaps between lines are closed up to this many km, and this share of the sites' extent.
_GAP_KM, _GAP_SHARE = 0.1, 0.005
# A move of less than this share of the farthest is no cause for a warning.
_SLIGHT = 0.1


def _bundled(kind: str, window: shapely.Geometry) -> shapely.Geometry:
    land = land_within(*window.bounds, with_lakes=kind == "sea")
    return window - land if kind == "sea" else land


def _within(polygons: Shapes, window: shapely.Geometry) -> shapely.Geometry:
    return shapely.union_all(
        parts(shapely.intersection(polygons[shapely.intersects(window, polygons)], window), POLYGON)
    )


@term_kind
class HabitatLayer(Term):
    """Where the organisms can travel. Given as `habitat=`, it replaces geodesic distance.

    Parameters
    ----------
    path : str, path or GeoDataFrame
        "sea" or "land", for the bundled shoreline; or polygons, or lines such as a river network.
    nearest_km : float, optional
        How far a site may be moved into the habitat. By default that is 25 km, or a twentieth of the sites'
        extent if that is less.
    gap_km : float, optional
        Gaps of up to this width are closed. By default that is 0.1 km between lines, and 0 between areas.

    Examples
    --------
    >>> tk.habitat_layer("rivers.shp", gap_km=0.5)
    Term(name='habitat')
    """

    name: str = field(init=False, default=HABITAT)
    path: VectorSource
    _: KW_ONLY
    nearest_km: float | None = None
    gap_km: float | None = None
    layer: str | None = None
    layer_crs: Any = None
    select: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_range("gap_km", 5000)
        if self._bundled and (self.layer or self.layer_crs or self.select):
            raise InputError(
                f"--habitat {self._bundled} reads no file, so it has no layer or features to choose."
            )

    @property
    def _bundled(self) -> str | None:
        word = self.path.strip().casefold() if isinstance(self.path, str) else None
        return word if word in BUNDLED else None

    @classmethod
    def _traits_for(cls, options: Mapping[str, Any]) -> Traits:
        way = {"sea": "by sea", "land": "over land"}.get(
            str(options.get("path")).casefold(), "within the habitat"
        )
        return Traits(f"the length of the shortest way {way}", axis=f"Distance {way}", is_always_valid=False)

    def _farthest(self, flat: Mercator) -> float:
        share = _FARTHEST_SHARE * float(np.hypot(*np.ptp(flat.places, axis=0)))
        return self.nearest_km or min(max(share, 2 * _SHORE_KM * bool(self._bundled)), _FARTHEST_KM)

    def _require_near(self, flat: Mercator, km: Floats, where: str) -> None:
        if (km > self._farthest(flat)).all():
            raise InputError(
                f"{where} is near none of the sites: the nearest is {km.min():.3g} km away. Check that it "
                "is the right habitat, and that longitude and latitude are not swapped, or allow longer "
                f"moves with {flag('nearest-km', HABITAT, 'KM')}."
            )
        flat.sites.require(
            km <= self._farthest(flat),
            f"{where} is over {self._farthest(flat):.3g} km, and up to {km.max():.3g} km, from",
            f"Check their coordinates, allow longer moves with {flag('nearest-km', HABITAT, 'KM')}",
        )

    def _require_joined(self, sites: Sites, is_cut_off: Flags, where: str) -> None:
        sites.require(
            ~is_cut_off,
            f"{where} has no way from {sites.names[~is_cut_off][0]} to",
            f"If gaps in it cut them off, close those with {flag('gap-km', HABITAT, 'KM')}",
        )

    def _along(self, flat: Mercator, lines: Shapes, where: str) -> tuple[Habitat, list[Note]]:
        extent = float(np.hypot(*np.ptp(flat.places, axis=0)))
        gap = self.gap_km or min(_GAP_KM, _GAP_SHARE * extent)
        network = Network.of(shapely.transform(lines, flat.flatten), flat.places, gap)
        self._require_joined(flat.sites, network.is_cut_off, where)
        self._require_near(flat, flat.km(flat.places, network.places[network.nodes]), where)
        if not (used := network.used_edges()).size:
            raise InputError(
                f"{where} has one nearest point for all the sites. Check that it is the right file."
            )
        habitat = network.habitat(flat, used)
        text = (
            f"{where} has {count(len(lines), 'line')}. The ways between the sites follow "
            f"{habitat.reaches['km'].sum():,.5g} km of them, in {len(habitat.reaches):,} reaches."
        )
        if (widths := np.ptp(network.spans[used[network.line[used] < 0]], axis=1)).size:
            text += f" They cross {count(len(widths), 'gap')} of up to {widths.max():.2g} km."
        return habitat, [info(text)]

    def _inside(
        self, flat: Mercator, kind: str, area_in: Callable[[shapely.Geometry], shapely.Geometry], where: str
    ) -> Habitat:
        """Search a window around the sites, and a wider one if the ways may lead beyond it."""
        sites, places, points = flat.sites, flat.places, shapely.points(flat.places)
        margin = 0.4 * np.ptp(places, axis=0).max() + self._farthest(flat)
        world = shapely.box(sites.meridian - 180, -HIGHEST_LATITUDE, sites.meridian + 180, HIGHEST_LATITUDE)
        while True:
            frame = shapely.box(*places.min(axis=0) - margin, *places.max(axis=0) + margin)
            window, margin = shapely.transform(frame, flat.restore), 2.5 * margin
            area = area_in(window if sites.km_per_unit else window & world)
            area = shapely.transform(area if sites.km_per_unit else area.segmentize(0.5), flat.flatten)
            pieces = parts(area.buffer(self.gap_km / 2, quad_segs=2) if self.gap_km else area, POLYGON)
            rim = frame.exterior.buffer(1e-3 * margin)
            if not pieces.size:
                raise InputError(f"{where} has no area near the sites. Check that it is the right habitat.")
            shapely.prepare(pieces)
            nearest = shapely.STRtree(pieces).nearest(points)
            self._require_near(flat, flat.km(places, _nearest_points(pieces[nearest], points)), where)
            # A rough shore can shut a site into a lagoon, so the piece that is near most sites takes them
            # all.
            slack = shapely.distance(pieces[nearest], points) + _SHORE_KM * (kind in BUNDLED) + 1e-9
            candidates = pieces[np.unique(nearest)]
            is_near = shapely.dwithin(candidates[:, None], points, slack)
            main = np.lexsort((shapely.area(candidates), is_near.sum(axis=1)))[-1]
            is_open = shapely.intersects(rim, [candidates[main], *pieces[nearest[~is_near[main]]]])
            if is_near[main].all() or not is_open.all():
                self._require_joined(sites, ~is_near[main], where)
                area = simplified(candidates[main])
                habitat = AreaGraph(
                    flat, area, moved_inside(area, moved_inside(candidates[main], places))
                ).habitat(kind)
                if not shapely.intersects(
                    rim, shapely.transform(habitat.reaches.geometry.to_numpy(), flat.flatten)
                ).any():
                    return habitat

    def _measure(self, sites: Sites) -> Distance:
        flat, notes, sources = Mercator(sites), list[Note](), tuple[Source, ...]()
        if not np.ptp(flat.places, axis=0).any():
            raise InputError("All populations lie at one place. Check the coordinates in the sample sheet.")
        if kind := self._bundled:
            if sites.km_per_unit:
                raise InputError(
                    f"--habitat {kind} needs longitude and latitude. On a plane, give it a file."
                )
            habitat = self._inside(flat, kind, partial(_bundled, kind), where := f"The {kind}")
        else:
            spec = VectorSpec(HABITAT, self.path, self.layer, self.layer_crs, self.select, "The habitat")
            features, where = read_features(spec, sites, with_attributes=False), spec.where
            shapes, notes, sources = features.shapes, features.notes, features.sources
            dimensions = shapely.get_dimensions(shapes)
            if (dimensions == POLYGON).any() and parts(shapes, LINE).size:
                raise InputError(
                    f"{where} has both lines and polygons. Keep one kind, with "
                    f"{flag('select', HABITAT, 'ATTRIBUTE=VALUE')} or in a GIS, or buffer the lines."
                )
            if (dimensions == POLYGON).any():
                habitat = self._inside(flat, "polygons", partial(_within, shapes), where)
            else:
                is_single = (shapely.get_type_id(shapes) == shapely.GeometryType.LINESTRING).all()
                habitat, found = self._along(flat, shapes if is_single else parts(shapes, LINE), where)
                notes += found
        km = habitat.between_sites()
        notes += [*self._moves(flat, habitat, where), _detours(km, sites, habitat)]
        return Distance(
            HABITAT, HABITAT, "km", sites.square(km), notes=tuple(notes), sources=sources, _habitat=habitat
        )

    def _moves(self, flat: Mercator, habitat: Habitat, where: str) -> list[Note]:
        sites = flat.sites
        km = sites.series(
            sites.km(sites.longitude, sites.latitude, *habitat.sites[["x", "y"]].to_numpy().T), "km"
        )
        if (km := km[km > 1e-3 * min(self._farthest(flat), 1)].sort_values(ascending=False)).empty:
            return []
        moves = name_some((f"{name} ({x:.2g} km)" for name, x in km.items()), 8)
        were = "were" if len(km) > 1 else "was"
        text = f"{where} does not reach {count(len(km), 'site')}, which {were} moved to it: {moves}."
        return [(warn if km.max() > _SLIGHT * self._farthest(flat) else info)(text)]


def _nearest_points(shapes: Shapes, points: Shapes) -> Floats:
    return shapely.get_coordinates(shapely.shortest_line(shapes, points))[::2]


def _detours(km: Floats, sites: Sites, habitat: Habitat) -> Note:
    straight = measure_geodesic(sites).matrix.to_numpy()
    i, j = np.unravel_index((km - straight).argmax(), km.shape)
    return info(
        f"Distances are measured {habitat.way}. They are typically "
        f"{np.median(km[straight > 0] / straight[straight > 0]):.2f} times as long as straight lines. From "
        f"{sites.names[i]} to {sites.names[j]} it is {km[i, j]:,.4g} km, in place of {straight[i, j]:,.4g}."
    )


def as_habitat(given: Any) -> HabitatLayer | None:
    """What was given as `habitat=`, as a layer."""
    return given if given is None or isinstance(given, HabitatLayer) else HabitatLayer(given)
