"""Terms from numeric columns of the sample sheet."""

from dataclasses import KW_ONLY, field

import pandas as pd

from terrakin.landscape.distance import Distance
from terrakin.landscape.sites import Sites
from terrakin.landscape.terms.base import Term, Traits, term_kind
from terrakin.notes import info, warn

_USUAL_MISSING_CODES = (-999, -9999, -99999, -32768)


@term_kind
class SheetTerm(Term):
    """A term that is a column of the sample sheet, and takes its name."""

    name: str = field(init=False)
    column: str

    def __post_init__(self) -> None:
        object.__setattr__(self, "name", self.column)
        super().__post_init__()

    def _at_sites(self, values: pd.Series, sites: Sites) -> tuple[pd.Series, str]:
        values, where = (
            values.reindex(sites.names).rename(self.name),
            f"Column {self.name} of {sites.samples.name}",
        )
        sites.require(values.notna().to_numpy(), f"{where} is blank at", "Fill it in")
        return values, where


@term_kind
class ColumnTerm(SheetTerm):
    """The absolute difference of a numeric column of the sample sheet, averaged within each population.

    Parameters
    ----------
    column : the column's heading, which also names the term.
    unit : a label for the values; "unit" by default.
    """

    _: KW_ONLY
    unit: str | None = None

    _traits = Traits(
        "the absolute difference of a measured value", axis="Difference in {name}", is_from_sheet=True
    )

    def _measure(self, sites: Sites) -> Distance:
        means, notes = sites.samples.numeric_column(self.column)
        values, where = self._at_sites(means, sites)
        notes += (info(f"{where} runs from {values.min():.6g} to {values.max():.6g}."),)
        if (coded := values.isin(_USUAL_MISSING_CODES).to_numpy()).any():
            code, named = values[coded].iloc[0], sites.describe(coded)
            notes += (
                warn(f"{where} is {code:g} at {named}. If that means missing, leave those cells blank."),
            )
        matrix = sites.differences(values.to_numpy(dtype=float))
        return Distance(self.name, "column", self.unit or "unit", matrix, values, notes=notes)
