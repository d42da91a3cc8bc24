"""Which loci, samples and calls to keep, and applying that to a stream with a tally of what is dropped."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields
from itertools import islice
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from terrakin.errors import InputError
from terrakin.genotypes.candidates import names_among, read_candidates
from terrakin.genotypes.chromosomes import RegionSet, parse_regions
from terrakin.genotypes.linkage import OnePerRadLocus, Pruner, Thinner
from terrakin.genotypes.loci import Locus
from terrakin.genotypes.reader import Chunk
from terrakin.runtime.keywords import flag, read_fields
from terrakin.runtime.notes import Note, info, name_some, warn

_FRACTIONS = ("max_locus_missing", "max_sample_missing", "ld_prune")
_AMOUNTS = ("min_quality", "min_genotype_quality", "min_depth")
_COUNTS = ("min_minor_count", "max_depth", "thin", "ld_window")


@dataclass(frozen=True, kw_only=True)
class Filters:
    """Filters for `read_counts`. By default it keeps every biallelic SNP that passed FILTER and varies.

    Attributes
    ----------
    chromosomes : sequence of str
        Keep only these, each a name or "name:start-end" (from 1, both ends included).
    exclude_chromosomes : sequence of str
        Drop these, written in the same way.
    keep_failed : bool
        Keep records whose FILTER is neither PASS nor blank.
    keep_without_reads : bool
        Keep calls whose depth is 0, as imputed ones are. By default they are missing.
    min_quality : float or None
        The least QUAL of a record.
    min_depth, max_depth : int or None
        Make a call missing unless its DP is in this range.
    min_genotype_quality : float or None
        Make a call missing if its GQ is lower.
    max_sample_missing : float or None
        The largest fraction of loci at which a sample may lack a call.
    drop_relatives : {"duplicates", "first", "second"} or None
        Of each pair of samples that are this closely related, keep the one with more calls.
    max_locus_missing : float or None
        The largest fraction of samples that may lack a call at a locus.
    keep_monomorphic : bool
        Keep loci with only one allele among the samples counted.
    min_minor_count : int or None
        The fewest copies of the rarer allele, over all samples counted.
    one_per_rad_locus : bool
        Keep the first SNP of each RAD locus.
    thin : int or None
        The least distance between kept loci, in base pairs.
    ld_prune : float or None
        The largest r² between a locus and the `ld_window` loci kept before it on its chromosome.
    candidates : path or sequence of str
        Loci that may be under selection, by name or as "chromosome:position", or a file that lists them. They
        stay out of the model. `scan` still tests them, and `offset` uses them alone.
    """

    chromosomes: Sequence[str] = ()
    exclude_chromosomes: Sequence[str] = ()
    keep_failed: bool = False
    keep_without_reads: bool = False
    min_quality: float | None = None
    min_depth: int | None = None
    max_depth: int | None = None
    min_genotype_quality: float | None = None
    max_sample_missing: float | None = None
    max_locus_missing: float | None = None
    keep_monomorphic: bool = False
    min_minor_count: int | None = None
    one_per_rad_locus: bool = False
    thin: int | None = None
    ld_prune: float | None = None
    ld_window: int = 50
    drop_relatives: str | None = None
    candidates: Any = ()

    def __post_init__(self) -> None:
        read_fields(self)
        object.__setattr__(self, "candidates", read_candidates(self.candidates))
        for name in ("chromosomes", "exclude_chromosomes"):
            given = getattr(self, name) or ()
            texts = [given] if isinstance(given, str | int) else given
            object.__setattr__(self, name, tuple(region.text for region in parse_regions(texts)))
        for names, kind, low, high, wanted in (
            (_FRACTIONS, Real, 0, 1, "a fraction from 0 to 1"),
            (_AMOUNTS, Real, 0, math.inf, "a number from 0 up"),
            (_COUNTS, Integral, 1, math.inf, "a whole number from 1 up"),
        ):
            for name in names:
                value = getattr(self, name)
                if value is not None and not (isinstance(value, kind) and low <= float(value) <= high):
                    raise InputError(f"{flag(name)} must be {wanted}, not {value!r}.")
        if self.drop_relatives not in (None, "duplicates", "first", "second"):
            raise InputError(
                f"--drop-relatives must be duplicates, first or second, not {self.drop_relatives!r}."
            )
        if self.min_depth and self.max_depth and self.min_depth > self.max_depth:
            raise InputError("--min-depth is above --max-depth, so no call could pass.")

    def to_dict(self) -> dict[str, Any]:
        """Every filter, as JSON can hold it."""
        plain = {name: list(x) if isinstance(x, tuple) else x for name, x in vars(self).items()}
        return {name: x.item() if hasattr(x, "item") else x for name, x in plain.items()}

    def changed(self) -> list[str]:
        """Name the filters that are not at their defaults."""
        return [field.name for field in fields(self) if getattr(self, field.name) != field.default]


_Test = Callable[[Chunk], NDArray[np.bool_]]
_UNSOUND, _MOST_UNSOUND = "unlisted_allele", 0.02
_REASONS = {
    "chromosomes": "outside --chromosomes",
    "exclude_chromosomes": "in --exclude-chromosomes",
    _UNSOUND: "with an allele that the record does not list",
    "not_biallelic_snp": "not biallelic SNPs",
    "failed_filter": "failed FILTER (--keep-failed keeps them)",
    "min_quality": "below --min-quality",
    "repeated": "repeats of the record before",
    "candidates": "named by --candidates",
    "no_calls": "without calls",
    "max_locus_missing": "above --max-locus-missing",
    "monomorphic": "monomorphic (--keep-monomorphic keeps them)",
    "min_minor_count": "below --min-minor-count",
    "one_per_rad_locus": "removed by --one-per-rad-locus",
    "thin": "removed by --thin",
    "ld_prune": "removed by --ld-prune",
}


@dataclass
class Tally:
    """What a pass over the data has met.

    Attributes
    ----------
    dropped : loci removed by each filter that is on, in the order in which they apply.
    chromosomes : those of all records, in order.
    kept : the loci that passed, by chromosome.
    n_unplaced : loci that --thin could not judge.
    first_unsound : the first record with an allele that it does not list.
    candidates : those that were met.
    """

    n_read: int = 0
    dropped: dict[str, int] = field(default_factory=dict)
    chromosomes: dict[str, None] = field(default_factory=dict)
    kept: Counter[str] = field(default_factory=Counter)
    n_unplaced: int = 0
    first_unsound: str = ""
    candidates: set[str] = field(default_factory=set)

    def add(self, other: "Tally") -> None:
        """Take in the tally of a later part of the genome."""
        self.n_read += other.n_read
        self.dropped |= {key: self.dropped.get(key, 0) + n for key, n in other.dropped.items()}
        self.chromosomes |= other.chromosomes
        self.kept += other.kept
        self.n_unplaced += other.n_unplaced
        self.first_unsound = self.first_unsound or other.first_unsound
        self.candidates |= other.candidates

    def report(self, source: str, filters: Filters, rows: str) -> list[Note]:
        """Say what was dropped, and refuse a pass that left nothing."""
        known = f"Its first chromosomes are {name_some(islice(self.chromosomes, 10))}."
        if unmet := RegionSet(filters.chromosomes).unmet(self.chromosomes):
            raise InputError(f"--chromosomes: {source} has nothing on {name_some(unmet)}. {known}")
        losses = [f"{n:,} {_REASONS[key]}" for key, n in self.dropped.items() if n]
        if not self.n_read:
            raise InputError(f"{source} holds no loci.")
        notes = [info(f"{rows} dropped: {'; '.join(losses)}.")] if losses else []
        if n := self.dropped.get(_UNSOUND):
            text = (
                f"{source}: {n:,} of {self.n_read:,} records have a genotype with an allele that REF and ALT "
                f"do not list, the first at {self.first_unsound}."
            )
            if n > max(1, _MOST_UNSOUND * self.n_read) or n == self.n_read:
                raise InputError(
                    f"{text} So many mean that the file is damaged. Correct it, or make it again."
                )
            notes.append(warn(f"{text} They were dropped."))
        if sum(self.dropped.values()) == self.n_read:
            raise InputError(f"None of the {self.n_read:,} loci of {source} is left: {'; '.join(losses)}.")
        if unmet := RegionSet(filters.exclude_chromosomes).unmet(self.chromosomes):
            notes.append(warn(f"--exclude-chromosomes: {source} has nothing on {name_some(unmet)}. {known}"))
        if lacking := [name for name in filters.candidates if name not in self.candidates]:
            if not self.candidates:
                raise InputError(
                    f"--candidates: {source} has none of {name_some(lacking, 5)}. Name them as `terrakin "
                    "counts` does, or as chromosome:position."
                )
            notes.append(warn(f"--candidates: {source} has no usable locus called {name_some(lacking, 5)}."))
        if self.n_unplaced:
            notes.append(warn(f"--thin kept {self.n_unplaced:,} loci that have no position or chromosome 0."))
        return notes


class LocusFilter:
    """The filters on loci, for one pass over the data. They apply in the order in which they are listed."""

    def __init__(
        self, filters: Filters, tally: Tally, *, of_alleles: bool = False, only_candidates: bool = False
    ) -> None:
        self._candidates, self._of_alleles = frozenset(filters.candidates), of_alleles
        self._tally, self._thinner = tally, Thinner(filters.thin or 0)
        wanted, unwanted = RegionSet(filters.chromosomes), RegionSet(filters.exclude_chromosomes)
        quality, missing = filters.min_quality or 0, filters.max_locus_missing
        minor, r2 = filters.min_minor_count or 0, filters.ld_prune
        self._by_record = _active(
            chromosomes=(filters.chromosomes, _each(lambda locus: locus in wanted)),
            exclude_chromosomes=(filters.exclude_chromosomes, _each(lambda locus: locus not in unwanted)),
            unlisted_allele=(True, self._is_sound),
            not_biallelic_snp=(True, lambda chunk: chunk.loci.is_snp),
            failed_filter=(not filters.keep_failed, lambda chunk: chunk.loci.passed),
            # QUAL is stored in single precision, hence the slack.
            min_quality=(quality, lambda chunk: np.nan_to_num(chunk.loci.quality) >= quality * (1 - 1e-7)),
            repeated=(True, _is_new),
            candidates=(filters.candidates, lambda chunk: self._is_candidate(chunk) == only_candidates),
        )
        self._by_calls = _active(
            no_calls=(True, lambda chunk: chunk.called.max(axis=1) > 0),
            max_locus_missing=(missing is not None, lambda chunk: _share_missing(chunk) <= (missing or 0)),
            monomorphic=(not filters.keep_monomorphic, _varies),
            min_minor_count=(minor, lambda chunk: _minor_count(chunk) >= minor),
            one_per_rad_locus=(filters.one_per_rad_locus, _each(OnePerRadLocus())),
            thin=(filters.thin, self._thin),
            ld_prune=(r2 is not None, Pruner(r2 or 0, filters.ld_window)),
        )
        tally.dropped = dict.fromkeys([*self._by_record, *self._by_calls], 0)
        del tally.dropped[_UNSOUND]  # no filter, so it is listed only when it happens

    def by_record(self, chunk: Chunk) -> Chunk:
        """Apply the filters that do not depend on which samples are counted."""
        self._tally.n_read += len(chunk.loci)
        self._tally.chromosomes |= dict.fromkeys(chunk.loci.chromosomes())
        return self._apply(self._by_record, chunk)

    def by_calls(self, chunk: Chunk) -> Chunk:
        """Apply the rest."""
        return self._apply(self._by_calls, chunk)

    def _apply(self, tests: dict[str, _Test], chunk: Chunk) -> Chunk:
        dropped = self._tally.dropped
        for key, test in tests.items():
            if len(chunk.loci) and not (keep := test(chunk)).all():
                dropped[key] = dropped.get(key, 0) + len(keep) - int(keep.sum())
                chunk = chunk.take(keep)
        return chunk

    def _is_sound(self, chunk: Chunk) -> NDArray[np.bool_]:
        for locus in islice(chunk.loci.take(~chunk.loci.is_sound), not self._tally.first_unsound):
            self._tally.first_unsound = f"{locus.chromosome}:{locus.position}"
        return chunk.loci.is_sound

    def _is_candidate(self, chunk: Chunk) -> NDArray[np.bool_]:
        names = names_among(chunk.loci, self._candidates, of_alleles=self._of_alleles)
        self._tally.candidates |= set(names) - {None}
        return names.astype(bool)

    def _thin(self, chunk: Chunk) -> NDArray[np.bool_]:
        self._tally.n_unplaced += int((~chunk.loci.is_placed).sum())
        return _each(self._thinner)(chunk)


def _is_new(chunk: Chunk) -> NDArray[np.bool_]:
    """Fail a duplicate of the record before. Records at one place always come in one chunk."""
    repeats = chunk.loci.shares_place()
    if repeats.any():
        repeats &= chunk.loci.name[1:] == chunk.loci.name[:-1]
    return np.r_[True, ~repeats]


def _active(**tests: tuple[object, _Test]) -> dict[str, _Test]:
    return {key: test for key, (on, test) in tests.items() if on}


def _each(test: Callable[[Locus], bool]) -> _Test:
    return lambda chunk: np.fromiter(map(test, chunk.loci), bool, len(chunk.loci))


def _share_missing(chunk: Chunk) -> NDArray[np.float64]:
    return np.asarray((chunk.called == 0).mean(axis=1))


def _varies(chunk: Chunk) -> NDArray[np.bool_]:
    return np.asarray(chunk.counted.any(axis=1) & (chunk.counted != chunk.called).any(axis=1))


def _minor_count(chunk: Chunk) -> NDArray[np.int64]:
    dtype = float if chunk.called.dtype.kind == "f" else np.int64
    count = chunk.counted.sum(axis=1, dtype=dtype)
    return np.asarray(np.minimum(count, chunk.called.sum(axis=1, dtype=dtype) - count))
