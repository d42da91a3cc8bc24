"""Terms from columns of the sample sheet: amounts and categories."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, field, replace
from typing import Any

import numpy as np
import pandas as pd

from terrakin.errors import InputError
from terrakin.landscape.distance import Distance
from terrakin.landscape.sites import Sites, flag
from terrakin.landscape.terms.base import OF_LOGARITHMS, Term, Traits, term_kind
from terrakin.runtime.notes import Note, info, name_some, warn
from terrakin.samples.headings import find_column
from terrakin.samples.samples import Samples
from terrakin.text.numbers import is_missing, parse_numbers

_USUAL_MISSING_CODES = (-999, -9999, -99999, -999999, -32767, -32768, -2147483647, -2147483648)


@term_kind
class SheetTerm(Term):
    """A term that is a column of the sample sheet, and takes its name."""

    name: str = field(init=False)
    column: str

    def __post_init__(self) -> None:
        object.__setattr__(self, "name", self.column)
        super().__post_init__()

    def _at_sites(self, values: pd.Series, sites: Sites) -> tuple[pd.Series, str]:
        values = values.reindex(sites.names).rename(self.name)
        where = f"Column {self.name} of {sites.samples.name}"
        sites.require(values.notna().to_numpy(), f"{where} is blank at", "Fill it in")
        return values, where


@term_kind
class ColumnTerm(SheetTerm):
    """The absolute difference of a numeric column of the sample sheet, averaged within each population.

    Parameters
    ----------
    column : str
        The column's heading, which also names the term.
    unit : str, optional
        A label for the values; "unit" by default.
    nodata : float, optional
        A number that marks missing values. Without it, -999, -9999 and their like are refused; NaN keeps them
        as numbers.
    log : bool, default False
        Take the base-10 logarithm of each population's mean, which must be above 0.

    Examples
    --------
    >>> tk.column_term("rainfall", unit="mm")
    Term(name='rainfall')
    """

    _: KW_ONLY
    unit: str | None = None
    nodata: float | None = None
    log: bool = False

    _traits = Traits(
        "the absolute difference of a measured value", axis="Difference in {name}", is_from_sheet=True
    )

    @classmethod
    def _traits_for(cls, options: Mapping[str, Any]) -> Traits:
        return OF_LOGARITHMS if options.get("log") else cls._traits

    def _without_codes(self, sites: Sites) -> Samples:
        """Blank the cells that hold `nodata`, before any is averaged with its population's others."""
        samples = sites.samples
        column = find_column(self.column, list(samples.cells.columns), samples.name)
        where, cells = f"Column {self.name} of {samples.name}", samples.cells[column]
        values = parse_numbers(cells, what=f"{samples.name}, column '{column}'", decimal=samples.decimal)
        if self.nodata is not None:
            marked = np.isclose(values, self.nodata, rtol=1e-2 * (abs(self.nodata) > 1e30), atol=0)
            return replace(samples, cells=samples.cells.assign(**{column: cells.mask(marked, "")}))
        values = values[samples.members["population"].isin(sites.names)]
        # The second range is what a GIS copies from the empty cells of a raster.
        coded = values[values.isin(_USUAL_MISSING_CODES) | values.abs().between(9.9e36, 3.5e38)]
        if len(coded):
            code = f"{coded.iloc[0]:.10g}"
            raise InputError(
                f"{where} holds {code} for {name_some(coded.index[coded == coded.iloc[0]])}. That looks like "
                f"a mark for missing data. Leave those cells blank, say so with "
                f"{flag('nodata', self.name, code)}, or keep it as a number with "
                f"{flag('nodata', self.name, 'nan')}."
            )
        return samples

    def _measure(self, sites: Sites) -> Distance:
        means, notes = self._without_codes(sites).numeric_column(self.column)
        values, where = self._at_sites(means, sites)
        notes += (info(f"{where} runs from {values.min():.6g} to {values.max():.6g}."),)
        if self.log:
            sites.require(
                (values > 0).to_numpy(), f"{where} has no logarithm, being 0 or less, at", "Add a constant"
            )
            values = values.astype(float).map(np.log10)
        matrix = sites.differences(values.to_numpy(dtype=float))
        return Distance(
            self.name, "column", "log10" if self.log else self.unit or "unit", matrix, values, notes=notes
        )


def _doubtful_classes(classes: pd.Series, where: str) -> list[Note]:
    spellings, notes = pd.Series(classes.unique()), []
    folded = spellings.map(lambda text: "".join(text.casefold().split()))
    if (alike := folded.duplicated(keep=False)).any():
        listed = name_some(sorted(spellings[alike], key=str.casefold))
        notes.append(warn(f"{where}: {listed} differ only in case or spaces, yet count as separate classes."))
    if blanks := list(filter(is_missing, spellings)):
        notes.append(warn(f"{where}: {name_some(blanks)} counts as a class. If it means missing, blank it."))
    return notes


@term_kind
class CategoryTerm(SheetTerm):
    """1 for two populations with different values in a column of the sample sheet, else 0.

    Parameters
    ----------
    column : str
        The column's heading, which also names the term. Members of a population must agree in it.

    Examples
    --------
    >>> tk.category_term("host")
    Term(name='host')
    """

    _traits = Traits("1 for different categories, else 0", "A difference in {name}", is_from_sheet=True)

    def _measure(self, sites: Sites) -> Distance:
        classes, where = self._at_sites(sites.samples.text_column(self.column), sites)
        notes = (info(f"{where}: {sites.list_classes(classes)}."), *_doubtful_classes(classes, where))
        return Distance(self.name, "category", "difference", sites.mismatches(classes), classes, notes=notes)
