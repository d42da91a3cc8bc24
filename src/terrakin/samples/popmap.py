"""Population maps, as Stacks and ipyrad write them: a sample and its population on each line."""

from dataclasses import replace
from pathlib import Path

import pandas as pd

from terrakin.errors import InputError
from terrakin.notes import Note, info, name_some, warn
from terrakin.samples.headings import usual_columns
from terrakin.samples.listing import Fault, Listing, describe, refuse
from terrakin.samples.populations import check_scatter
from terrakin.samples.row_finding import Found, find_rows
from terrakin.samples.sphere import centroids
from terrakin.text.matching import Match, Matcher
from terrakin.text.names import name_with_suggestions, respell
from terrakin.text.numbers import decimal_mark, parse_numbers
from terrakin.text.table import WHITESPACE, Table, read_table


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
