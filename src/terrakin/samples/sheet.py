"""Reading a sample sheet."""

from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from terrakin.errors import InputError
from terrakin.runtime.keywords import reads_keywords
from terrakin.runtime.notes import Note, Source, info, name_some, warn
from terrakin.samples.cells import Cells, read_cells
from terrakin.samples.coordinates import parse_crs, read_coordinates
from terrakin.samples.exclusion import Exclusion, Names, left_out
from terrakin.samples.geometry import KM_PER_UNIT
from terrakin.samples.headings import POINT_X, POINT_Y, ROW_NAMES, choose_axes, choose_column, usual_columns
from terrakin.samples.listing import RECALCULATE, Fault, Listing, describe, refuse
from terrakin.samples.populations import group_by_name, group_by_place, place_samples, read_popmap
from terrakin.samples.samples import Samples
from terrakin.text.numbers import is_error, is_missing, is_number

# These count as a blank population. NA, Nan and None do not, as they are the names of places too.
_NO_NAME = frozenset(
    {"", "N/A", "n/a", "<NA>", "NaN", "nan", "NULL", "null", "?", "-", ".", "\u2013", "\u2014"}
)


@reads_keywords
def read_samples(
    source: str | Path | pd.DataFrame,
    *,
    popmap: str | Path | None = None,
    sample_column: str | None = None,
    population_column: str | None = None,
    x_column: str | None = None,
    y_column: str | None = None,
    crs: Any = None,
    worksheet: str | None = None,
    encoding: str | None = None,
    planar_unit: str | None = None,
    pool_km: float | None = None,
    defer_faults: bool = False,
    exclude: Names = None,
) -> Samples:
    """Read samples, the populations that they form, and where those are.

    Parameters
    ----------
    source : path, DataFrame or GeoDataFrame
        A text table, workbook, R file or point layer, with a row per sample or per site. Two bare columns are
        longitude and latitude in the order of the genotypes.
    popmap : path, optional
        A file with a sample and its population on each line.
    sample_column, population_column, x_column, y_column : str, optional
        Headings, where they are not the usual ones; numbers from 1 in a file with no header. Without a
        population column, or with "none", samples at the same coordinates form a population.
    crs : str or pyproj.CRS, optional
        The system of the coordinates, in any form that pyproj takes. The default is the layer's own, or WGS84
        degrees.
    worksheet : str, optional
        The worksheet, layer or R object to read, in a file that has several.
    encoding : str, optional
        The code page of a text file or shapefile that is not Unicode.
    planar_unit : {"mm", "cm", "m", "km", "ft"}, optional
        The unit of coordinates on a plane that has no CRS. Headings such as "x (m)" say the same.
    pool_km : float, optional
        Pool nearby samples into sites that are at most this far across, in place of the sheet's populations.
    defer_faults : bool
        Leave the faults of single rows to `read_counts`, which refuses those of genotyped samples and warns
        of the rest. By default they are all refused here, in one message.
    exclude : str, path or a list of them, optional
        Samples or sites to leave out, or a file with one on each line. Write "site:3" or "sample:3" where a
        name could be either.

    Returns
    -------
    Samples
        The same whatever the order of the rows.

    Examples
    --------
    >>> len(tk.read_samples("samples.csv").sites)
    24
    """
    if planar_unit is not None and planar_unit not in KM_PER_UNIT:
        raise InputError(f"--planar-unit must be one of {name_some(KM_PER_UNIT)}, not '{planar_unit}'.")
    if planar_unit is not None and crs is not None:
        raise InputError("--planar-unit is for coordinates that have no CRS. Give it or --crs, not both.")
    cells = read_cells(source, x_column=x_column, y_column=y_column, worksheet=worksheet, encoding=encoding)
    name = cells.name
    x, y, system, notes = _axes(cells, x_column, y_column, crs, planar_unit)
    sample, population = _labels(cells, sample_column, population_column, (x, y), notes)
    join: Literal["id", "position", "none"] = "id" if sample or popmap is not None else "none"
    # R's write.table adds the numbers of the rows.
    others = [column for column in cells.frame if column not in (x, y)]
    is_bare = all(
        list(cells.frame[column]) == [str(i + 1) for i in range(len(cells.frame))] for column in others
    )
    is_unlabelled = sample is None and population is None and popmap is None
    if is_unlabelled and is_bare and others in ([], [ROW_NAMES]) and x != POINT_X:
        join = "position"
    if popmap is not None and sample is None and population is None:
        raise InputError(f"--popmap needs names in {name}. Give --population-column or --sample-column.")
    roles = {"IDs": sample, "populations": population, "x": x, "y": y}
    described = ", ".join(f"{role} from '{column}'" for role, column in roles.items() if column)

    listing = _list_rows(cells, sample, population, (x, y))
    faults = list(listing.faults)
    try:
        place = read_coordinates(listing.cells, x, y, system, planar_unit, name, faults)
    except InputError as error:
        raise InputError("\n".join([*describe(faults), str(error)])) from None
    others = [
        column for column in cells.frame if column not in (sample, *place.columns) and sample_column is None
    ]
    listing, points = replace(listing, faults=tuple(faults), other_ids=tuple(others)), place.points
    notes += place.notes
    sources = cells.sources
    if popmap is not None:
        mapping, table = read_popmap(Path(popmap), encoding)
        listing, points, cautions = place_samples(
            mapping, listing, points, place.planar_unit, Path(popmap).name
        )
        notes += [*table.notes, *cautions]
        sources += (Source.of(Path(popmap)),)
        described += f", populations from {Path(popmap).name}"
        listing = replace(listing, formulas=listing.formulas | table.formulas)
    if listing.populations is not None:
        # A row with neither a population nor a place is a sample of unknown origin, and no mistake.
        is_unknown = listing.populations.reindex(points.index).isin(_NO_NAME) & points["longitude"].isna()
        unknown = points.index[is_unknown & points["longitude"].notna().any()]
        if len(unknown):
            notes.append(warn(f"Left out {name_some(unknown)}: no population or coordinates in {name}."))
        nameless = _nameless(listing.populations.drop(unknown), listing)
        points, listing = points.drop(unknown), replace(listing, faults=listing.faults + nameless)
    ids = pd.Series(listing.ids, listing.cells.index, object)
    sites = [] if listing.populations is None else [listing.populations]
    exclusion, excluded = Exclusion.of(exclude, encoding).find({"sample": [ids], "site": sites})
    listing = replace(listing, faults=tuple(fault for fault in listing.faults if fault.row not in excluded))
    if (points := points.drop(excluded, errors="ignore")).empty and excluded:
        raise InputError(f"--exclude leaves out every row of {name}.")
    points = points[~points.index.isin([fault.row for fault in listing.faults if not fault.of_id])]
    if not defer_faults or points["longitude"].isna().all():
        refuse(listing.faults)

    if listing.populations is not None:
        members, cautions = group_by_name(points, listing.populations[points.index], name, place.planar_unit)
        notes += cautions
    else:
        if (blank := points["longitude"].isna()).any():
            notes.append(warn(f"Left out {name_some(points.index[blank])}: no coordinates in {name}."))
        members = group_by_place(points[~blank], name_by_id=join == "id")
        described += "; samples at the same coordinates form a population"
    by_population = sample is not None and sample == population and popmap is None
    notes += left_out(excluded, "site" if by_population else "sample")
    counted = "" if by_population else f"{len(members):,} samples in "
    summary = f"{name}: {counted}{members['population'].nunique():,} populations ({described})."
    keys = (sample, population, *place.columns, ROW_NAMES, cells.feature_id)
    samples = Samples(
        members=members,
        cells=listing.cells.loc[members.index],
        name=name,
        join=join,
        n_rows=len(listing.cells),
        rows_are_populations=by_population,
        named_populations=listing.populations is not None,
        key_columns=tuple(filter(None, keys)),
        decimal=place.decimal,
        notes=(info(summary), *notes),
        sources=(*sources, *exclusion.sources),
        planar_unit=place.planar_unit,
        row_ids=tuple(listing.cells.index.tolist()),
        listing=listing,
        _encoding=encoding,
        _exclusion=exclusion,
    )
    if pool_km is None:
        return samples
    from terrakin.samples.pooling import pool  # which loads SciPy

    return pool(samples, pool_km)


def _axes(
    cells: Cells, x: str | None, y: str | None, crs: Any, planar_unit: str | None
) -> tuple[str, str, Any, list[Note]]:
    """Return the columns of the coordinates, their system if one is stated, and all notes so far."""
    frame, name, notes = cells.frame, cells.name, list(cells.notes)
    system = None if crs is None else parse_crs(crs)
    if x is None and y is None and POINT_X in frame:
        x, y = POINT_X, POINT_Y
    elif x is None and y is None and not cells.has_header and frame.shape[1] == 2:
        x, y = "1", "2"
        first, second = (
            ("x", "y") if planar_unit or (system and system.is_projected) else ("longitude", "latitude")
        )
        notes.append(
            warn(
                f"{name} has no header, so its columns are taken as {first} and then {second}. If {second} "
                "comes first, give --x-column 2 --y-column 1."
            )
        )
    elif not cells.has_header and not (x and y):
        raise InputError(
            f"{name} has {frame.shape[1]} columns and no header. Add one, such as 'sample,longitude,"
            "latitude', or number the columns with --sample-column, --x-column and --y-column."
        )
    else:
        x, y = choose_axes(frame, x, y, name, projected=bool(planar_unit or (system and system.is_projected)))
        if not cells.has_header:
            notes.append(info(f"{name}: longitude or x is column {x}, and latitude or y is column {y}."))
    if x != POINT_X:  # a layer's CRS describes its points, not its attributes
        return x, y, system, notes
    if crs is None and planar_unit is None:
        if cells.crs is not None:
            return x, y, parse_crs(cells.crs), notes
        notes.append(
            warn(f"{name} has no CRS, so its points are taken as WGS84 degrees. --crs sets another.")
        )
    elif cells.crs is not None and cells.crs != system and not cells.crs.is_engineering:
        flag = "--planar-unit" if planar_unit else "--crs"
        notes.append(warn(f"{flag} replaces the CRS that {name} states, {cells.crs.name}."))
    return x, y, system, notes


def _labels(
    cells: Cells, sample: str | None, population: str | None, axes: tuple[str, str], notes: list[Note]
) -> tuple[str | None, str | None]:
    """Return the columns of IDs and of populations."""
    frame, name = cells.frame, cells.name
    if population is not None and population.casefold() == "none":
        population = None
    elif population is not None:
        population = choose_column("population", population, frame, name)
    elif population := choose_column("population", None, frame, name):
        rivals = usual_columns("population", [column for column in frame if column != population])
        if rivals := [column for column in rivals if not frame[column].equals(frame[population])]:
            notes.append(
                info(f"{name}: '{population}' is preferred to '{rivals[0]}'. --population-column chooses.")
            )
    # A layer's own numbers are IDs only for those who ask.
    named = frame.drop(columns=cells.feature_id) if cells.feature_id and sample is None else frame
    sample = choose_column("sample", sample, named, name) if sample else _usual_ids(named, name)
    sample = sample or _unnamed_ids(named, axes, population)
    if sample is None and population is not None and frame[population][frame[population] != ""].is_unique:
        sample = population
    return sample, population


def _usual_ids(frame: pd.DataFrame, sheet: str) -> str | None:
    """Take the usual column of IDs, unless it numbers the samples of each site and the next is unique."""
    first = choose_column("sample", None, frame, sheet)
    if first is None or frame[first].is_unique or usual_columns("family", list(frame.columns)):
        return first
    following = usual_columns("sample", [column for column in frame if column != first])
    is_count = frame[first].str.isdigit().mean() > 0.5 and frame[first].duplicated().mean() > 0.25
    return next((column for column in following if is_count and frame[column].is_unique), first)


def _unnamed_ids(frame: pd.DataFrame, axes: tuple[str, str], population: str | None) -> str | None:
    """Take the first column as IDs when it holds unique names. They must still match the genotypes."""
    for column in frame.columns[:2]:
        values = frame[column]
        if column in (*axes, population):
            break
        if values.is_unique and not all(map(is_number, values)):
            return str(column)
        if column != ROW_NAMES:
            break
    return None


def _list_rows(cells: Cells, sample: str | None, population: str | None, axes: tuple[str, str]) -> Listing:
    """Give each row a label of its own, which is its ID unless that is blank or repeated."""
    frame, sheet, faults = cells.frame, cells.name, []
    ids = [""] * len(frame)
    if sample is not None:
        # A row with neither an ID nor a place, such as a footnote, is not a sample.
        blank = frame[frame[sample] == ""]
        frame = frame.drop([i for i, *place in blank[list(axes)].itertuples() if all(map(is_missing, place))])
        ids = ["" if is_error(text) or text in cells.formulas else text for text in frame[sample].tolist()]
        named = list(filter(None, ids))
        family = usual_columns("family", [column for column in frame if column != cells.feature_id])
        if family and len(set(named)) < len(named):  # as PLINK joins them
            ids = [text and f"{first}_{text}" for first, text in zip(frame[family[0]], ids, strict=True)]
    counts, labels = Counter(ids), list(ids)
    for i, text in enumerate(ids):
        if text and counts[text] == 1:
            continue
        labels[i] = f"{text} (row {i + 1})" if text else f"row {i + 1}"
        while labels[i] in counts:
            labels[i] += "*"
        if text:
            after = (
                f" more than once under '{sample}'. Keep one row each, or choose other IDs with "
                "--sample-column. PLINK samples can be written FAMILY_INDIVIDUAL."
            )
            faults.append(Fault(labels[i], f"{sheet} lists ", text, after, of_id=True))
        elif sample is not None:
            row, cell = " ".join(frame.iloc[i]).strip()[:80], frame[sample].iloc[i]
            after = f" has {'no name' if cell else 'nothing'} under '{sample}'. "
            after += (
                RECALCULATE if cell in cells.formulas and not is_error(cell) else "Fill it in or remove it."
            )
            faults.append(Fault(labels[i], f"{sheet}: the row ", f"'{row}'", after, of_id=True))
    label_of = dict(zip(frame.index, labels, strict=True))
    if ragged := {label_of[i]: fault for i, fault in cells.ragged.items() if i in label_of}:
        faults += [replace(fault, row=row) for row, fault in ragged.items()]
    frame = frame.set_axis(pd.Index(labels, name="sample"))
    names = frame[population] if population else None
    lists_sites = names is not None and names[names != ""].is_unique
    return Listing(
        sheet, frame, tuple(ids), names, (), lists_sites, tuple(faults), cells.formulas, tuple(label_of)
    )


def _nameless(names: pd.Series, listing: Listing) -> tuple[Fault, ...]:
    """Find the rows whose population is a blank, a mark for one, or a formula that has no value."""
    before, faults = f"{listing.name} gives no population for ", []
    marks = {
        name for name in names.unique() if name in _NO_NAME or is_error(name) or name in listing.formulas
    }
    for row, name in names[names.isin(marks)].items():
        if name in listing.formulas and not is_error(name):
            faults.append(Fault(row, before, f"{row} (cell {listing.formulas[name]})", f". {RECALCULATE}"))
        else:
            item = f"{row} ('{name}' under '{names.name or 'population'}')" if name else row
            where = (
                f" The workbook has {name} in {listing.formulas[name]}." if name in listing.formulas else ""
            )
            faults.append(Fault(row, before, item, f".{where} Fill it in, or remove those rows."))
    return tuple(faults)
