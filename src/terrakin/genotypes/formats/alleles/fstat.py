"""FSTAT's .dat files, which hierfstat and many simulators also write."""

import re

import numpy as np

from terrakin.errors import InputError
from terrakin.genotypes.formats.common.delimited import SPACES, Decoder, Preview, Rows
from terrakin.genotypes.formats.common.file_reader import ReadOptions
from terrakin.genotypes.formats.common.loaded import LoadedReader

_FIRST_LINE = re.compile(r"\W*([0-9]{1,9})\s+([0-9]{1,9})\s+([0-9]{1,4})\s+([123])\s*")


class FstatReader(LoadedReader):
    """Reads a line of four sizes, a line for each locus, and then a population and genotypes a line."""

    format = "fstat"
    suffixes = (".dat", ".fstat")
    allele = "the allele with the higher code"
    has_ids = False

    @classmethod
    def recognises(cls, preview: Preview) -> bool:
        """Look for the four sizes, and then a name alone."""
        lines = preview.lines
        return len(lines) > 2 and bool(_FIRST_LINE.fullmatch(lines[0])) and len(lines[1].split()) < 3

    def __init__(self, preview: Preview, options: ReadOptions) -> None:
        super().__init__(preview, options)
        if not (sizes := _FIRST_LINE.fullmatch("".join(preview.lines[:1]))):
            raise InputError(
                f"{preview.path} does not begin as FSTAT does, with the numbers of populations, loci, "
                "alleles and digits."
            )
        n_populations, n_loci, _, digits = map(int, sizes.groups())

        def genotype(cell: str) -> int:
            if not re.fullmatch(rf"[0-9]{{1,{2 * digits}}}|NA", cell):
                raise ValueError
            return 0 if cell == "NA" else int(cell)

        rows = Rows(preview, SPACES)
        decode = Decoder(rows, genotype, f"a genotype of {digits} digits to an allele.", np.int32)
        names, populations, genotypes = [], [], []
        for i, (number, cells) in enumerate(rows):
            if i > n_loci:
                population, *calls = rows.fitted(number, cells, n_loci + 1)
                if not re.fullmatch("[0-9]{1,9}", population):
                    raise rows.fault(number, f"'{population[:30]}' is not the number of a population.")
                populations.append(str(int(population)))
                genotypes.append(decode(number, calls))
            elif i:
                if len(cells) == n_loci + 1 and cells[0].isdigit():
                    raise rows.fault(number, f"genotypes, where the first line promises {n_loci:,} loci.")
                names.append(" ".join(cells))
        if max(map(int, populations), default=0) < max(n_populations, 1):
            raise InputError(
                f"{preview.path} is truncated or damaged: it holds {len(set(populations)):,} of the "
                f"{n_populations:,} populations that its first line promises."
            )
        self.notes += rows.report()
        self.number_samples(len(genotypes))
        self.groupings = [populations]
        pairs = np.stack(np.divmod(np.array(genotypes), 10**digits), axis=2).astype(np.int16)
        self.keep_alleles(names, np.where(pairs > 0, pairs, -1))
