"""Barrier terms: whether two sites lie on the same side."""

from dataclasses import KW_ONLY
from typing import Any

import numpy as np
import pandas as pd
import shapely
from shapely import Geometry

from terrakin.errors import InputError
from terrakin.landscape.distance import Distance
from terrakin.landscape.layers.shapes import POLYGON, Shapes, parts
from terrakin.landscape.layers.sides import (
    FlatMap,
    combine,
    extend_ends,
    find_bends,
    group_touching,
    hulls,
    label_sides,
)
from terrakin.landscape.layers.vector_file import Features, VectorSpec, as_layer, read_features
from terrakin.landscape.sites import Flags, Integers, Sites, flag
from terrakin.landscape.terms.base import Term, Traits, VectorSource, term_kind
from terrakin.landscape.terms.dams import measure_dams
from terrakin.runtime.notes import Note, count, info, warn

# Half the width given to lines, which closes the hairline gaps that digitising and reprojection leave.
_HAIR_KM = 0.0005
# Shares of the study area's width: how much wider an area the sides are checked in, and extensions reach.
_CHECK_MARGINS = (0.02, 0.05, 0.1, 0.2, 0.4, 0.8)
_EXTENSION_MARGIN = 0.05
_MOST_TO_EXTEND = 10
_MOST_PARTS_TO_EXTEND = 500


class _StudyArea:
    """The sites and their hulls on a flat map in km."""

    def __init__(self, sites: Sites) -> None:
        self.map = FlatMap.around(sites)
        self.points = self.map.to_km(shapely.points(sites.longitude, sites.latitude))
        self.hulls = [self.map.to_km(hull) for hull in hulls(sites)]
        self.width = 2 * shapely.minimum_bounding_radius(self.hulls[0])
        self.hair = float(np.clip(self.width * 1e-5, 1e-12 if sites.km_per_unit else 1e-6, _HAIR_KM))
        self.outline = shapely.GeometryCollection(self.hulls).convex_hull

    def thicken(self, shapes: Shapes) -> Geometry:
        """Merge lines and polygons into one wall."""
        return shapely.union_all(shapely.buffer(shapes, self.hair, quad_segs=2))

    def sides(self, wall: Geometry, margin: float = 0, *, follow_bends: bool = True) -> Integers:
        """Number each site's side, within `margin` km of the hull."""
        labellings = []
        for hull in self.hulls:
            # A hull is drawn with chords, which may just miss a site on its edge.
            slack = shapely.distance(hull, self.points).max() + 4 * self.hair
            area = hull.buffer(margin + slack, quad_segs=4)
            bends = find_bends(wall, area, self.hair) if follow_bends else []
            labellings.append(label_sides(wall, area, bends, self.points, self.hair))
        return combine(labellings)


def _within_reach(shapes: Shapes, area: _StudyArea) -> Flags:
    """Find the features that touch the study area, or touch one that does."""
    tree, found = shapely.STRtree(shapes), np.zeros(len(shapes), dtype=bool)
    new = tree.query(area.outline, predicate="dwithin", distance=8 * area.hair)
    while new.size:
        found[new] = True
        touched = np.unique(tree.query(shapes[new], predicate="dwithin", distance=2 * area.hair)[1])
        new = touched[~found[touched]]
    return found


def _extend(shapes: Shapes, area: _StudyArea, spec: VectorSpec) -> list[Geometry]:
    barriers = group_touching(shapes, area.hair)
    if len(barriers) > _MOST_TO_EXTEND or len(parts(shapes)) > _MOST_PARTS_TO_EXTEND:
        raise InputError(
            f"{spec.where} has {count(len(barriers), 'separate barrier')} in {len(parts(shapes)):,} parts "
            "among the sites, too many to extend. Pick some with "
            f"{flag('select', spec.name, 'ATTRIBUTE=VALUE')}."
        )
    reach = area.outline.buffer(_EXTENSION_MARGIN * area.width)
    return extend_ends(barriers, reach, area.points, area.hair)


def _refuse_one_side(spec: VectorSpec, *, extended: bool) -> InputError:
    around = f"treat it as an obstacle to walk around with {flag('around', spec.name, 'FILE')}"
    if extended:
        return InputError(
            f"{spec.where} separates no sites, even with its ends extended. Draw it between sites, or "
            f"{around}."
        )
    return InputError(
        f"{spec.where} separates no sites. A barrier must cut the study area (the convex hull of the sites) "
        "into sides, and this one ends inside it or has gaps. Extend its ends to the edge of the study area "
        f"with {flag('extend-barrier', spec.name)}, or {around}."
    )


def _cautions(sites: Sites, area: _StudyArea, wall: Geometry, sides: Integers, name: str) -> list[Note]:
    """Say where the sides rest on how the study area is drawn, and which barriers play no part."""
    notes = []
    settle = f"To set the sides yourself, draw them as polygons for {flag('regions', name, 'FILE')}."
    if not sites.km_per_unit and np.ptp(sites.longitude) > 180:
        notes.append(
            warn(
                f"Term {name}: the sites span over half the globe. The study area is taken to be open at "
                f"longitude {sites.meridian % 360 - 180:.0f}, in their widest gap. {settle}"
            )
        )
    if (strict := area.sides(wall, follow_bends=False)).max() > sides.max():
        notes.append(
            warn(
                f"Term {name}: the barrier leaves the study area and comes back. Sites along one bank of "
                f"such a bend count as one side, which makes {sides.max() + 1} sides and not "
                f"{strict.max() + 1}. {settle}"
            )
        )
    for share in _CHECK_MARGINS if sides.max() > 1 else _CHECK_MARGINS[:1]:
        n_wider = area.sides(wall, share * area.width).max() + 1
        if n_wider > sides.max():
            continue
        # Every barrier ends somewhere, so one side in a much wider area says nothing.
        if (is_close := share == _CHECK_MARGINS[0]) or n_wider > 1:
            ending = "the barrier ends just past" if is_close else "part of the barrier ends beyond"
            notes.append(
                warn(
                    f"Term {name}: {ending} the outermost sites, and is taken as impossible to walk around. "
                    f"A study area {2 * share:.0%} wider would have {count(n_wider, 'side')}, "
                    f"not {sides.max() + 1}. {settle}"
                )
            )
        break
    pieces = parts(wall, POLYGON)
    pieces = pieces[shapely.intersects(pieces, area.hulls[0])]
    if len(pieces) > 1 and (n_idle := sum(not area.sides(piece).any() for piece in pieces)):
        notes.append(
            warn(
                f"Term {name}: {n_idle:,} of the {len(pieces):,} separate pieces of barrier in the study "
                f"area cut no sites off, and so count for nothing. See {flag('extend-barrier', name)} and "
                "--around."
            )
        )
    return notes


def _across_habitat(spec: VectorSpec, features: Features, sites: Sites) -> Distance | None:
    """The sides into which barriers cut the habitat, as a line across a strait does; or else None."""
    assert sites.habitat
    area, places = sites.habitat.shapes.geometry.iloc[0], sites.habitat.sites[["x", "y"]].to_numpy()
    shapes = features.shapes[shapely.intersects(area, features.shapes)]
    wall = shapely.union_all(shapely.buffer(shapes, 1e-7 * np.ptp(places), quad_segs=1))
    if not shapes.size or shapely.intersects_xy(wall, *places.T).any():
        return None
    sides = pd.factorize(shapely.STRtree(parts(area - wall, POLYGON)).nearest(shapely.points(places)))[0]
    if not sides.any():
        return None
    labels = np.array([f"side {side + 1}" for side in sides], dtype=object)
    note = info(
        f"{spec.where} cuts the habitat into {sides.max() + 1} sides with sites: "
        f"{sites.list_classes(labels)}."
    )
    parts_of_term = (
        sites.mismatches(sides),
        sites.series(labels, spec.name),
        as_layer(shapes, sites, role=["barrier"] * len(shapes)),
    )
    return Distance(
        spec.name, "barrier", "crossing", *parts_of_term, None, (*features.notes, note), features.sources
    )


@term_kind
class BarrierTerm(Term):
    """1 for two sites on different sides of lines or polygons, else 0. The unit is one crossing.

    The barrier must cut the study area, the convex hull of the sites, into sides. Two crossings count as one.
    On a `habitat` of lines, it is instead the number of barriers, such as dams, on the way between two sites.
    They may then be points, or a table of their coordinates.

    Parameters
    ----------
    name : str
        What outputs call the term.
    path : path or GeoDataFrame
        A local vector file (a zipped shapefile too) or a GeoDataFrame, in any coordinate system.
    extend_barrier : bool, default False
        Close the barrier's gaps, and carry its ends straight on out of the study area.
    nearest_km : float, optional
        How far a barrier may lie from a habitat of lines; 1 km by default.
    layer : str, optional
        The layer, in a file with several.
    layer_crs : str or pyproj.CRS, optional
        The coordinate system, where the layer has none or a wrong one.
    select : str, optional
        "ATTRIBUTE=VALUE" or "ATTRIBUTE=ONE|OTHER" keeps only those features, in any letter case.

    Examples
    --------
    >>> term = tk.barrier_term("ridge", "barrier.shp")
    >>> tk.measure_landscape(tk.read_samples("samples.csv"), [term]).terms[0].unit
    'crossing'
    """

    path: VectorSource
    _: KW_ONLY
    extend_barrier: bool = False
    nearest_km: float | None = None
    layer: str | None = None
    layer_crs: Any = None
    select: str | None = None

    _traits = Traits(
        "1 on opposite sides of a barrier, else 0",
        "Crossing {name}",
        legend=("same side", "across {name}"),
        layer="barrier",
    )

    def _measure(self, sites: Sites) -> Distance:
        spec = VectorSpec(self.name, self.path, self.layer, self.layer_crs, self.select)
        if sites.habitat and sites.habitat.is_network:
            if self.extend_barrier:
                raise InputError(
                    f"{spec.where} lies on a network, so needs no --extend-barrier. Leave that out."
                )
            return measure_dams(spec, sites, sites.habitat, self.nearest_km)
        features = read_features(spec, sites)
        if sites.habitat and not self.extend_barrier and (found := _across_habitat(spec, features, sites)):
            return found
        name, area = spec.name, _StudyArea(sites)
        notes, shapes = list(features.notes), area.map.to_km(features.shapes)
        used = _within_reach(shapes, area)
        if not used.any():
            raise InputError(
                f"{spec.where} separates no sites: it lies wholly outside the study area (the convex hull of "
                "the sites). Check the layer, and its coordinate system "
                f"({flag('layer-crs', name, 'EPSG:CODE')})."
            )
        shapes = shapes[used]
        wall = area.thicken(shapes)
        sites.require(
            ~shapely.intersects(wall, area.points),
            f"{spec.where} leaves on no side, inside a barrier polygon or on its line,",
            f"Redraw the barrier, compare inside with outside through {flag('regions', name, 'FILE')} "
            f"{flag('allow-outside', name)}",
        )
        extensions = np.array(_extend(shapes, area, spec) if self.extend_barrier else [], dtype=object)
        if extensions.size:
            wall = wall | area.thicken(extensions)
            sites.require(
                ~shapely.intersects(wall, area.points),
                f"{spec.where}, once extended, runs right through",
                "Draw the barrier's continuation yourself",
            )
            notes.append(
                warn(
                    f"{spec.where} was extended by {count(len(extensions), 'straight line')}, to close its "
                    "gaps and reach the edge of the study area. The sides depend on these: check them on the "
                    "map."
                )
            )
        sides = area.sides(wall)
        if not sides.any():
            raise _refuse_one_side(spec, extended=self.extend_barrier)
        labels = np.array([f"side {side + 1}" for side in sides], dtype=object)
        notes.append(
            info(
                f"{spec.where} cuts the study area (the convex hull of the sites) into {sides.max() + 1} "
                f"sides with sites: {sites.list_classes(labels)}."
            )
        )
        notes += _cautions(sites, area, wall, sides, name)
        geometry = as_layer(
            [*features.shapes[used], *area.map.to_degrees(extensions)],
            sites,
            role=["barrier"] * len(shapes) + ["extension"] * len(extensions),
        )
        matrix, values = sites.mismatches(sides), sites.series(labels, name)
        return Distance(
            name, "barrier", "crossing", matrix, values, geometry, None, tuple(notes), features.sources
        )
