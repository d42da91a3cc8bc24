"""Barriers on a network, such as dams and waterfalls: how many of them lie between two sites."""

import os
from pathlib import Path

import numpy as np
import shapely

from terrakin.errors import InputError
from terrakin.landscape.distance import Distance
from terrakin.landscape.habitat import Habitat
from terrakin.landscape.layers.shapes import POINT, Shapes, parts
from terrakin.landscape.layers.vector_file import VectorSpec, as_layer, read_features
from terrakin.landscape.paths.mercator import Mercator
from terrakin.landscape.sites import Sites, flag, near_meridian
from terrakin.runtime.notes import Note, Source, count, info, warn
from terrakin.samples.sheet import read_samples

# By default a barrier may lie this many km off the network, or this share of its length if that is less.
_NEAREST_KM, _NEAREST_SHARE = 1.0, 0.02
_TABLES = (".csv", ".tsv", ".txt", ".xlsx")


def _read(spec: VectorSpec, sites: Sites) -> tuple[Shapes, list[Note], tuple[Source, ...]]:
    if not (isinstance(spec.source, str | os.PathLike) and Path(spec.source).suffix.lower() in _TABLES):
        features = read_features(spec, sites, with_points=True, with_attributes=False)
        is_points = shapely.get_dimensions(features.shapes) == POINT
        return (
            np.r_[parts(features.shapes[is_points]), features.shapes[~is_points]],
            features.notes,
            features.sources,
        )
    unit = sites.samples.planar_unit
    table = read_samples(Path(spec.source), population_column="none", crs=spec.layer_crs, planar_unit=unit)
    x, y = table.sites[["longitude", "latitude"]].to_numpy(float).T
    notes = [note for note in table.notes if note.level == "warning"]
    return shapely.points(x if unit else near_meridian(x, sites.meridian), y), notes, table.sources


def measure_dams(spec: VectorSpec, sites: Sites, habitat: Habitat, nearest_km: float | None) -> Distance:
    """Each point, line or polygon blocks its nearest reach. Of several ways, that with fewest counts."""
    (shapes, notes, sources), flat = _read(spec, sites), Mercator(sites)
    limit = nearest_km or min(_NEAREST_KM, _NEAREST_SHARE * habitat.reaches["km"].sum())
    barriers, reaches, others = (
        shapely.transform(x, flat.flatten)
        for x in (shapes, habitat.reaches.geometry.to_numpy(), parts(habitat.shapes.geometry.to_numpy()))
    )
    lines = np.r_[reaches, others]
    line = shapely.STRtree(lines).nearest(barriers)
    ways = shapely.get_coordinates(shapely.shortest_line(lines[line], barriers))
    km = flat.km(ways[::2], ways[1::2])
    on_reach = line < len(reaches)
    used, allow = on_reach & (km <= limit), flag("nearest-km", spec.name, "KM")
    counts = np.bincount(line[used], minlength=len(reaches))
    between = habitat.between_sites(counts.astype(float)).round()
    if not between.any():
        raise InputError(
            f"{spec.where} separates no sites. Of its {count(len(shapes), 'barrier')}, "
            f"{(km > limit).sum():,} are over {limit:.2g} km from the network, "
            f"{(~on_reach & (km <= limit)).sum():,} are on lines that lead to no site, and {used.sum():,} "
            f"have a way around them. Check the layer, or allow more with {allow}."
        )
    n_bypassed = int((~habitat.splits[line[used]].any(axis=1)).sum())
    notes.append(
        info(
            f"{spec.where} has {count(len(shapes), 'barrier')}, with {used.sum():,} on the ways between the "
            f"sites. The farthest of those was {km[used].max():.2g} km off the network. The most between "
            f"two sites is {between.max():.0f}."
        )
    )
    if (missed := on_reach & (km > limit) & (km <= 5 * limit)).any():
        notes.append(
            warn(
                f"{spec.where}: left out {count(int(missed.sum()), 'barrier')} from {km[missed].min():.2g} "
                f"to {km[missed].max():.2g} km off the ways between the sites. To count them, give {allow}."
            )
        )
    if n_bypassed:
        notes.append(
            warn(
                f"{spec.where}: a braid or loop leads around {count(n_bypassed, 'barrier')}. A barrier "
                "there counts only if every other channel has one too."
            )
        )
    points = as_layer(
        shapely.points(flat.restore(ways[::2][used])), sites, role=["barrier"] * used.sum(), reach=line[used]
    )
    sides = np.unique((between == 0).argmax(axis=1), return_inverse=True)[1]
    labels = sites.series(np.array([f"side {side + 1}" for side in sides], object), spec.name)
    return Distance(
        spec.name, "dams", "crossing", sites.square(between), labels, points, None, tuple(notes), sources
    )
