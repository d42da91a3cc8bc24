"""Matching the samples of genotype files with the rows of a sample sheet."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import pandas as pd

from terrakin.errors import InputError
from terrakin.genotypes.reader import Reader
from terrakin.runtime.notes import Note, info, name_some, warn
from terrakin.samples.listing import Listing
from terrakin.samples.row_finding import Found, find_rows, find_sites, match_texts
from terrakin.samples.samples import Samples, listing_of
from terrakin.text.matching import Match, Matcher, Reading
from terrakin.text.names import name_with_suggestions, respell


@dataclass(frozen=True)
class Join:
    """Genotypes matched with a sheet.

    Attributes
    ----------
    columns : list of dict
        For each reader, the column of each sample.
    populations : Series
        The population of each sample, in the sheet's order.
    notes : tuple of Note
        The rule that was used, and who was left out.
    by_site : bool
        Whether the sheet lists only the samples' sites.
    rows : Series
        The sheet's row for each sample.
    """

    columns: list[dict[str, int]]
    populations: pd.Series
    notes: tuple[Note, ...]
    by_site: bool
    rows: pd.Series


def join_samples(readers: Sequence[Reader], samples: Samples, id_pattern: str | None = None) -> Join:
    """Find the sheet's row for each sample of the readers, which must all hold the same samples."""
    first, listing = readers[0], listing_of(samples)
    if samples.join == "position":
        if id_pattern is not None:
            raise InputError(f"--id-pattern needs IDs to match, and {samples.name} has none.")
        labels, found, notes = _by_position(first, samples)
    else:
        labels, found, notes = _by_name(first, samples, id_pattern)
    keys = listing.cells.index.tolist()
    rows = {i: keys[j] for i, j in sorted(found.match.pairs.items())}
    notes += listing.settle(rows.values(), by_id=not (found.column or found.by_site))
    # Rows that the sheet left out have been reported there.
    rank = {row: k for k, row in enumerate(samples.members.index.tolist())}
    used = sorted((i for i in rows if rows[i] in rank), key=lambda i: rank[rows[i]])
    if not used:
        raise InputError(f"The samples of {first.name} are all among those that {samples.name} leaves out.")
    names = [labels[i] if found.by_site else rows[i] for i in used]
    members = samples.members["population"]
    populations = members.loc[[rows[i] for i in used]].set_axis(pd.Index(names, name=members.index.name))
    faulty = {fault.row for fault in listing.faults}
    lost = list(members[~members.isin(populations) & ~members.index.isin(faulty)].unique())
    if lost and not samples.pool_km:
        notes.append(warn(f"Left out populations with no genotyped member: {name_some(lost)}."))
    columns = [dict(zip(names, used, strict=True))]
    for reader in readers[1:]:
        order = _order_in(reader, first, labels, samples)
        columns.append({name: order[i] for name, i in columns[0].items()})
    return Join(columns, populations, tuple(notes), found.by_site, pd.Series([rows[i] for i in used], names))


def match_labels(
    labels: Sequence[str], samples: Samples, source: str, pattern: str | None = None
) -> tuple[dict[str, int], pd.Series, bool, list[Note]]:
    """Match the labels of pooled genotypes with the sheet's populations, or else with its rows.

    Returns the place of each among `labels`, its population, whether it is a population, and notes.
    """
    listing, members = listing_of(samples), samples.members["population"]
    placed = list(members.unique())
    written = [] if listing.populations is None or samples.pool_km else listing.populations.unique().tolist()
    known = {"", *placed, *respell(written, placed)}
    keys = [*placed, *(name for name in written if name not in known)]
    matcher = Matcher(_extract(labels, pattern, source))
    found, populations = Found(match_texts(matcher, keys), keys), pd.Series(placed, placed)
    by_population = True
    if len(found.match.pairs) < len(labels):
        rows = find_rows(matcher, listing)
        if len(rows.match.pairs) > len(found.match.pairs):
            found, keys, populations, by_population = rows, listing.cells.index.tolist(), members, False
    _refuse_shared(found.match, labels, found.texts, pattern)
    expected = [j for j, key in enumerate(keys) if key in populations.index]
    advice = "Make the names agree, or give --population-column or --id-pattern."
    kind = "populations" if by_population else "rows"
    notes = _report(found, labels, expected, source, samples.name, kind, advice, pattern)
    place = {keys[j]: i for i, j in found.match.pairs.items()}
    notes += listing.settle(listing.rows_of(place) if by_population else place, by_id=not found.column)
    if (populations := populations[populations.index.isin(place)]).empty:
        raise InputError(f"The {kind} of {source} are all among those that {samples.name} leaves out.")
    return {key: place[key] for key in populations.index}, populations, by_population, notes


def _by_name(reader: Reader, samples: Samples, pattern: str | None) -> tuple[list[str], Found, list[Note]]:
    listing = listing_of(samples)
    labels = _best_spelling(reader, listing, pattern, samples.rows_are_populations)
    names = _extract(labels, pattern, reader.name)
    aliases = (
        [] if pattern is not None or reader.families is None else _plink_aliases(reader, labels, listing)
    )
    found = find_rows(Matcher(names, aliases), listing)
    if listing.lists_sites and listing.populations is not None:
        found = _or_by_site(found, reader, names, listing.populations.tolist(), samples, pattern)
    if not found.by_site:
        _refuse_shared(found.match, labels, found.texts, pattern)
    if samples.join == "none" and not found.match.pairs:
        raise InputError(
            f"{samples.name} has no sample IDs to match with {reader.name}. {found.match.doubt}"
            f"{found.match.doubt and ' '}Name their column with --sample-column, or give --popmap. Only a "
            "file with nothing but coordinates is matched by position."
        )
    advice = (
        "Give --id-pattern with the part of a name that is the ID in brackets, such as '^([^_]+)_', or name "
        "the IDs with --sample-column. A list of sites needs --population-column, and --popmap unless the "
        "samples' names begin with their site."
    )
    rows = listing.cells.index
    is_expected = rows.isin(samples.members.index) & ~rows.isin([fault.row for fault in listing.faults])
    expected = is_expected.nonzero()[0].tolist()
    if found.by_site:
        expected = []
    notes = _report(found, labels, expected, reader.name, listing.name, "samples", advice, pattern)
    return labels, found, notes


def _or_by_site(
    found: Found, reader: Reader, names: list[str], sites: list[str], samples: Samples, pattern: str | None
) -> Found:
    """Prefer sites to rows where they place more samples, unless the sheet is seen to list samples."""
    pairs = found.match.pairs
    if pattern is not None:
        spelt = respell(names, sites)
        place = {site: j for j, site in enumerate(sites) if site}
        named = {i: place[site] for i, name in enumerate(names) if (site := spelt.get(name, name)) in place}
        by_site = Found(Match(named, "by name"), sites, by_site=True)
        is_better = len(named) > len(set(pairs.values()))
        return by_site if is_better and (samples.rows_are_populations or not pairs) else found
    all_named = len(pairs) == len(sites) and not found.match.rule
    if (
        len(pairs) == len(names)
        or all_named
        or (pairs and (found.column or not samples.rows_are_populations))
    ):
        return found
    by_site = find_sites(names, reader.families, sites)
    if len(by_site.match.pairs) > len(pairs) or (by_site.match.doubt and found.match.rule):
        return by_site
    return replace(found, match=replace(found.match, doubt=by_site.match.doubt or found.match.doubt))


def _extract(labels: Sequence[str], pattern: str | None, source: str) -> list[str]:
    """Apply --id-pattern. A name that it does not fit stays whole."""
    if pattern is None:
        return list(labels)
    try:
        compiled = re.compile(pattern)
    except (re.error, TypeError) as error:
        raise InputError(f"--id-pattern {pattern} is not a regular expression: {error}.") from None
    if not compiled.groups:
        raise InputError(
            f"--id-pattern {pattern} has no group. Put brackets round the ID, as in '^([^_]+)_'."
        )
    parts = [(found := compiled.search(label)) and found[1] for label in labels]
    if not any(parts):
        raise InputError(
            f"--id-pattern {pattern} fits none of the names in {source}: {name_some(labels, 5)}."
        )
    return [part or label for part, label in zip(parts, labels, strict=True)]


def _refuse_shared(match: Match, labels: Sequence[str], texts: Sequence[str], pattern: str | None) -> None:
    for j, n in Counter(match.pairs.values()).items():
        if n > 1:
            same = name_some(labels[i] for i, row in match.pairs.items() if row == j)
            raise InputError(
                f"--id-pattern {pattern} gives {same} one ID, {texts[j]}. Change it, or keep one of them."
            )


def _report(
    found: Found,
    labels: Sequence[str],
    expected: Sequence[int],
    source: str,
    sheet: str,
    kind: str,
    advice: str,
    pattern: str | None,
) -> list[Note]:
    """State the rule, and name those on one side only, among `labels` and the `expected` rows."""
    match, used = found.match, set(found.match.pairs.values())
    unlisted = [label for i, label in enumerate(labels) if i not in match.pairs]
    absent = [found.texts[j] or f"row {j + 1}" for j in expected if j not in used]
    doubt = match.doubt and f" {match.doubt}"
    if not used:
        raise InputError(
            f"None of the {kind} of {source} could be matched with {sheet}. {source} has "
            f"{name_with_suggestions(unlisted, absent)}; {sheet} has "
            f"{name_some(filter(None, found.texts), 5)}.{doubt} {advice}"
        )
    if pattern is not None:
        rule = f"by --id-pattern {pattern}" + (f", {match.rule}" if match.rule and not found.by_site else "")
        changed = (i for i, j in match.pairs.items() if labels[i] != found.texts[j])
        found = replace(found, match=replace(match, rule=rule, example=next(changed, 0)))
    notes = [info(text)] if (text := found.statement(labels, source, sheet)) else []
    for lost, others, has, lacks in ((unlisted, absent, source, sheet), (absent, unlisted, sheet, source)):
        if lost:
            notes.append(
                warn(
                    f"Left out {len(lost):,} of the {kind} of {has}, not found in {lacks}: "
                    f"{name_with_suggestions(lost, others)}.{doubt if lost is unlisted else ''}"
                )
            )
    return notes


def _by_position(reader: Reader, samples: Samples) -> tuple[list[str], Found, list[Note]]:
    if samples.n_rows != len(reader.sample_ids):
        raise InputError(
            f"{samples.name} has {samples.n_rows:,} rows but {reader.name} has {len(reader.sample_ids):,} "
            "samples. Coordinates without IDs need one row per sample, in the same order. Better, add a "
            "header and a column of IDs."
        )
    note = warn(
        f"{samples.name} has no IDs, so its {samples.n_rows:,} rows are matched by position with the samples "
        f"of {reader.name}. Their order cannot be checked."
    )
    rows = listing_of(samples).cells.index.tolist()
    pairs = {int(row.removeprefix("row ")) - 1: j for j, row in enumerate(rows)}
    return _spellings(reader)[0], Found(Match(pairs), rows), [note]


def _order_in(reader: Reader, first: Reader, labels: list[str], samples: Samples) -> list[int]:
    """Give the column in a further file of each sample of the first."""
    others = max(_spellings(reader), key=lambda names: len(set(labels).intersection(names)))
    if odd := sorted(set(labels) ^ set(others)):
        raise InputError(
            f"{first.name} and {reader.name} hold different samples ({name_some(odd)}). Several files "
            "must be parts of one genome. To join samples, use bcftools merge."
        )
    if others == labels:
        return list(range(len(labels)))
    if samples.join == "position":
        raise InputError(
            f"{first.name} and {reader.name} order their samples differently, so {samples.name} cannot "
            "be matched by position. Add sample IDs to it."
        )
    _refuse_repeats(reader, others, samples.name)
    place = {label: i for i, label in enumerate(others)}
    return [place[label] for label in labels]


def _spellings(reader: Reader) -> list[list[str]]:
    """List the ways in which a sheet might name the samples, the likeliest first."""
    ids = reader.sample_ids
    if reader.families is None:
        return [ids]
    joined = [[f"{f}{mark}{i}" for f, i in zip(reader.families, ids, strict=True)] for mark in "_:- ."]
    return [ids, *joined] if len(set(ids)) == len(ids) else [*joined, reader.families, ids]


def _plink_aliases(reader: Reader, labels: list[str], listing: Listing) -> list[Reading]:
    """PLINK splits a name at its underscore, and doubles one that has none."""
    pairs = zip(reader.families or (), reader.sample_ids, strict=True)
    whole = tuple(i if f in (i, "0") else f"{f}_{i}" for f, i in pairs)
    aliases = [Reading(whole, ("PLINK's split into family and individual",))]
    if not set(labels) & set(listing.ids):
        aliases.append(Reading(tuple(reader.sample_ids), ("the family ID",)))
    return [alias for alias in aliases if list(alias.names) != labels]


def _best_spelling(reader: Reader, listing: Listing, pattern: str | None, of_sites: bool) -> list[str]:
    wanted = {name.casefold() for name in listing.ids}

    def fit(names: list[str]) -> int:
        try:
            return len(wanted & {name.casefold() for name in _extract(names, pattern, reader.name)})
        except InputError:
            return -1

    spellings = _spellings(reader)
    if of_sites:  # families that repeat are sites, not samples
        spellings = [names for names in spellings if len(set(names)) == len(names)] or spellings
    labels = max(spellings, key=fit) if len(spellings) > 1 else spellings[0]
    _refuse_repeats(reader, labels, listing.name)
    return labels


def _refuse_repeats(reader: Reader, labels: list[str], sheet: str) -> None:
    if repeated := [name for name, n in Counter(labels).items() if n > 1]:
        way_out = "Rename them there."
        if reader.families is not None and labels in (reader.sample_ids, reader.families):
            way_out = f"In {sheet}, join each family and individual ID, as in {_spellings(reader)[0][0]}."
        raise InputError(f"{reader.name} has more than one sample called {name_some(repeated)}. {way_out}")
