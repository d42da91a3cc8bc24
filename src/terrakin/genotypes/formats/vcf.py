"""VCF, read with NumPy alone, and what it shares with BCF."""

import copy
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from terrakin.errors import InputError
from terrakin.genotypes.filters import Filters
from terrakin.genotypes.formats import vcf_text
from terrakin.genotypes.formats.common.delimited import Preview
from terrakin.genotypes.formats.common.file_reader import FileReader, ReadOptions
from terrakin.genotypes.formats.vcf_calls import BadRecord, Records, read_plain
from terrakin.genotypes.formats.vcf_text import Span, find_spans
from terrakin.genotypes.loci import LocusTable, variant_table
from terrakin.genotypes.reader import Chunk, Reader, tally
from terrakin.runtime.notes import Note, info, warn
from terrakin.text.decoding import marked_encoding, require_file

_FLAGS = {"DP": "--min-depth and --max-depth", "GQ": "--min-genotype-quality"}
NOT_A_RECORD = (
    "this is not a valid record. It needs a position, and each sample must start with a GT such as 0/1. "
    "Correct or remove it."
)


class VariantReader(FileReader):
    """What VCF and BCF share. Calls with no reads, or that fail a filter, come out as missing."""

    allele = "the ALT allele"
    description = "a VCF"
    unusable_filters = frozenset()

    def __init__(self, path: Path, filters: Filters) -> None:
        self.name, self.paths, self._path = path.name, (path,), path
        self._span: Span | None = None
        self._needs_reads = not filters.keep_without_reads
        self._bounds = {
            tag: (low or 0, high or np.inf)
            for tag, low, high in (
                ("DP", filters.min_depth, filters.max_depth),
                ("GQ", filters.min_genotype_quality, None),
            )
            if low or high
        }
        vcf_text.check_bgzf_end(path)

    @classmethod
    def open(cls, preview: Preview, options: ReadOptions) -> Reader:
        require_file(preview.path)
        return cls(preview.path, options.filters)

    def _heed_source(self, header: str) -> None:
        # ipyrad calls nothing below its minimum depth, yet at some sites it writes a depth of 0.
        self._needs_reads &= "##source=ipyrad" not in header

    def split(self, most: int) -> list[Reader]:
        parts: list[Reader] = []
        for span in find_spans(self._path, most) or (None,):
            part = copy.copy(self)
            # A worker may have another working folder.
            part._path = self._path.absolute()
            part._span = span
            part.n_loci = span.n_records if span else None
            parts.append(part)
        return parts

    def _mask(
        self, chunk: Chunk, without_reads: NDArray[np.bool_], numbers: Callable[[str], Any], met: Counter[str]
    ) -> None:
        failed = np.zeros(chunk.called.shape, bool)
        for tag, (low, high) in self._bounds.items():
            # A call of unknown depth or quality has not been shown to pass.
            values = numbers(tag)
            failed |= ~((values >= low) & (values <= high))
        for reason, cells in (("failed", failed), ("without reads", without_reads & self._needs_reads)):
            if cells.any():
                met[reason] += int(np.count_nonzero(chunk.called[cells]))
                chunk.called[cells] = chunk.counted[cells] = 0

    def report(self, met: Counter[str]) -> list[Note]:
        if not met["records"]:
            return [warn(f"There are no records in {self.name}.")]
        if not met["GT"]:
            raise InputError(
                f"{self._path} has no genotypes (no record with a GT field). Call genotypes first, or give "
                "allele counts as tables with --sizes."
            )
        for tag in self._bounds:
            if not met[tag]:
                raise InputError(f"{self._path} has no {tag} for its genotypes. Leave out {_FLAGS[tag]}.")
        if met["without reads"] and not met["with calls"]:
            raise InputError(
                f"Every call of {self._path} has a depth of 0. If that is a placeholder, or the calls were "
                "imputed, add --keep-without-reads."
            )
        notes = []
        if met["unended"]:
            notes.append(
                warn(f"The last record of {self.name} is whole but has no line end. Was it cut there?")
            )
        if self._bounds:
            notes.append(info(f"Set {met['failed']:,} calls of {self.name} to missing for depth or quality."))
        if n := met["without reads"]:
            notes.append(
                warn(
                    f"Set {n:,} calls of {self.name} to missing, as they have no reads (a depth of 0). GATK "
                    "writes those as 0/0. If they were imputed, --keep-without-reads keeps them."
                )
            )
        return notes


def mark_unlisted(loci: LocusTable, highest: NDArray[Any]) -> None:
    """Mark the records whose (M,) highest alleles are beyond those that they list."""
    for i in np.flatnonzero((highest > 1) | (loci.alternative == ".")):
        if loci.alternative[i] == ".":  # valid, but what any other allele is remains unknown
            loci.is_snp[i] &= highest[i] < 1
        else:
            loci.is_sound[i] = highest[i] <= 1 + loci.alternative[i].count(",")


def _numbers(texts: Sequence[str], kind: Callable[[str], Any], dtype: type) -> NDArray[Any]:
    values: NDArray[Any] = np.empty(len(texts), dtype)
    for i, text in enumerate(texts):
        try:
            values[i] = kind(text)
        except (ValueError, OverflowError):
            raise BadRecord(i) from None
    return values


def _quality(text: str) -> float:
    """A QUAL that is no number is unknown."""
    try:
        return float(text)
    except ValueError:
        return np.nan


def _position(text: str) -> int:
    # R writes 100000 as 1e+05.
    return int(text) if text.isdigit() else 0 if text == "." else int(float(text))


def _loci(fixed: Sequence[Sequence[str]]) -> LocusTable:
    chromosomes, positions, names, references, alternatives, qualities, verdicts = fixed[:7]
    quality = {text: _quality(text) for text in set(qualities)}
    return variant_table(
        chromosomes,
        _numbers(positions, _position, np.int64),
        names,
        references,
        alternatives,
        passed=[verdict in ("PASS", ".") for verdict in verdicts],
        quality=[quality[text] for text in qualities],
    )


class VcfReader(VariantReader):
    """Reads a VCF."""

    format = "vcf"

    def __init__(self, path: Path, filters: Filters) -> None:
        super().__init__(path, filters)
        header = vcf_text.read_header(path)
        self.sample_ids = header.sample_ids
        self._heed_source(header.source)

    @classmethod
    def recognises(cls, preview: Preview) -> bool:
        text = preview.start.decode(marked_encoding(preview.start) or "utf-8", errors="ignore").lstrip()
        named = re.search(r"\.vcf(\.(txt|b?gz|bz2|xz|zip))*$", preview.path.name.lower())
        packed = text.startswith(("PK\3\4", "(/"))  # an archive, or Zstandard
        return not packed and (text.startswith(("##", "#CHROM")) or bool(named))

    def count_loci(self) -> int:
        return self.n_loci or vcf_text.count_records(self._path)

    def chunks(self, met: Counter[str]) -> Iterator[Chunk]:
        for data, numbers, unended in vcf_text.pieces(self._path, self._span):
            try:
                chunk = self._read(data, met)
            except BadRecord as bad:
                raise InputError(f"{self._path}, line {numbers[bad.args[0]]:,}: {NOT_A_RECORD}") from None
            met.update({"records": len(numbers), "unended": unended, "with calls": bool(chunk.called.any())})
            yield chunk

    def _read(self, data: bytes, met: Counter[str]) -> Chunk:
        if not self._bounds and (plain := read_plain(data, len(self.sample_ids))):
            counted, called, highest = tally(plain[1])
            chunk = Chunk(_loci(plain[0]), counted, called)
            met["GT"] += 1
        else:
            records = Records(data, len(self.sample_ids))
            counted, called, by_call = records.genotypes()
            chunk, highest = Chunk(_loci(records.fixed), counted, called), by_call.max(axis=1)
            met.update(filter(records.has, ("GT", *self._bounds)))
            self._mask(chunk, records.without_reads(), records.numbers, met)
        mark_unlisted(chunk.loci, highest)
        return chunk
