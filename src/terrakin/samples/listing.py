"""All the rows of a sheet, used or not, and what is wrong with them."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, field

import pandas as pd

from terrakin.errors import InputError
from terrakin.runtime.notes import Note, name_some, warn

RECALCULATE = "The formula has no stored value: open the workbook in a spreadsheet program and save it."
_MOST_NAMED = 30


@dataclass(frozen=True)
class Fault:
    """What is wrong with a row: `item` between `before` and `after`. Like faults share a sentence.

    A fault `of_id` does not matter if another column gives the IDs.
    """

    row: str
    before: str
    item: str
    after: str
    of_id: bool = False


def describe(faults: Iterable[Fault]) -> list[str]:
    """Give a sentence for each kind of fault."""
    kinds: dict[tuple[str, str], dict[str, None]] = {}
    for fault in faults:
        kinds.setdefault((fault.before, fault.after), {})[fault.item] = None
    return [f"{before}{name_some(items, _MOST_NAMED)}{after}" for (before, after), items in kinds.items()]


def refuse(faults: Iterable[Fault]) -> None:
    """Raise one error for all the faults, if there are any."""
    if lines := describe(faults):
        raise InputError("\n".join(lines))


@dataclass(frozen=True, eq=False)
class Listing:
    """What the join with genotypes needs to know of a sheet.

    Attributes
    ----------
    name : str
        The file that names the samples: the popmap, if there is one.
    cells : DataFrame
        Every row, in the file's order. The index is the ID, with the row's number if it is blank or repeated.
    ids : tuple of str
        Each row's ID as written, or "".
    populations : Series, optional
        Each row's population as written.
    other_ids : tuple of str
        The columns that might hold IDs instead. None do if the user chose one.
    lists_sites : bool
        Whether each population has one row, which could then stand for many samples.
    faults : tuple of Fault
        Those that wait for the genotypes to show whether they matter.
    formulas : dict
        The text of each formula of a workbook that failed or was never calculated, and its cells.
    """

    name: str
    cells: pd.DataFrame
    ids: tuple[str, ...]
    populations: pd.Series | None = None
    other_ids: tuple[str, ...] = ()
    lists_sites: bool = False
    faults: tuple[Fault, ...] = ()
    formulas: dict[str, str] = field(default_factory=dict)
    # Where each row stood among those that were given, of which some may have been no samples.
    positions: tuple[int, ...] = ()

    def settle(self, used: Collection[str], *, by_id: bool = True) -> list[Note]:
        """Refuse the faults of the rows that are `used`, and warn of the rest."""
        used, faults = set(used), [fault for fault in self.faults if by_id or not fault.of_id]
        others = describe(fault for fault in faults if fault.row not in used)
        if fatal := describe(fault for fault in faults if fault.row in used):
            rest = [f"In rows that are not used: {line}" for line in others if line not in fatal]
            raise InputError("\n".join(fatal + rest))
        return [warn(f"Left out, as no genotypes match: {line}") for line in others]

    def faults_of(self, samples: Collection[str]) -> list[Fault]:
        """List the faults of samples that were counted, perhaps with another copy of the sheet."""
        counted, written = set(samples), dict(zip(self.cells.index, self.ids, strict=True))
        return [
            fault for fault in self.faults if (written[fault.row] if fault.of_id else fault.row) in counted
        ]

    def rows_of(self, populations: Collection[str]) -> list[str]:
        """List the rows of some populations, whatever their case."""
        if self.populations is None:
            return []
        wanted = {name.casefold() for name in populations}
        return [row for row, name in self.populations.items() if name.casefold() in wanted]
