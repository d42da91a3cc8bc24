"""Grouping samples into populations, in an order that owes nothing to the order of the rows."""

import unicodedata

import numpy as np
import pandas as pd

from terrakin.notes import Note, info, name_some, warn
from terrakin.samples.plane import KM_PER_UNIT
from terrakin.samples.sphere import arc_km, centroids, unit_vectors
from terrakin.text.names import natural_key

_FAR_KM = 50


def group_by_place(points: pd.DataFrame, *, name_by_id: bool) -> pd.DataFrame:
    """Make a population of the samples at each position, ordered from west to east.

    It takes its first sample's ID ("S1", or "S1+2" with two more), or else a number ("site_01").
    """
    members = points.loc[sorted(points.index, key=natural_key)]
    members = members.sort_values(["longitude", "latitude"], kind="stable")
    place = members.groupby(["longitude", "latitude"]).ngroup()
    first = place.index[~place.duplicated()]
    if name_by_id:
        names = [f"{i}+{n - 1}" if n > 1 else i for i, n in zip(first, np.bincount(place), strict=True)]
    if not name_by_id or len(set(names)) < len(names):
        names = [f"site_{i + 1:0{len(str(len(first)))}}" for i in range(len(first))]
    return members.assign(population=[names[i] for i in place])[["population", "longitude", "latitude"]]


def group_by_name(
    points: pd.DataFrame, names: pd.Series, sheet: str, planar_unit: str | None
) -> tuple[pd.DataFrame, list[Note]]:
    """Make the populations that the sheet names, ordered by name."""
    members = points.assign(population=names)[["population", "longitude", "latitude"]]
    notes = _merge_spellings(members, sheet)
    if (members["population"] == "NA").any():
        notes.append(warn(f"{sheet}: NA is taken as a population. If it means unknown, remove its rows."))
    placed = members.groupby("population")["longitude"].transform("count") > 0
    if not placed.all():
        lost = members.loc[~placed, "population"].unique()
        notes.append(warn(f"Left out {name_some(lost)}: no member has coordinates in {sheet}."))
    members = members[placed]
    if (borrowed := members["longitude"].isna()).any():
        notes.append(
            warn(f"{name_some(members.index[borrowed])} have no coordinates, and stay in their populations.")
        )
    population = members["population"].to_dict()
    rank = {name: k for k, name in enumerate(sorted(set(population.values()), key=natural_key))}
    members = members.loc[sorted(population, key=lambda i: (rank[population[i]], natural_key(i)))]
    return members, notes + check_scatter(members.dropna(), planar_unit)


def _merge_spellings(members: pd.DataFrame, sheet: str) -> list[Note]:
    """Merge names at one place that differ only in case, spacing or a full stop. Warn of any others."""
    names = pd.Series(sorted(members["population"].unique()))
    notes = []
    folded = names.map(
        lambda name: " ".join(unicodedata.normalize("NFKC", name).casefold().split()).rstrip(".")
    )
    for _, spellings in names[folded.duplicated(keep=False)].groupby(folded):
        rows = members["population"].isin(spellings)
        listed = " and ".join(f"'{name}'" for name in spellings)
        if len(members.loc[rows, ["longitude", "latitude"]].dropna().drop_duplicates()) == 1:
            members.loc[rows, "population"] = members.loc[rows, "population"].mode()[0]
            notes.append(warn(f"{sheet}: {listed} are at one place, and were taken as one population."))
        else:
            notes.append(warn(f"{sheet}: {listed} are kept as separate populations. Is one misspelt?"))
    return notes


def _spread_km(members: pd.DataFrame, planar_unit: str | None) -> tuple[np.ndarray, np.ndarray]:
    """How far each member lies from its population's centroid, and each centroid from their centre."""
    if planar_unit:
        points = members[["longitude", "latitude"]] * KM_PER_UNIT[planar_unit]
        # Measured from the first member, a population at one place has no spread from rounding.
        offsets = points - points.groupby(members["population"]).transform("first")
        offsets -= offsets.groupby(members["population"]).transform("mean")
        sites = points.groupby(members["population"]).mean()
        return np.linalg.norm(offsets, axis=1), np.linalg.norm(sites - sites.mean(), axis=1)
    sites = centroids(members)
    own = unit_vectors(members["longitude"], members["latitude"])
    centres = unit_vectors(*sites.loc[members["population"]].to_numpy().T)
    places = unit_vectors(*sites.to_numpy().T)
    return arc_km(own, centres), arc_km(places, places.mean(axis=0))


def check_scatter(members: pd.DataFrame, planar_unit: str | None) -> list[Note]:
    """Say which populations have members at several places, and warn of those far apart."""
    if members.empty:
        return []
    of_members, of_sites = _spread_km(members, planar_unit)
    reach = pd.Series(of_members, members.index).groupby(members["population"], sort=False)
    radius = reach.max()
    if not (radius > 0).any():
        return []
    # Far means far in kilometres, or far for this study: a quarter of the typical spread of its sites.
    far = min(_FAR_KM, max(float(np.median(of_sites)) / 4, 1))
    notes = [info(f"{(radius > 0).sum():,} populations have scattered members, and sit at their centroids.")]
    wide = radius[radius > far].sort_values(ascending=False, kind="stable")
    if len(wide):
        farthest = reach.idxmax()
        cases = [f"{name} ({farthest[name]}, {km:,.0f} km)" for name, km in wide.items()]
        notes.append(
            warn(
                f"Some members lie far from their population's centroid: {name_some(cases, 5)}. Check their "
                "coordinates, or split the populations."
            )
        )
    return notes
