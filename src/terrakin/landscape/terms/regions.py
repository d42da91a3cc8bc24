"""Region terms: whether two sites lie in the same polygon."""

from dataclasses import KW_ONLY
from typing import Any

import numpy as np
import pandas as pd
import shapely

from terrakin.errors import InputError
from terrakin.landscape.distance import Distance
from terrakin.landscape.layers.shapes import POLYGON, Shapes, parts
from terrakin.landscape.layers.vector_file import (
    Features,
    VectorSpec,
    as_layer,
    attribute_text,
    read_features,
)
from terrakin.landscape.sites import KM_PER_DEGREE, Sites, flag
from terrakin.landscape.terms.base import Term, Traits, VectorSource, term_kind
from terrakin.runtime.notes import count, info, name_some, warn

_OUTSIDE = "outside"


def _labels(features: Features, spec: VectorSpec, attribute: str | None) -> pd.Series:
    """Name each feature's region: by the attribute asked for, or else by its own name or number."""
    table, way_out = features.attributes, flag("attribute", spec.name, "ATTRIBUTE")
    if attribute is not None:
        return attribute_text(table, attribute, where=spec.where, way_out=way_out)
    for column in table.columns:
        if str(column).casefold() == "name":
            names = attribute_text(table, column, where=spec.where, way_out=way_out)
            if names.is_unique and names.notna().all():
                return names
    return pd.Series([f"polygon {number + 1}" for number in table.index], dtype=object)


def _nearest(polygons: Shapes, sites: Sites, site: int, within_km: float) -> tuple[float, int]:
    """Give the distance in km and the number of the closest polygon; infinity if none is close enough."""
    lon, lat = sites.longitude[site], sites.latitude[site]
    scale = np.array([1 if sites.km_per_unit else max(np.cos(np.radians(lat)), 1e-3), 1])
    reach = 1.5 * within_km / (sites.km_per_unit or KM_PER_DEGREE)
    window = shapely.box(lon - reach / scale[0], lat - reach, lon + reach / scale[0], lat + reach)
    best = (np.inf, 0)
    for number in np.flatnonzero(shapely.intersects(polygons, window)):
        local = shapely.transform(polygons[number] & window, lambda xy: (xy - (lon, lat)) * scale)
        point = shapely.get_coordinates(shapely.shortest_line(local, shapely.Point(0, 0)))[0] / scale
        best = min(best, (float(sites.km(lon, lat, lon + point[0], lat + point[1])), int(number)))
    return best if best[0] <= within_km else (np.inf, 0)


@term_kind
class RegionsTerm(Term):
    """1 for two sites in different polygons, else 0.

    Parameters
    ----------
    name : str
        What outputs call the term.
    attribute : str, optional
        Polygons with the same value of this form one region. By default each feature is one.
    allow_outside : bool, default False
        Everything outside the polygons is one more region.
    nearest_km : float, optional
        A site outside the polygons takes the nearest one within this distance.

    Examples
    --------
    >>> tk.regions_term("soil", "soils.gpkg", attribute="type")
    Term(name='soil')
    """

    path: VectorSource
    _: KW_ONLY
    attribute: str | None = None
    allow_outside: bool = False
    nearest_km: float | None = None
    layer: str | None = None
    layer_crs: Any = None
    select: str | None = None

    _traits = Traits(
        "1 in different regions, else 0", "Being in different regions of {name}", layer="regions"
    )

    def _measure(self, sites: Sites) -> Distance:
        spec = VectorSpec(self.name, self.path, self.layer, self.layer_crs, self.select)
        attribute, nearest_km = self.attribute, self.nearest_km
        name, features = spec.name, read_features(spec, sites)
        notes, labels = list(features.notes), _labels(features, spec, attribute).to_numpy()
        is_area = shapely.area(features.shapes) > 0
        if not is_area.any():
            raise InputError(
                f"{spec.where} holds no polygons. Lines go with {flag('barrier', name, 'FILE')}."
            )
        if not is_area.all():
            notes.append(
                warn(f"{spec.where}: left out {count(int((~is_area).sum()), 'feature')} with no area.")
            )
        polygons = np.array([shapely.MultiPolygon(list(parts(s, POLYGON))) for s in features.shapes[is_area]])
        labels = labels[is_area]

        points = shapely.points(sites.longitude, sites.latitude)
        polygon, site = shapely.STRtree(points).query(polygons, predicate="intersects")
        found = [list(polygon[site == number]) for number in range(len(sites))]
        moved_km = np.zeros(len(sites))
        for number in (n for n, held in enumerate(found) if nearest_km and not held):
            km, closest = _nearest(polygons, sites, number, nearest_km or 0)
            if np.isfinite(km):
                found[number], moved_km[number] = [closest], km
        notes += sites.note_moves(moved_km, spec.where, "region")
        if not self.allow_outside:
            sites.require(
                np.array([bool(held) for held in found]),
                f"{spec.where}: outside every region{f' by over {nearest_km:g} km' if nearest_km else ''}:",
                f"Take the nearest region within some distance with {flag('nearest-km', name, 'KM')}, make "
                f"the outside a region of its own with {flag('allow-outside', name)}",
            )
        sites.require(
            np.array([not pd.isna(labels[held]).any() for held in found]),
            f"{spec.where} has a blank {attribute} in the polygons of",
            "Fill it in",
        )
        regions = [list(dict.fromkeys(labels[held])) for held in found]
        crowded = max(regions, key=len)
        sites.require(
            np.array([len(each) < 2 for each in regions]),
            f"{spec.where}: regions overlap or meet ({name_some(crowded)}, for one) at",
            f"Mend the polygons, group them with {flag('attribute', name, 'ATTRIBUTE')}",
        )
        outside = _OUTSIDE
        while outside in labels:
            outside += " all"
        classes = np.array([each[0] if each else outside for each in regions], dtype=object)
        grouping = "each feature is a region" if attribute is None else f"regions by {attribute}"
        notes.append(info(f"{spec.where} ({grouping}): {sites.list_classes(classes)}."))
        used = pd.Series(labels).isin(classes).to_numpy()
        return Distance(
            name,
            "regions",
            "difference",
            sites.mismatches(classes),
            sites.series(classes, name),
            as_layer(polygons[used], sites, region=labels[used]),
            notes=tuple(notes),
            sources=features.sources,
        )
