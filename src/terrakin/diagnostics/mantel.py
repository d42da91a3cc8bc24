"""Mantel and partial Mantel tests, for reference only: autocorrelation gives them false positives."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from terrakin.model.covariance import Array

PERMUTATIONS = 9_999
_BATCH_VALUES = 2_000_000


class MantelTests(NamedTuple):
    """Pearson correlations, and one-sided p-values for a positive one."""

    mantel_r: float
    mantel_p: float
    partial_mantel_r: float
    partial_mantel_p: float


def permutations(n_populations: int) -> int:
    """How many can be afforded, as each visits every pair."""
    return PERMUTATIONS if n_populations <= 320 else 999 if n_populations <= 1_000 else 199


def mantel_tests(
    genetic: Array, term: Array, control: Array, rng: np.random.Generator, permutations: int = PERMUTATIONS
) -> MantelTests:
    """Correlate (K, K) genetic distances with a term, alone and given `control`.

    The populations of the genetic matrix are permuted, as R's vegan does. All is NaN if a
    genetic distance is missing.
    """
    size = len(genetic)
    rows, columns = np.triu_indices(size, 1)

    def standard(matrix: Array) -> Array:
        centred = matrix - matrix[rows, columns].mean()
        return centred / np.linalg.norm(centred[rows, columns])

    with np.errstate(all="ignore"):
        x = standard(genetic)
        others = np.stack([standard(matrix)[rows, columns] for matrix in (term, control)], axis=1)
        between = others[:, 0] @ others[:, 1]

        def statistics(orders: NDArray[np.integer]) -> Array:
            with_term, with_control = (x[orders[:, rows], orders[:, columns]] @ others).T
            partial = (with_term - with_control * between) / np.sqrt((1 - with_control**2) * (1 - between**2))
            return np.stack((with_term, partial), axis=1)

        observed = statistics(np.arange(size)[None])[0]
        orders = rng.permuted(np.tile(np.arange(size), (permutations, 1)), axis=1)
        batches = np.array_split(orders, min(permutations, 1 + permutations * len(rows) // _BATCH_VALUES))
        as_large = sum((statistics(batch) >= observed - 1e-12).sum(axis=0) for batch in batches)
    p = np.where(np.isfinite(observed), (as_large + 1) / (permutations + 1), np.nan)
    return MantelTests(observed[0], p[0], observed[1], p[1])
