"""CSV files that spreadsheets and scripts read alike."""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from terrakin.runtime.files import atomic

# Spreadsheets in East Asian locales also start a formula at the full-width signs.
_FORMULA = re.compile(r"[\t\r]|\s*[=+\-@\uff1d\uff0b\uff0d\uff20]")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)


def _cell(value: object) -> object:
    if isinstance(value, bool | np.bool_):
        return "true" if value else "false"
    if isinstance(value, str) and _FORMULA.match(value) and not _NUMBER.fullmatch(value):
        return "'" + value
    return value


def _labels(labels: pd.Index) -> pd.Index:
    return pd.Index([_cell(label) for label in labels], name=_cell(labels.name), dtype=object)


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
    safe = pd.DataFrame(frame).copy()
    for position, dtype in enumerate(frame.dtypes):
        if dtype.kind not in "iuf":
            cells = [_cell(value) for value in frame.iloc[:, position]]
            safe.isetitem(position, pd.Series(cells, dtype=object).to_numpy())
    safe.columns = _labels(frame.columns)
    safe.index = _labels(frame.index)
    text = safe.to_csv(index=index, lineterminator="\n")
    if "\r" in text:
        # The csv module quotes a carriage return in a cell only when it is part of the line ending.
        text = safe.to_csv(index=index, lineterminator="\r\n")
    with atomic(Path(path)) as scratch:
        scratch.write_bytes(text.encode("ascii" if text.isascii() else "utf-8-sig"))
