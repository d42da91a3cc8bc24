"""PLINK's binary filesets: .bed through bed-reader, and .pgen through pgenlib."""

import os
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import numpy as np

from terrakin.errors import InputError
from terrakin.genotypes.formats.plink_text import read_individuals, read_variants
from terrakin.genotypes.reader import Block, Locus, block_length
from terrakin.text.decoding import open_bytes, stream_lines

_BED_MAGIC = b"\x6c\x1b\x01"


class _Fileset:
    def __init__(self, genotypes: Path, variants: Path, individuals: Path) -> None:
        self.name = genotypes.name
        self.paths: tuple[Path, ...] = (genotypes, variants, individuals)
        self.sample_ids, self.families = read_individuals(individuals)
        self._length = sum(not line.startswith("#") for _, line in stream_lines(variants))
        self.n_loci: int | None = self._length
        if not self._length:
            raise InputError(f"{variants} lists no variants.")

    def _spans(self) -> Iterator[tuple[int, int, list[Locus]]]:
        variants = read_variants(self.paths[1])
        length = block_length(len(self.sample_ids))
        for start in range(0, self._length, length):
            loci = [locus for locus, _ in islice(variants, length)]
            yield start, start + len(loci), loci

    def _mismatch(self) -> InputError:
        genotypes, variants, individuals = self.paths
        return InputError(
            f"{genotypes} does not hold the {len(self.sample_ids):,} samples of {individuals.name} at the "
            f"{self._length:,} variants of {variants.name}. One of the three is truncated, edited or from "
            "another data set. Copy or make them again."
        )


class BedReader(_Fileset):
    """Reads .bed, .bim and .fam."""

    allele = "allele 1 (the fifth column of the .bim)"

    def blocks(self) -> Iterator[Block]:
        """Yield all variants in file order."""
        from bed_reader import open_bed

        self._check()
        n = len(self.sample_ids)
        with open_bed(self.paths[0].resolve(), iid_count=n, sid_count=self._length, num_threads=1) as bed:
            for start, stop, loci in self._spans():
                dosages = bed.read(np.s_[:, np.arange(start, stop)], dtype="int8", order="F")
                yield Block.of_dosages(loci, dosages.T)

    def _check(self) -> None:
        path, n = self.paths[0], len(self.sample_ids)
        width = (n + 3) // 4
        with open_bytes(path) as stream:
            if stream.read(3) != _BED_MAGIC:
                raise InputError(f"{path} is not a PLINK 1 binary file. Make one with plink --make-bed.")
            if path.stat().st_size != 3 + width * self._length:
                raise self._mismatch()
            start = np.frombuffer(stream.read(width * block_length(n)), np.uint8)
        # A line lost from the .fam can leave the size right. Its genotypes then show in the padding.
        if n % 4 and np.ptp(start[width - 1 :: width] >> 2 * (n % 4)):
            raise self._mismatch()


class PgenReader(_Fileset):
    """Reads the hard calls of .pgen, .pvar and .psam."""

    allele = "the ALT allele"

    def blocks(self) -> Iterator[Block]:
        """Yield all variants in file order."""
        import pgenlib

        n = len(self.sample_ids)
        n_alleles = np.fromiter((max(k, 2) for _, k in read_variants(self.paths[1])), np.uintp)
        offsets = np.append(np.uintp(0), n_alleles.cumsum()) if n_alleles.max() > 2 else None
        try:
            with pgenlib.PgenReader(os.fsencode(self.paths[0]), n, self._length, None, offsets) as pgen:
                for start, stop, loci in self._spans():
                    dosages = np.empty((len(loci), n), np.int8)
                    pgen.read_range(start, stop, dosages)
                    yield Block.of_dosages(loci, dosages)
        except RuntimeError as error:
            raise self._mismatch() from error
