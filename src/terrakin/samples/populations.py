"""Grouping samples into populations, in an order that owes nothing to the rows', by a sheet or a popmap."""

import unicodedata
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from terrakin.errors import InputError
from terrakin.runtime.notes import Note, info, name_some, warn
from terrakin.samples.geometry import KM_PER_UNIT, arc_km, centroids, unit_vectors
from terrakin.samples.headings import usual_columns
from terrakin.samples.listing import Fault, Listing, describe, refuse
from terrakin.samples.row_finding import Found, find_rows
from terrakin.text.matching import Match, Matcher
from terrakin.text.names import name_with_suggestions, natural_key, respell
from terrakin.text.numbers import decimal_mark, parse_numbers
from terrakin.text.table import WHITESPACE, Table, read_table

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


def read_popmap(path: Path, encoding: str | None) -> tuple[pd.Series, Table]:
    """Return each line's population by sample, and the table. It may have a header, comments and groups."""
    table = read_table(path, encoding=encoding)
    rows = table.rows
    sample, population = 0, 1
    for i, row in enumerate(rows[:10]):
        samples, populations = usual_columns("sample", row), usual_columns("population", row)
        if samples and populations:
            sample, population, rows = row.index(samples[0]), row.index(populations[0]), rows[i + 1 :]
            break
    rows = [row for row in rows if not row[0].startswith("#")]
    if not rows:
        raise InputError(f"{path} lists no samples.")
    # A few lines that lack a population are faults of their samples alone.
    lone = {i for i, row in enumerate(rows) if len(row) == 1 and sample == 0}
    lone = lone if 2 * len(lone) < len(rows) else set()
    whole = [row for i, row in enumerate(rows) if i not in lone]
    rows = [row + [""] * population if i in lone else row for i, row in enumerate(rows)]
    for row in whole:
        ragged = table.separator == WHITESPACE and len(row) != len(whole[-1])
        if ragged or len(row) <= max(sample, population) or not (row[sample] and row[population]):
            raise InputError(
                f"{path}: the line '{' '.join(row)[:80]}' is not like the others. Each line of a popmap "
                "is a sample, a tab and its population."
            )
    popmap = pd.Series([row[population] for row in rows], [row[sample] for row in rows], dtype=object)
    return popmap, table


def place_samples(
    popmap: pd.Series, rows: Listing, points: pd.DataFrame, planar_unit: str | None, name: str
) -> tuple[Listing, pd.DataFrame, list[Note]]:
    """Give each sample of a popmap its own row of the sheet, or else its population's.

    Returns the samples' listing, their coordinates, and notes.
    """
    keys, by_population = rows.cells.index.tolist(), rows.populations
    popmap = popmap.replace(respell(popmap, rows.ids if by_population is None else by_population))
    repeated = [
        Fault(s, f"{name} lists ", s, " more than once. Each line is a sample, then its population.")
        for s in popmap.index[popmap.index.duplicated()]
    ]
    popmap = popmap[~popmap.index.duplicated()]
    samples = popmap.index.tolist()
    by_id = {text: key for text, key in zip(rows.ids[::-1], keys[::-1], strict=True) if text}
    sites = {} if by_population is None else {site: key for key, site in by_population[::-1].items() if site}
    # A sheet whose IDs are the populations needs no search for the samples' names.
    by_ids = popmap.map(by_id)
    own = Found(Match(), ()) if by_ids.notna().all() else find_rows(Matcher(samples), rows)
    of_samples = pd.Series({samples[i]: keys[j] for i, j in own.match.pairs.items()}, dtype=object)
    joins = [by_ids, of_samples.reindex(samples)]
    # A sheet of individuals under other IDs still says where the populations are.
    if rows.lists_sites or of_samples.empty:
        joins.append(popmap.map(sites))
    found = max(joins, key=pd.Series.count)
    by_sample, by_site = found is joins[1], found is not joins[0] and found is not joins[1]
    unplaced, found = found.index[found.isna() & (popmap != "")], found.dropna()
    cells, notes, sources = rows.cells, [], {sample: [key] for sample, key in found.to_dict().items()}
    if by_sample and (text := own.statement(samples, name, rows.name)):
        notes.append(info(text))
    if by_population is not None and by_site and not rows.lists_sites:
        members = by_population.groupby(by_population).groups
        sources = {sample: list(members[popmap[sample]]) for sample in found.index}
        located = points.assign(population=by_population).dropna()
        notes += check_scatter(located[located["population"].isin(popmap)], planar_unit)
        cells, points, found = *_pooled(cells, points, by_population, planar_unit), popmap[found.index]
        notes.append(
            info(
                f"{rows.name} names none of the samples of {name}, so they are placed by population: at the "
                "centroid of its rows, with their mean for numbers and a blank for text that differs."
            )
        )
    used = {key for found_keys in sources.values() for key in found_keys}
    spoken_for = used | {fault.row for fault in rows.faults}
    texts = rows.ids if by_sample or by_population is None else by_population
    unused = list(dict.fromkeys(t for t, key in zip(texts, keys, strict=True) if key not in spoken_for))
    faults = [
        replace(fault, row=sample)
        for fault in rows.faults
        if not (fault.of_id and (own.column if by_sample else by_site))
        for sample, own_rows in sources.items()
        if fault.row in own_rows
    ]
    notes += [
        warn(f"Left out, as {name} does not use it: {line}")
        for line in describe(f for f in rows.faults if f.row not in used)
    ]
    if by_sample and len(unplaced):
        notes.append(
            warn(f"Left out, as {rows.name} lacks them: {name_with_suggestions(list(unplaced), unused)}.")
        )
    elif len(unplaced):
        before = f"{rows.name} has no row for these populations of {name}: "
        after = ". Add their coordinates, or remove their samples from the popmap."
        hints = {site: name_with_suggestions([site], unused) for site in popmap[unplaced].unique()}
        faults += [Fault(sample, before, hints[popmap[sample]], after) for sample in unplaced]
    if found.empty:
        refuse(faults)
    if unused:
        notes.append(warn(f"Left out, as {name} lacks them: {name_some(unused)}."))
    index = pd.Index(samples, name="sample")
    cells, points = (part.loc[found].set_axis(found.index).reindex(index) for part in (cells, points))
    listing = Listing(
        name,
        cells.fillna(""),
        tuple(samples),
        popmap.set_axis(index),
        rows.other_ids if by_sample else (),
        faults=(*repeated, *faults),
        formulas=rows.formulas,
    )
    return listing, points.loc[index[index.isin(found.index)]], notes


def _pooled(
    cells: pd.DataFrame, points: pd.DataFrame, populations: pd.Series, planar_unit: str | None
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Reduce the rows of each population to one."""

    def one(values: pd.Series) -> str:
        if len(texts := set(values) - {""}) <= 1:
            return next(iter(texts), "")
        try:
            mean = parse_numbers(values, what="").mean()
        except InputError:
            return ""
        return f"{mean:.17e}".replace(".", decimal_mark(cells[values.name]) or ".")

    members = points.assign(population=populations)
    places = members.groupby("population").mean() if planar_unit else centroids(members)
    return cells.groupby(populations).agg(one), places
