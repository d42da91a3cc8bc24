"""Streaming the cells of a text file of genotypes, and the first look that tells its format."""

import csv
import re
from collections.abc import Callable, Collection, Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from terrakin.errors import InputError
from terrakin.runtime.notes import Note, warn
from terrakin.samples.headings import has_role
from terrakin.text.decoding import open_bytes, open_text, stream_encoding, tidy_line
from terrakin.text.names import squash
from terrakin.text.workbook import OLD_EXCEL_MAGIC, ZIP_MAGIC

SPACES = " "
_PREVIEW_LINES, _PREVIEW_CHARACTERS, _FEWEST_LINES = 60, 1_000_000, 12
_LONGEST_LINE = 200_000_000
_WORD = re.compile(r'"([^"]*)"(?!\S)|(\S+)')


class Preview:
    """The beginning of a file, read once for all the formats that might recognise it.

    It may instead stand for one `sheet` of rows inside a workbook or an R file. `missing_codes` and
    `encoding` are the user's.
    """

    def __init__(self, path: Path, missing_codes: Collection[str] = (), encoding: str | None = None) -> None:
        self._given_encoding, self.notes = encoding, tuple[Note, ...]()
        self.path, self.name, self.missing_codes = path, path.name, missing_codes
        self.sheet: list[list[str]] | None = None

    def part(self, name: str, rows: list[list[str]]) -> "Preview":
        """The preview of some rows in this file, which messages call `name`."""
        part, width = Preview(self.path, self.missing_codes), max(map(len, rows), default=0)
        part.name, part.sheet = name, [row + [""] * (width - len(row)) for row in rows]
        part.start, part.lines, part.encoding = b"", [], "utf-8"
        return part

    @cached_property
    def start(self) -> bytes:
        """The first bytes, unpacked."""
        with open_bytes(self.path) as stream:
            return stream.read(200)

    @cached_property
    def encoding(self) -> str:
        """That of the text. One that is only assumed leaves a warning in `notes`."""
        found, self.notes = stream_encoding(self.path, self._given_encoding)
        return found

    @property
    def is_workbook(self) -> bool:
        """Whether it is a whole file of Excel's or LibreOffice's."""
        is_named = self.path.suffix.lower() in (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
        return is_named and self.start.startswith((ZIP_MAGIC, OLD_EXCEL_MAGIC))

    @cached_property
    def lines(self) -> list[str]:
        """The first lines that are not blank; none of a binary file."""
        lines: list[str] = []
        size = 0
        with open_text(self.path, self.encoding) as text:
            while len(lines) < (_PREVIEW_LINES if size < _PREVIEW_CHARACTERS else _FEWEST_LINES):
                line = text.readline(_LONGEST_LINE)
                if not line or "\0" in line:
                    break
                if tidy_line(line).strip(",;\t "):
                    lines.append(line)
                    size += len(line)
        return lines

    @cached_property
    def separator(self) -> str:
        """What divides the cells."""
        lines = [re.sub(r'"[^"]*"', "q", line[:5000]).strip(" \n") for line in self.lines[-5:]]
        for mark in "\t;,|":
            if 2 * sum(mark in line for line in lines) > len(lines):
                # Columns lined up by eye mix tabs with spaces.
                mixed = mark == "\t" and re.search(r"\d +-?\d+ +-?\d+\s*$", lines[-1])
                # In TreeMix's "5,1 4,2" the spaces divide the cells.
                inner = mark in ",|" and re.search(r"\d[,|]\d+ +\d+[,|]\d+$", lines[-1])
                return SPACES if mixed or inner else mark
        return SPACES

    @cached_property
    def rows(self) -> list[list[str]]:
        """The cells of those lines."""
        if self.sheet is not None:
            return self.sheet[:_PREVIEW_LINES]
        return [split_line(line, self.separator) for line in self.lines]

    @cached_property
    def table(self) -> list[list[str]]:
        """The rows without comments and titles, or the blanks that end them."""
        rows = [trimmed(row) for row in self.rows]
        return [row for row in rows if len(row) > 1 and not is_remark(row)]


class Rows:
    """The numbered rows of a file that are not blank. Each pass reads the file again."""

    def __init__(self, preview: Preview, separator: str | None = None) -> None:
        self.path, self._encoding = preview.path, preview.encoding
        self._separator = separator or preview.separator
        self._sheet = preview.sheet
        self._where = f"{self.path}, line" if preview.sheet is None else f"{preview.name}, row"
        self.missing_codes = preview.missing_codes
        self.unended = False

    def __iter__(self) -> Iterator[tuple[int, list[str]]]:
        if self._sheet is not None:
            yield from enumerate(self._sheet, 1)
            return
        endings: set[str] = set()
        with open_text(self.path, self._encoding) as text:
            for number, line in enumerate(text, 1):
                cells = split_line(line, self._separator)
                if not any(cells):
                    continue
                if not line.endswith("\n"):
                    self._check_ending(number, cells[-1], endings)
                if len(endings) < 1000:
                    endings.add(cells[-1])
                yield number, cells

    def fault(self, number: int, problem: str) -> InputError:
        """Make the error for a line."""
        return InputError(f"{self._where} {number:,}: {problem}")

    def fitted(self, number: int, cells: list[str], width: int) -> list[str]:
        """Return the `width` cells of a row, and refuse one with fewer or more."""
        if len(cells) < width or any(cells[width:]):
            raise self.fault(
                number,
                f"{len(cells):,} cells where {width:,} are expected. The file is truncated or damaged. "
                "Correct the line, or copy the file again.",
            )
        return cells if len(cells) == width else cells[:width]

    def report(self) -> list[Note]:
        """Say whether the last pass may have ended within a cell."""
        return [warn_of_last_line(self.path)] if self.unended else []

    def _check_ending(self, number: int, last: str, endings: set[str]) -> None:
        """Refuse a last cell with no line end that looks cut, since 148 cut to 14 is still an allele.

        A cut exactly after a line end leaves no trace in a file that is not packed.
        """
        longer = [ending for ending in endings if len(ending) > len(last)]
        self.unended = any(ending.isdigit() == last.isdigit() for ending in longer)
        if longer and (len(longer) == len(endings) or any(ending.startswith(last) for ending in longer)):
            raise InputError(
                f"{self.path} looks truncated: it stops in line {number:,} with no line end. Copy or make "
                "it again. If you are sure that it is whole, end that line."
            )


class Decoder(dict[str, Any]):
    """Turns cells into numbers, and parses each spelling only once.

    Parameters
    ----------
    parse : callable
        Reads one cell, or raises ValueError.
    expected : str
        Ends the sentence "'x' is not ...".
    """

    def __init__(self, rows: Rows, parse: Callable[[str], int], expected: str, dtype: type = np.int8) -> None:
        self._rows, self._parse, self.expected, self._dtype = rows, parse, expected, dtype

    def __missing__(self, cell: str) -> int:
        try:
            self[cell] = value = self._parse(cell)
        except (ValueError, OverflowError):
            raise KeyError(cell) from None
        return value

    def __call__(self, number: int, cells: Sequence[str]) -> NDArray[Any]:
        try:
            return np.fromiter(map(self.__getitem__, cells), self._dtype, len(cells))
        except KeyError as error:
            raise self._rows.fault(number, f"'{error.args[0][:30]}' is not {self.expected}") from None


def warn_of_last_line(path: Path) -> Note:
    """The caution for a file that may stop within its last cell."""
    return warn(
        f"The last line of {path.name} has no line end, and its last cell is shorter than that of other "
        "lines. Was it cut there?"
    )


def split_line(line: str, separator: str) -> list[str]:
    """Split a line into trimmed cells."""
    line = line.rstrip("\n\x1a")
    if separator == SPACES:
        line = tidy_line(line)
        return [word or quoted for quoted, word in _WORD.findall(line)] if '"' in line else line.split()
    cells = line.split(separator)
    if '"' in line:
        try:
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        except csv.Error:
            return cells
    return cells if line.isascii() and " " not in line else list(map(tidy_line, cells))


def trimmed(cells: list[str]) -> list[str]:
    """Drop the blanks that end a row."""
    end = len(cells)
    while end and not cells[end - 1]:
        end -= 1
    return cells[:end]


def is_remark(cells: list[str]) -> bool:
    """Tell a comment from a header such as "#CHROM POS"."""
    return cells[0] == "#" or cells[0].startswith(("# ", "##"))


def all_match(pattern: str, cells: Sequence[str]) -> bool:
    """Tell whether there are cells, and each is of this form."""
    return bool(cells) and all(re.fullmatch(pattern, cell) for cell in set(cells))


def mostly_match(pattern: str, rows: Sequence[Sequence[str]]) -> bool:
    """Tell whether nine cells in ten are of this form, so that a damaged file is still recognised."""
    cells = [cell for row in rows for cell in row[-200:]]
    good = {cell for cell in set(cells) if re.fullmatch(pattern, cell)}
    return bool(cells) and sum(cell in good for cell in cells) >= 0.9 * len(cells)


_MOST_LABELS = 30
_MOST_CODES = 4  # 0, 1, 2 and 9; more whole numbers, each once, are IDs
_OTHER_LABELS = re.compile(
    r"sex|year|age|group|cluster|chr|chrom(osome)?|pos(ition)?|cm|ref|alt|counted|pat|mat|phenotype|snp|locus|marker"
)


class LabelledRows:
    """Yields the line number, the labels and the genotypes of each row.

    Parameters
    ----------
    pattern : str
        What a genotype looks like. A column at either end that holds something else, or has a usual heading
        such as "pop", is a label.

    Attributes
    ----------
    label_headings, headings : list of str
        The header over the labels, and over the genotypes.
    first_labels, first_genotypes : list of list of str
        The same parts of the first rows.
    """

    def __init__(self, preview: Preview, pattern: str) -> None:
        self.rows = Rows(preview)
        rows = [row for row in preview.rows if not is_remark(row)]
        widest = max((len(trimmed(row)) for row in rows), default=0)
        # Any row above that is far shorter is a title.
        self._n_titles = next((i for i, row in enumerate(rows) if len(trimmed(row)) > widest // 2), 0)
        if len(rows) < self._n_titles + 2 or widest < 2:
            raise InputError(f"{preview.path} needs a header, and rows of genotypes under it.")
        header, *body = rows[self._n_titles :]
        longer = sum(len(row) == len(header) + 1 for row in body) > len(body) / 2
        header = trimmed(header)
        if longer and widest > len(header):
            header = ["", *header]  # R's write.table puts nothing above the row names
        self._width = len(header)
        self._start, self._stop = _genotype_columns(header, body, pattern)
        self.label_headings, self.headings = self._split(header)
        self.first_labels, self.first_genotypes = map(list, zip(*map(self._split, body), strict=True))
        if "" in self.headings:
            raise InputError(f"{preview.path}: column {header.index('', self._start) + 1} has no heading.")

    def __iter__(self) -> Iterator[tuple[int, list[str], list[str]]]:
        rows = (row for row in self.rows if not is_remark(row[1]))
        for i, (number, cells) in enumerate(rows):
            if i > self._n_titles:
                yield number, *self._split(self.rows.fitted(number, cells, self._width))

    def _split(self, cells: list[str]) -> tuple[list[str], list[str]]:
        return cells[: self._start] + cells[self._stop : self._width], cells[self._start : self._stop]


def _genotype_columns(header: list[str], rows: list[list[str]], pattern: str) -> tuple[int, int]:
    def column(i: int) -> list[str]:
        return [row[i] for row in rows if i < len(row) and row[i]]

    def is_other(i: int) -> bool:
        return sum(not re.fullmatch(pattern, cell) for cell in column(i)) > len(column(i)) / 2

    def is_usual(i: int) -> bool:
        return bool(_OTHER_LABELS.fullmatch(squash(header[i]))) or has_role(header[i])

    first = column(0)
    numbered = _MOST_CODES < len(set(first)) == len(first) and all(map(str.isdigit, first))
    start, stop = int(numbered or not header[0]), len(header)
    while stop > max(2, len(header) - _MOST_LABELS) and (
        is_other(stop - 1) or (is_usual(stop - 1) and len(header[stop - 1]) > 1)
    ):
        stop -= 1
    for i in range(start, min(_MOST_LABELS, stop - 1)):
        if is_other(i) or (i == start and is_usual(i)):
            start = i + 1
    return start, stop
