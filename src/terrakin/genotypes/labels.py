"""Joining genotypes to a sheet by something other than their IDs: by population, or by position."""

import re
from collections.abc import Sequence
from dataclasses import replace

import pandas as pd

from terrakin.errors import InputError
from terrakin.genotypes.filters import Filters
from terrakin.genotypes.join import match_labels
from terrakin.genotypes.reader import Reader
from terrakin.genotypes.stream import Selection
from terrakin.runtime.notes import Note, info, name_some, warn
from terrakin.samples.exclusion import Exclusion, left_out
from terrakin.samples.samples import Samples, listing_of
from terrakin.text.matching import unmarked
from terrakin.text.names import natural_key


def select_rows(reader: Reader, samples: Samples, filters: Filters, id_pattern: str | None) -> Selection:
    """Join the named rows of a file that describes populations."""
    if repeated := list(pd.Series(reader.sample_ids)[lambda names: names.duplicated()].unique()):
        raise InputError(f"{reader.name} has more than one population called {name_some(repeated)}.")
    columns, populations, by_population, notes = _match(reader.name, reader.sample_ids, samples, id_pattern)
    rows = None if by_population else populations.index.to_series()
    return Selection([reader], [columns], populations, filters, not by_population, tuple(notes), rows=rows)


def select_without_ids(
    reader: Reader, samples: Samples, filters: Filters, id_pattern: str | None
) -> Selection | None:
    """Join by the file's populations or by position, or return None where its IDs should serve."""
    if id_pattern is not None and not reader.has_ids:
        raise InputError(f"--id-pattern needs names to work on, and {reader.name} has none.")
    if reader.has_ids and not (reader.pooled or (reader.groupings and id_pattern is None)):
        return None
    n = len(reader.sample_ids)
    has_names = samples.join == "id" or samples.named_populations
    if reader.has_ids and reader.pooled and has_names:
        return select_rows(reader, samples, filters, id_pattern)

    def matches(labels: Sequence[str]) -> int:
        return _n_shared(labels, samples) if has_names else 0

    best = max(reader.groupings, key=matches, default=[])
    n_groups = len(set(best))
    if reader.has_ids and not reader.pooled:
        # Samples with IDs are joined in these ways only to a sheet of sites.
        of_sites = samples.members["population"].is_unique and (
            samples.rows_are_populations or samples.n_rows < n
        )
        if of_sites and matches(best) and matches(best) >= matches(reader.sample_ids):
            return _by_population(reader, best, samples, filters)
        by_position = not has_names and samples.n_rows == n_groups < n
        return _by_position(reader, best, samples, filters) if by_position else None
    # Populations that are only numbered say less than a sheet with a row for every sample.
    numbered = all(re.fullmatch(r"(Pop )?\d+", label) for label in best)
    if matches(best) and not (numbered and samples.n_rows == n > n_groups):
        return _by_population(reader, best, samples, filters)
    if samples.n_rows == n:
        return _by_position(reader, reader.sample_ids, samples, filters)
    if has_names and not numbered:
        return _by_population(reader, best, samples, filters)  # the names may only be spelt otherwise
    if samples.n_rows == n_groups:
        return _by_position(reader, best, samples, filters)
    has = f"{n:,} {'populations' if reader.pooled else 'samples'}"
    has += f" in {n_groups:,} populations ({name_some(dict.fromkeys(best), 3)})" if best else ""
    raise InputError(
        f"{reader.name} has no names that {samples.name} shares, so they can be matched only by position. "
        f"But it has {has}, and {samples.name} has {samples.n_rows:,} rows. Give a row for each, in the "
        "same order."
    )


def select_without_sheet(reader: Reader, filters: Filters) -> Selection:
    """Count by the file's own populations, which needs no coordinates."""
    labels = reader.sample_ids if reader.pooled else next(iter(reader.groupings), None)
    if labels is None:
        raise InputError(f"{reader.name} names no populations or places. Give a sample sheet after it.")
    if not any(labels):
        raise InputError(
            f"{reader.name} gives no population for {name_some(reader.sample_ids, 30)}. Fill it in, or give "
            "a sample sheet after it."
        )
    names = pd.Series(sorted(set(labels) - {""}, key=natural_key))
    notes = [info(f"The {len(names):,} populations are those of {reader.name}.")]
    return _members(reader, labels, names.set_axis(names), filters, notes)


def _n_shared(labels: Sequence[str], samples: Samples) -> int:
    """Count the labels that name a population of the sheet, or else a row."""
    found, most = set(map(unmarked, labels)), 0
    for names in (samples.members["population"].unique(), samples.members.index):
        n = len(found & set(map(unmarked, names)))
        # Any numbered list holds 1, 2 and 3.
        if 2 * n > len(names) or not all(map(str.isdigit, found)):
            most = max(most, n)
    return most


def _match(
    source: str, labels: Sequence[str], samples: Samples, id_pattern: str | None = None
) -> tuple[dict[str, int], pd.Series, bool, list[Note]]:
    """Match labels with the sheet's populations, or else its rows. Also say which it was."""
    columns, populations, by_population, notes = match_labels(labels, samples, source, id_pattern)
    if (pooled := populations.duplicated(keep=False)).any() and not samples.named_populations:
        notes.append(
            warn(
                f"Added together rows of {source} that share coordinates: "
                f"{name_some(populations.index[pooled])}. --population-column keeps them apart."
            )
        )
    return columns, populations, by_population, notes


def _by_population(reader: Reader, labels: Sequence[str], samples: Samples, filters: Filters) -> Selection:
    names = [label for label in dict.fromkeys(labels) if label]
    places, populations, by_population, notes = _match(reader.name, names, samples)
    notes.append(info(f"The populations of {reader.name} are matched with {samples.name} by name."))
    rows = None if by_population else list(places)
    populations = populations.set_axis([names[i] for i in places.values()])
    return _members(reader, labels, populations, filters, notes, rows)


def _by_position(reader: Reader, labels: Sequence[str], samples: Samples, filters: Filters) -> Selection:
    by_sample = labels is reader.sample_ids
    order = list(dict.fromkeys(labels))
    if by_sample and len(order) < len(labels):
        order = labels = [f"row {i + 1}" for i in range(len(labels))]
    if not by_sample and all(label.isdigit() for label in order):
        order.sort(key=natural_key)
    kind = "samples" if by_sample and not reader.pooled else "populations"
    notes = [
        warn(
            f"{reader.name} has no names that {samples.name} shares, so its {len(order):,} {kind} are "
            "matched by position with the rows of the sheet. Their order cannot be checked."
        )
    ]
    listing_of(samples).settle(samples.row_ids, by_id=False)
    place = {row: i for i, row in enumerate(samples.row_ids)}
    populations = samples.members["population"]
    if by_sample:
        columns = {row: place[row] for row in populations.index}
        rows = populations.index.to_series()
        return Selection(
            [reader], [columns], populations, filters, not reader.pooled, tuple(notes), rows=rows
        )
    labelled = populations.rename(lambda row: order[place[row]])
    return _members(reader, labels, labelled, filters, notes, list(populations.index))


def _members(
    reader: Reader,
    labels: Sequence[str],
    populations: pd.Series,
    filters: Filters,
    notes: list[Note],
    rows: list[str] | None = None,
) -> Selection:
    """Select the samples with each label, given the population of each label in order, and any row."""
    ids = reader.sample_ids
    if len(set(ids)) < len(ids):
        ids = [f"{name} (row {i + 1})" for i, name in enumerate(ids)]
    if blank := [name for name, label in zip(ids, labels, strict=True) if not label]:
        notes.append(warn(f"Left out samples with no population in {reader.name}: {name_some(blank)}."))
    rank = {label: i for i, label in enumerate(populations.index)}
    order = sorted((i for i, label in enumerate(labels) if label in rank), key=lambda i: rank[labels[i]])
    members = pd.Series([populations.iloc[rank[labels[i]]] for i in order], [ids[i] for i in order])
    selection = Selection([reader], [{ids[i]: i for i in order}], members, filters, not reader.pooled)
    own = None if rows is None else pd.Series([rows[rank[labels[i]]] for i in order], members.index)
    return replace(selection, notes=tuple(notes), in_sheet=False, rows=own)


def without_excluded(selection: Selection, samples: Samples | None, exclusion: Exclusion) -> Selection:
    """Apply what the sheet alone could not: names that only the genotypes have, and pools of those left."""
    members, reader = selection.populations, selection.readers[0]
    own = pd.Series([reader.sample_ids[selection.columns[0][x]] for x in members.index], members.index)
    names = [members.index.to_series(), own, pd.Series(selection.named.index, members.index)]
    is_pooled = bool(samples and samples.pool_km)
    exclusion, dropped = exclusion.find({"sample": names, "site": [] if is_pooled else [members]})
    members, notes, pooled_rows = members.drop(dropped), list(selection.notes), None
    if samples and is_pooled and selection.rows is not None and len(members):
        from terrakin.samples.pooling import pool_again  # which loads SciPy

        rows = selection.rows[members.index]
        if (again := pool_again(samples, set(rows))) is not samples:
            sites, pooled_rows = again.members["population"], tuple(again.members.index)
            members = rows.map(sites).iloc[sites.index.get_indexer(rows).argsort(kind="stable")]
            notes.append(
                info(f"The pools were made again from the {len(sites):,} rows whose genotypes are used.")
            )
    exclusion, at_sites = exclusion.find({"site": [members]})
    # A sample that the sheet lacks is left out already.
    exclusion, _ = exclusion.find({"sample": [pd.Series(reader.sample_ids).drop_duplicates()]})
    exclusion.refuse_unknown([*reader.sample_ids, *selection.populations.index, *members])
    if (members := members.drop(at_sites)).empty:
        raise InputError(f"--exclude leaves out every sample of {selection.name}.")
    notes += left_out([*dropped, *at_sites], "sample" if selection.has_samples else "site")
    n = len(dropped) + len(at_sites) + (len(samples._exclusion.rows) if samples else 0)
    return replace(
        selection,
        populations=members,
        notes=tuple(notes),
        pooled_rows=pooled_rows,
        excluded=(*exclusion.names, *exclusion.rows),
        dropped={"exclude": n} if exclusion.names else {},
    )
