"""Genotypes already in memory, as NumPy, scikit-allel or Zarr arrays."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from terrakin.errors import InputError
from terrakin.genotypes.formats.common.file_reader import HIGHEST_PLOIDY
from terrakin.genotypes.loci import LocusTable
from terrakin.genotypes.reader import Chunk, Reader, chunk_length, tally


class ArrayReader(Reader):
    """Reads (loci, samples, ploidy) allele numbers or (loci, samples) dosages; negative or NaN is missing."""

    name = "the genotype array"
    description = "an array"
    allele = "allele 1"

    def __init__(self, array: Any, sample_ids: Sequence[str] | None, ploidy: int | None) -> None:
        shape = array.shape
        if len(shape) != (3 if ploidy is None else 2) or np.dtype(array.dtype).kind not in "iuf":
            raise InputError(
                "A genotype array holds allele numbers in the shape (loci, samples, ploidy) or, with "
                f"ploidy=, dosages in the shape (loci, samples). This one is {array.dtype} of shape {shape}."
            )
        if (shape[2] if ploidy is None else ploidy) not in range(1, HIGHEST_PLOIDY + 1):
            raise InputError(f"Ploidy, the last axis of allele numbers, must be 1 to {HIGHEST_PLOIDY}.")
        ids = range(shape[1]) if sample_ids is None else sample_ids
        self.sample_ids = [i.decode() if isinstance(i, bytes) else str(i) for i in ids]
        if len(self.sample_ids) != shape[1]:
            raise InputError(
                f"There are {len(self.sample_ids):,} sample_ids for a genotype array of shape {shape}. Loci "
                "go on the first axis and samples on the second."
            )
        self.n_loci = shape[0]
        self._array, self._ploidy = array, ploidy

    def chunks(self, met: Counter[str]) -> Iterator[Chunk]:
        """Yield all loci, named by their number from 1."""
        length = chunk_length(len(self.sample_ids))
        for start in range(0, self._array.shape[0], length):
            part = self._array[start : start + length]
            values = np.asarray(part).astype(float)
            # Both NumPy's masked arrays and scikit-allel's hide missing calls under a mask.
            if (mask := getattr(part, "mask", None)) is not None:
                values[np.asarray(mask)] = -1
            values[np.isnan(values) | (values < 0)] = -1
            bad = (values != np.rint(values)) | (values > (self._ploidy or np.iinfo(np.int8).max))
            if bad.any():
                locus, sample = np.argwhere(bad)[0][:2]
                raise InputError(
                    f"The genotype array holds {values[bad][0]:g} for {self.sample_ids[sample]} at locus "
                    f"{start + locus + 1:,}. Give whole calls, with -1 or NaN where they are missing."
                )
            loci = LocusTable.of([f"locus_{start + i + 1}" for i in range(len(values))])
            if self._ploidy:
                yield Chunk.of_dosages(loci, values.astype(np.int8), self._ploidy)
            else:
                counted, called, highest = tally(values.astype(np.int8))
                loci.is_snp[:] = highest <= 1
                yield Chunk(loci, counted, called)
