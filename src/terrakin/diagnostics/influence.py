"""How much each effect rests on single sites: the Gaussian model's estimate without each in turn."""

import numpy as np

from terrakin.gaussian_fit.scales import FIRST_TERM
from terrakin.gaussian_fit.scoring import Estimate, find_mode
from terrakin.model.covariance import Array

# Refits cost K^3 each. With many populations, one step from the full fit serves for all but the few that
# matter most.
_REFIT_BUDGET, _FEWEST_REFITS = 60**4, 3


def _one_step(mode: Estimate) -> Array:
    """(K, terms) log factors. Leaving a site out removes its likelihood given all the others."""
    at, n = mode.at, mode.problem.scales.first_coefficient
    precision, whitened = at.precision, at.residual + at.precision
    own = precision.diagonal()
    surprise = 0.5 * (1 + whitened.diagonal() / own)
    of_shared = np.einsum("aki,ik->ak", precision @ at.shared_slopes, whitened)
    of_shared -= np.einsum("akk->ak", at.whitened_slopes) * surprise
    of_nuggets = at.nugget_slopes[:, None] * precision * (whitened - precision * surprise)
    steps = -mode.covariance[FIRST_TERM:n] @ np.vstack((of_shared, of_nuggets)) * (mode.problem.n_loci / own)
    return steps.T * mode.log_slopes[FIRST_TERM:n] / mode.problem.covariance.power


def influence(mode: Estimate) -> Array:
    """(K, terms) the factor by which each effect changes without each site.

    It is NaN for a site without which the term is the same everywhere.
    """
    problem, size, n = mode.problem, len(mode.problem.scatter), mode.problem.scales.n_shared
    if problem.scales.first_coefficient == FIRST_TERM:
        return np.empty((size, 0))
    logs = _one_step(mode)
    leading = np.argsort(-np.abs(logs), axis=0)[: max(_FEWEST_REFITS, _REFIT_BUDGET // size**3)]
    for k in np.unique(leading):
        keep = np.arange(size) != k
        rest = problem.take(keep)
        effects = find_mode(rest, np.delete(mode.position, n + k)).effects
        logs[k] = np.where(
            rest.covariance.distances[1:].any(axis=(1, 2)), np.log(effects / mode.effects), np.nan
        )
    return np.exp(logs)
