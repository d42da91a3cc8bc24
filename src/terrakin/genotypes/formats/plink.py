"""PLINK's binary filesets: .bed, and .pgen through pgenlib."""

import os
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from terrakin.errors import InputError
from terrakin.genotypes.formats.common.delimited import Preview
from terrakin.genotypes.formats.common.file_reader import FileReader, ReadOptions
from terrakin.genotypes.formats.plink_text import count_variants, read_individuals, read_variants
from terrakin.genotypes.loci import LocusTable
from terrakin.genotypes.reader import NEED_DEPTHS, Chunk, Reader, chunk_length
from terrakin.text.decoding import open_bytes

_BED_MAGIC = b"\x6c\x1b\x01"
# A byte holds four genotypes, lowest bits first: two copies, missing, one copy, none. Each table gives four
# bytes for it, of copies and of alleles called.
_CODES = np.arange(256)[:, None] >> (0, 2, 4, 6) & 3
_UNPACKED = [
    np.array(values, np.uint8)[_CODES].view(np.uint32)[:, 0] for values in ((2, 0, 1, 0), (2, 0, 2, 2))
]
_STAND_INS = {".pvar": ".bim", ".psam": ".fam"}


def _member(prefix: Path, suffix: str) -> Path | None:
    spellings = (suffix, suffix.upper(), suffix + ".gz", _STAND_INS.get(suffix, suffix))
    return next((p for s in spellings if (p := Path(f"{prefix}{s}")).is_file()), None)


def _bare(path: Path) -> Path:
    return path.with_suffix("") if path.suffix in (".gz", ".zst") else path


class Fileset(FileReader):
    """PLINK's files of one name, of which the genotypes come first and the variants second."""

    description = "PLINK files"
    unusable_filters = NEED_DEPTHS

    def __init__(self, *members: Path) -> None:
        self.name, self.paths = members[0].name, members
        self.sample_ids, self.families = read_individuals(members[2] if len(members) > 2 else members[0])
        self.n_loci = self._length = count_variants(members[1])

    @classmethod
    def recognises(cls, preview: Preview) -> bool:
        """By any of its members, or by their bare prefix."""
        path = preview.path
        return (
            _bare(path).suffix.lower() in cls.suffixes
            if path.is_file()
            else bool(_member(path, cls.suffixes[0]))
        )

    @classmethod
    def open(cls, preview: Preview, options: ReadOptions) -> Reader:
        path, bare = preview.path, _bare(preview.path)
        prefix, members = bare.with_suffix("") if path.is_file() else path, []
        for suffix in cls.suffixes:
            member = (
                path if bare.suffix.lower() == suffix and path.suffix != ".zst" else _member(prefix, suffix)
            )
            if member is None and _member(prefix, suffix + ".zst"):
                raise InputError(
                    f"{prefix}{suffix}.zst must be unpacked first: plink2 --zst-decompress "
                    f"{prefix}{suffix}.zst {prefix}{suffix}"
                )
            if member is None:
                raise InputError(
                    f"{prefix}{suffix} is missing. PLINK's {', '.join(cls.suffixes)} files belong together "
                    "in one folder, under one name."
                )
            members.append(member)
        return cls(*members)

    def _spans(self, *, with_alleles: bool = True) -> Iterator[tuple[int, int, LocusTable]]:
        start = 0
        for loci in read_variants(
            self.paths[1], chunk_length(len(self.sample_ids)), with_alleles=with_alleles
        ):
            yield start, start + len(loci), loci
            start += len(loci)

    def _mismatch(self) -> InputError:
        genotypes, variants, individuals = self.paths
        return InputError(
            f"{genotypes} does not hold the {len(self.sample_ids):,} samples of {individuals.name} at the "
            f"{self._length:,} variants of {variants.name}. One of the three is truncated, edited or from "
            "another data set. Copy or make them again."
        )


class BedReader(Fileset):
    """Reads .bed, .bim and .fam."""

    allele = "allele 1 (the fifth column of the .bim)"
    format = "bed"
    suffixes = (".bed", ".bim", ".fam")

    def chunks(self, met: Counter[str]) -> Iterator[Chunk]:
        """Yield all variants in file order."""
        self._check()
        n = len(self.sample_ids)
        with open_bytes(self.paths[0]) as stream:
            stream.read(len(_BED_MAGIC))
            for _, _, loci in self._spans():
                packed = np.frombuffer(stream.read(len(loci) * ((n + 3) // 4)), np.uint8).reshape(
                    len(loci), -1
                )
                counted, called = (table.take(packed).view(np.uint8)[:, :n] for table in _UNPACKED)
                yield Chunk(loci, counted, called)

    def _check(self) -> None:
        path, n = self.paths[0], len(self.sample_ids)
        width = (n + 3) // 4
        with open_bytes(path) as stream:
            if stream.read(3) != _BED_MAGIC:
                raise InputError(f"{path} is not a PLINK 1 binary file. Make one with plink --make-bed.")
            if path.stat().st_size != 3 + width * self._length:
                raise self._mismatch()
            start = np.frombuffer(stream.read(width * chunk_length(n)), np.uint8)
        # A line lost from the .fam can leave the size right. Its genotypes then show in the padding.
        if n % 4 and np.ptp(start[width - 1 :: width] >> 2 * (n % 4)):
            raise self._mismatch()


class PgenReader(Fileset):
    """Reads the hard calls of .pgen, .pvar and .psam."""

    allele = "the ALT allele"
    format = "pgen"
    suffixes = (".pgen", ".pvar", ".psam")

    def chunks(self, met: Counter[str]) -> Iterator[Chunk]:
        """Yield all variants in file order."""
        import pgenlib

        n = len(self.sample_ids)
        listed = (text for _, _, loci in self._spans() for text in loci.alternative)
        n_alleles = np.fromiter((2 + text.count(",") for text in listed), np.uintp)
        offsets = np.append(np.uintp(0), n_alleles.cumsum()) if n_alleles.max() > 2 else None
        try:
            with pgenlib.PgenReader(os.fsencode(self.paths[0]), n, self._length, None, offsets) as pgen:
                for start, stop, loci in self._spans():
                    dosages = np.empty((len(loci), n), np.int8)
                    pgen.read_range(start, stop, dosages)
                    yield Chunk.of_dosages(loci, dosages)
        except RuntimeError as error:
            raise self._mismatch() from error
