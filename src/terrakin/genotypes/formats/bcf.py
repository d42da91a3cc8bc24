"""BCF, through cyvcf2."""

import itertools
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import closing, suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from terrakin.errors import InputError
from terrakin.genotypes.filters import Filters
from terrakin.genotypes.formats.common.delimited import Preview
from terrakin.genotypes.formats.vcf import NOT_A_RECORD, VariantReader, mark_unlisted, n_probed
from terrakin.genotypes.loci import variant_table
from terrakin.genotypes.reader import Chunk, chunk_length, tally
from terrakin.genotypes.reads import Floats


class BcfReader(VariantReader):
    """Reads a BCF."""

    format = "bcf"

    def __init__(self, preview: Preview, filters: Filters) -> None:
        super().__init__(preview, filters)
        with closing(self._open()) as file:
            self.sample_ids = list(file.samples)
            self._heed_source(file.raw_header)
        if not self.sample_ids:
            raise InputError(f"{self._path} lists sites but no samples. Give a file with genotypes.")

    @classmethod
    def recognises(cls, preview: Preview) -> bool:
        return preview.start.startswith(b"BCF\2")

    def _open(self) -> Any:
        try:
            import cyvcf2
        except ImportError:
            raise InputError(
                f"Reading {self.name} needs the package cyvcf2, which is not installed (it has no Windows "
                f"build). Give a VCF, or convert: plink2 --bcf {self.name} --make-pgen --allow-extra-chr"
            ) from None
        cyvcf2.cyvcf2.set_htslib_log_level(0)
        try:
            return cyvcf2.VCF(str(self._path.resolve()))
        except Exception as error:  # cyvcf2 raises the bare class
            raise InputError(f"{self._path} has a damaged header, or repeats a sample ID.") from error

    def count_loci(self) -> int:
        if self.n_loci:
            return self.n_loci
        with closing(self._open()) as file:
            return sum(1 for _ in file)

    def _first(self, tag: str, width: int) -> Floats:
        size = len(self.sample_ids)
        rows = [np.empty((0, size, width), np.float32)]
        # cyvcf2 raises the bare class, and the pass itself reports a bad record.
        with closing(self._open()) as file, suppress(Exception):
            rows += (
                _field(record, tag, width, size)[None] for record in itertools.islice(file, n_probed(size))
            )
        return np.concatenate(rows)

    def _first_ploidies(self) -> NDArray[np.integer]:
        found = np.zeros(len(self.sample_ids), int)
        with closing(self._open()) as file, suppress(Exception):  # as in `_first`
            for record in itertools.islice(file, n_probed(len(found))):
                if record.FORMAT[:1] == ["GT"]:
                    found = np.maximum(found, (record.genotype.array()[:, :-1] >= 0).sum(axis=1))
        return found

    def chunks(self, met: Counter[str]) -> Iterator[Chunk]:
        with closing(self._open()) as file:
            records = file
            if self._span:
                records = itertools.chain.from_iterable(
                    file(file.seqnames[i]) for i in self._span.chromosomes
                )
            while chunk := self._read(itertools.islice(records, chunk_length(len(self.sample_ids))), met):
                met["with calls"] += bool(chunk.called.any())
                yield chunk

    def _read(self, records: Iterable[Any], met: Counter[str]) -> Chunk | None:
        size, rows, calls, depths = len(self.sample_ids), [], [], []
        absent, unknown = np.full((size, 2), -1, np.int16), np.full(size, -1)
        numbers: dict[str, list[NDArray[Any]]] = {tag: [] for tag in self._bounds}
        seen: list[str] = []
        widths = self._fields.widths if self._fields else {}
        reads: dict[str, list[NDArray[Any]]] = {tag: [] for tag in widths}
        try:
            for record in records:
                tags = record.FORMAT
                if "GT" in tags[1:]:
                    raise ValueError("GT must come first")  # or samples can lack it, which crashes cyvcf2
                # `gt_types` misreads half-calls.
                for tag, values in reads.items():
                    values.append(_field(record, tag, widths[tag], size))
                if not reads:
                    calls.append(record.genotype.array() if "GT" in tags else absent)
                for tag, values in numbers.items():
                    values.append(record.format(tag)[:, 0] if tag in tags else unknown)
                depths.append(_depths(record, tags, unknown))
                alternatives = ",".join(record.ALT) or "."
                quality = np.nan if record.QUAL is None else record.QUAL
                passed = record.FILTER is None
                rows.append((record.CHROM, record.POS, record.ID, record.REF, alternatives, passed, quality))
                seen += "records", *tags
        except Exception as error:  # cyvcf2 raises the bare class
            number = met["records"] + len(rows) + 1
            raise InputError(f"{self._path}, record {number:,}: {NOT_A_RECORD}") from error
        met.update(seen)
        if not rows:
            return None
        chromosomes, positions, names, references, others, verdicts, qualities = zip(*rows, strict=True)
        loci = variant_table(
            chromosomes, positions, names, references, others, passed=verdicts, quality=qualities
        )
        if self._fields:
            chunk = self._fields.chunk(loci, lambda tag, _: np.array(reads[tag]))
        else:
            counted, called, highest = tally(_stack(calls))
            mark_unlisted(loci, highest)
            chunk = Chunk(loci, counted, called)
        self._mask(chunk, np.array(depths) == 0, lambda tag: np.array(numbers[tag]), met)
        return chunk


def _field(record: Any, tag: str, count: int, size: int) -> NDArray[Any]:
    """(N, count) the first numbers of a field; NaN where there are none."""
    found = np.full((size, count), np.nan, np.float32)
    if tag in record.FORMAT and (values := record.format(tag)).dtype.kind in "if":
        found[:, : values.shape[1]] = np.where(values[:, :count] < -(2**30), np.nan, values[:, :count])
    return found


def _depths(record: Any, tags: list[str], unknown: NDArray[Any]) -> NDArray[Any]:
    """(N,) DP or else the largest AD; negative or NaN where neither is given."""
    depths = unknown
    if "DP" in tags and (values := record.format("DP")).dtype.kind in "if":
        depths = values[:, 0]
        if depths.min() >= 0:
            return depths
    if "AD" in tags and (values := record.format("AD")).dtype.kind in "if":
        depths = np.where(depths >= 0, depths, np.fmax.reduce(values, axis=1))
    return depths


def _stack(calls: list[NDArray[np.int16]]) -> NDArray[np.int16]:
    """Join records of any ploidy into (M, N, highest ploidy), without the phase flags."""
    widths = {call.shape[1] for call in calls}
    if len(widths) == 1:
        return np.concatenate(calls).reshape(len(calls), *calls[0].shape)[:, :, :-1]
    stacked = np.full((len(calls), len(calls[0]), max(widths) - 1), -1, np.int16)
    for row, call in zip(stacked, calls, strict=True):
        row[:, : call.shape[1] - 1] = call[:, :-1]
    return stacked
