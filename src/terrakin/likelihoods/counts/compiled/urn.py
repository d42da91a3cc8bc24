"""Beta-binomial counts from Polya's urn, which for small samples is quicker than a beta and a binomial."""

import numpy as np
from numpy import float32, uint64

from terrakin.likelihoods.counts.compiled.cell_likelihood import Doubles, Singles
from terrakin.likelihoods.counts.compiled.jit import inline, kernel


@inline
def _uniform(counter: uint64) -> float32:
    """SplitMix64 (Steele, Lea & Flood 2014), whose numbers can be made side by side."""
    x = counter * uint64(0x9E3779B97F4A7C15)
    x = (x ^ (x >> uint64(30))) * uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> uint64(27))) * uint64(0x94D049BB133111EB)
    return (float32(np.int32(x >> uint64(41))) + float32(0.5)) * float32(2.0**-23)


@kernel
def urn_counts(frequencies: Singles, sizes: Singles, psi: Doubles, seed: int) -> Singles:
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
