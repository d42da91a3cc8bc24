"""Reading a sample sheet."""

from pathlib import Path
from typing import Any, Literal

import pandas as pd

from terrakin.errors import InputError
from terrakin.notes import Note, Source, info, name_some, warn
from terrakin.samples.cells import POINT_X, POINT_Y, ROW_NAMES, Cells, read_cells
from terrakin.samples.coordinates import parse_crs, read_coordinates
from terrakin.samples.headings import angle_parts, choose_column, is_named_for_degrees, usual_columns
from terrakin.samples.popmap import read_popmap
from terrakin.samples.populations import group_by_name, group_by_place
from terrakin.samples.samples import Samples
from terrakin.text.names import name_with_suggestions, respell
from terrakin.text.numbers import is_missing, is_number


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
) -> Samples:
    """Read samples, the populations that they form, and where those are.

    Parameters
    ----------
    source : a text table, xlsx workbook, point layer, DataFrame or GeoDataFrame, with a row per sample
        (or per population, for count tables or with `popmap`). Two bare columns are longitude and
        latitude in the order of the genotypes.
    popmap : a file with a sample and its population on each line.
    sample_column, population_column, x_column, y_column : headings, where they are not the usual ones;
        numbers from 1 in a file with no header. Without a population column, or with "none", samples
        at the same coordinates form a population.
    crs : the system of the coordinates, in any form that pyproj takes. The default is the layer's own,
        or WGS84 degrees.
    worksheet : the worksheet or layer to read, in a file that has several.
    encoding : the code page of a text file that is not Unicode.

    Returns
    -------
    Samples
        The same whatever the order of the rows.
    """
    cells = read_cells(source, x_column=x_column, y_column=y_column, worksheet=worksheet, encoding=encoding)
    frame, name = cells.frame, cells.name
    system = None if crs is None and cells.crs is None else parse_crs(cells.crs if crs is None else crs)
    x, y = _axes(cells, x_column, y_column, projected=system is not None and system.is_projected)
    notes = list(cells.notes)
    if crs is None and x != POINT_X:
        system = None  # a layer's CRS describes its points, not its attributes
    elif x == POINT_X and cells.crs is None and crs is None:
        notes.append(
            warn(f"{name} has no CRS, so its points are taken as WGS84 degrees. --crs sets another.")
        )
    elif x == POINT_X and cells.crs is not None and cells.crs != system:
        notes.append(warn(f"--crs replaces the CRS that {name} states, {cells.crs.name}."))

    by_place = population_column is not None and population_column.casefold() == "none"
    population = None if by_place else choose_column("population", population_column, frame, name)
    sample = choose_column("sample", sample_column, frame, name) or _unnamed_ids(cells, (x, y), population)
    if sample is None and population is not None and frame[population].is_unique:
        sample = population
    join: Literal["id", "position", "none"] = "id" if sample else "none"
    if not cells.has_header and sample is None and frame.shape[1] == 2:
        join = "position"
    by_population = sample is not None and sample == population and popmap is None
    roles = {"IDs": sample, "populations": population, "x": x, "y": y}
    described = ", ".join(f"{role} from '{column}'" for role, column in roles.items() if column)

    if popmap is not None and sample is None:
        raise InputError(f"--popmap needs names in {name}, one row each. Give --population-column.")
    if sample is not None:
        # A row with neither an ID nor a place, such as a footnote, is not a sample.
        remark = (frame[sample] == "") & frame[x].map(is_missing) & frame[y].map(is_missing)
        frame = frame[~remark]
    frame = frame.set_axis(_ids(frame, sample, name))
    parts = [angle_parts("x", x, frame), angle_parts("y", y, frame)]
    notes += [info(f"Read one coordinate from the columns {name_some(p)}.") for p in parts if len(p) > 1]
    east, north = (
        frame[p[0]].str.cat(frame[p[1:]], sep=" ").str.strip() if p[1:] else frame[p[0]] for p in parts
    )
    points, decimal, cautions = read_coordinates(east, north, system, name)
    notes += cautions
    names = frame[population] if population else None
    sources = cells.sources
    if popmap is not None:
        mapping, cautions_of_map = read_popmap(Path(popmap), encoding)
        mapping = mapping.replace(respell(mapping, frame[population] if population else frame.index))
        rows, cautions = _rows_for(mapping, frame, population, Path(popmap).name, name)
        frame, points = (part.loc[rows].set_axis(rows.index) for part in (frame, points))
        names = mapping[rows.index]
        notes += [*cautions_of_map, *cautions]
        sources += (Source.of(Path(popmap)),)
        described += f", populations from {Path(popmap).name}"

    if names is not None:
        members, cautions = group_by_name(points, names, name)
        notes += cautions
    else:
        if (blank := points["longitude"].isna()).any():
            notes.append(warn(f"Left out {name_some(points.index[blank])}: no coordinates in {name}."))
        members = group_by_place(points[~blank], name_by_id=join == "id")
        described += "; samples at the same coordinates form a population"
    counted = "" if by_population else f"{len(members):,} samples in "
    summary = f"{name}: {counted}{members['population'].nunique():,} populations ({described})."
    return Samples(
        members=members,
        cells=frame.loc[members.index],
        name=name,
        join=join,
        n_rows=len(frame),
        row_ids=tuple(frame.index),
        rows_are_populations=by_population,
        named_populations=names is not None,
        key_columns=tuple(
            column for column in (sample, population, *parts[0], *parts[1], ROW_NAMES) if column
        ),
        decimal=decimal,
        notes=(info(summary), *notes),
        sources=sources,
    )


def _axes(cells: Cells, x: str | None, y: str | None, *, projected: bool) -> tuple[str, str]:
    frame = cells.frame
    if x is None and y is None:
        if POINT_X in frame:
            return POINT_X, POINT_Y
        if not cells.has_header and frame.shape[1] == 2:
            return "1", "2"
    if not cells.has_header and not (x and y):
        raise InputError(
            f"{cells.name} has {frame.shape[1]} columns and no header. Add one, such as 'sample,longitude,"
            "latitude', or number the columns with --sample-column, --x-column and --y-column."
        )
    guessed = x is None and y is None
    x = choose_column("x", x, frame, cells.name, projected=projected)
    y = choose_column("y", y, frame, cells.name, projected=projected)
    if x is None or y is None:
        raise InputError(
            f"{cells.name} has no column of {'longitude' if x is None else 'latitude'} among "
            f"{name_some(frame.columns, 20)}. Name the coordinates with --x-column and --y-column. "
            "(A list of samples and their populations goes with --popmap, beside a table of sites.)"
        )
    # R calls a column of row numbers X, which must not stand in for a longitude with an unusual name.
    if x == y or (guessed and is_named_for_degrees("x", x) != is_named_for_degrees("y", y)):
        raise InputError(
            f"{cells.name}: '{x}' and '{y}' are not a pair of axes. Give --x-column and --y-column."
        )
    return x, y


def _unnamed_ids(cells: Cells, axes: tuple[str, str], population: str | None) -> str | None:
    """Take the first column as IDs when it holds unique names. They must still match the genotypes."""
    frame = cells.frame
    for column in frame.columns[:2]:
        values = frame[column]
        if column in (*axes, population):
            break
        if values.is_unique and not all(map(is_number, values)):
            return str(column)
        if column != ROW_NAMES:
            break
    return None


def _ids(frame: pd.DataFrame, column: str | None, sheet: str) -> pd.Index:
    if column is None:
        return pd.Index([f"row {i + 1}" for i in range(len(frame))], name="sample")
    ids = pd.Index(list(frame[column]), name="sample")
    if "" in ids:
        row = " ".join(frame[ids == ""].iloc[0]).strip()
        raise InputError(
            f"{sheet}: the row '{row[:80]}' has nothing under '{column}'. Fill it in or remove it."
        )
    if ids.has_duplicates and (family := usual_columns("family", list(frame.columns))):
        ids = pd.Index(list(frame[family[0]] + "_" + frame[column]), name="sample")  # as PLINK joins them
    if ids.has_duplicates:
        raise InputError(
            f"{sheet} lists {name_some(ids[ids.duplicated()].unique())} more than once under '{column}'. "
            "Keep one row each, or choose other IDs with --sample-column. PLINK samples can be written "
            "FAMILY_INDIVIDUAL."
        )
    return ids


def _rows_for(
    mapping: pd.Series, frame: pd.DataFrame, population: str | None, popmap: str, sheet: str
) -> tuple[pd.Series, list[Note]]:
    """Find the row of the sheet for each sample of a popmap: its own, or else its population's."""
    ids = pd.Series(frame.index, frame.index)
    joins = [(mapping, ids), (pd.Series(mapping.index, mapping.index), ids)]
    if population is not None and frame[population].is_unique:
        joins.append((mapping, ids.set_axis(frame[population])))
    keys, lookup = max(joins, key=lambda join: join[0].isin(join[1].index).sum())
    rows = keys.map(lookup).dropna()
    unused = list(lookup.index[~lookup.index.isin(keys)])
    unplaced = list(keys[~keys.isin(lookup.index)].unique())
    if unplaced and (rows.empty or keys is mapping):
        raise InputError(
            f"{sheet} has no row for these populations of {popmap}: "
            f"{name_with_suggestions(unplaced, unused)}. Add their coordinates, or remove their samples "
            "from the popmap."
        )
    notes = []
    if unplaced:
        notes.append(warn(f"Left out, as {sheet} lacks them: {name_with_suggestions(unplaced, unused)}."))
    if unused:
        notes.append(warn(f"Left out, as {popmap} lacks them: {name_some(unused)}."))
    return rows.rename_axis("sample"), notes
