"""Pooling scattered samples into sites no wider than a given distance.

Pooling can change a verdict: it leaves fewer sites, averages away fine differences in a term, and may join
samples from both sides of a barrier.
"""

import math
from collections.abc import Collection
from dataclasses import replace
from numbers import Real

import numpy as np
import pandas as pd
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from terrakin.errors import InputError
from terrakin.runtime.notes import info
from terrakin.samples.geometry import cartesian_km
from terrakin.samples.populations import group_by_place
from terrakin.samples.samples import Samples
from terrakin.text.names import natural_key

MOST_PLACES = 10_000
"""Clustering this many places at once takes 0.8 GB of memory."""
# The Earth's least radius of curvature, with which no geodesic is longer than its chord implies.
_LEAST_RADIUS_KM = 6335.0
_AXES = ["longitude", "latitude"]


def _far_apart(points: np.ndarray, chord: float) -> np.ndarray:
    """Number groups of points that are further than `chord` from each other, by the cubes that they touch."""
    cubes, own = np.unique(np.floor(points / chord), axis=0, return_inverse=True)
    first, second = KDTree(cubes).query_pairs(1, p=np.inf, output_type="ndarray").T
    touching = coo_array((np.ones(len(first)), (first, second)), shape=(len(cubes), len(cubes)))
    return connected_components(touching, directed=False)[1][own.ravel()]


def _clusters(places: pd.DataFrame, km: float, planar_unit: str | None) -> np.ndarray:
    """Join the closest groups first, for as long as no two members lie more than `km` apart."""
    chord = (
        km if planar_unit else 2 * _LEAST_RADIUS_KM * math.sin(min(km / (2 * _LEAST_RADIUS_KM), math.pi / 2))
    )
    points, clusters = cartesian_km(places.to_numpy(float), planar_unit), np.arange(len(places))
    groups = _far_apart(points, chord) if len(points) > MOST_PLACES else np.zeros(len(points), int)
    if (largest := np.bincount(groups).max()) > MOST_PLACES:
        raise InputError(
            f"--pool-km takes up to {MOST_PLACES:,} places that are linked by steps of about {km:g} km, and "
            f"the sheet has {largest:,}. Give a shorter distance, or a sheet that lists fewer."
        )
    for members in pd.Series(clusters).groupby(groups).indices.values():
        if len(members) > 1:
            clusters[members] = members[fcluster(linkage(points[members], "complete"), chord, "distance") - 1]
    return clusters


def _named_after_populations(pools: pd.Series, populations: pd.Series) -> pd.Series:
    """Each pool takes its first population's name, as in "Ash" or "Ash+2", and a number if others do too."""
    held = populations.groupby(pools).agg(lambda names: sorted(set(names), key=natural_key))
    names = held.map(lambda each: each[0] + f"+{len(each) - 1}" * (len(each) > 1))
    numbers = names.groupby(names).cumcount() + 1
    return pools.map(names.where(~names.duplicated(keep=False), names + " (" + numbers.astype(str) + ")"))


def pool(samples: Samples, km: float) -> Samples:
    """Make new populations from the samples' own coordinates, whatever the order of the rows."""
    if not (isinstance(km, Real) and 0 < km < math.inf):
        raise InputError(f"--pool-km must be a distance above 0, not {km!r}.")
    before = samples.members["population"]
    points = samples.members[_AXES].fillna(samples.sites.loc[before, _AXES].set_axis(before.index))
    places = points.drop_duplicates().sort_values(_AXES)
    # Numbered from west to east, by their first places.
    places["pool"] = pd.factorize(_clusters(places, km, samples.planar_unit))[0]
    pools = points.merge(places, "left", on=_AXES)["pool"].set_axis(points.index)
    if samples.named_populations:
        names = _named_after_populations(pools, before)
        order = sorted(points.index, key=lambda row: (natural_key(names[row]), natural_key(row)))
    else:
        grouped = group_by_place(points.assign(longitude=pools, latitude=0), name_by_id=samples.join == "id")
        names, order = grouped["population"], list(grouped.index)
    members = points.assign(population=names).loc[order, ["population", *_AXES]]
    sizes = members["population"].value_counts()
    rows = "populations" if samples.rows_are_populations else "samples"
    text = (
        f"Pooled the {len(members):,} {rows} at {len(places):,} places into {len(sizes):,} sites, each at "
        f"most {km:g} km across and with up to {sizes.max():,} of them. Each site lies at its members' "
        "centroid."
    )
    if samples.named_populations and not samples.rows_are_populations:
        text += " These replace the sheet's own populations."
    # What was said of the former populations' scatter no longer holds.
    notes = [note for note in samples.notes if "centroid" not in note.text]
    return replace(
        samples,
        members=members,
        cells=samples.cells.loc[order],
        named_populations=True,
        pool_km=float(km),
        notes=(*notes, info(text)),
        _unpooled=samples,
    )


def pool_again(samples: Samples, rows: Collection[str]) -> Samples:
    """Make the pools from these rows alone, since one with no genotypes must not shape or name any."""
    whole = samples._unpooled
    if whole is None or samples.pool_km is None or samples.members.index.isin(rows).all():
        return samples
    again = pool(whole.select(samples.members.index.intersection(list(rows))), samples.pool_km)
    return replace(samples, members=again.members, cells=again.cells, notes=again.notes)
