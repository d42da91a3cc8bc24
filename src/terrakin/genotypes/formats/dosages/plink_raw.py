"""The .raw matrix of `plink --recode A` and `plink2 --export A`."""

import re

import numpy as np

from terrakin.errors import InputError
from terrakin.genotypes.formats.common.delimited import Preview, Rows
from terrakin.genotypes.formats.common.file_reader import ReadOptions
from terrakin.genotypes.formats.common.loaded import LoadedReader
from terrakin.genotypes.formats.dosages.coding import dosage_decoder
from terrakin.genotypes.loci import is_snp

_LABELS = ["FID", "IID", "PAT", "MAT", "SEX", "PHENOTYPE"]
_HEADING = re.compile(r"(.*)_([^_(]*)(?:\(/(.*)\))?")


class PlinkRawReader(LoadedReader):
    """Reads a .raw file, without the dominance columns of `--recode AD`."""

    format = "raw"
    suffixes = (".raw",)
    allele = "the allele that each heading names"

    @classmethod
    def recognises(cls, preview: Preview) -> bool:
        """Look for PLINK's six headings."""
        return bool(preview.table) and preview.table[0][: len(_LABELS)] == _LABELS

    def __init__(self, preview: Preview, options: ReadOptions) -> None:
        super().__init__(preview, options)
        if not self.recognises(preview):
            raise InputError(f"{preview.path} does not begin with PLINK's headings, {' '.join(_LABELS)}.")
        header, rows = preview.table[0], Rows(preview)
        additive = [i for i, name in enumerate(header) if i >= len(_LABELS) and not name.endswith("_HET")]
        decode = dosage_decoder(rows, None)
        self.sample_ids, self.families, dosages = [], [], []
        for number, cells in rows:
            if cells[: len(_LABELS)] != _LABELS and not cells[0].startswith("#") and any(cells[1:]):
                rows.fitted(number, cells, len(header))
                self.families.append(cells[0])
                self.sample_ids.append(cells[1])
                dosages.append(decode(number, [cells[i] for i in additive]))
        self.notes += rows.report()
        parts = [_HEADING.fullmatch(header[i]) for i in additive]
        self.is_snp = np.array([not part or is_snp(tuple(filter(None, part.groups()[1:]))) for part in parts])
        names = [part[1] if part else header[i] for part, i in zip(parts, additive, strict=True)]
        self.keep_dosages([f"locus_{i + 1}" if n == "." else n for i, n in enumerate(names)], dosages, 2)
