"""Sums over loci for each pair of populations, kept by block of the genome as the loci stream past."""

import functools
from concurrent.futures import Executor, Future
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from terrakin.executor import SERIAL

Singles = NDArray[np.float32]

_MOST_BLOCKS, _FEWER_BLOCKS, _MANY_POPULATIONS = 64, 32, 700
# Loci wait for each other until this many cells can be multiplied at once.
_CELLS_AT_ONCE = 2_000_000
_FEWEST_LOCI_AT_ONCE = 2_048
_MOST_RUNNING = 3


@functools.lru_cache(maxsize=1)
def _upper(size: int) -> NDArray[np.bool_]:
    return np.triu(np.ones((size, size), bool), 1)


@dataclass
class BlockSums:
    """Over one block's loci. `GenotypeSummary` explains the quantities.

    `by_population` is (7, K): weights, inverse sizes, variances, their weights, and the numbers of cells with
    any call and with two or more, and last the sum of squared weights.
    """

    n_loci: int
    squared_differences: Singles
    pair_weights: Singles
    by_population: NDArray[np.float64]

    @classmethod
    def of(cls, counted: NDArray[Any], called: NDArray[Any]) -> "BlockSums":
        """From (M, K) counts. Every locus has a call."""
        n_loci, size = called.shape
        upper, sizes = _upper(size), called.max(axis=0)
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
            is_pair = sizes > 1
            rows = (
                totals[0] * inverse,
                spread * is_pair / np.maximum(1 - inverse, 0.5),
                *(totals[:2] * is_pair),
            )
        else:
            spread = frequencies * (1 - frequencies) / np.maximum(1 - inverse, 0.5)
            rows = (weights @ (inverse * (called > 0)), spread.sum(axis=0), *(weighted[:2] @ (called > 1)))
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
        self._most = _MOST_BLOCKS if n_populations <= _MANY_POPULATIONS else _FEWER_BLOCKS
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
        while (
            len({*self.blocks, *(key for key, _ in self._running), *np.unique(groups >> self.shift).tolist()})
            > self._most
        ):
            self._double()
        keys, starts = np.unique(groups >> self.shift, return_index=True)
        for key, start, stop in zip(keys.tolist(), starts, [*starts[1:], len(groups)], strict=False):
            self._running.append(
                (key, self._executor.submit(BlockSums.of, counted[start:stop], called[start:stop]))
            )
            self._collect(_MOST_RUNNING)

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
