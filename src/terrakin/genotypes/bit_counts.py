"""The counts of `Sharing` for many loci, from genotypes packed 64 to a word."""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic
from numpy.typing import NDArray

from terrakin.runtime.jit import kernel

Words = NDArray[np.uint64]
Counts = NDArray[np.int32]
# The samples of one tile stay in the processor's cache while all others pass by.
_TILE = 32


def _count_ones(_: Any, word: Any) -> Any:
    """The number of bits that are set, as one instruction."""
    return types.int64(types.uint64), lambda _, builder, __, arguments: builder.ctpop(arguments[0])


_ones: Any = intrinsic(_count_ones)


@kernel
def _pack(counted: NDArray[Any], called: NDArray[Any], planes: Words) -> None:
    """Fill (words, 3, N) with a bit a locus: called, heterozygous, and carrying the counted allele."""
    for m in range(len(counted)):
        known, mixed, carries = planes[m // 64, 0], planes[m // 64, 1], planes[m // 64, 2]
        bit = np.uint64(m % 64)
        copies, alleles = counted[m], called[m]
        for j in range(len(copies)):
            known[j] |= np.uint64(alleles[j] > 0) << bit
            mixed[j] |= np.uint64((copies[j] > 0) & (copies[j] < alleles[j])) << bit
            carries[j] |= np.uint64(copies[j] > 0) << bit


@kernel
def _compare(planes: Words, called: Counts, heterozygous: Counts, both: Counts, opposite: Counts) -> None:
    """Add the counts of every pair, from (N, 3, words)."""
    size, n_words = len(planes), planes.shape[2]
    for start in range(0, size, _TILE):
        for i in range(start, size):
            for j in range(start, min(start + _TILE, i + 1)):
                n_called = n_first = n_second = n_both = n_opposite = 0
                for w in range(n_words):
                    shared = planes[i, 0, w] & planes[j, 0, w]
                    first, second = planes[i, 1, w], planes[j, 1, w]
                    n_called += _ones(shared)
                    n_first += _ones(shared & first)
                    n_second += _ones(shared & second)
                    n_both += _ones(first & second)
                    n_opposite += _ones(shared & ~(first | second) & (planes[i, 2, w] ^ planes[j, 2, w]))
                called[i, j] += n_called
                heterozygous[i, j] += n_first
                both[i, j] += n_both
                opposite[i, j] += n_opposite
                if i != j:
                    called[j, i], both[j, i], opposite[j, i] = called[i, j], both[i, j], opposite[i, j]
                    heterozygous[j, i] += n_second


def add_sharing(counted: NDArray[Any], called: NDArray[Any], *totals: Counts) -> None:
    """Add (M, N) genotypes to the four `totals`."""
    planes = np.zeros((-(-len(counted) // 64), 3, counted.shape[1]), np.uint64)
    _pack(np.ascontiguousarray(counted), np.ascontiguousarray(called), planes)
    _compare(np.ascontiguousarray(planes.T), *totals)
