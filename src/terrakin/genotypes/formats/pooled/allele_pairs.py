"""Counts of both alleles by population, with a line for each locus: TreeMix's and BayPass's."""

import re
from abc import abstractmethod
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from terrakin.errors import InputError
from terrakin.genotypes.formats.common.delimited import (
    SPACES,
    Decoder,
    Preview,
    Rows,
    mostly_match,
    split_line,
)
from terrakin.genotypes.formats.common.file_reader import ReadOptions
from terrakin.genotypes.formats.common.streamed import LocusLine, StreamedReader
from terrakin.notes import Note, name_some, warn

_COUNT = r"[0-9]{1,8}"
_MOST_NEGATIVE = 0.02


class _PairsReader(StreamedReader):
    allele = "the first allele"
    pooled = True

    def tally(self, calls: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
        """Add up each population's two counts."""
        return calls[:, ::2], calls[:, ::2] + calls[:, 1::2]

    def lines(self) -> Iterator[LocusLine]:
        decode = Decoder(self.rows, _count, "a count of alleles.", np.int32)
        self._negative, n_read = list[int](), 0
        for number, cells in self._cells():
            counts = decode(number, cells)
            n_read += 1
            if counts.min() < 0:
                self._negative.append(number)
                counts[:] = 0
            yield LocusLine(counts)
        if len(self._negative) > max(1, _MOST_NEGATIVE * n_read):
            raise self.rows.fault(
                self._negative[0],
                f"a count is negative, as at {len(self._negative):,} loci. Write 0 for no calls.",
            )

    def report(self, met: Counter[str]) -> list[Note]:
        lines = name_some(f"{number:,}" for number in self._negative)
        text = f"{self.name}, line {lines}: a count is negative, so the locus is taken to have no calls."
        return super().report(met) + ([warn(text)] if lines else [])

    @abstractmethod
    def _cells(self) -> Iterator[tuple[int, list[str]]]:
        """Yield the number of each line, and its two counts for each population."""


def _count(cell: str) -> int:
    if not re.fullmatch(f"-?{_COUNT}", cell):
        raise ValueError
    return int(cell)


class TreemixReader(_PairsReader):
    """Reads a header of populations, and cells such as 5,1."""

    format = "treemix"
    suffixes = (".treemix",)

    @classmethod
    def recognises(cls, preview: Preview) -> bool:
        """Look for those cells."""
        rows = [split_line(line, SPACES) for line in preview.lines if not line.startswith("#")][1:]
        return mostly_match(f"{_COUNT},{_COUNT}", rows) and min(map(len, rows[:-1] or rows)) > 1

    def __init__(self, preview: Preview, options: ReadOptions) -> None:
        super().__init__(preview, options)
        self.rows = Rows(preview, SPACES)
        self.sample_ids = next((cells for _, cells in self._uncommented()), [])
        if not self.sample_ids or re.fullmatch(f"{_COUNT},{_COUNT}", self.sample_ids[0]):
            raise InputError(f"{preview.path} needs a first line that names the populations.")

    def _cells(self) -> Iterator[tuple[int, list[str]]]:
        for number, cells in islice(self._uncommented(), 1, None):
            pairs = [cell.partition(",") for cell in self.rows.fitted(number, cells, len(self.sample_ids))]
            yield number, [count for pair in pairs for count in pair[::2]]

    def _uncommented(self) -> Iterator[tuple[int, list[str]]]:
        return (row for row in self.rows if not row[1][0].startswith("#"))  # Stacks begins with a comment


class BaypassReader(_PairsReader):
    """Reads two columns to a population, with no names."""

    format = "baypass"
    has_signature = False
    suffixes = (".baypass", ".genobaypass", ".geno")

    @classmethod
    def recognises(cls, preview: Preview) -> bool:
        """Look for pairs of counts: larger than dosages, or with one diploid's two alleles in each."""
        rows = [row for row in preview.table if len(row) == len(preview.table[0])]
        if len(rows) < len(preview.table) - 1 or not mostly_match(_COUNT, rows) or len(rows[0]) % 2:
            return False
        if not mostly_match(_COUNT, [row[:1] for row in rows]) or len(rows[0]) < 6:
            return False
        counts = np.array(
            [[int(cell) if re.fullmatch(_COUNT, cell) else 0 for cell in row[:200]] for row in rows]
        )
        if (np.diff(counts[:, 0]) == 1).all() and len(rows) > 3:
            return False  # row numbers
        diploids = np.isin(counts[:, ::2] + counts[:, 1::2], (0, 2)).all()
        return bool(diploids or not np.isin(counts, (0, 1, 2, 9)).all())

    def __init__(self, preview: Preview, options: ReadOptions) -> None:
        super().__init__(preview, options)
        self.rows = Rows(preview)
        width = len(preview.table[0]) if preview.table else 1
        if width % 2:
            raise InputError(f"{preview.path} needs two columns to a population, and has {width:,}.")
        self.number_samples(width // 2)

    def _cells(self) -> Iterator[tuple[int, list[str]]]:
        for number, cells in self.rows:
            yield number, self.rows.fitted(number, cells, 2 * len(self.sample_ids))
