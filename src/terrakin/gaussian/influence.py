"""How much each estimate rests on single sites: the Gaussian model's estimate without each in turn."""

import numpy as np

from terrakin.gaussian.mode import Estimate, find_mode
from terrakin.model.covariance import Array
from terrakin.runtime.threads import product

# Refits cost K^3 each. With many populations, one step from the full fit serves for all but the few that
# matter most.
_REFIT_BUDGET, _FEWEST_REFITS = 60**4, 3
# With yet more, it also serves for any site whose step changes no logarithm by this much.
_MANY_POPULATIONS, _SLIGHT = 300, 0.02


def _one_step(mode: Estimate) -> Array:
    """One Newton step for each site. Leaving it out removes its likelihood given all the others."""
    at, precision, whitened = mode.at, mode.at.precision, mode.at.residual + mode.at.precision
    own, n = precision.diagonal(), mode.problem.n_shared
    surprise = 0.5 * (1 + whitened.diagonal() / own)
    whitened -= precision * surprise
    of_shared = np.array(
        [np.einsum("ki,ik->k", product(precision, each), whitened) for each in at.shared_slopes]
    )
    of_nuggets = np.multiply(whitened, precision, out=whitened)
    of_nuggets *= at.nugget_slopes[:, None]
    rows = mode.covariance[mode.problem.layout.indices("effects", "coefficients")]
    return (-(rows[:, :n] @ of_shared + rows[:, n:] @ of_nuggets) * (mode.problem.n_loci / own)).T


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
        if size > _MANY_POPULATIONS and np.abs(logs[k]).max() < _SLIGHT:
            continue
        keep = np.arange(size) != k
        refit = find_mode(problem.take(keep), mode.coordinates_at(keep))
        varies = refit.problem.covariance.distances[1:].any(axis=(1, 2))
        logs[k, :n_effects] = np.where(varies, np.log(refit.effects / mode.effects), np.nan)
        logs[k, n_effects:] = refit.coordinates["coefficients"] - mode.coordinates["coefficients"]
    return np.exp(logs)
