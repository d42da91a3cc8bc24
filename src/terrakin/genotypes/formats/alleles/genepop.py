"""Genepop's files and FSTAT's .dat files, which both list the loci and then the samples by population.

In both, an allele of 0 is missing, so a genotype that is half zeros counts one allele.
"""

import os
import re
from itertools import groupby

import numpy as np

from terrakin.errors import InputError
from terrakin.genotypes.formats.common.delimited import SPACES, Decoder, Preview, Rows
from terrakin.genotypes.formats.common.file_reader import ReadOptions
from terrakin.genotypes.formats.common.loaded import LoadedReader
from terrakin.text.decoding import stream_lines

_POP = re.compile(r"pop(?:\s+([^,]*))?", re.IGNORECASE)
_ALLELES = 1000


class GenepopReader(LoadedReader):
    """Reads haploid and diploid genotypes with two or three digits to an allele."""

    format = "genepop"
    takes = frozenset({"missing_code"})
    allele = "the allele with the higher code"

    @classmethod
    def recognises(cls, preview: Preview) -> bool:
        """Look for the first Pop and the sample after it. Thousands of loci may come before, one a line."""
        if not preview.lines:
            return False
        previous = ""
        for i, (_, line) in enumerate(stream_lines(preview.path, preview.encoding)):
            if i > 2 and _POP.fullmatch(previous):
                return re.search(r",\s*\d{2,6}(\s|$)", line) is not None
            if i > 1 and not _POP.fullmatch(line) and re.search(r"[^,\s]\s+\S+\s+\S|,\d,\d,", line[:200]):
                return False
            if i > 1 and ((line.isdigit() and len(line) > 12) or line.startswith("##")):
                return False
            previous = line
        return False

    def __init__(self, preview: Preview, options: ReadOptions) -> None:
        super().__init__(preview, options)
        rows = Rows(preview, SPACES)
        decode = Decoder(rows, _genotype, "a genotype of two or three digits to an allele.", np.int32)
        names: list[str] = []
        titles: list[str] = []
        population: list[int] = []
        genotypes: list[np.ndarray] = []
        pending: list[str] = []
        self.sample_ids = []
        for number, cells in rows:
            line = " ".join(cells)
            if number == 1:
                continue
            if not pending and (pop := _POP.fullmatch(line)):
                titles.append(pop[1] or "")
            elif not titles:
                names += filter(None, map(str.strip, line.split(",")))
            else:
                label, comma, calls = line.rpartition(",")
                if bool(comma) == (len(self.sample_ids) > len(genotypes)):
                    problem = f"{self.sample_ids[-1]}, above, lacks some loci" if comma else "no ID and comma"
                    raise rows.fault(number, f"{problem}. The file is truncated or damaged.")
                if comma:
                    self.sample_ids.append(label.strip())
                    population.append(len(titles) - 1)
                pending += calls.split()  # a sample may go on over several lines
                if len(pending) >= len(names):
                    genotypes.append(decode(number, rows.fitted(number, pending, len(names))))
                    pending = []
        if len(self.sample_ids) > len(genotypes) or len(titles) - 1 not in population[-1:] or not names:
            raise InputError(f"{preview.path} is truncated or damaged: it ends before a sample is whole.")
        self.notes += rows.report()
        # Many files label each sample with its population alone, or number the samples of each from 1.
        self.has_ids = len(set(self.sample_ids)) > 0.6 * len(self.sample_ids)
        self._name_populations(titles, population)
        self._keep(names, np.array(genotypes), decode)

    def _name_populations(self, titles: list[str], population: list[int]) -> None:
        """Name each by the word after Pop, by its last ID as Genepop does, or by how its IDs begin."""
        runs = groupby(zip(population, self.sample_ids, strict=True), lambda member: member[0])
        members = {k: [name for _, name in run] for k, run in runs}
        options = (
            {k: titles[k] for k in members},
            {k: ids[-1] for k, ids in members.items()},
            {k: re.sub(r"[\W_]\d*$", "", os.path.commonprefix(ids)) for k, ids in members.items()},  # noqa: RUF071
            {k: os.path.commonprefix(ids).rstrip("0123456789_-. ") for k, ids in members.items()},  # noqa: RUF071
            {k: f"Pop {k + 1}" for k in members},
        )
        # A number names a population only if all its members bear it. Otherwise it counts the samples.
        usable = [
            names
            for names in options
            if len(set(names.values()) - {""}) == len(members)
            and not any(
                names[k].isdigit() and names[k] != titles[k] and set(ids) != {names[k]}
                for k, ids in members.items()
            )
        ]
        self.groupings = [[names[k] for k in population] for names in usable]

    def _keep(self, names: list[str], codes: np.ndarray, decode: Decoder) -> None:
        widths, alleles = np.divmod(codes, _ALLELES**2)
        shortest = np.where(widths > 0, widths, 9).min(axis=0)
        for i in np.flatnonzero(shortest < widths.max(axis=0))[:1]:
            raise InputError(
                f"{self.paths[0]}: the genotypes of {names[i]} differ in their number of digits. The file is "
                "truncated or damaged, or a spreadsheet removed their leading zeros."
            )
        short = [cell for cell, code in decode.items() if len(cell) == 3 and code]
        if short and all(cell[1] == "0" != cell[0] for cell in short) and len({c[0] for c in short}) > 1:
            raise InputError(
                f"{self.paths[0]}: genotypes such as {short[0]} have lost their leading zeros, as happens in "
                "a spreadsheet. Export the file again."
            )
        pairs = np.stack(np.divmod(alleles, _ALLELES), axis=2).astype(np.int16)
        self.keep_alleles(names, np.where(pairs > 0, pairs, -1))


def _genotype(cell: str) -> int:
    """Pack the number of digits and both alleles into one number. A haploid has no first allele."""
    if not re.fullmatch(r"[0-9]{2,4}|[0-9]{6}|0", cell):
        raise ValueError
    first, second = divmod(int(cell), 100 if len(cell) == 4 else _ALLELES)
    return (len(cell) * _ALLELES + first) * _ALLELES + second if first or second else 0


_FIRST_LINE = re.compile(r"\W*([0-9]{1,9})\s+([0-9]{1,9})\s+([0-9]{1,4})\s+([123])\s*")


class FstatReader(LoadedReader):
    """Reads a line of four sizes, a line for each locus, and then a population and genotypes a line."""

    format = "fstat"
    takes = frozenset({"missing_code"})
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
