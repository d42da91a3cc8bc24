"""HapMap tables, as TASSEL and GAPIT write them."""

import re
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from terrakin.errors import InputError
from terrakin.genotypes.formats.common.delimited import Decoder, Preview, Rows, is_remark
from terrakin.genotypes.formats.common.file_reader import LocusLine, ReadOptions, StreamedReader
from terrakin.text.names import squash

_FIXED_COLUMNS = 11
_BASES = "ACGT+-"  # the last two mark an insertion and a deletion
_IUPAC = {"R": "AG", "Y": "CT", "S": "CG", "W": "AT", "K": "GT", "M": "AC", "0": "+-"}
_BITS, _MOST_COPIES = 4, 15


class HapmapReader(StreamedReader):
    """Reads calls of a letter to each allele, at any ploidy, or of one IUPAC letter to a diploid."""

    format = "hapmap"
    takes = frozenset({"ploidy", "missing_code"})
    allele = "the second of the alleles listed"

    @classmethod
    def recognises(cls, preview: Preview) -> bool:
        """Look for the headings rs#, alleles, chrom and pos."""
        headings = [squash(cell) for row in preview.table[:1] for cell in row[:4]]
        return len(headings) == 4 and headings[0] in ("rs", "rsid") and headings[1].startswith("allele")

    def __init__(self, preview: Preview, options: ReadOptions) -> None:
        super().__init__(preview, options)
        header = preview.table[0] if preview.table else []
        if len(header) <= _FIXED_COLUMNS or not squash(header[_FIXED_COLUMNS - 1]).startswith("qc"):
            raise InputError(
                f"{preview.path} needs HapMap's eleven headings, from rs# to QCcode, and then the samples."
            )
        self.rows, self._header = Rows(preview), header
        self.sample_ids, self.has_positions = header[_FIXED_COLUMNS:], True

    def lines(self) -> Iterator[LocusLine]:
        """Yield all loci in file order."""
        of_snps, of_indels = (
            Decoder(
                self.rows, partial(self._pack, is_indel=is_indel), "a call such as AG, R or NN.", np.int32
            )
            for is_indel in (False, True)
        )
        for number, cells in self.rows:
            if cells[:2] == self._header[:2] or is_remark(cells) or not any(cells[1:] or [number > 1]):
                continue
            name, listed, chromosome, position = self.rows.fitted(number, cells, len(self._header))[:4]
            decode = of_indels if {"+", "-"}.intersection(listed.split("/")) and listed != "-" else of_snps
            packed = decode(number, cells[_FIXED_COLUMNS : len(self._header)])
            union = int(np.bitwise_or.reduce(packed))
            seen = [base for i, base in enumerate(_BASES) if union >> _BITS * i & _MOST_COPIES]
            alleles = [allele for allele in listed.split("/") if allele in set(_BASES)]
            # Real files list the wrong alleles at times, and then the calls decide.
            if len(alleles) != 2 or not set(seen) <= set(alleles):
                alleles = sorted(seen, key=lambda base: base not in alleles[:1])
            counted = packed >> _BITS * _BASES.index(alleles[1]) if len(alleles) > 1 else 0 * packed
            calls = np.stack([counted & _MOST_COPIES, packed >> _BITS * len(_BASES)]).astype(np.uint8)
            snp = len(alleles) <= 2 and not {"+", "-"}.intersection(alleles)
            yield LocusLine(calls, name or None, chromosome or "0", self.position(number, position), snp)

    def tally(self, calls: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
        """Take apart the two rows that each line gave."""
        return calls[:, 0], calls[:, 1]

    def _pack(self, cell: str, *, is_indel: bool) -> int:
        """Give four bits to the copies of each base, and the highest to their sum."""
        call = "" if cell in ("NA", "", *self.options.missing_codes) else cell.upper().replace("/", "")
        # Many programs write no call as -- or 00. TASSEL means a deletion, where a locus lists one.
        if not is_indel or len(call) > 1:
            call = call.replace("0", "N")
        call = re.sub("[.?]" if is_indel else "[-.?]", "N", call)
        if len(call) == 1:
            ploidy = self.options.ploidy or 2
            call = _IUPAC[call] if call in _IUPAC and ploidy == 2 else call * ploidy
        if not re.fullmatch(rf"[ACGTN+-]{{0,{_MOST_COPIES}}}", call):
            raise ValueError
        copies = [call.count(base) for base in _BASES]
        return sum(n << _BITS * i for i, n in enumerate([*copies, sum(copies)]))
