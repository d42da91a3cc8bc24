"""The layout of a table with a header, some columns of labels, and then genotypes."""

import re
from collections.abc import Iterator

from terrakin.errors import InputError
from terrakin.genotypes.formats.common.delimited import Preview, Rows, is_remark, trimmed
from terrakin.samples.headings import Role, usual_columns
from terrakin.text.names import squash

_MOST_LABELS = 30
_MOST_CODES = 4  # 0, 1, 2 and 9; more whole numbers, each once, are IDs
_ROLES: tuple[Role, ...] = ("sample", "family", "population", "x", "y")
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
        return bool(_OTHER_LABELS.fullmatch(squash(header[i]))) or any(
            usual_columns(r, [header[i]]) for r in _ROLES
        )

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
