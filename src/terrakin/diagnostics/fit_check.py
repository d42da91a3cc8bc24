"""How well data sets drawn from the posterior match the observed F_ST."""

import numpy as np
from numpy.typing import NDArray

from terrakin.model.covariance import Array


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
