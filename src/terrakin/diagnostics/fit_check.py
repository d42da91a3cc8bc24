"""How well data sets drawn from the posterior match the observed F_ST, and why they may not."""

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import eigh

from terrakin.gaussian_fit.moments import centre
from terrakin.gaussian_fit.scoring import Estimate
from terrakin.model.covariance import Array

POOR_CORRELATION, POOR_EXCESS = 0.5, 3.0
# Of all differentiation, and of the leading eigenvector's variance.
_LARGE_SHARE, _CLEAN_SPLIT = 0.15, 0.8


def correlations(observed: Array, predicted: NDArray[np.float32]) -> Array:
    """(replicates,) Pearson's correlation with the observed F_ST, over the pairs where both exist."""
    upper = np.triu_indices(len(observed), 1)
    values = np.full(len(predicted), np.nan)
    for i, replicate in enumerate(predicted):
        pairs = np.stack((observed[upper], replicate[upper]))
        pairs = pairs[:, np.isfinite(pairs).all(axis=0)]
        if pairs.shape[1] > 2 and np.ptp(pairs, axis=1).all():
            values[i] = np.corrcoef(pairs)[0, 1]
    return values


def own_cluster(mode: Estimate) -> tuple[list[int], float]:
    """The populations that share ancestry which the model misses, if the residuals show a clear group.

    The group is the smaller side of a clean split in the residuals' leading eigenvector. With it comes its
    excess: how many times as much it differs from the rest as the model expects.
    """
    at, size = mode.at, len(mode.problem.scatter)
    observed = centre(mode.problem.scatter - np.diag(mode.problem.moments.sampling_variance))
    residual = centre(mode.problem.scatter - at.spatial - np.diag(at.nuggets))
    (value,), vectors = eigh(residual, subset_by_index=(size - 1, size - 1))
    order = np.argsort(vectors[:, 0])
    below = np.arange(1, size)
    explained = np.cumsum(vectors[order, 0])[:-1] ** 2 * size / (below * (size - below))
    cut = int(explained.argmax()) + 1
    group = order[:cut] if 2 * cut <= size else order[cut:]
    contrast = np.isin(np.arange(size), group) - len(group) / size
    expected = contrast @ at.spatial @ contrast + contrast**2 @ at.nuggets
    # The leading eigenvalue of pure noise is about 2 root(K / loci) of a population's variance.
    noise = 2 * np.sqrt(size / mode.problem.n_loci) * np.trace(centre(mode.problem.scatter)) / size
    is_cluster = value > max(_LARGE_SHARE * np.trace(observed), 2 * noise) and explained.max() > _CLEAN_SPLIT
    if not is_cluster or len(group) < 2:
        return [], 1.0
    return sorted(group.tolist()), float(contrast @ mode.problem.scatter @ contrast / expected)
