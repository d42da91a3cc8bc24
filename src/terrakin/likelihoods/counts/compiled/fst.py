"""Pairwise F_ST."""

import numpy as np
from numpy.typing import NDArray

from terrakin.likelihoods.counts.compiled.jit import reduction
from terrakin.model.covariance import Array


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
