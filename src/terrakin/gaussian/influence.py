"""How much each estimate rests on single sites: the Gaussian model's estimate without each in turn."""

import numpy as np

from terrakin.gaussian.mode import Estimate, find_mode
from terrakin.model.covariance import Array

# Refits cost K^3 each. With many populations, one step from the full fit serves for all but the few that
# matter most.
_REFIT_BUDGET, _FEWEST_REFITS = 60**4, 3


def _one_step(mode: Estimate) -> Array:
    """One Newton step for each site. Leaving it out removes its likelihood given all the others."""
    at, precision, whitened = mode.at, mode.at.precision, mode.at.residual + mode.at.precision
    own = precision.diagonal()
    surprise = 0.5 * (1 + whitened.diagonal() / own)
    of_shared = np.einsum("aki,ik->ak", precision @ at.shared_slopes, whitened)
    of_shared -= np.einsum("akk->ak", at.whitened_slopes) * surprise
    of_nuggets = at.nugget_slopes[:, None] * precision * (whitened - precision * surprise)
    rows = mode.covariance[mode.problem.layout.indices("effects", "coefficients")]
    return (-rows @ np.vstack((of_shared, of_nuggets)) * (mode.problem.n_loci / own)).T


def influence(mode: Estimate) -> Array:
    """(K, effects + coefficients) the factor by which each changes without each site.

    For a coefficient it is the change in the resistance that one standard deviation multiplies by. It is NaN
    for a site without which a term is the same everywhere.
    """
    problem, size, n_effects = mode.problem, len(mode.problem.scatter), len(mode.effects)
    if not (reported := problem.layout.indices("effects", "coefficients")).size:
        return np.empty((size, 0))
    logs = _one_step(mode) * mode.log_slopes[reported]
    logs[:, :n_effects] /= problem.covariance.power
    leading = np.argsort(-np.abs(logs), axis=0)[: max(_FEWEST_REFITS, _REFIT_BUDGET // size**3)]
    for k in np.unique(leading):
        keep = np.arange(size) != k
        refit = find_mode(problem.take(keep), mode.coordinates | {"drift": mode.coordinates["drift"][keep]})
        varies = refit.problem.covariance.distances[1:].any(axis=(1, 2))
        logs[k, :n_effects] = np.where(varies, np.log(refit.effects / mode.effects), np.nan)
        logs[k, n_effects:] = refit.coordinates["coefficients"] - mode.coordinates["coefficients"]
    return np.exp(logs)
