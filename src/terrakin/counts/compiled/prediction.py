"""The loops of a predictive check: pairwise F_ST, and beta-binomial counts from Polya's urn."""

import numpy as np
from numpy import float32, uint64
from numpy.typing import NDArray

from terrakin.counts.compiled.cell_likelihood import Doubles, Float32s
from terrakin.model.covariance import Array
from terrakin.runtime.jit import inline, kernel, reduction


@reduction
def _pairs(frequencies: Array, sizes: Array) -> Array:
    fst = np.zeros((len(sizes), len(sizes)))
    for i in range(len(sizes)):
        for j in range(i):
            p, q, m, n = frequencies[i], frequencies[j], sizes[i], sizes[j]
            top = bottom = 0.0
            for locus in range(len(m)):
                total = m[locus] + n[locus]
                usable = (m[locus] > 0) & (n[locus] > 0) & (total > 2)
                scale = 1 / (total * (total - 2)) if usable else 0.0
                n_c = 2 * m[locus] * n[locus] * (total - 2) * scale
                among = n_c / 2 * (p[locus] - q[locus]) ** 2
                spread = m[locus] * p[locus] * (1 - p[locus]) + n[locus] * q[locus] * (1 - q[locus])
                within = spread * total * scale
                top += among - within
                bottom += among + (n_c - 1) * within
            fst[i, j] = fst[j, i] = top / bottom
    return fst


def weir_hill_fst(allele_counts: NDArray[np.integer], sample_sizes: NDArray[np.integer]) -> Array:
    """(K, K) F_ST from (K, L) counts, by the moment estimator of Weir & Hill (2002, p. 730).

    Sums over loci are taken before the ratio. A locus is left out of a pair when either population has
    no calls there, or when both have one allele, which says nothing of the variance within them. A pair
    with no variable locus left is NaN.
    """
    sizes = np.ascontiguousarray(sample_sizes, float)
    return _pairs(np.ascontiguousarray(allele_counts / np.maximum(sizes, 1), float), sizes)


@inline
def _uniform(counter: uint64) -> float32:
    """SplitMix64 (Steele, Lea & Flood 2014), whose numbers can be made side by side."""
    x = counter * uint64(0x9E3779B97F4A7C15)
    x = (x ^ (x >> uint64(30))) * uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> uint64(27))) * uint64(0x94D049BB133111EB)
    return (float32(np.int32(x >> uint64(41))) + float32(0.5)) * float32(2.0**-23)


@kernel
def urn_counts(frequencies: Float32s, sizes: Float32s, psi: Doubles, seed: int) -> Float32s:
    """(K, L) counts. Each allele drawn makes its own kind likelier, by (K,) psi."""
    counts, counter = np.zeros(sizes.shape, float32), uint64(seed)
    for k in range(len(sizes)):
        f, n, c, gain = frequencies[k], sizes[k], counts[k], float32(psi[k])
        for j in range(int(n.max())):
            total, drawn = float32(1 + j * psi[k]), float32(j)
            for i in range(len(n)):
                is_copy = (_uniform(counter + uint64(i)) * total < f[i] + c[i] * gain) & (drawn < n[i])
                c[i] += float32(1) if is_copy else float32(0)
            counter += uint64(len(n))
    return counts
