"""What a check of the fit gives, whatever the likelihood."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from terrakin.model.covariance import Array

LEVELS = (0.5, 0.025, 0.975)
"""Every estimate is a median with the ends of the central 95%."""


class Prediction(NamedTuple):
    """Observed F_ST beside that of data sets drawn from the posterior.

    `observed` and `p_values` are (K, K), and `replicates` is (replicates, K, K). `quantiles` is (3, pairs):
    the median and the ends of the central 95%, for the pairs of the upper triangle.
    """

    observed: Array
    replicates: NDArray[np.float32]
    quantiles: Array
    p_values: Array
