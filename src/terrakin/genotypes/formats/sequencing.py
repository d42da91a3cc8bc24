"""Formats that hold no calls: ANGSD's genotype likelihoods, and PoPoolation's reads of pools."""

import re
from collections import Counter
from collections.abc import Iterator
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from terrakin.errors import InputError
from terrakin.genotypes.formats.common.delimited import SPACES, Preview, Rows, all_match
from terrakin.genotypes.formats.common.file_reader import LocusLine, ReadOptions, StreamedReader
from terrakin.genotypes.reader import Chunk
from terrakin.genotypes.reads import (
    PROBED,
    Counts,
    Floats,
    are_posteriors,
    from_likelihoods,
    measure_likelihoods,
)
from terrakin.runtime.notes import Note, info, name_some, warn
from terrakin.text.decoding import require_file, stream_lines

_BAM_LIST = re.compile(r"(?i).*(bam|cram|filelist).*(?<!\.bam)(?<!\.bai)(?<!\.cram)(?<!\.crai)")
_LONGEST_LIST = 5_000_000


def _listed(path: Path) -> list[str]:
    return [line.strip() for _, line in stream_lines(path) if line.strip()]


def _has_header(preview: Preview) -> bool:
    return bool(preview.lines and re.match(r'(?i)\s*"?marker\W+allele[1a]\W+allele[2b]\W', preview.lines[0]))


def _is_record(cells: list[str]) -> bool:
    """Tell a marker, its two alleles, and threes of decimals that each add up to 1."""
    values = cells[3:303]
    return (
        len(cells) % 3 == 0
        and all_match("[0-3ACGT]", cells[1:3])
        and all_match(r"[01](\.\d+)?|\d(\.\d+)?[eE]-\d+", values)
        and any("." in value for value in values)
        and bool((np.abs(np.array(values, float).reshape(-1, 3).sum(axis=1) - 1) < 0.02).all())
    )


class BeagleReader(StreamedReader):
    """Reads a marker and its two alleles, and then three likelihoods for each diploid.

    They must be likelihoods, as from ANGSD's `-doGlf 2`. Posterior probabilities carry the prior that makes
    shallow samples look alike.
    """

    format = "beagle"
    allele = "allele 2"
    takes = frozenset({"bam_list", "read_depths"})
    has_positions = True
    reads = "individuals"

    @classmethod
    def recognises(cls, preview: Preview) -> bool:
        return _has_header(preview) or (bool(preview.rows) and all(map(_is_record, preview.rows[:3])))

    def __init__(self, preview: Preview, options: ReadOptions) -> None:
        super().__init__(preview, options)
        self.rows = Rows(preview)
        names = next((cells[3:] for _, cells in self.rows), [])
        if not self.recognises(preview) or not names or len(names) % 3:
            raise InputError(
                f"{preview.path} needs the columns marker, allele1 and allele2, and three for each sample."
            )
        self._has_header = _has_header(preview)
        if not self._has_header:
            names = [f"Ind{i // 3}" for i in range(len(names))]
        if not all(
            b.startswith(a) and c.startswith(a)
            for a, b, c in zip(*(names[i::3] for i in range(3)), strict=True)
        ):
            raise InputError(f"The header of {preview.path} must name each sample three times over.")
        self.sample_ids = names[::3]
        if self.sample_ids == [f"Ind{i}" for i in range(len(self.sample_ids))] or options.bam_list:
            self._name_samples(preview.path, options)

    def _name_samples(self, path: Path, options: ReadOptions) -> None:
        """Name the samples from the list of BAM files that ANGSD read, as it only numbers them."""
        n = len(self.sample_ids)
        if options.bam_list:
            require_file(given := Path(options.bam_list))
            if len(names := _listed(given)) != n:
                raise InputError(
                    f"{given} lists {len(names):,} files, but {self.name} has {n:,} samples. Give the list "
                    "that ANGSD read."
                )
            lists = {given: names}
        elif options.samples and set(self.sample_ids) & set(options.samples.members.index):
            return
        else:
            beside = (
                x
                for x in sorted(path.parent.iterdir())
                if _BAM_LIST.fullmatch(x.name) and x.is_file() and x != path
            )
            lists = {x: _listed(x) for x in beside if x.stat().st_size < _LONGEST_LIST and Preview(x).lines}
            lists = {
                x: names
                for x, names in lists.items()
                if len(names) == n and all(re.search(r"\.(bam|cram)$", y) for y in names)
            }
        if len(set(map(tuple, lists.values()))) > 1:
            raise InputError(
                f"Several lists of BAM files could name the samples of {self.name}: "
                f"{name_some(x.name for x in lists)}. Choose with --bam-list."
            )
        if not lists:
            self.number_samples(n)
            self.notes.append(
                info(
                    f"{self.name} only numbers its samples. --bam-list names them, from the list that ANGSD "
                    "read."
                )
            )
            return
        chosen, self.sample_ids = next(iter(lists.items()))
        self.paths += (chosen,)
        self.notes.append(
            info(
                f"The samples of {self.name} are named in the order of {chosen.name}. --bam-list gives "
                "another list."
            )
        )

    def lines(self) -> Iterator[LocusLine]:
        for number, cells in islice(self.rows, self._has_header, None):
            marker, *alleles = (cells := self.rows.fitted(number, cells, 3 + 3 * len(self.sample_ids)))[:3]
            try:
                likelihoods = np.array(cells[3:], np.float32).reshape(-1, 3)
            except ValueError:
                likelihoods = np.full((1, 3), np.nan)
            totals = likelihoods.sum(axis=1)
            if not (likelihoods.min() >= 0 and ((np.abs(totals - 1) < 0.02) | (totals == 0)).all()):
                raise self.rows.fault(
                    number,
                    "each sample needs three likelihoods that add up to 1. Correct the line, or make the "
                    "file again.",
                )
            place, is_snp = re.fullmatch(r"(.+)[_:](\d{1,15})", marker), all(len(x) == 1 for x in alleles)
            yield LocusLine(likelihoods, marker, *((place[1], int(place[2])) if place else ("0", 0)), is_snp)

    @cached_property
    def _measured(self) -> tuple[Floats, Floats]:
        first = [line.calls for line in islice(self.lines(), min(PROBED, 2_000_000 // len(self.sample_ids)))]
        if are_posteriors(values := np.array(first or np.ones((1, len(self.sample_ids), 3)))):
            raise InputError(
                f"{self.name} holds posterior probabilities, and not likelihoods: its cells with no reads "
                "have Hardy-Weinberg proportions where they should have a third each. Posteriors make "
                "shallow samples look alike. Give the file that ANGSD writes with -doGlf 2."
            )
        return measure_likelihoods(values)

    def depths(self) -> Floats:
        return self._measured[0]

    def tally(self, calls: NDArray[Any]) -> Counts:
        return from_likelihoods(calls, self._measured[1])


_BASES = "ATCG"
# Masked cells have dots, or a lone dash.
_POOLS = re.compile(r"(?:(?:(?:[0-9]{1,8}:){5}[0-9]{1,8}|(?:\.:){5}\.|-) )+")
# A site is biallelic if any further base has under this share of the reads, or a single one.
_THIRD_ALLELE = 0.02
# Sequencing errors alone give a base about this share of the reads at most.
_ERRORS = 0.01


class SyncReader(StreamedReader):
    """Reads a chromosome, a position and its reference base, and then A:T:C:G:N:deletion for each pool."""

    format = "sync"
    allele = "the commonest base that is not the reference's"
    takes = frozenset({"ploidy", "size_column", "pooled"})
    has_positions = pooled = True
    reads = "pools"

    @classmethod
    def recognises(cls, preview: Preview) -> bool:
        return any(
            re.match(r"\S+\s+\d+\s+\S\s+(-\s+)*([\d.]+:){5}[\d.]+\s", line) for line in preview.lines[:9]
        )

    def __init__(self, preview: Preview, options: ReadOptions) -> None:
        super().__init__(preview, options)
        self.rows = Rows(preview, SPACES)
        if len(first := next((cells for _, cells in self.rows), [])) < 4:
            raise InputError(
                f"{preview.path} needs a chromosome, a position, a base and a column for each pool."
            )
        self._has_header = not first[1].isdigit() and ":" not in first[-1]
        self.number_samples(len(first) - 3)
        if self._has_header:
            self.sample_ids, self.has_ids = first[3:], True

    def lines(self) -> Iterator[LocusLine]:
        size = len(self.sample_ids)
        for number, cells in islice(self.rows, self._has_header, None):
            chromosome, position, reference, *pools = self.rows.fitted(number, cells, 3 + size)
            if not _POOLS.fullmatch(" ".join(pools) + " "):
                bad = next(cell for cell in pools if not _POOLS.fullmatch(cell + " "))
                raise self.rows.fault(
                    number, f"'{bad[:30]}' is not six counts of reads, such as 0:7:0:2:0:0."
                )
            text = ":".join(pools).replace(".", "0").replace("-", "0:0:0:0:0:0")
            counts = np.fromstring(text, np.int64, sep=":").reshape(size, 6)[:, :4]
            totals = counts.sum(axis=0)
            first, second, third = np.argsort(
                -totals - 0.5 * np.array([x == reference.upper() for x in _BASES]), kind="stable"
            )[:3]
            counted, other = (second, first) if _BASES[first] == reference.upper() else (first, second)
            is_snp = totals[third] <= max(1, _THIRD_ALLELE * totals.sum())
            yield LocusLine(
                counts[:, [counted, other]].astype(np.int32),
                None,
                chromosome,
                self.position(number, position),
                bool(is_snp),
            )

    def tally(self, calls: NDArray[Any]) -> Counts:
        return calls[..., 0], calls[..., 0] + calls[..., 1]

    def chunks(self, met: Counter[str]) -> Iterator[Chunk]:
        for chunk in super().chunks(met):
            shares = chunk.counted.sum(axis=1) / np.maximum(chunk.called.sum(axis=1), 1)
            minor = np.minimum(shares, 1 - shares)
            met.update(
                {"variable": int((minor > 0).sum()), "rare": int(((minor > 0) & (minor < _ERRORS)).sum())}
            )
            yield chunk

    def report(self, met: Counter[str]) -> list[Note]:
        text = (
            f"At {met['rare']:,} of the {met['variable']:,} variable sites of {self.name}, the rarer base "
            f"has under {_ERRORS:.0%} of the reads. Many of those will be sequencing errors. Keep only "
            "called SNPs, or use --min-minor-count."
        )
        return super().report(met) + [warn(text)] * (2 * met["rare"] > met["variable"])
