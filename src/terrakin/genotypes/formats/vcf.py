"""VCF, read with NumPy alone, and what it shares with BCF."""

import copy
import re
from abc import abstractmethod
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from terrakin.errors import InputError
from terrakin.genotypes.filters import Filters
from terrakin.genotypes.formats import vcf_text
from terrakin.genotypes.formats.common.delimited import Preview
from terrakin.genotypes.formats.common.file_reader import FileReader, ReadOptions
from terrakin.genotypes.formats.vcf_calls import BadRecord, Records, read_plain
from terrakin.genotypes.formats.vcf_reads import ReadFields, choose_fields
from terrakin.genotypes.formats.vcf_text import Span, find_spans
from terrakin.genotypes.loci import LocusTable, variant_table
from terrakin.genotypes.reader import Chunk, Reader, tally
from terrakin.genotypes.reads import PROBED, Floats
from terrakin.runtime.notes import Note, count, info, warn
from terrakin.text.decoding import require_file, text_of

_FLAGS = {"DP": "--min-depth and --max-depth", "GQ": "--min-genotype-quality"}
NOT_A_RECORD = (
    "this is not a valid record. It needs a position, and each sample must start with a GT such as 0/1. "
    "Correct or remove it."
)


_FEWEST_FOR_DEPTHS, _MOST_PROBED_CALLS = 100, 200_000


def n_probed(n_samples: int) -> int:
    """How many records show the depths."""
    return int(np.clip(_MOST_PROBED_CALLS // n_samples, 2 * _FEWEST_FOR_DEPTHS, PROBED))


class VariantReader(FileReader):
    """What VCF and BCF share. Calls with no reads, or that fail a filter, come out as missing."""

    allele = "the ALT allele"
    description = "a VCF"
    unusable_filters = frozenset()
    takes = frozenset({"read_depths", "pooled"})

    def __init__(self, preview: Preview, filters: Filters) -> None:
        path = preview.path
        self._fields: ReadFields | None = None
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
        reader = cls(preview, options.filters)
        if options.read_depths or options.pooled:
            reader._use_reads(options)
        return reader

    @abstractmethod
    def _first(self, tag: str, width: int) -> Floats:
        """(M, N, width) the numbers in a field of the first records; NaN where there are none."""

    @abstractmethod
    def _first_ploidies(self) -> NDArray[np.integer]:
        """(N,) the most alleles in each sample's GT among the first records; 0 where it has none."""

    def _use_reads(self, options: ReadOptions) -> None:
        """Choose the fields that take the place of the calls."""
        self.reads, stated = "pools" if options.pooled else "individuals", self._first_ploidies()
        self._fields = choose_fields(self._first, stated, options.ploidy, self._path, pooled=options.pooled)
        self.ploidies, self.allele = self._fields.ploidies, f"the ALT allele, from {self._fields.name},"
        # Callers write every pool as a diploid, unless they were told its size.
        self.pool_sizes = stated if options.pooled and (stated > 2).all() else None

    def depths(self) -> Floats | None:
        if self._fields:
            return self._fields.depths(self._first)
        for tag, width in (("DP", 1), ("AD", 2)):
            totals = np.nan_to_num(self._first(tag, width).sum(axis=2))
            if totals.any() and len(totals) >= _FEWEST_FOR_DEPTHS:
                # Calls are judged by the reads that they rest on.
                return totals.sum(axis=0) / np.maximum((totals > 0).sum(axis=0), 1)
        return None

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
        if not met["GT"] and not self._fields:
            raise InputError(
                f"{self._path} has no genotypes (no record with a GT field). To use its reads or "
                "likelihoods, add --read-depths, or --pooled for pools."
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
        if self._bounds:
            notes.append(
                info(f"Set {count(met['failed'], 'call')} of {self.name} to missing for depth or quality.")
            )
        if n := met["without reads"]:
            notes.append(
                warn(
                    f"Set {count(n, 'call')} of {self.name} to missing for lack of reads (a depth of 0). "
                    "GATK writes those as 0/0. If they were imputed, --keep-without-reads keeps them."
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

    def __init__(self, preview: Preview, filters: Filters) -> None:
        super().__init__(preview, filters)
        self._encoding = preview.encoding
        header = vcf_text.read_header(self._path, self._encoding)
        self.sample_ids = header.sample_ids
        self._heed_source(header.source)

    @classmethod
    def recognises(cls, preview: Preview) -> bool:
        text = text_of(preview.start)[0].lstrip()
        named = re.search(r"\.vcf(\.(txt|b?gz|bz2|xz|zip))*$", preview.path.name.lower())
        packed = text.startswith(("PK\3\4", "(/"))  # an archive, or Zstandard
        return not packed and (text.startswith(("##", "#CHROM")) or bool(named))

    def count_loci(self) -> int:
        return self.n_loci or vcf_text.count_records(self._path, self._encoding)

    def chunks(self, met: Counter[str]) -> Iterator[Chunk]:
        for data, numbers in vcf_text.pieces(self._path, self._encoding, self._span):
            try:
                chunk = self._read(data, met)
            except BadRecord as bad:
                raise InputError(f"{self._path}, line {numbers[bad.args[0]]:,}: {NOT_A_RECORD}") from None
            met.update({"records": len(numbers), "with calls": bool(chunk.called.any())})
            yield chunk

    def _probe(self, tag: str, take: Callable[[Records], NDArray[Any]]) -> list[NDArray[Any]]:
        """What `take` finds in each run of the first records, for as long as they have a field."""
        size, parts = len(self.sample_ids), list[NDArray[Any]]()
        with suppress(BadRecord):  # which the pass itself reports, with its line
            for data, _ in vcf_text.pieces(self._path, self._encoding):
                if sum(map(len, parts)) >= n_probed(size) or tag.encode() not in data:
                    break
                parts.append(take(Records(data, size)))
        return parts

    def _first(self, tag: str, width: int) -> Floats:
        size, parts = len(self.sample_ids), self._probe(tag, lambda records: records.lists(tag, width))
        return np.concatenate([np.empty((0, size, width), np.float32), *parts])[: n_probed(size)]

    def _first_ploidies(self) -> NDArray[np.integer]:
        size, parts = len(self.sample_ids), self._probe("GT", lambda records: records.genotypes()[1])
        return np.concatenate([np.zeros((0, size), int), *parts])[: n_probed(size)].max(axis=0, initial=0)

    def _read(self, data: bytes, met: Counter[str]) -> Chunk:
        if self._fields:
            records = Records(data, len(self.sample_ids))
            chunk = self._fields.chunk(_loci(records.fixed), records.lists)
            met.update(filter(records.has, self._bounds))
            self._mask(chunk, np.zeros(chunk.called.shape, bool), records.numbers, met)
            return chunk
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
