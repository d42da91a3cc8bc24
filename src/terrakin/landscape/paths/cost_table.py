"""A table that gives each class of a raster its cost."""

import os
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from terrakin.errors import InputError
from terrakin.landscape.layers.layer_files import checksums, local_file
from terrakin.landscape.sites import Floats
from terrakin.notes import Source, name_some
from terrakin.text.names import squash
from terrakin.text.numbers import is_number, parse_numbers
from terrakin.text.table import read_rows

_IMPASSABLE = ("inf", "infinity", "impassable", "nodata")
_COST_HEADINGS = ("cost", "costs", "resistance", "friction")
_CLASS_HEADINGS = ("class", "code", "value", "gridcode", "id")


@dataclass(frozen=True, eq=False)
class CostTable:
    """Costs by class, in the order of the classes; NaN where a class is impassable."""

    costs: pd.Series
    where: str
    sources: tuple[Source, ...]

    def look_up(self, classes: Floats) -> Floats:
        """Replace a raster's classes by their costs."""
        known = self.costs.index.to_numpy()
        position = np.minimum(np.searchsorted(known, classes), len(known) - 1)
        listed = known[position] == classes
        if (unlisted := np.unique(classes[~listed & ~np.isnan(classes)])).size:
            raise InputError(
                f"{self.where} gives no cost for the raster's classes "
                f"{name_some(f'{c:.10g}' for c in unlisted)}. Add a row for each, with a number or the word "
                "impassable."
            )
        return np.where(listed, self.costs.to_numpy()[position], np.nan)


def _two_columns(rows: list[list[str]], where: str) -> pd.Series:
    """Give the cost cells, indexed by the class cells."""
    start = next((i for i, row in enumerate(rows) if any(map(is_number, row))), len(rows))
    above = [[squash(cell) for cell in row] for row in rows[:start]]
    header = next((row for row in above if set(row) & set(_COST_HEADINGS)), above[-1] if above else [])
    body = pd.DataFrame(rows[start:])
    if body.empty or body.shape[1] < 2:
        raise InputError(f"{where} needs a row for each class, with the columns class and cost.")
    cost = [i for i, heading in enumerate(header) if heading in _COST_HEADINGS]
    code = [i for i, h in enumerate(header) if h in _CLASS_HEADINGS and any(map(is_number, body[i]))]
    if "conductance" in header and not cost:
        raise InputError(
            f"{where} holds conductances. Give costs, their reciprocals, under the heading cost."
        )
    if body.shape[1] == 2 and len(cost) < 2:
        cost = cost or [0 if code == [1] and header[1] != "value" else 1]
        code = [1 - cost[0]]
    if len(cost) != 1 or len(code) != 1:
        raise InputError(f"{where} has {body.shape[1]} columns. Head just one of them class, and one cost.")
    return pd.Series(body[cost[0]].to_numpy(), index=body[code[0]].to_numpy())


def read_costs(source: str | os.PathLike[str] | Mapping[float, float], name: str) -> CostTable:
    """Read classes and their costs from a file or a mapping."""
    sources: tuple[Source, ...] = ()
    if isinstance(source, Mapping):
        cells, where = pd.Series(dict(source), dtype=object), f"Term {name}: the table of costs"
    else:
        file, where = local_file(source, name), f"Term {name}: {source}"
        cells, sources = _two_columns(read_rows(file), where), checksums([file])
    impassable = np.array([str(cell).casefold() in _IMPASSABLE for cell in cells], dtype=bool)
    costs = parse_numbers(cells.mask(impassable), what=f"{where}, costs").to_numpy()
    labels = pd.Series(cells.index, index=[f"row {number + 1}" for number in range(len(cells))])
    classes = parse_numbers(labels, what=f"{where}, classes").to_numpy()
    if not classes.size or np.isnan(classes).any():
        blank = name_some(labels.index[np.isnan(classes)]) or "any row"
        raise InputError(f"{where} has no class in {blank}. Give each row the raster's number for its class.")
    if (wrong := ~impassable & ~(costs > 0)).any():
        raise InputError(
            f"{where}: the cost is blank, 0 or negative for the classes {name_some(cells.index[wrong])}. "
            "Give each a number above 0, or the word impassable."
        )
    table = pd.Series(costs, index=classes).sort_index()
    if table.index.has_duplicates:
        repeated = (f"{c:.10g}" for c in table.index[table.index.duplicated()].unique())
        raise InputError(
            f"{where} lists the classes {name_some(repeated)} more than once. Keep one row each."
        )
    return CostTable(table, where, sources)
