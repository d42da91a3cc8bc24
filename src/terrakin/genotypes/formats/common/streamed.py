"""Text formats with a line for each locus, which are never held whole."""

import re
from abc import abstractmethod
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from terrakin.genotypes.formats.common.delimited import Rows, warn_of_last_line
from terrakin.genotypes.formats.common.file_reader import OneFileReader
from terrakin.genotypes.loci import LocusTable
from terrakin.genotypes.reader import Chunk, chunk_length
from terrakin.notes import Note


class LocusLine(NamedTuple):
    """One locus as a file gives it. `calls` holds a code for each cell, which the reader's `tally` reads."""

    calls: NDArray[Any]
    name: str | None = None
    chromosome: str = "0"
    position: int = 0
    is_snp: bool = True


class StreamedReader(OneFileReader):
    """A reader that turns `lines` into chunks."""

    rows: Rows
    ploidy = 2

    @abstractmethod
    def lines(self) -> Iterator[LocusLine]:
        """Yield all loci in file order."""

    def tally(self, calls: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
        """Return the (M, N) alleles counted and called. By default, calls are dosages and -1 is missing."""
        return np.maximum(calls, 0).view(np.uint8), (calls >= 0) * np.uint8(self.ploidy)

    def chunks(self, met: Counter[str]) -> Iterator[Chunk]:
        lines, start = self.lines(), 1
        while batch := list(islice(lines, chunk_length(len(self.sample_ids)))):
            calls, names, chromosomes, positions, snps = zip(*batch, strict=True)
            loci = LocusTable.of(names, chromosome=chromosomes, position=positions, is_snp=snps)
            for i in np.flatnonzero(~loci.name.astype(bool) & ~loci.is_placed).tolist():
                loci.name[i] = f"locus_{start + i}"
            yield Chunk(loci, *self.tally(np.array(calls)))
            start += len(batch)
        met["unended"] += self.rows.unended

    def report(self, met: Counter[str]) -> list[Note]:
        return self.notes + ([warn_of_last_line(self.paths[0])] if met["unended"] else [])

    def position(self, number: int, cell: str) -> int:
        """Read a position, with 0 for none."""
        if cell in ("", "NA", ".", "-"):
            return 0
        # R writes 100000 as 1e+05.
        if not re.fullmatch(r"-?[0-9]{1,15}(\.0*)?|[0-9](\.[0-9]+)?[eE]\+?[01]?[0-9]", cell):
            raise self.rows.fault(number, f"'{cell[:30]}' is not a position.")
        return min(max(int(float(cell)), 0), 10**15)
