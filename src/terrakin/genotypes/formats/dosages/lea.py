"""LEA's two matrices, .lfmm and .geno. Neither names its samples or loci."""

from collections.abc import Iterator

import numpy as np

from terrakin.errors import InputError
from terrakin.genotypes.formats.common.delimited import SPACES, Preview, Rows, all_match, mostly_match
from terrakin.genotypes.formats.common.file_reader import ReadOptions
from terrakin.genotypes.formats.common.loaded import LoadedReader
from terrakin.genotypes.formats.common.streamed import LocusLine, StreamedReader
from terrakin.genotypes.formats.dosages.coding import DIPLOID, check_coding, dosage_decoder


class LfmmReader(LoadedReader):
    """Reads a line of dosages for each sample."""

    format = "lfmm"
    has_signature = False
    suffixes = (".lfmm",)
    takes = frozenset({"ploidy"})
    allele = "the allele of the dosages"

    @classmethod
    def recognises(cls, preview: Preview) -> bool:
        """Look for nothing but dosages."""
        rows = preview.table
        if preview.path.suffix.lower() in cls.suffixes:
            return mostly_match(rf"\d|{DIPLOID}", rows)
        return bool(rows) and all(all_match(DIPLOID, row) for row in rows) and len(rows[0]) > 4

    def __init__(self, preview: Preview, options: ReadOptions) -> None:
        super().__init__(preview, options)
        rows = Rows(preview)
        decode = dosage_decoder(rows, options.ploidy)
        width = max(map(len, preview.table), default=1)
        dosages = [decode(number, rows.fitted(number, cells, width)) for number, cells in rows]
        check_coding(decode, self.name, options.ploidy)
        self.notes += rows.report()
        self.number_samples(len(dosages))
        self.keep_dosages(None, dosages, options.ploidy or 2)


class GenoReader(StreamedReader):
    """Reads a line for each locus, with a digit for each sample, as EIGENSTRAT also writes."""

    format = "geno"
    has_signature = False
    suffixes = (".geno", ".eigenstratgeno")
    takes = frozenset({"ploidy"})
    allele = "the allele of the dosages"

    @classmethod
    def recognises(cls, preview: Preview) -> bool:
        """Look for lines of digits with nothing between them."""
        lines = [[line.strip().lstrip("\ufeff")] for line in preview.lines]
        return mostly_match(r"[0-9]{3,}", lines) and mostly_match("[0-49]", [list(x[0][:99]) for x in lines])

    def __init__(self, preview: Preview, options: ReadOptions) -> None:
        super().__init__(preview, options)
        self.rows, self.ploidy = Rows(preview, SPACES), options.ploidy or 2
        if not (first := next(iter(self.rows), None)):
            raise InputError(f"{preview.path} is empty.")
        self.number_samples(len(first[1][0]))

    def lines(self) -> Iterator[LocusLine]:
        """Yield all loci in file order."""
        decode = dosage_decoder(self.rows, self.options.ploidy)
        for number, cells in self.rows:
            digits = self.rows.fitted(number, list(" ".join(cells)), len(self.sample_ids))
            if not "".join(cells).isdecimal():
                raise self.rows.fault(number, "this is not a line of digits. The file is damaged.")
            yield LocusLine(np.asarray(decode(number, digits)))
        check_coding(decode, self.name, self.options.ploidy)
