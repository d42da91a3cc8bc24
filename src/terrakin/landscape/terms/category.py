"""Terms from text columns of the sample sheet."""

import pandas as pd

from terrakin.landscape.distance import Distance
from terrakin.landscape.sites import Sites
from terrakin.landscape.terms.base import Traits, term_kind
from terrakin.landscape.terms.column import SheetTerm
from terrakin.notes import Note, info, name_some, warn
from terrakin.text.numbers import is_missing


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
