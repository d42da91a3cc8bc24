"""PLINK's text fileset, .ped and .map."""

import tempfile
from collections import Counter
from collections.abc import Iterator
from typing import IO

import numpy as np
from numpy.typing import NDArray

from terrakin.errors import InputError
from terrakin.genotypes.formats.plink import Fileset
from terrakin.genotypes.loci import is_snp
from terrakin.genotypes.reader import Chunk
from terrakin.text.decoding import stream_lines

_LEADING_COLUMNS = 6
_MISSING = ("0", "N", ".", "?", "-9", "NA")
_FIRST_LONG_CODE = 128


class PedReader(Fileset):
    """Reads .ped and .map. A .ped has a line per sample, so it is turned round in a temporary file."""

    allele = "the rarer allele"
    format = "ped"
    suffixes = (".ped", ".map")

    def chunks(self, met: Counter[str]) -> Iterator[Chunk]:
        n = len(self.sample_ids)
        with tempfile.TemporaryFile(buffering=0) as scratch:
            first, second, snp = self._write_dosages(scratch)
            for start, stop, loci in self._spans(with_alleles=False):
                span = slice(start, stop)
                loci.is_snp[:] = snp[span]
                dosages = np.empty((n, len(loci)), np.int8)
                for i in range(n):
                    scratch.seek(i * self._length + start)
                    dosages[i] = np.frombuffer(scratch.read(len(loci)), np.int8)
                chunk = Chunk.of_dosages(loci, np.ascontiguousarray(dosages.T))
                # Ties go to the later letter, so that the order of the samples does not matter.
                excess = 2 * chunk.counted.sum(axis=1, dtype=int) - chunk.called.sum(axis=1, dtype=int)
                flip = (excess > 0) | ((excess == 0) & (first[span] > second[span]))
                chunk.counted[flip] = chunk.called[flip] - chunk.counted[flip]
                yield chunk

    def _write_dosages(
        self, scratch: IO[bytes]
    ) -> tuple[NDArray[np.int32], NDArray[np.int32], NDArray[np.bool_]]:
        """Write each sample's copies of the second allele met. Return both alleles, and which are SNPs."""
        first, second = np.zeros((2, self._length), np.int32)
        snp = np.ones(self._length, bool)
        codes = dict.fromkeys(_MISSING, 0)
        for number, line in stream_lines(self.paths[0]):
            if line.startswith("#"):
                continue
            alleles = self._alleles(number, line, codes)
            for copy in alleles:
                np.copyto(first, copy, where=first == 0)
                np.copyto(second, copy, where=(second == 0) & (copy != first))
                snp &= (copy == 0) | (((copy == first) | (copy == second)) & (copy < _FIRST_LONG_CODE))
            scratch.write(np.where(alleles[0] == 0, -1, (alleles != first).sum(axis=0)).astype(np.int8).data)
        return first, second, snp

    def _alleles(self, number: int, line: str, codes: dict[str, int]) -> NDArray[np.int32]:
        """Code one sample's alleles as (2, L) numbers, 0 where missing."""
        cells = line.upper().split()[_LEADING_COLUMNS:]
        if len(cells) == self._length and all(len(cell) == 2 for cell in cells):
            cells = list("".join(cells))  # "AG" for "A G"
        if len(cells) != 2 * self._length:
            raise InputError(
                f"{self.paths[0]}, line {number:,}: {len(cells):,} alleles after the first six columns, "
                f"where the {self._length:,} variants of {self.paths[1].name} need {2 * self._length:,}. One "
                "of the two is truncated or from another data set."
            )
        for cell in sorted(set(cells) - codes.keys()):
            codes[cell] = ord(cell) if is_snp((cell,)) and cell.isascii() else _FIRST_LONG_CODE + len(codes)
        alleles = np.fromiter(map(codes.__getitem__, cells), np.int32, len(cells)).reshape(-1, 2).T
        half = (alleles[0] == 0) != (alleles[1] == 0)
        if half.any():
            raise InputError(
                f"{self.paths[0]}, line {number:,}: variant {half.argmax() + 1:,} has one allele missing, "
                "which PLINK does not allow. 0 means missing: if alleles are coded 0/1, recode them as 1/2."
            )
        return alleles
