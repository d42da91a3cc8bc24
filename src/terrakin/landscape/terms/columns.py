"""Terms from columns of the sample sheet."""

import pandas as pd

from terrakin.landscape.distance import Distance
from terrakin.landscape.sites import Sites
from terrakin.notes import Note, info, name_some, warn
from terrakin.text.numbers import is_missing

_USUAL_MISSING_CODES = (-999, -9999, -99999, -32768)


def _at_sites(values: pd.Series, sites: Sites, column: str) -> tuple[pd.Series, str]:
    values, where = values.reindex(sites.names).rename(column), f"Column {column} of {sites.samples.name}"
    sites.require(values.notna().to_numpy(), f"{where} is blank at", "Fill it in")
    return values, where


def measure_column(sites: Sites, column: str, *, unit: str | None) -> Distance:
    """Take differences of a numeric column. See `column_term`."""
    means, notes = sites.samples.numeric_column(column)
    values, where = _at_sites(means, sites, column)
    notes += (info(f"{where} runs from {values.min():.6g} to {values.max():.6g}."),)
    if (coded := values.isin(_USUAL_MISSING_CODES).to_numpy()).any():
        code, named = values[coded].iloc[0], sites.describe(coded)
        notes += (warn(f"{where} is {code:g} at {named}. If that means missing, leave those cells blank."),)
    matrix = sites.differences(values.to_numpy(dtype=float))
    return Distance(column, "column", unit or "unit", matrix, values, notes=notes)


def _doubtful_classes(classes: pd.Series, where: str) -> list[Note]:
    spellings, notes = pd.Series(classes.unique()), []
    folded = spellings.map(lambda text: "".join(text.casefold().split()))
    if (alike := folded.duplicated(keep=False)).any():
        listed = name_some(sorted(spellings[alike], key=str.casefold))
        notes.append(warn(f"{where}: {listed} differ only in case or spaces, yet count as separate classes."))
    if blanks := list(filter(is_missing, spellings)):
        notes.append(warn(f"{where}: {name_some(blanks)} counts as a class. If it means missing, blank it."))
    return notes


def measure_category(sites: Sites, column: str) -> Distance:
    """Compare the values of a column as text. See `category_term`."""
    classes, where = _at_sites(sites.samples.text_column(column), sites, column)
    notes = (info(f"{where}: {sites.list_classes(classes)}."), *_doubtful_classes(classes, where))
    return Distance(column, "category", "difference", sites.mismatches(classes), classes, notes=notes)
