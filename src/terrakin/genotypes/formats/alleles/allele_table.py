"""A table with a row for each sample and genotypes such as 148:152 or A/G, as gstudio and pegas keep them."""

import re

import numpy as np

from terrakin.errors import InputError
from terrakin.genotypes.formats.common.delimited import Decoder, LabelledRows, Preview, mostly_match
from terrakin.genotypes.formats.common.file_reader import ReadOptions
from terrakin.genotypes.formats.common.loaded import LoadedReader
from terrakin.text.names import natural_key
from terrakin.text.numbers import is_missing

_ALLELE = r"(?:-?[0-9]+|[A-Z]+|[.?-])"
_GENOTYPE = rf"{_ALLELE}(?:[:/|]{_ALLELE})+"
_CELL = rf"{_GENOTYPE}|NA|[.?-]?|-9|0"
_NO_CALL = frozenset({"N", "-9", "-1"})


class AlleleTableReader(LoadedReader):
    """Reads such a table. Other columns may give IDs, populations and coordinates."""

    format = "alleles"
    has_signature = False
    allele = "the later allele in order"

    @classmethod
    def recognises(cls, preview: Preview) -> bool:
        """Look for such genotypes under a header."""
        rows = LabelledRows(preview, _CELL).first_genotypes
        return mostly_match(_CELL, rows) and any(
            re.fullmatch(_GENOTYPE, c) for row in rows for c in row[:200]
        )

    def __init__(self, preview: Preview, options: ReadOptions) -> None:
        super().__init__(preview, options)
        table = LabelledRows(preview, _CELL)
        kinds: list[list[str]] = []

        def genotype(cell: str) -> int:
            if not re.fullmatch(_CELL, cell):
                raise ValueError
            kinds.append(re.split("[:/|]", cell))
            return len(kinds) - 1

        decode = Decoder(table.rows, genotype, "a genotype such as 148:152 or A/G.", np.int32)
        labels, genotypes = [], []
        for number, first, cells in table:
            labels.append(first)
            genotypes.append(decode(number, cells))
        if not genotypes:
            raise InputError(f"{preview.path} holds no genotypes. It may be truncated.")
        self.notes += table.rows.report()
        self.describe_samples(table.label_headings, labels)
        found = {
            a for kind in kinds if len(kind) > 1 for a in kind if not is_missing(a) and a not in _NO_CALL
        }
        # 0 is the reference allele beside 1, as in a VCF, and no call beside allele sizes.
        zeros = {a for a in found if not a.strip("0")}
        half = any(0 < len(zeros.intersection(kind)) < len(set(kind)) for kind in kinds)
        self._alleles = sorted(found if half and "1" in found else found - zeros, key=natural_key)
        codes = {allele: i for i, allele in enumerate(self._alleles)}
        lookup = np.full((len(kinds), max(map(len, kinds))), -1, np.int16)
        for row, kind in zip(lookup, kinds, strict=True):
            row[: len(kind)] = [codes.get(allele, -1) for allele in kind] if len(kind) > 1 else -1
        self.keep_alleles(table.headings, lookup[np.array(genotypes)])

    def allele_name(self, code: int) -> str:
        """Spell an allele as the table does."""
        return self._alleles[code] if self._alleles else "0"
