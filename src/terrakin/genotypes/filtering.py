"""Applying the filters to a stream of blocks, with a tally of what each one drops."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from terrakin.errors import InputError
from terrakin.genotypes.chromosomes import RegionSet
from terrakin.genotypes.filters import Filters
from terrakin.genotypes.linkage import OnePerRadLocus, Pruner, Thinner
from terrakin.genotypes.reader import Block, Locus
from terrakin.notes import Note, info, name_some, warn

_Test = Callable[[Block], NDArray[np.bool_]]
_REASONS = {
    "chromosomes": "outside --chromosomes",
    "exclude_chromosomes": "in --exclude-chromosomes",
    "not_biallelic_snp": "not biallelic SNPs",
    "failed_filter": "failed FILTER (--keep-failed keeps them)",
    "min_quality": "below --min-quality",
    "repeated": "repeats of the record before",
    "no_calls": "without calls",
    "max_locus_missing": "above --max-locus-missing",
    "monomorphic": "monomorphic (--keep-monomorphic keeps them)",
    "min_minor_count": "below --min-minor-count",
    "one_per_rad_locus": "removed by --one-per-rad-locus",
    "thin": "removed by --thin",
    "ld_prune": "removed by --ld-prune",
}


class Sieve:
    """The filters on loci, for one pass over the data.

    Attributes
    ----------
    n_read : loci seen so far.
    dropped : loci removed by each filter that is on, in the order in which they apply.
    """

    def __init__(self, filters: Filters) -> None:
        self.n_read = 0
        self._wanted, self._unwanted = RegionSet(filters.chromosomes), RegionSet(filters.exclude_chromosomes)
        self._thinner = Thinner(filters.thin or 0)
        self._previous: Locus | None = None
        self._chromosomes: dict[str, None] = {}
        quality, missing = filters.min_quality or 0, filters.max_locus_missing
        minor, r2 = filters.min_minor_count or 0, filters.ld_prune
        # QUAL is stored in single precision, hence its slack.
        self._by_record = _active(
            chromosomes=(filters.chromosomes, _each(lambda locus: locus in self._wanted)),
            exclude_chromosomes=(
                filters.exclude_chromosomes,
                _each(lambda locus: locus not in self._unwanted),
            ),
            not_biallelic_snp=(True, _each(lambda locus: locus.is_snp)),
            failed_filter=(not filters.keep_failed, _each(lambda locus: locus.passed)),
            min_quality=(quality, _each(lambda locus: (locus.quality or 0) >= quality * (1 - 1e-7))),
            repeated=(True, _each(self._is_new)),
        )
        self._by_calls = _active(
            no_calls=(True, lambda block: block.called.max(axis=1) > 0),
            max_locus_missing=(
                missing is not None,
                lambda block: (block.called == 0).mean(axis=1) <= missing,
            ),
            monomorphic=(not filters.keep_monomorphic, _varies),
            min_minor_count=(minor, lambda block: _minor_count(block) >= minor),
            one_per_rad_locus=(filters.one_per_rad_locus, _each(OnePerRadLocus())),
            thin=(filters.thin, _each(self._thinner)),
            ld_prune=(r2 is not None, Pruner(r2 or 0, filters.ld_window)),
        )
        self.dropped = dict.fromkeys([*self._by_record, *self._by_calls], 0)

    def by_record(self, block: Block) -> Block:
        """Apply the filters that do not depend on which samples are counted."""
        self.n_read += len(block.loci)
        if len(self._chromosomes) < 10:
            self._chromosomes |= dict.fromkeys(locus.chromosome for locus in block.loci)
        return self._apply(self._by_record, block)

    def by_calls(self, block: Block) -> Block:
        """Apply the rest."""
        return self._apply(self._by_calls, block)

    def report(self, source: str) -> list[Note]:
        """Say what was dropped, and refuse a pass that left nothing."""
        known = f"Its first chromosomes are {name_some(list(self._chromosomes)[:10])}."
        if unmet := self._wanted.unmet():
            raise InputError(f"--chromosomes: {source} has nothing on {name_some(unmet)}. {known}")
        losses = [f"{n:,} {_REASONS[key]}" for key, n in self.dropped.items() if n]
        if not self.n_read:
            raise InputError(f"{source} holds no loci.")
        if sum(self.dropped.values()) == self.n_read:
            raise InputError(f"None of the {self.n_read:,} loci of {source} is left: {'; '.join(losses)}.")
        notes = [info(f"Loci dropped: {'; '.join(losses)}.")] if losses else []
        if unmet := self._unwanted.unmet():
            notes.append(warn(f"--exclude-chromosomes: {source} has nothing on {name_some(unmet)}. {known}"))
        if self._thinner.n_unplaced:
            notes.append(
                warn(f"--thin kept {self._thinner.n_unplaced:,} loci that have no position or chromosome 0.")
            )
        return notes

    def _apply(self, tests: dict[str, _Test], block: Block) -> Block:
        for key, test in tests.items():
            keep = test(block)
            self.dropped[key] += len(keep) - int(keep.sum())
            block = block.take(keep)
        return block

    def _is_new(self, locus: Locus) -> bool:
        """Fail a duplicate, or a further allele of a site that was split into several records."""
        previous, self._previous = self._previous, locus
        return previous is None or previous[:3] != locus[:3] or not locus.is_placed


def _active(**tests: tuple[object, _Test]) -> dict[str, _Test]:
    return {key: test for key, (on, test) in tests.items() if on}


def _each(test: Callable[[Locus], bool]) -> _Test:
    return lambda block: np.fromiter(map(test, block.loci), bool, len(block.loci))


def _varies(block: Block) -> NDArray[np.bool_]:
    return np.asarray(block.counted.any(axis=1) & (block.counted != block.called).any(axis=1))


def _minor_count(block: Block) -> NDArray[np.int64]:
    count = block.counted.sum(axis=1, dtype=np.int64)
    return np.asarray(np.minimum(count, block.called.sum(axis=1, dtype=np.int64) - count))
