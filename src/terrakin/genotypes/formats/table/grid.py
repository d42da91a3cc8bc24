"""The headings and cells of a table of genotypes, under any title or GenAlEx's two opening rows."""

import re
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from terrakin.errors import InputError
from terrakin.genotypes.formats.common.delimited import Preview, Rows, is_remark, trimmed
from terrakin.genotypes.formats.table.genalex import Genalex

_NAMES_A_COPY = re.compile(r"(?i:allele)[ _.]?[12abAB]|[ab]|")


class _Vocabulary(dict[str, int]):
    def __missing__(self, cell: str) -> int:
        self[cell] = len(self)
        return self[cell]


@dataclass(frozen=True, eq=False)
class Grid:
    """(samples, columns) `codes` into the distinct `cells`, with the line that each sample is on."""

    headings: list[str]
    codes: NDArray[np.integer]
    cells: list[str]
    lines: list[int]
    rows: Rows
    genalex: Genalex | None

    @classmethod
    def read(cls, preview: Preview, *, whole: bool = True) -> "Grid":
        """Read all the rows, or only those of the preview. These may be of any length."""
        first = [row for row in preview.rows if not is_remark(row)]
        # A title, or Excel's "sep=;", may stand above GenAlEx's own first row.
        above = next((i for i, row in enumerate(first[:4]) if len(trimmed(row)) > 1), 0)
        genalex = Genalex.of(first[above:]) if first else None
        widest = max((len(trimmed(row)) for row in first), default=0)
        # Any row above that is far shorter is a title.
        top = next((i for i, row in enumerate(first) if len(trimmed(row)) > widest // 2), 0)
        if genalex:
            top = above + (1 if any(first[above + 1][2:3]) else 2)
        if len(first) < top + 2 or widest < 2:
            raise InputError(f"{preview.path} needs a header, and rows of genotypes under it.")
        headings, body = list(first[top]), first[top + 1 :]
        under = body[0][len(body[0]) // 2 :]
        if len(body) > 1 and len(set(under)) > 1 and all(map(_NAMES_A_COPY.fullmatch, under)):
            top, body = top + 1, body[1:]
        usual = Counter(map(len, body)).most_common(1)[0][0]
        is_alternating = len(headings) > 3 and bool(headings[-1]) and not any(headings[-2:-5:-2])
        if usual == len(headings) + 1 and widest > len(trimmed(headings)) and not (genalex or is_alternating):
            headings.insert(0, "")  # R's write.table puts nothing above the row names
        elif genalex or is_alternating:
            headings += [""] * (usual - len(headings))
        least = min(max(usual, len(trimmed(headings))), len(headings))
        rows, vocabulary, codes, lines = Rows(preview), _Vocabulary(), [], []
        numbered: Iterable[tuple[int, list[str]]] = rows if whole else enumerate(preview.rows, 1)
        for i, (number, cells) in enumerate(row for row in numbered if not is_remark(row[1])):
            if i <= top:
                continue
            if whole and (len(cells) < least or any(cells[len(headings) :])):
                rows.fitted(number, cells, least if len(cells) < least else len(headings))
            cells = cells[: len(headings)] + [""] * (len(headings) - len(cells))
            row = np.fromiter(map(vocabulary.__getitem__, cells), np.int32, len(cells))
            codes.append(row.astype(np.min_scalar_type(len(vocabulary))))
            lines.append(number)
        if not codes:
            raise InputError(f"{preview.path} has a header, but no genotypes under it.")
        return cls(headings, np.array(codes), list(vocabulary), lines, rows, genalex)

    def column(self, j: int) -> list[str]:
        """The cells of column `j`."""
        return [self.cells[code] for code in self.codes[:, j].tolist()]

    def by_cell(self, function: Callable[[str], Any], dtype: Any = bool) -> NDArray[Any]:
        """What a function gives for each of the distinct cells."""
        return np.array([function(cell) for cell in self.cells], dtype)

    def counts(self, flags: NDArray[np.bool_]) -> NDArray[np.intp]:
        """(columns,) how many cells are among those that `by_cell` flagged."""
        return np.count_nonzero(flags[self.codes], axis=0)

    def name(self, j: int) -> str:
        """What messages call a column."""
        return self.headings[j] or f"column {j + 1}"

    @cached_property
    def has_header(self) -> bool:
        """False if the first row looks like the others."""
        named = [heading for heading in self.headings[len(self.headings) // 3 :] if heading]
        known = set(self.cells)
        alike = sum(heading in known or heading.lstrip("-").isdecimal() for heading in named)
        return bool(self.genalex) or 2 * alike < len(named)
