"""The covariance that neutral loci are taken to have: that of distance and any lineages."""

import numpy as np

from terrakin.ancestry.choice import Choice
from terrakin.ancestry.shares import covariance_of_all
from terrakin.gaussian.limit import Limit
from terrakin.gaussian.problem import contrast_precision
from terrakin.selection.scores import Neutral


def neutral_model(limit: Limit, choice: Choice) -> Neutral:
    """Take the covariance from the fit of lineages if there are several, and else from the Gaussian model.

    The loci's own covariance would fit better, but it has absorbed the loci that are sought.
    """
    mode, moments = limit.mode, limit.mode.problem.moments
    found = contrast_precision(*covariance_of_all(limit, choice)) if choice.chosen > 1 else None
    diversity = np.maximum(mode.sampling_variance() / np.maximum(moments.inverse_sizes, 1e-9), 0.05)
    return Neutral(
        found[0] if found else mode.at.precision, moments.scatter, diversity, moments.inverse_sizes
    )
