"""Data drawn from the model of lineages, with no code of terrakin's."""

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist
from scipy.special import expit

import terrakin as tk


def admixed(seed, n_lineages=2, size=28, n_loci=2500, alleles=20, missing=0.0):
    """The counts, the sheet and the true shares. Lineages lie side by side from west to east."""
    rng = np.random.default_rng(seed)
    places = rng.random((size, 2)) * 500
    nearness = np.exp(
        -(((places[:, :1] - (np.arange(n_lineages) + 0.5) * 500 / n_lineages) / (190 / n_lineages)) ** 2)
    )
    shares = nearness / nearness.sum(axis=1, keepdims=True)
    root = np.linalg.cholesky(0.08 * np.exp(-cdist(places, places) / 250) + 0.25 + 0.005 * np.eye(size))
    own = expit(rng.normal(0, 0.8, n_loci) + root @ rng.standard_normal((n_lineages, size, n_loci)))
    sizes = alleles * (rng.random((size, n_loci)) >= missing)
    counted, names = rng.binomial(sizes, np.einsum("kg,gkl->kl", shares, own)), [f"p{k}" for k in range(size)]
    sheet = pd.DataFrame(places, columns=["x_km", "y_km"]).assign(population=names)
    return tk.AlleleCounts(names, range(n_loci), counted, sizes), sheet, shares
