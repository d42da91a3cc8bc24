"""The three files of `vcftools --012`."""

from pathlib import Path

import numpy as np

from terrakin.errors import InputError
from terrakin.genotypes.formats.common.delimited import SPACES, Preview, Rows, mostly_match, split_line
from terrakin.genotypes.formats.common.file_reader import ReadOptions
from terrakin.genotypes.formats.common.loaded import LoadedReader
from terrakin.genotypes.formats.dosages.coding import DIPLOID, dosage_decoder
from terrakin.notes import warn
from terrakin.text.decoding import stream_lines


class VcftoolsReader(LoadedReader):
    """Reads a .012 matrix, with the IDs in .012.indv and the positions in .012.pos where they exist."""

    format = "012"
    suffixes = (".012",)
    allele = "the ALT allele"

    @classmethod
    def recognises(cls, preview: Preview) -> bool:
        """Look for rows of dosages that are numbered from 0, or from 1 after a trip through R."""
        rows = preview.table
        if not mostly_match(DIPLOID, [row[2:] for row in rows]):
            return False
        beside = _beside(preview.path, "indv") or ".012" in preview.path.suffixes
        return bool(beside) or (len(rows) > 3 and _are_row_numbers([row[0] for row in rows]))

    def __init__(self, preview: Preview, options: ReadOptions) -> None:
        super().__init__(preview, options)
        rows = Rows(preview)
        decode = dosage_decoder(rows, None)
        # A trip through R puts its own row numbers before those of vcftools.
        first = 1 + (len(preview.table) > 3 and _are_row_numbers([row[1] for row in preview.table]))
        numbers, dosages, width = [], [], 0
        for number, cells in rows:
            width = width or len(preview.table[0] if preview.table else cells)
            numbers.append(rows.fitted(number, cells, width)[first - 1])
            dosages.append(decode(number, cells[first:width]))
        if not _are_row_numbers(numbers):
            raise InputError(
                f"{preview.path} does not number its rows 0, 1, 2 in the first column, as vcftools does. "
                "Rows were lost or moved, so they no longer match the IDs. Make the files again."
            )
        self.notes += rows.report()
        self.number_samples(len(dosages))
        if individuals := _beside(preview.path, "indv"):
            self.paths += (individuals,)
            self.sample_ids, self.has_ids = [line.strip('"') for _, line in stream_lines(individuals)], True
            if len(self.sample_ids) != len(dosages):
                raise InputError(
                    f"{preview.path} has {len(dosages):,} samples and {individuals.name} names "
                    f"{len(self.sample_ids):,}. One is truncated or from another data set."
                )
        self.keep_dosages(self._place(_beside(preview.path, "pos"), width - first), dosages, 2)

    def _place(self, path: Path | None, n_loci: int) -> list[str] | None:
        if path is None:
            return None
        self.paths += (path,)
        places = [split_line(line, SPACES) for _, line in stream_lines(path)]
        good = [place for place in places if len(place) == 2 and place[1].isdecimal() and len(place[1]) < 16]
        if not len(good) == len(places) == n_loci:
            self.notes.append(
                warn(
                    f"{path.name} places {len(good):,} loci but {self.name} holds {n_loci:,}, so there is no "
                    "telling which is where. The positions are not used."
                )
            )
            return None
        self.chromosomes = [chromosome for chromosome, _ in places]
        self.positions, self.has_positions = np.array([int(position) for _, position in places]), True
        return [":".join(place) for place in places]


def _beside(path: Path, suffix: str) -> Path | None:
    stem = path.name.rpartition(".012")[0]
    names = (f"{stem}.012.{suffix}", f"{stem}.012.{suffix}.gz") if stem else ()
    return next((other for name in names if (other := path.with_name(name)).is_file()), None)


def _are_row_numbers(cells: list[str]) -> bool:
    return any(cells == [str(i + first) for i in range(len(cells))] for first in (0, 1))
