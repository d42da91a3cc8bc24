"""Intervals that allow for the model being wrong.

A posterior interval takes the model for true, so more loci shrink it without end. The misfit does not shrink.
Two estimates of the standard error allow for it, and the larger is used:

- The error that the loci give, times the root mean square of the decoys' scores at the full fit. Those scores
  would be standard normal if the model were true, so they show how far misfit moves the effect of such a map.
- A jackknife over sites, which catches misfit that lies in a few of them.

The interval is then made to agree with the decoy test. `verification planted` measures its coverage.
"""

from typing import NamedTuple

import numpy as np

from terrakin.gaussian.mode import Estimate, solve
from terrakin.model.covariance import Array

_NORMAL_95 = 1.96
# An effect's interval is symmetric in log(alpha_E / alpha_D + this), so it can reach 0 and is longer above.
_SHIFT = 0.15
# An estimate that beats its decoys keeps at least this share of its distance from no effect.
_LEAST_SHARE = 0.01
# An interval reaches at most this far in that logarithm. Further out it is no limit, and would overflow.
_LONGEST_REACH = 12.0


def _errors_from_loci(mode: Estimate) -> Array:
    """(effects + coefficients,) the standard errors of their coordinates, if the model were true.

    An effect's own prior and its bound of 0 are left out, as they would make an absent effect look well
    known.
    """
    problem, n = mode.problem, mode.problem.n_shared
    errors = np.sqrt(mode.covariance.diagonal())
    marginal = solve(mode.covariance[:n, :n], np.eye(n))
    of_prior = mode.precision[:n, :n] - problem.n_loci * mode.at.information[:n, :n]
    for j in problem.layout.indices("effects"):
        own = np.arange(n) == j
        freed = marginal - of_prior * (own | own[:, None]) + np.diag(own)
        errors[j] = np.sqrt(max(np.linalg.pinv(freed, hermitian=True)[j, j], errors[j] ** 2))
    return errors[problem.layout.indices("effects", "coefficients")]


class Errors(NamedTuple):
    """(effects + coefficients,) two standard errors of each coordinate: from the loci, and over sites."""

    from_loci: Array
    over_sites: Array

    @classmethod
    def of(cls, mode: Estimate, influence: Array) -> "Errors":
        """`influence` is the (K, effects + coefficients) factor by which each changes without each site."""
        ratios, without = np.expm1(mode.coordinates["effects"]), np.log(influence)
        without[:, : len(ratios)] = np.log1p(
            ratios * influence[:, : len(ratios)] ** mode.problem.covariance.power
        )
        squares = np.nansum((without - np.nanmean(without, axis=0)) ** 2, axis=0)
        return cls(_errors_from_loci(mode), np.sqrt(squares * (1 - 1 / len(without))))

    def robust(self, inflations: Array) -> Array:
        """The larger error, once that from the loci is multiplied by its decoys' root mean square score."""
        return np.maximum(self.from_loci * np.maximum(inflations, 1), self.over_sites)


def ends(mode: Estimate, errors: Array, estimates: Array | None = None) -> Array:
    """(2, effects + coefficients) the 95% interval around the mode, or as wide around other `estimates`.

    Effects are in km per unit, and `errors` are those of the coordinates.
    """
    covariance, ratios = mode.problem.covariance, np.expm1(mode.coordinates["effects"])
    effects, coefficients = np.split(mode.estimates if estimates is None else estimates, [len(ratios)])
    of_effects, of_coefficients = np.split(_NORMAL_95 * errors, [len(ratios)])
    sides, km = np.array([[-1], [1]]), covariance.spreads[0] / covariance.spreads[1:]
    reach = np.minimum(of_effects * (1 + ratios) / (ratios + _SHIFT), _LONGEST_REACH)
    limits = ((effects / km) ** covariance.power + _SHIFT) * np.exp(sides * reach) - _SHIFT
    return np.hstack((km * limits.clip(0) ** (1 / covariance.power), coefficients + sides * of_coefficients))


def agreeing(limits: Array, estimates: Array, no_effect: float, *, beats_decoys: bool) -> Array:
    """Make the (2, n) intervals of one hypothesis hold `no_effect` unless it beats its decoys.

    If it does, and has only one estimate, that one's interval leaves `no_effect` out.
    """
    low, high = limits
    if not beats_decoys:
        return np.array((np.minimum(low, no_effect), np.maximum(high, no_effect)))
    if len(estimates) != 1:
        return limits
    nearest = no_effect + _LEAST_SHARE * (estimates - no_effect)
    return np.array(
        (np.maximum(low, nearest), high) if estimates > no_effect else (low, np.minimum(high, nearest))
    )
