"""PLINK's filesets: .bed, .pgen through pgenlib, .ped, and the text files of their samples and variants.

PLINK stores a haploid call as a homozygous diploid, so it counts as two alleles here. A VCF keeps the ploidy.
"""

import itertools
import os
import tempfile
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from terrakin.errors import InputError
from terrakin.genotypes.formats.common.delimited import Preview
from terrakin.genotypes.formats.common.file_reader import FileReader, ReadOptions
from terrakin.genotypes.loci import LocusTable, is_snp, variant_table
from terrakin.genotypes.reader import NEED_DEPTHS, Chunk, Reader, chunk_length
from terrakin.text.decoding import open_bytes, open_text, stream_encoding, stream_lines, tidy_line

_PIECE = 16_000
_FAULTS = (KeyError, ValueError)
# The columns of a file with no header line, by their number.
_LAYOUTS = {
    3: ("CHROM", "ID", "POS"),
    4: ("CHROM", "ID", "CM", "POS"),
    5: ("CHROM", "ID", "POS", "ALT", "REF"),
    6: ("CHROM", "ID", "CM", "POS", "ALT", "REF"),
}


def read_individuals(path: Path, encoding: str | None) -> tuple[list[str], list[str] | None]:
    """Return the individual and family IDs of a .fam, .ped or .psam. A .psam may have no families."""
    columns, least = ["FID", "IID"], 5
    ids, families = [], []
    for number, line in stream_lines(path, encoding):
        if line.startswith(("#FID", "#IID")):
            columns = line[1:].split()
            least = min(len(columns), 2)
        elif not line.startswith("#"):
            cells = line.split(None, 6)
            if len(cells) < least or "IID" not in columns[:2]:
                raise InputError(
                    f"{path}, line {number:,}: expected a family ID, an individual ID and the other columns "
                    "that PLINK writes, separated by spaces."
                )
            if path.suffix.lower() == ".fam" and len(cells) > 6 and len(line.split("\t")) == 6:
                cells = line.split("\t")  # IDs with spaces in them
            families.append(cells[0])
            ids.append(cells[columns.index("IID")])
    if not ids:
        raise InputError(f"{path} lists no samples.")
    return ids, families if columns[0] == "FID" else None


def count_variants(path: Path) -> int:
    """Count the variants of a .bim, .pvar or .map."""
    count = 0
    with open_text(path, stream_encoding(path)[0]) as text:
        while piece := text.read(_PIECE) + text.readline():
            lines = piece.split("\n")
            if piece.isascii() and not any(mark in piece for mark in "#\x1a"):
                count += sum(map(bool, map(str.strip, lines)))
            else:
                count += sum(bool(line) and not line.startswith("#") for line in map(tidy_line, lines))
    if not count:
        raise InputError(f"{path} lists no variants.")
    return count


def _batches(path: Path, length: int) -> Iterator[tuple[int, list[str]]]:
    with open_text(path, stream_encoding(path)[0]) as text:
        yield from zip(itertools.count(1, length), iter(lambda: list(islice(text, length)), []), strict=False)


def read_variants(path: Path, length: int, *, with_alleles: bool = True) -> Iterator[LocusTable]:
    """Yield the loci of a .bim, .pvar or .map, up to `length` at a time."""
    columns = tuple[str, ...]()
    for first, raw in _batches(path, length):
        lines, whole = list(map(str.strip, raw)), "".join(raw)
        if "#" in whole or "\x1a" in whole or not (whole.isascii() and all(lines)):
            lines = list(map(tidy_line, raw))
            columns = next((tuple(x[1:].split()) for x in lines if x.startswith("#CHROM")), columns)
            lines = ["" if line.startswith("#") else line for line in lines]
        if not (records := list(filter(None, lines))):
            continue
        if not columns and ((width := len(records[0].split())) > 4) == with_alleles:
            columns = _LAYOUTS.get(width, ())
        try:
            yield _table(records, columns, with_alleles)
        except _FAULTS:
            for number, line in enumerate(lines, first):
                try:
                    if line:
                        _table([line], columns, with_alleles)
                except _FAULTS:
                    raise InputError(
                        f"{path}, line {number:,}: '{line[:60]}' is not a variant as PLINK writes one. The "
                        "file is truncated or damaged. Copy or make it again."
                    ) from None
            raise


def _table(lines: list[str], columns: tuple[str, ...], with_alleles: bool) -> LocusTable:
    width = len(columns)
    if "INFO" in columns:  # which may hold spaces
        lines = [" ".join(line.split()[:width]) for line in lines]
    # A mark after each line shows a short one even where a long one makes up for it.
    cells = " \0 ".join([*lines, ""]).split()
    if cells[width :: width + 1] != ["\0"] * len(lines):
        raise ValueError
    column = {name: cells[i :: width + 1] for i, name in enumerate(columns)}
    positions = np.array(list(map(float, column["POS"])))  # R writes 100000 as 1e+05
    if not (np.abs(positions) < 2**62).all():
        raise ValueError
    # A negative position is PLINK's mark for a variant to leave out.
    more: dict[str, Any] = {"passed": positions >= 0}
    if "FILTER" in column:
        more["passed"] &= np.isin(column["FILTER"], (".", "PASS"))
    if "QUAL" in column:
        more["quality"] = [np.nan if text == "." else float(text) for text in column["QUAL"]]
    alleles = (column["REF"], column["ALT"]) if with_alleles else (["."] * len(lines),) * 2
    return variant_table(column["CHROM"], positions, column["ID"], *alleles, **more)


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

    def __init__(self, members: tuple[Path, ...], encoding: str | None) -> None:
        self.name, self.paths = members[0].name, members
        individuals = members[2] if len(members) > 2 else members[0]
        self.remarks = stream_encoding(individuals, encoding)[1]
        self.sample_ids, self.families = read_individuals(individuals, encoding)
        self.n_loci = self._length = count_variants(members[1])

    @classmethod
    def recognises(cls, preview: Preview) -> bool:
        """Recognise a fileset by any of its members, or by their bare prefix."""
        if preview.path.is_file():
            return _bare(preview.path).suffix.lower() in cls.suffixes
        return bool(_member(preview.path, cls.suffixes[0]))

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
        return cls(tuple(members), options.encoding)

    def _spans(self, *, with_alleles: bool = True) -> Iterator[tuple[int, int, LocusTable]]:
        start = 0
        length = chunk_length(len(self.sample_ids))
        for loci in read_variants(self.paths[1], length, with_alleles=with_alleles):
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
                data = stream.read(len(loci) * ((n + 3) // 4))
                packed = np.frombuffer(data, np.uint8).reshape(len(loci), -1)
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
        try:
            import pgenlib
        except ImportError:
            prefix = self.paths[0].with_suffix("").name
            raise InputError(
                f"Reading {self.name} needs the package pgenlib, which is not installed (it has no Windows "
                f"build). Convert the files: plink2 --pfile {prefix} --make-bed --max-alleles 2 --out "
                f"{prefix}"
            ) from None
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


_LEADING_COLUMNS = 6
_MISSING = ("0", "N", ".", "?", "-9", "NA")
_FIRST_LONG_CODE = 128


class PedReader(Fileset):
    """Reads .ped and .map. A .ped has a line per sample, so it is turned round in a temporary file."""

    allele = "the rarer allele"
    format = "ped"
    suffixes = (".ped", ".map")

    def chunks(self, met: Counter[str]) -> Iterator[Chunk]:
        n = len(self.sample_ids)
        with tempfile.TemporaryFile(buffering=0) as scratch:
            first, second, snp = self._write_dosages(scratch)
            for start, stop, loci in self._spans(with_alleles=False):
                span = slice(start, stop)
                loci.is_snp[:] = snp[span]
                dosages = np.empty((n, len(loci)), np.int8)
                for i in range(n):
                    scratch.seek(i * self._length + start)
                    dosages[i] = np.frombuffer(scratch.read(len(loci)), np.int8)
                chunk = Chunk.of_dosages(loci, np.ascontiguousarray(dosages.T))
                # Ties go to the later letter, so that the order of the samples does not matter.
                excess = 2 * chunk.counted.sum(axis=1, dtype=int) - chunk.called.sum(axis=1, dtype=int)
                flip = (excess > 0) | ((excess == 0) & (first[span] > second[span]))
                chunk.counted[flip] = chunk.called[flip] - chunk.counted[flip]
                yield chunk

    def _write_dosages(
        self, scratch: IO[bytes]
    ) -> tuple[NDArray[np.int32], NDArray[np.int32], NDArray[np.bool_]]:
        """Write each sample's copies of the second allele met. Return both alleles, and which are SNPs."""
        first, second = np.zeros((2, self._length), np.int32)
        snp = np.ones(self._length, bool)
        codes = dict.fromkeys(_MISSING, 0)
        for number, line in stream_lines(self.paths[0]):
            if line.startswith("#"):
                continue
            alleles = self._alleles(number, line, codes)
            for copy in alleles:
                np.copyto(first, copy, where=first == 0)
                np.copyto(second, copy, where=(second == 0) & (copy != first))
                snp &= (copy == 0) | (((copy == first) | (copy == second)) & (copy < _FIRST_LONG_CODE))
            scratch.write(np.where(alleles[0] == 0, -1, (alleles != first).sum(axis=0)).astype(np.int8).data)
        return first, second, snp

    def _alleles(self, number: int, line: str, codes: dict[str, int]) -> NDArray[np.int32]:
        """Code one sample's alleles as (2, L) numbers, 0 where missing."""
        cells = line.upper().split()[_LEADING_COLUMNS:]
        if len(cells) == self._length and all(len(cell) == 2 for cell in cells):
            cells = list("".join(cells))  # "AG" for "A G"
        if len(cells) != 2 * self._length:
            raise InputError(
                f"{self.paths[0]}, line {number:,}: {len(cells):,} alleles after the first six columns, "
                f"where the {self._length:,} variants of {self.paths[1].name} need {2 * self._length:,}. One "
                "of the two is truncated or from another data set."
            )
        for cell in sorted(set(cells) - codes.keys()):
            codes[cell] = ord(cell) if is_snp((cell,)) and cell.isascii() else _FIRST_LONG_CODE + len(codes)
        alleles = np.fromiter(map(codes.__getitem__, cells), np.int32, len(cells)).reshape(-1, 2).T
        half = (alleles[0] == 0) != (alleles[1] == 0)
        if half.any():
            raise InputError(
                f"{self.paths[0]}, line {number:,}: variant {half.argmax() + 1:,} has one allele missing, "
                "which PLINK does not allow. 0 means missing: if alleles are coded 0/1, recode them as 1/2."
            )
        return alleles
