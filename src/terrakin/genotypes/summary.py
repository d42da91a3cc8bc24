"""All that the Gaussian model needs of the genotypes: sums for each pair of populations, by block of loci."""

import functools
import math
from collections.abc import Iterable
from concurrent.futures import Executor, Future
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from terrakin.errors import InputError
from terrakin.genotypes.counts import AlleleCounts
from terrakin.genotypes.linkage import is_about_linkage
from terrakin.genotypes.reader import chunk_length
from terrakin.runtime.executor import SERIAL, one_blas_thread
from terrakin.runtime.notes import Note, Source, name_some

Float32s = NDArray[np.float32]

# Each block holds a number for each pair. These are the most blocks for up to so many populations.
_MOST_BLOCKS = {700: 64, 2_000: 32, math.inf: 20}
# Loci wait for each other until this many cells can be multiplied at once.
_CELLS_AT_ONCE = 2_000_000
_FEWEST_LOCI_AT_ONCE = 6_000
_MOST_RUNNING = 3
# A cell can show diversity only if it is worth more alleles than this. From reads, sizes need not be whole.
_LEAST_PAIR = 1.03


@functools.lru_cache(maxsize=1)
def upper_triangle(size: int) -> NDArray[np.bool_]:
    """(K, K) True for each pair, above the diagonal. It is shared, so it must not be changed."""
    return np.triu(np.ones((size, size), bool), 1)


@dataclass
class BlockSums:
    """Sums over one block's loci. `GenotypeSummary` explains the quantities.

    `by_population` is (7, K): `weights`, `inverse_sizes`, `variances`, `variance_weights`, the numbers of
    cells with any call and with two alleles or more, and the sum of squared weights.
    """

    n_loci: int
    squared_differences: Float32s
    pair_weights: Float32s
    by_population: NDArray[np.float64]

    @classmethod
    def of(cls, counted: NDArray[Any], called: NDArray[Any]) -> "BlockSums":
        """From (M, K) counts. Every locus has a call."""
        n_loci, size = called.shape
        upper, sizes = upper_triangle(size), called.max(axis=0)
        is_whole = bool((called == sizes).all() and sizes.all())
        # Most data have one sample size a population, or none: then a row of sizes serves every locus.
        is_even = is_whole or bool(((called == sizes) | (called == 0)).all())
        inverse = 1 / np.maximum(sizes if is_even else called, 1).astype(np.float32)
        frequencies = counted.astype(np.float32)
        frequencies *= inverse
        ones = np.ones(size, np.float32)
        known = None if is_whole else (called > 0).astype(np.float32)
        means = frequencies @ ones / (size if known is None else known @ ones)
        weights = np.maximum(means * (1 - means), 0)
        weighted = np.stack((weights, np.ones_like(weights), weights**2))
        totals = weighted.sum(axis=1, dtype=float)[:, None] * ones if known is None else weighted @ known
        if is_even:
            spread = np.einsum("lk->k", frequencies) - np.einsum("lk,lk->k", frequencies, frequencies)
            is_pair = sizes > _LEAST_PAIR
            rows = (
                totals[0] * inverse,
                spread * is_pair / np.maximum(1 - inverse, 0.01),
                *(totals[:2] * is_pair),
            )
        else:
            spread = frequencies * (1 - frequencies) / np.maximum(1 - inverse, 0.01)
            rows = (
                weights @ (inverse * (called > 0)),
                spread.sum(axis=0),
                *(weighted[:2] @ (called > _LEAST_PAIR)),
            )
        # Centring changes no difference, and spares single precision the cancellation.
        frequencies -= means[:, None]
        if known is None:
            products = frequencies.T @ frequencies
            squares, pair_weights = products.diagonal()[:, None], totals[0, :1]
        else:
            frequencies *= known
            products = frequencies.T @ frequencies
            squares = np.square(frequencies, out=frequencies).T @ known
            known *= np.sqrt(weights)[:, None]
            pair_weights = (known.T @ known)[upper]
        differences = squares - products
        differences = np.maximum((differences + differences.T)[upper], 0)
        by_population = np.array((totals[0], *rows[:3], totals[1], rows[3], totals[2]), float)
        return cls(n_loci, differences, pair_weights.astype(np.float32), by_population)

    def __add__(self, other: "BlockSums") -> "BlockSums":
        return BlockSums(*(a + b for a, b in zip(vars(self).values(), vars(other).values(), strict=True)))


class Accumulator:
    """Cuts the genome into stretches of 2^`shift` records, and doubles them whenever there are too many.

    So the blocks depend on the records alone, and not on files, chunks or workers. If the genome's
    `n_records` are known, the stretches start at their final length. Where some stretches will have no loci,
    as under a filter on chromosomes, only those that do count, and `n_records` must be 0. The `executor`
    multiplies until the first `flush`, while more is read.
    """

    def __init__(self, n_populations: int, n_records: int = 0, executor: Executor = SERIAL.executor) -> None:
        self._executor, self._running = executor, list[tuple[int, Future[BlockSums]]]()
        self.shift, self.blocks = 0, dict[int, BlockSums]()
        self._most = next(most for size, most in _MOST_BLOCKS.items() if n_populations <= size)
        self._at_once = max(_CELLS_AT_ONCE // n_populations, _FEWEST_LOCI_AT_ONCE)
        self._waiting: list[tuple[NDArray[Any], ...]] = []
        self.cover(n_records)

    def cover(self, n_records: int) -> None:
        """Make the stretches long enough for a genome of this many records."""
        while n_records > self._most << self.shift:
            self._double()

    def add(self, groups: NDArray[np.int64], counted: NDArray[Any], called: NDArray[Any]) -> None:
        """Take the next loci: their (M,) groups, and (M, K) counts."""
        self._waiting.append((groups, counted, called))
        if sum(len(part[0]) for part in self._waiting) >= self._at_once:
            self._start_sums()

    def _start_sums(self) -> None:
        groups, counted, called = map(np.concatenate, zip(*self._waiting, strict=True))
        self._waiting = []
        if (np.diff(groups) < 0).any():  # as from an unsorted file
            order = groups.argsort(kind="stable")
            groups, counted, called = groups[order], counted[order], called[order]
        while self._n_blocks_with(groups) > self._most:
            self._double()
        keys, starts = np.unique(groups >> self.shift, return_index=True)
        for key, start, stop in zip(keys.tolist(), starts, [*starts[1:], len(groups)], strict=False):
            self._running.append(
                (key, self._executor.submit(BlockSums.of, counted[start:stop], called[start:stop]))
            )
            self._collect(_MOST_RUNNING)

    def _n_blocks_with(self, groups: NDArray[np.int64]) -> int:
        running = (key for key, _ in self._running)
        return len({*self.blocks, *running, *np.unique(groups >> self.shift).tolist()})

    def _collect(self, leaving: int = 0) -> None:
        # Always in the order of the genome, so that threads cannot change the rounding.
        while len(self._running) > leaving:
            key, future = self._running.pop(0)
            self._put(key, future.result())

    def flush(self) -> None:
        """Finish with the loci taken so far."""
        if self._waiting:
            self._start_sums()
        self._collect()
        self._executor = SERIAL.executor

    def absorb(self, other: "Accumulator") -> None:
        """Take in the sums of another part of the genome."""
        while self.shift < other.shift:
            self._double()
        for key, sums in other.blocks.items():
            self._put(key >> (self.shift - other.shift), sums)
        while len(self.blocks) > self._most:
            self._double()

    def _put(self, key: int, sums: BlockSums) -> None:
        self.blocks[key] = self.blocks[key] + sums if key in self.blocks else sums

    def _double(self) -> None:
        self._collect()
        old, self.blocks, self.shift = self.blocks, {}, self.shift + 1
        for key in list(old):
            self._put(key >> 1, old.pop(key))


_BY_POPULATION = ("weights", "inverse_sizes", "variances", "variance_weights")


@dataclass(frozen=True, eq=False, repr=False)
class GenotypeSummary:
    """Sums over the loci of B blocks of the genome, for K populations. Make one with `read_summary`.

    Below, p is a sample frequency, n the number of alleles called, and w = pbar (1 - pbar), where pbar is the
    mean of p over the populations called at a locus. Pairs run along the rows of the upper triangle.

    Attributes
    ----------
    populations : tuple of str
        K names.
    n_loci : int
        How many loci were summed.
    block_sizes : array
        (B,) the number of frequencies that each block holds for a population.
    squared_differences, pair_weights : array
        (B, pairs) the sums of (p_i - p_j)^2 and of w, over the loci called in both. `pair_weights` is
        (B, 1) where no cell is empty.
    weights, inverse_sizes : array
        (B, K) the sums of w and of w / n, over the loci called.
    variances, variance_weights : array
        (B, K) the sums of p (1 - p) n / (n - 1) and of w, where n is 2 or more.
    heterozygosity : array
        (K,) the chance that two alleles drawn from a population's sample differ, averaged over loci.
    squared_weight : float
        The sum of w^2 over that of w.
    samples, dropped, notes, sources, filters, sheet, n_samples, missing, depths : various
        As in `AlleleCounts`.
    """

    populations: tuple[str, ...]
    n_loci: int
    block_sizes: NDArray[np.int64]
    squared_differences: NDArray[np.float32]
    pair_weights: NDArray[np.float32]
    weights: NDArray[np.float64]
    inverse_sizes: NDArray[np.float64]
    variances: NDArray[np.float64]
    variance_weights: NDArray[np.float64]
    heterozygosity: NDArray[np.float64]
    squared_weight: float
    samples: tuple[str, ...] | None = None
    dropped: dict[str, int] = field(default_factory=dict)
    notes: tuple[Note, ...] = ()
    sources: tuple[Source, ...] = ()
    filters: dict[str, Any] = field(default_factory=dict)
    sheet: pd.DataFrame | None = None
    n_samples: dict[str, int] | None = None
    missing: dict[str, float] | None = None
    depths: pd.DataFrame | None = None
    # The rows of the sheet from which --pool-km made the sites, where those are not all.
    _pooled_rows: tuple[str, ...] | None = field(default=None, metadata={"stored": False})

    def __repr__(self) -> str:
        return f"<GenotypeSummary: {len(self.populations):,} populations x {self.n_loci:,} loci>"

    @classmethod
    def of(cls, counts: AlleleCounts) -> "GenotypeSummary":
        """Summarise allele counts.

        Parameters
        ----------
        counts : AlleleCounts
            With its loci in the order of the genome.
        """
        groups = np.arange(counts.n_loci) if counts.groups is None else counts.groups
        size, used = len(counts.populations), np.flatnonzero(counts.sample_sizes.any(axis=0))
        if not used.size:
            raise InputError("The allele counts have no calls.")
        sums = Accumulator(size)
        with one_blas_thread():
            for part in np.array_split(used, 1 + len(used) // chunk_length(size)):
                sums.add(groups[part], counts.allele_counts.T[part], counts.sample_sizes.T[part])
            sums.flush()
        summary = summary_of_blocks(sums.blocks, counts.populations)
        if counts.multiallelic:
            # Heterozygosity adds up over a locus's alleles, where a SNP's one column stands for both.
            _, firsts = np.unique(groups[used], return_index=True)
            n_compared = np.count_nonzero(counts.sample_sizes[:, used[firsts]] > 1, axis=1)
            with np.errstate(invalid="ignore"):
                heterozygosity = summary.variances.sum(axis=0) / n_compared
            summary = replace(summary, n_loci=len(firsts), heterozygosity=heterozygosity)
        return replace(
            summary,
            sheet=counts.sheet,
            depths=counts.depths,
            _pooled_rows=counts._pooled_rows,
            n_samples=counts.n_samples,
            missing=dict(zip(counts.populations, missing_calls(counts).tolist(), strict=True)),
            samples=counts.samples,
            dropped=counts.dropped,
            # The blocks allow for linkage.
            notes=tuple(note for note in counts.notes if not is_about_linkage(note)),
            sources=counts.sources,
            filters=counts.filters,
        )

    def select(self, populations: Iterable[str]) -> "GenotypeSummary":
        """Keep some populations. The loci and their weights stay those of the whole sample.

        Parameters
        ----------
        populations : iterable of str
            Their names, in the order wanted.
        """
        names, row = tuple(populations), {name: i for i, name in enumerate(self.populations)}
        if names == self.populations:
            return self
        if unknown := [name for name in names if name not in row]:
            raise InputError(f"There are no genotypes for {name_some(unknown)}.")
        rows = np.array([row[name] for name in names])
        low, high = np.sort(rows[np.array(np.triu_indices(len(rows), 1))], axis=0)
        pairs = low * (2 * len(row) - low - 3) // 2 + high - 1
        return replace(
            self,
            populations=names,
            squared_differences=self.squared_differences[:, pairs],
            pair_weights=self.pair_weights[:, pairs] if self.pair_weights.shape[1] > 1 else self.pair_weights,
            heterozygosity=self.heterozygosity[rows],
            **{name: getattr(self, name)[:, rows] for name in _BY_POPULATION},
        )


def summary_of_blocks(blocks: dict[int, BlockSums], populations: tuple[str, ...]) -> GenotypeSummary:
    """Stack the blocks in the order of the genome."""
    ordered = [blocks[key] for key in sorted(blocks)]
    weights, inverse_sizes, variances, variance_weights, _, n_pairs, squares = np.stack(
        [block.by_population for block in ordered], axis=1
    )
    sizes = np.array([block.n_loci for block in ordered])
    with np.errstate(invalid="ignore"):
        return GenotypeSummary(
            populations,
            int(sizes.sum()),
            sizes,
            np.stack([block.squared_differences for block in ordered]),
            np.stack(np.broadcast_arrays(*(block.pair_weights for block in ordered))),
            weights,
            inverse_sizes,
            variances,
            variance_weights,
            2 * variances.sum(axis=0) / n_pairs.sum(axis=0),
            float(squares.sum() / weights.sum()),
        )


def summarised(genotypes: AlleleCounts | GenotypeSummary) -> GenotypeSummary:
    """The summary of counts, or a summary as it is."""
    return genotypes if isinstance(genotypes, GenotypeSummary) else GenotypeSummary.of(genotypes)


def missing_calls(genotypes: AlleleCounts | GenotypeSummary) -> NDArray[np.float64]:
    """(K,) the share of its calls that each population lacks; NaN for a summary that did not record it.

    Where the samples are not known, a population's best locus is taken to lack none.
    """
    if genotypes.missing is None and isinstance(genotypes, AlleleCounts):
        return 1 - genotypes.sample_sizes.mean(axis=1) / genotypes.sample_sizes.max(axis=1).clip(1)
    return np.array([(genotypes.missing or {}).get(name, np.nan) for name in genotypes.populations])
