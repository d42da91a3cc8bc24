"""The posterior's mode, by Fisher scoring.

It is the mode of the parameters' logarithms (and of alpha_2's logit), so it lies inside all bounds, and near
the posterior median even for an effect that is absent.
"""

import itertools
from functools import cached_property

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve

from terrakin.errors import InputError
from terrakin.gaussian_fit.density import Evaluation, GaussianProblem
from terrakin.gaussian_fit.scales import FIRST_TERM, Scales
from terrakin.model.covariance import Array, Decay

_MOST_STEPS = 200
# Twice the gain that is left, in log units: the mode is then within 0.03 standard deviations.
_TOLERANCE = 1e-3
_LONGEST_STEP = 2.0
# Up to this many populations, a second start is cheap enough to guard against a false mode.
_MOST_FOR_TWO_STARTS = 300


class Estimate:
    """A position, with the log density whose mode is sought."""

    def __init__(self, problem: GaussianProblem, position: Array) -> None:
        self.problem, self.position, self.at = problem, position, Evaluation(problem, position)
        self.log_density = -np.inf
        if self.at.is_valid:
            scales = problem.scales
            prior, self._prior_gradient = scales.log_prior(position, self.at.values)
            self._room = np.array((position[2], scales.upper[2] - position[2]))
            self.log_slopes = scales.log_slopes(position)
            self.log_slopes[2] = (1 / self._room).sum()
            total = problem.n_loci * self.at.value + prior - np.log(self.log_slopes).sum()
            self.log_density = total if np.isfinite(total) else -np.inf

    @cached_property
    def gradient(self) -> Array:
        """Of `log_density`."""
        of_slopes = self.log_slopes - 1
        of_slopes[2] = 1 / self._room[0] - 1 / self._room[1]
        return self.problem.n_loci * self.at.gradient() + self._prior_gradient + of_slopes

    @cached_property
    def precision(self) -> Array:
        """The information of the loci and the prior together."""
        shared, own = self.problem.scales.prior_precision(self.position, self.at.values)
        precision, n = self.problem.n_loci * self.at.information, len(shared)
        precision[:n, :n] += shared
        precision[2, 2] += (self._room**-2).sum()
        precision[np.diag_indices_from(precision)] += np.r_[np.zeros(n), own]
        return precision

    @cached_property
    def covariance(self) -> Array:
        """The inverse of `precision`."""
        return solve(self.precision, np.eye(len(self.position)))

    @property
    def effects(self) -> Array:
        """(terms,) in km per unit."""
        return self.problem.covariance.distance_per_unit(self.at.values.weights)

    def without_term(self, term: int) -> "Estimate":
        """The mode of the model that lacks a term, with all its parts. Terms count from 1."""
        covariance = self.problem.covariance
        kept = [j for j, owner in enumerate(covariance.owners) if owner != term]
        near = np.delete(self.position, FIRST_TERM - 1 + np.array(covariance.parts_of(term)))
        return find_mode(self.problem.under(covariance.keeping(kept), kept), near)

    def without_split(self, term: int) -> "Estimate":
        """The mode of the model in which all parts of a term, or of D, have one effect."""
        covariance = self.problem.covariance
        first, *others = covariance.parts_of(term)
        kept = [j for j in range(len(covariance.owners)) if j not in others]
        merged = covariance.keeping(kept)
        merged.distances[first] = covariance.whole(term)
        near = np.delete(self.position, FIRST_TERM - 1 + np.array(others))
        return find_mode(self.problem.under(merged, kept), near)


def solve(precision: Array, right: Array) -> Array:
    """Solve with a matrix that is positive definite but for rounding."""
    ridge = 0.0
    while True:
        try:
            matrix = precision + np.diag(ridge * precision.diagonal()) if ridge else precision
            return cho_solve(cho_factor(matrix, check_finite=False), right, check_finite=False)
        except LinAlgError:
            if ridge > 1:
                raise
            ridge = max(1e-10, 100 * ridge)


def step_within_bounds(position: Array, step: Array, scales: Scales) -> Array:
    """Take a step, but at most nine tenths of the way to any bound."""
    low, high = 0.1 * position, position + 0.9 * (scales.upper - position)
    low[scales.signed] = -np.inf
    return np.clip(position + step, low, high)


def _search(
    problem: GaussianProblem, start: Array, level: float, step: Array, promise: float
) -> Estimate | None:
    """A point along a step whose log density is above `level`, if there is one."""

    def at(length: float) -> Estimate:
        return Estimate(problem, step_within_bounds(start, length * step, problem.scales))

    length = min(1, _LONGEST_STEP / np.abs(step[: problem.scales.n_shared]).max())
    for _ in range(12):
        if (better := at(length)).log_density > level:
            break
        length /= 3
    else:
        return None
    # Where the model fits badly, the expected information misjudges the curvature along the step.
    curvature = 2 * (length * promise - (better.log_density - level)) / length**2
    if curvature > 0 and not 0.7 < (ideal := promise / curvature) / length < 1.5:
        return max(better, at(min(ideal, 4 * length)), key=lambda each: each.log_density)
    return better


def _climb(problem: GaussianProblem, position: Array) -> Estimate:
    """Go to the nearest mode. From an invalid position, stay there."""
    estimate = Estimate(problem, position)
    for _ in range(_MOST_STEPS if estimate.log_density > -np.inf else 0):
        step = solve(estimate.precision, estimate.gradient)
        if (promise := float(step @ estimate.gradient)) < _TOLERANCE:
            break
        position, level = estimate.position, estimate.log_density
        del estimate  # it holds some twenty K x K matrices
        estimate = _search(problem, position, level, step, promise) or Estimate(problem, position)
        if estimate.position is position:
            break
    return estimate


def _start(problem: GaussianProblem, x: float, share: float) -> Estimate:
    """With a given shape of decay, match the differences between neighbours by least squares."""
    scales, moments = problem.scales, problem.moments
    # The parts of D start out alike.
    effects = [0.2 if owner else np.log(2) for owner in problem.covariance.owners[1:]]
    head = np.r_[0, np.log1p(x), share * scales.upper[2], effects, problem.covariance.centre]
    values = scales.values(np.r_[head, np.ones(len(scales.psi_scale))])
    decay = Decay(problem.covariance, values.weights, values.alpha_2, values.coefficients)
    shape = -values.sill * np.expm1(-x * decay.exponent)
    excess = (moments.differences - moments.sampling_variance - moments.sampling_variance[:, None]) / 2
    weights = problem.covariance.neighbour_weights
    centred = shape - np.vdot(weights, shape)
    typical = max(float(np.vdot(weights, excess)), 1e-4)
    slope = np.vdot(weights * centred, excess) / max(float(np.vdot(weights, centred**2)), 1e-12)
    local = np.clip(slope, 0.05 * typical, 0.9 * typical / np.vdot(weights, shape))
    drift = 2 * (weights * (excess - local * shape)).sum(axis=1) / weights.sum(axis=1)
    drift = np.maximum(drift - drift.mean() / 2, 0.05 * typical)
    head[0] = np.log(local)
    return Estimate(problem, np.r_[head, np.log1p(drift / (moments.drift_scale * scales.psi_scale))])


def find_mode(problem: GaussianProblem, near: Array | None = None) -> Estimate:
    """Climb from a position that should be `near` the mode, or else from the best of a grid of starts."""
    if near is not None and (estimate := _climb(problem, near)).log_density > -np.inf:
        return estimate
    grid = itertools.product((0.05, 0.5, 3.0), (0.15, 0.45, 0.75))
    starts = [(each.log_density, each.position) for each in (_start(problem, *shape) for shape in grid)]
    valid = sorted((start for start in starts if start[0] > -np.inf), key=lambda start: -start[0])
    if not valid:
        raise InputError(
            "The Gaussian model finds no valid covariance for these data. Either the populations do not "
            "differ at any locus, or a matrix is far from being a distance."
        )
    others = [position for _, position in valid if position[1] != valid[0][1][1]]
    chosen = [valid[0][1], *others[: len(problem.scatter) <= _MOST_FOR_TWO_STARTS]]
    return max((_climb(problem, position) for position in chosen), key=lambda e: e.log_density)
