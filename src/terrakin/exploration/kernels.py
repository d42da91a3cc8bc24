"""Compiled loops over (M, N) genotypes: what each population and each sample adds to the sums."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from terrakin.model.covariance import Array
from terrakin.runtime.jit import inline, kernel

Float32s = NDArray[np.float32]
Indices = NDArray[np.intp]

# The rows of a block's sums. Each statistic is followed by the number of loci at which it could be measured.
OBSERVED, EXPECTED, RICHNESS, PRIVATE, PRIVATE_RICHNESS = 0, 2, 4, 6, 8
# These are followed by what they are a share of: all alleles, and the differences from other populations.
LOST, DISTINCT, N_SUMS = 10, 12, 14


@kernel
def standardise(
    counted: NDArray[Any], called: NDArray[Any], weights: Array, out: Float32s, sums: Array
) -> None:
    """Write each sample's frequency less the mean, in a diploid's standard deviations; 0 where it is missing.

    (4, N) `sums` gain the loci called, those with two alleles or more, the chance that two of its alleles
    differ, and that chance for two from the whole study. `weights` are each row's share of a locus.
    """
    for m in range(len(counted)):
        copies, alleles, row, weight = counted[m], called[m], out[m], weights[m]
        total = n = 0
        for j in range(len(row)):
            total += copies[j]
            n += alleles[j]
        p = total / max(n, 1)
        scale, spread = math.sqrt(2 / (p * (1 - p))) if 0 < p < 1 else 0.0, 2 * p * (1 - p)
        for j in range(len(row)):
            g, k = float(copies[j]), float(alleles[j])
            inverse = 1 / (max(k, 1.0) * max(k - 1, 1.0))
            row[j] = (g - k * p) * scale * inverse * max(k - 1, 1.0)
            sums[0, j] += weight * (k > 0)
            sums[1, j] += weight * (k > 1)
            sums[2, j] += 2 * g * (k - g) * inverse
            sums[3, j] += spread * (k > 1)


@kernel
def count_pairs(counted: NDArray[Any], called: NDArray[Any], ends: Indices, out: NDArray[np.int32]) -> None:
    """Write (4, M, K): each population's copies and alleles, and the pairs of alleles that lie within one
    sample: those that differ, and all. `ends` are the columns at which the populations end.
    """
    for m in range(len(counted)):
        start = np.uintp(0)
        for k in range(len(ends)):
            copies = alleles = differing = pairs = 0
            for j in range(start, np.uintp(ends[k])):
                g, n = 1 * counted[m, j], 1 * called[m, j]  # as 64-bit integers
                copies += g
                alleles += n
                differing += g * (n - g)
                pairs += n * (n - 1)
            out[0, m, k], out[1, m, k], out[2, m, k], out[3, m, k] = copies, alleles, differing, pairs // 2
            start = np.uintp(ends[k])


@inline
def _absent(copies: int, alleles: int, drawn: int, log_factorials: Array) -> float:
    """The chance that so many alleles, drawn without replacement, hold no copy (Hurlbert 1971)."""
    others, logs = alleles - copies, log_factorials
    if copies == 0 or others < drawn:
        return 1.0 * (copies == 0)
    return math.exp(logs[others] - logs[others - drawn] - logs[alleles] + logs[alleles - drawn])


@kernel
def _add_allele(
    copies: Indices, alleles: NDArray[np.int32], drawn: int, logs: Array, absent: Array, sums: Array
) -> None:
    """Add one allele to richness and to private alleles, as counted and as rarefied (Kalinowski 2004)."""
    n_holders, holder, n_certain, product = 0, 0, 0, 1.0
    for k in range(len(copies)):
        absent[k] = _absent(copies[k], alleles[k], drawn, logs)
        sums[RICHNESS, k] += (1 - absent[k]) * (alleles[k] >= drawn)
        if copies[k]:
            n_holders, holder = n_holders + 1, k
        n_certain += absent[k] == 0
        product *= absent[k] or 1.0
    sums[PRIVATE, holder] += n_holders == 1
    for k in range(len(copies)):
        if alleles[k] >= drawn:
            sums[LOST + 1, k] += 1.0 if n_certain else 1 - product
            if n_certain == (absent[k] == 0):
                only_here = (1 - absent[k]) * product / (absent[k] or 1.0)
                sums[PRIVATE_RICHNESS, k] += only_here
                sums[LOST, k] += only_here


@kernel
def _add_distinctness(copies: NDArray[np.int32], alleles: NDArray[np.int32], sums: Array) -> None:
    """Add one allele to Hudson's F_ST between each population and a random other one."""
    n_others, total, within = -1, 0.0, 0.0
    for k in range(len(copies)):
        if alleles[k] > 1:
            p = copies[k] / alleles[k]
            n_others, total, within = n_others + 1, total + p, within + (1 - p) * copies[k] / (alleles[k] - 1)
    for k in range(len(copies) if n_others > 0 else 0):
        if alleles[k] > 1:
            p = copies[k] / alleles[k]
            own, elsewhere = (1 - p) * copies[k] / (alleles[k] - 1), (total - p) / n_others
            between = p * (1 - elsewhere) + (1 - p) * elsewhere
            sums[DISTINCT, k] += between - own - (within - own) / n_others
            sums[DISTINCT + 1, k] += between


@kernel
def absences(copies: NDArray[np.int32], alleles: NDArray[np.int32], drawn: int, logs: Array) -> Float32s:
    """(M, K) the chance that each allele is absent from so many alleles drawn from each population."""
    absent = np.empty(copies.shape, np.float32)
    for m in range(len(copies)):
        for k in range(copies.shape[1]):
            absent[m, k] = _absent(copies[m, k], alleles[m, k], drawn, logs)
    return absent


@kernel
def add_diversity(
    counts: NDArray[np.int32],
    weights: Array,
    is_snp: bool,
    blocks: Indices,
    drawn: int,
    logs: Array,
    out: Array,
) -> None:
    """Add the output of `count_pairs` to (blocks, N_SUMS, K). A SNP's one row stands for both its alleles."""
    size, twice = counts.shape[2], 1.0 if is_snp else 0.5
    copies, absent = np.empty(size, np.intp), np.empty(size)
    for m in range(counts.shape[1]):
        sums, alleles, weight = out[blocks[m]], counts[1, m], weights[m]
        for k in range(size):
            c, n = float(counts[0, m, k]), float(alleles[k])
            differing, within = counts[2, m, k], counts[3, m, k]
            between = n * (n - 1) / 2 - within
            sums[OBSERVED, k] += twice * differing / max(within, 1)
            sums[OBSERVED + 1, k] += weight * (within > 0)
            sums[EXPECTED, k] += twice * (c * (n - c) - differing) / max(between, 1.0)
            sums[EXPECTED + 1, k] += weight * (between > 0)
            sums[RICHNESS + 1, k] += weight * (n >= drawn)
            sums[PRIVATE + 1, k] += weight
            sums[PRIVATE_RICHNESS + 1, k] += weight * (n >= drawn)
        _add_distinctness(counts[0, m], alleles, sums)
        for side in range(1 + is_snp):
            for k in range(size):
                copies[k] = alleles[k] - counts[0, m, k] if side else counts[0, m, k]
            _add_allele(copies, alleles, drawn, logs, absent, sums)
