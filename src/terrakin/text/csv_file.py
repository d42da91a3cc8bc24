"""CSV files that spreadsheets and scripts read alike."""

import itertools
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import orjson
import pandas as pd
from numpy.typing import NDArray

from terrakin.runtime.files import atomic

# Spreadsheets in East Asian locales also start a formula at the full-width signs.
_FORMULA = re.compile(r"[\t\r]|\s*[=+\-@\uff1d\uff0b\uff0d\uff20]")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_NEEDS_QUOTES = re.compile(r'[",\r\n]')
_CELLS_AT_ONCE = 500_000


def _cell(value: object) -> object:
    if isinstance(value, bool | np.bool_):
        return "true" if value else "false"
    if isinstance(value, str) and _FORMULA.match(value) and not _NUMBER.fullmatch(value):
        return "'" + value
    return value


def _text(value: object) -> str:
    """A cell as it stands in the file."""
    text = "" if pd.isna(value) is True else str(_cell(value))
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


class _Cells(NamedTuple):
    """A column: floats, or else each cell's place among the distinct `texts`.

    Tables of pairs have millions of cells, which pandas takes several times as long to write.
    """

    values: NDArray[Any]
    texts: list[str]

    @classmethod
    def of(cls, column: pd.Series) -> "_Cells":
        if column.dtype == np.float64:
            return cls(column.to_numpy(), [])
        if column.dtype == object and not pd.api.types.is_string_dtype(column):
            # Among these, 1, 1.0 and True would count as one.
            return cls(np.arange(len(column)), [_text(value) for value in column])
        codes, distinct = pd.factorize(column)
        # A missing cell has the code -1, and so the last text.
        return cls(codes, [*map(_text, distinct.to_numpy() if column.dtype.kind == "f" else distinct), ""])

    def written(self, start: int, stop: int) -> list[str]:
        values = self.values[start:stop]
        if self.texts:
            return list(map(self.texts.__getitem__, values.tolist()))
        # This finds the shortest exact digits ten times as fast as Python does.
        array = orjson.dumps(np.ascontiguousarray(values), option=orjson.OPT_SERIALIZE_NUMPY)
        found = array[1:-1].decode().split(",")
        for i in np.flatnonzero(~np.isfinite(values)):
            found[i] = _text(values[i])
        return found


def _lines(rows: Iterable[Sequence[str]]) -> str:
    # An empty line would be no row at all.
    return "".join([(line or '""') + "\n" for line in map(",".join, rows)])


def write_csv(frame: pd.DataFrame, path: Path, *, index: bool = False) -> None:
    """Write a table whole or not at all, as UTF-8 with floats at full precision.

    Booleans become `true` and `false`. Text that a spreadsheet would run as a formula gets an apostrophe
    in front. The byte-order mark that Excel needs is added only when some text is not ASCII.

    Parameters
    ----------
    frame : the table.
    path : the file to write.
    index : whether the row labels become the first column.
    """
    labels, columns = list(frame.columns), [frame.iloc[:, j] for j in range(frame.shape[1])]
    if index:
        labels, columns = [frame.index.name, *labels], [frame.index.to_series(), *columns]
    header, cells = [_text(label) for label in labels], [_Cells.of(column) for column in columns]
    is_ascii = all(text.isascii() for text in itertools.chain(header, *(each.texts for each in cells)))
    step = max(1, _CELLS_AT_ONCE // max(len(cells), 1))
    with (
        atomic(Path(path)) as scratch,
        scratch.open("w", encoding="ascii" if is_ascii else "utf-8-sig", newline="") as file,
    ):
        file.write(_lines([header]))
        for start in range(0, len(frame), step):
            file.write(_lines(zip(*(each.written(start, start + step) for each in cells), strict=True)))
