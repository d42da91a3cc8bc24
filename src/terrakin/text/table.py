"""The one place that splits text tables and workbooks into cells."""

import csv
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from terrakin.errors import InputError
from terrakin.runtime.notes import Note, name_some
from terrakin.text.decoding import decode, read_whole
from terrakin.text.numbers import is_missing, is_number
from terrakin.text.workbook import OLD_EXCEL_MAGIC, ZIP_MAGIC, read_sheets, read_workbook

WHITESPACE = " "
_SEPARATORS = "\t;|,"
_WORD = re.compile(r'"((?:[^"\\]|\\.|"")*)"(?!\S)|(\S+)')
_DECIMAL_COMMA = re.compile(r"(?<![^\s;|])[-+\u2212]?[\d.]+,\d+(?:[eE][-+]?\d+)?(?![^\s;|])")
# The apostrophe that keeps a spreadsheet from running a cell as a formula.
_GUARD = re.compile(r"^'(?='*\s*[=+\-@\uff1d\uff0b\uff0d\uff20])")
_UNTIDY = re.compile(r"[^!-&(-~]")  # a space, an apostrophe, or anything beyond ASCII


@dataclass(frozen=True)
class Table:
    """The cells of a file.

    Attributes
    ----------
    rows : trimmed cells, without empty rows, empty columns, blanks at a row's end or one-cell titles.
    separator : what divided the cells; None for a workbook.
    notes : what was assumed.
    formulas : the text of each formula of a workbook that failed or was never calculated, and its cells.
    short_rows : the first cell of each line that has fewer separators than most.
    lacks_line_end : whether the text stops within a line.
    """

    rows: list[list[str]]
    separator: str | None
    notes: tuple[Note, ...]
    formulas: dict[str, str] = field(default_factory=dict)
    short_rows: tuple[str, ...] = ()
    lacks_line_end: bool = False


def read_table(
    path: str | Path,
    *,
    encoding: str | None = None,
    worksheet: str | None = None,
    fits: Callable[[list[list[str]]], bool] | None = None,
    keep_titles: bool = False,
) -> Table:
    """Read a delimited file, packed or not, or a workbook as text. Prefer a worksheet that `fits`."""
    path = Path(path)
    data = read_whole(path)
    separator, formulas, text = None, {}, "\n"
    if data.startswith((ZIP_MAGIC, OLD_EXCEL_MAGIC)):
        if path.suffix.lower() == ".zip":
            raise InputError(f"{path} holds several files. Unpack it, and give the table.")
        sheet, notes = read_workbook(data, path, worksheet, fits)
        rows, formulas = sheet.rows, sheet.formulas
    else:
        text, notes = decode(data, path, encoding)
        if declared := re.match(r'"?sep=(.)"?[^\w\n]*\n', text):
            separator, text = declared[1], text[declared.end() :]
        else:
            separator = _find_separator(text)
        try:
            rows = _split(text, separator, strict=True)
        except csv.Error as error:
            raise InputError(f"{path} has a quotation mark that is never closed. Remove it.") from error
    if not (tidied := _tidy(rows, keep_titles=keep_titles)):
        raise InputError(f"{path} is empty.")
    usual = _commonest(len(row) for row in rows if row) if separator else 0
    short_rows = tuple(clean(row[0]) for row in rows if 0 < len(row) < usual)
    return Table(tidied, separator, notes, formulas, short_rows, not text.rstrip(" \t").endswith("\n"))


def read_worksheets(path: Path, *, hidden: bool) -> dict[str, list[list[str]]]:
    """The rows of each worksheet that holds a table, by its title. The `hidden` ones can be left out."""
    sheets = read_sheets(read_whole(path), path)
    tidied = {title: _tidy(sheet.rows) for title, sheet in sheets.items() if hidden or sheet.visible}
    return {title: rows for title, rows in tidied.items() if sum(len(row) > 1 for row in rows) > 1}


def read_rows(path: str | Path) -> list[list[str]]:
    """Read a table as rows of text, padded with blanks to one length."""
    rows = read_table(path).rows
    width = max(map(len, rows))
    return [row + [""] * (width - len(row)) for row in rows]


def read_labelled_table(path: str | Path) -> pd.DataFrame:
    """Read a table of numbers with row and column labels, as R or pandas save one. Cells stay text."""
    return with_labels(read_table(path), path)


def with_labels(table: Table, path: str | Path) -> pd.DataFrame:
    """The labelled numbers in a table that was read from `path`."""
    rows = table.rows
    # The header is the row above the first labelled row of numbers; any rows above that are titles.
    least = len(rows[-1]) if table.separator == WHITESPACE else 1
    while len(rows) > 2 and rows[0][0].startswith("# ") and len(rows[0]) != len(rows[1]):
        rows = rows[1:]
    body = next(
        (i for i in range(1, len(rows)) if len(rows[i]) >= least and _is_body(rows[i], rows[i - 1])), 1
    )
    header, rows = rows[body - 1], rows[body:]
    if not rows or max(map(len, rows)) < 2:
        raise InputError(f"{path} needs a row of column labels, then rows that each start with a label.")
    if header[0] and len(header) == _commonest(map(len, rows)) - 1:
        header = ["", *header]  # R's write.table puts nothing above the row labels
    for row in rows:
        if len(row) > len(header) or (len(row) < len(header) and table.separator == WHITESPACE):
            raise InputError(
                f"{path}: the row '{row[0]}' has {len(row) - 1:,} values under {len(header) - 1:,} column "
                "labels. Look for a missing or extra separator."
            )
    # From lists, pandas would look at each of thousands of columns in turn.
    cells = np.full((len(rows), len(header) - 1), "", object)
    for i, row in enumerate(rows):
        cells[i, : len(row) - 1] = row[1:]
    frame = pd.DataFrame(cells, [row[0] for row in rows], header[1:], object, copy=False)
    for kind, labels in (("row", frame.index), ("column", frame.columns)):
        if "" in labels:
            raise InputError(f"{path}: {kind} {list(labels).index('') + 1} of the values has no label.")
        if labels.has_duplicates:
            raise InputError(
                f"{path} repeats the {kind} labels {name_some(labels[labels.duplicated()].unique())}. "
                "The first row and the first column must hold unique names."
            )
    return frame


def clean(cell: str) -> str:
    """Trim a cell, and spell its accents and spaces in one way."""
    cell = cell.strip()
    return cell if cell.isascii() else unicodedata.normalize("NFC", cell).replace("\xa0", " ")


def _is_body(row: list[str], above: list[str]) -> bool:
    numeric = any(is_number(cell) or is_missing(cell) for cell in row[1:50] or [""])
    return bool(row[0]) and len(above) >= len(row) - 1 and numeric


def _commonest(values: Iterable[int]) -> int:
    return Counter(values).most_common(1)[0][0]


def _find_separator(text: str) -> str:
    lines = [line for line in text.split("\n", 200)[:200] if line.strip()]
    lines = [line for line in lines if not line.startswith("#")] or lines
    bare = [re.sub(r'"[^"]*"', "q", line[:5000]) for line in lines]
    # A comma inside a number that other separators set apart is a decimal comma.
    bare = [_DECIMAL_COMMA.sub("0", line) if re.search(r"[\s;|]", line.strip()) else line for line in bare]
    found = {mark: sum(mark in line.strip(" ") for line in bare) for mark in _SEPARATORS}
    best = max(found, key=found.__getitem__)
    if found[best] < len(lines) / 2 or not lines:
        return WHITESPACE
    if best == "\t":
        # Columns lined up by eye mix tabs with spaces.
        by_tab = {line.strip(" ").count("\t") for line in lines}
        if len(by_tab) > 1 and len({len(row) for row in _split("\n".join(lines), WHITESPACE)}) == 1:
            return WHITESPACE
    return best


def _split(text: str, separator: str, *, strict: bool = False) -> list[list[str]]:
    if separator == WHITESPACE:
        return [
            [word or quoted.replace('\\"', '"').replace('""', '"') for quoted, word in _WORD.findall(line)]
            for line in text.split("\n")
        ]
    # A cell can be as long as the file, as the outline of a polygon is.
    limit = csv.field_size_limit(max(csv.field_size_limit(), min(len(text) + 2, 2**31 - 1)))
    try:
        rows = list(csv.reader(io.StringIO(text + "\n\n"), delimiter=separator, skipinitialspace=True))
    finally:
        csv.field_size_limit(limit)
    # An open quotation swallows the empty line added above, with all the rows before it.
    if strict and rows[-1]:
        raise csv.Error
    return rows


def _clean_row(row: list[str]) -> list[str]:
    # Most rows of numbers need only their label cleaned, and they may hold millions of cells.
    untidy = len(row) if _UNTIDY.search("".join(row[1:])) else 1
    cleaned = [_GUARD.sub("", c) if c.startswith("'") else c for c in map(clean, row[:untidy])]
    return cleaned + row[untidy:]


def _tidy(rows: list[list[str]], *, keep_titles: bool = False) -> list[list[str]]:
    rows = [row for row in map(_clean_row, rows) if any(row)]
    start = next((i for i, row in enumerate(rows) if keep_titles or len(row) - row.count("") > 1), 0)
    corner = start > 0 and len(rows[start - 1]) == 2 and rows[start][0]  # a header over one column
    rows = rows[start - bool(corner) :]
    width = max(map(len, rows), default=0)
    is_full = any(len(row) == width and all(row) for row in rows)
    used = [] if is_full else sorted({i for row in rows for i, cell in enumerate(row) if cell})
    if used and len(used) <= used[-1]:
        rows = [[row[i] for i in used if i < len(row)] for row in rows]
    for row in rows:
        while not row[-1]:
            row.pop()
    return rows
