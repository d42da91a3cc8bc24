"""The layout of a table with a header, some columns of labels, and then genotypes."""

import re
from collections.abc import Iterator

from terrakin.errors import InputError
from terrakin.genotypes.formats.common.delimited import Preview, Rows, is_remark, trimmed
from terrakin.samples.headings import Role, usual_columns
from terrakin.text.names import squash

_MOST_LABELS = 30
_ROLES: tuple[Role, ...] = ("sample", "family", "population", "x", "y")
_OTHER_LABELS = re.compile(r"sex|year|age|group|cluster|chr|chrom(osome)?|pos(ition)?|cm|ref|alt|counted")


class LabelledRows:
    """Yields the line number, the labels and the genotypes of each row.

    Parameters
    ----------
    pattern : str
        What a genotype looks like. The labels end with the last column that holds something else, or has
        a usual heading such as "pop".

    Attributes
    ----------
    label_headings, headings : list of str
        The header over the labels, and over the genotypes.
    first_rows : list of list of str
        The first rows under it.
    """

    def __init__(self, preview: Preview, pattern: str) -> None:
        self.rows = Rows(preview)
        rows = [row for row in preview.rows if not is_remark(row)]
        widest = max((len(trimmed(row)) for row in rows), default=0)
        # Any row above that is far shorter is a title.
        self._n_titles = next((i for i, row in enumerate(rows) if len(trimmed(row)) > widest // 2), 0)
        if len(rows) < self._n_titles + 2:
            raise InputError(f"{preview.path} needs a header, and rows of genotypes under it.")
        header, *body = rows[self._n_titles :]
        longer = sum(len(row) == len(header) + 1 for row in body) > len(body) / 2
        header = trimmed(header)
        if longer and widest > len(header):
            header = ["", *header]  # R's write.table puts nothing above the row names
        self.first_rows, self._width, self._n_labels = body, len(header), 0
        for i, heading in enumerate(header[: min(_MOST_LABELS, len(header) - 1)]):
            cells = [row[i] for row in body if i < len(row) and row[i]]
            other = sum(not re.fullmatch(pattern, cell) for cell in cells) > len(cells) / 2
            usual = _OTHER_LABELS.fullmatch(squash(heading)) or any(
                usual_columns(r, [heading]) for r in _ROLES
            )
            if other or (not heading and i == 0) or (usual and i == self._n_labels):
                self._n_labels = i + 1
        self.label_headings, self.headings = header[: self._n_labels], header[self._n_labels :]
        if "" in self.headings:
            raise InputError(f"{preview.path}: column {header.index('', self._n_labels) + 1} has no heading.")

    def __iter__(self) -> Iterator[tuple[int, list[str], list[str]]]:
        rows = (row for row in self.rows if not is_remark(row[1]))
        for i, (number, cells) in enumerate(rows):
            if i > self._n_titles:
                cells = self.rows.fitted(number, cells, self._width)
                yield number, cells[: self._n_labels], cells[self._n_labels :]
