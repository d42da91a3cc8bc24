"""The posterior's mode, by Fisher scoring, with as few real solves of a learned surface as will do.

It is the mode of the parameters' logarithms (and of alpha_2's logit), so it lies inside all bounds, and near
the posterior median even for an effect that is absent.
"""

import itertools
from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import LinAlgError, cho_solve
from scipy.linalg.lapack import dpotrf

from terrakin.errors import TooLittleData
from terrakin.gaussian.components import Named
from terrakin.gaussian.moments import squared_differences
from terrakin.gaussian.problem import Bounds, Evaluation, Problem, inverse_from_factor
from terrakin.landscape.circuit import Flow
from terrakin.landscape.interpolant import Interpolant, Solve
from terrakin.landscape.surface import Surface
from terrakin.model.covariance import Array
from terrakin.model.parameters import FROM_ODDS
from terrakin.runtime.notes import Progress, emit

_MOST_STEPS, _STEPS_OF_A_FIELD = 200, 6
# A Newton decrement below this puts the mode within 0.03 standard deviations. Among many coordinates,
# it is shared out over their nuggets.
_TOLERANCE, _MANY_COORDINATES = 1e-3, 125
_LONGEST_STEP = 2.0
# Up to this many populations, a second start is cheap enough to guard against a false mode.
_MOST_FOR_TWO_STARTS = 300


class Estimate:
    """A position, with the log density whose mode is sought."""

    def __init__(self, problem: Problem, position: Array) -> None:
        self.problem, self.position, self.at = problem, position, Evaluation(problem, position)
        self.log_density = -np.inf
        if self.at.is_valid:
            prior, self._prior_gradient = problem.log_prior(position, self.at.values)
            capped = problem.bounds.capped
            self._room = np.array((position[capped], problem.bounds.upper[capped] - position[capped]))
            self.log_slopes = problem.log_slopes(position)
            self.log_slopes[capped] = (1 / self._room).sum(axis=0)
            total = problem.n_loci * self.at.value + prior - np.log(self.log_slopes).sum()
            self.log_density = total if np.isfinite(total) else -np.inf

    @property
    def coordinates(self) -> dict[str, Array]:
        """The position by name."""
        return self.problem.layout.split(self.position)

    def coordinates_at(self, keep: NDArray[np.bool_]) -> dict[str, Array]:
        """The `coordinates` for a problem that has only some of the populations."""
        return self.coordinates | {"drift": self.coordinates["drift"][keep]}

    @cached_property
    def gradient(self) -> Array:
        """The gradient of `log_density`."""
        of_slopes, (below, above) = self.log_slopes - 1, self._room
        of_slopes[self.problem.bounds.capped] = 1 / below - 1 / above
        return self.problem.n_loci * self.at.gradient() + self._prior_gradient + of_slopes

    @cached_property
    def precision(self) -> Array:
        """The information of the loci and the prior together."""
        precision, capped = self.problem.n_loci * self.at.information, self.problem.bounds.capped
        self.problem.add_prior_precision(precision, self.position, self.at.values)
        precision[capped, capped] += (self._room**-2).sum(axis=0)
        return precision

    @cached_property
    def covariance(self) -> Array:
        """The inverse of `precision`."""
        return inverse(self.precision)

    def release(self) -> None:
        """Free the largest of what was kept. It is computed again if it is needed."""
        self.at.release()
        for name in ("precision", "covariance"):
            vars(self).pop(name, None)

    @property
    def effects(self) -> Array:
        """(terms,) in km per unit."""
        return self.problem.covariance.distance_per_unit(self.at.spatial.weights)

    @property
    def estimates(self) -> Array:
        """The `effects`, and then the coefficients of a learned surface."""
        return np.concatenate((self.effects, self.coordinates["coefficients"]))

    @property
    def f_k(self) -> Array:
        """(K,) each population's own drift."""
        return FROM_ODDS.forward(self.at.nugget.positive)

    def sampling_variance(self) -> Array:
        """(K,) the sampling variance that is measured, plus as much `SamplingNoise` as the fit allows."""
        measured = self.problem.moments.sampling_variance
        if (noise := self.problem.sampling_noise) is None:
            return measured
        room = (self.at.nugget.matrix - measured)[noise.is_inbred] / noise.shares[noise.is_inbred]
        return measured + noise.shares * (np.expm1(self.coordinates["sampling_noise"]) + room.min())

    def covariance_of(self, name: str) -> Array:
        """The covariance of one block of coordinates."""
        return self.covariance[self.problem.layout[name], self.problem.layout[name]]

    def without_term(self, *terms: int) -> "Estimate":
        """The mode of the model that lacks some terms, with all their parts. Terms count from 1."""
        parts = [j for term in terms for j in self.problem.covariance.parts_of(term)]
        return find_mode(*self._dropping(parts))

    def without_split(self, term: int) -> "Estimate":
        """The mode of the model in which all parts of a term, or of D, have one effect."""
        first, *others = self.problem.covariance.parts_of(term)
        problem, near = self._dropping(others)
        problem.covariance.distances[first] = self.problem.covariance.whole(term)
        return find_mode(problem, near)

    def distance_alone(self, geography: Array) -> "Estimate":
        """The mode with no term, split, lineages or learned surface. `geography` replaces such a surface."""
        covariance = self.problem.covariance
        if len(covariance.owners) == 1 and not (covariance.learned or self.problem.admixture):
            return self
        problem, near = self._dropping(list(range(1, len(covariance.owners))))
        problem.covariance.distances[0] = covariance.whole(0)
        if covariance.learned:
            problem = problem.under(problem.covariance.with_distance(geography))
        return find_mode(replace(problem, admixture=None), None if problem.admixture else near)

    def with_lineages_fixed(self) -> "Estimate":
        """The same fit, in which the lineages have no coordinates left to sample."""
        if (admixture := self.problem.admixture) is None:
            return self
        problem = replace(self.problem, admixture=replace(admixture, strengths=self.at.values[1].strengths))
        return Estimate(problem, problem.layout.join(self.coordinates))

    def _dropping(self, distances: list[int]) -> tuple[Problem, Named]:
        """The problem without some distances, and these coordinates without their effects."""
        kept = [j for j in range(len(self.problem.covariance.owners)) if j not in distances]
        effects = np.delete(self.coordinates["effects"], np.array(distances, int) - 1)
        near = self.coordinates | {"effects": effects}
        return replace(self.problem, spatial=self.problem.spatial.keeping(kept)), near


def _factor(precision: Array) -> Array:
    """The lower Cholesky factor of a matrix that is positive definite but for rounding."""
    for ridge in (0, *np.geomspace(1e-10, 1, 6)):
        matrix = precision + np.diag(ridge * precision.diagonal()) if ridge else precision
        root, failure = dpotrf(matrix.T, lower=True)
        if not failure:
            return root
    raise LinAlgError("The information is not positive definite.")


def solve(precision: Array, right: Array) -> Array:
    """Solve with a matrix that is positive definite but for rounding."""
    return cho_solve((_factor(precision), True), right, check_finite=False)


def inverse(precision: Array) -> Array:
    """Invert a matrix that is positive definite but for rounding."""
    return inverse_from_factor(_factor(precision))


def step_within_bounds(position: Array, step: Array, bounds: Bounds) -> Array:
    """Take a step, but at most nine tenths of the way to any bound."""
    low, high = 0.1 * position, position + 0.9 * (bounds.upper - position)
    low[bounds.signed] = -np.inf
    return np.clip(position + step, low, high)


def _search(
    problem: Problem, start: Array, level: float, step: Array, newton_decrement: float
) -> Estimate | None:
    """A point along a step whose log density is above `level`, if there is one.

    `newton_decrement` is the step's inner product with the gradient: twice the gain that it should bring.
    """

    def at(length: float) -> Estimate:
        return Estimate(problem, step_within_bounds(start, length * step, problem.bounds))

    length = min(1, _LONGEST_STEP / np.abs(step[: problem.n_shared]).max())
    for _ in range(12):
        if (better := at(length)).log_density > level:
            break
        length /= 3
    else:
        return None
    # Where the model fits badly, the expected information misjudges the curvature along the step.
    curvature = 2 * (length * newton_decrement - (better.log_density - level)) / length**2
    if curvature > 0 and not 0.7 < (ideal := newton_decrement / curvature) / length < 1.5:
        return max(better, at(min(ideal, 4 * length)), key=lambda each: each.log_density)
    return better


def climb(problem: Problem, position: Array, tolerance: float = _TOLERANCE) -> Estimate:
    """Go to the nearest mode, to within a Newton decrement. From an invalid position, stay there."""
    estimate = Estimate(problem, position)
    tolerance *= max(1, len(position) / _MANY_COORDINATES)
    # The information of a field costs as much as several steps, and changes little between them.
    period = 1 if estimate.at.spatial.outer_slopes is None else _STEPS_OF_A_FIELD
    for done in range(_MOST_STEPS if estimate.log_density > -np.inf else 0):
        if done % period == 0:
            root = _factor(estimate.precision)
        step = cho_solve((root, True), estimate.gradient, check_finite=False)
        if (newton_decrement := float(step @ estimate.gradient)) < tolerance:
            break
        position, level = estimate.position, estimate.log_density
        del estimate  # it holds some twenty K x K matrices
        estimate = _search(problem, position, level, step, newton_decrement) or Estimate(problem, position)
        if estimate.position is position:
            break
    return estimate


def start_with(problem: Problem, x: float, share: float) -> Array:
    """With a given shape of decay, match the differences between neighbours by least squares."""
    spatial, moments = problem.spatial, problem.moments
    start = {name: values for each in problem.components for name, values in each.start().items()}
    start |= {"scale": np.zeros(1), "saturation": np.log1p([x])}
    start["shape"] = np.array([share * spatial.coordinates["shape"].upper])
    value = spatial.at(start, moments)
    shape = -value.sill * np.expm1(-x * value.decay.exponent)
    excess = (moments.differences - moments.sampling_variance - moments.sampling_variance[:, None]) / 2
    for matrix in (each.at(start, moments).matrix for each in problem.others):
        excess -= squared_differences(matrix) / 2
    weights = problem.covariance.neighbour_weights
    centred = shape - np.vdot(weights, shape)
    typical = max(float(np.vdot(weights, excess)), 1e-4)
    slope = np.vdot(weights * centred, excess) / max(float(np.vdot(weights, centred**2)), 1e-12)
    local = np.clip(slope, 0.05 * typical, 0.9 * typical / np.vdot(weights, shape))
    drift = 2 * (weights * (excess - local * shape)).sum(axis=1) / weights.sum(axis=1)
    drift = np.maximum(drift - drift.mean() / 2, 0.05 * typical)
    start["scale"] = np.log([local])
    start["drift"] = np.log1p(drift / (problem.nugget.drift_scale(moments) * problem.nugget.psi_scale))
    return problem.layout.join(start)


def find_mode(problem: Problem, near: Named | None = None) -> Estimate:
    """Climb from coordinates that should be `near` the mode, or else from the best of a grid of starts."""
    if near is not None and (estimate := climb(problem, problem.layout.join(near))).log_density > -np.inf:
        return estimate
    grid, size = list(itertools.product((0.05, 0.5, 3.0), (0.15, 0.45, 0.75))), len(problem.scatter)
    if size > _MOST_FOR_TWO_STARTS:  # some of the populations are enough to rank the starts
        few = problem.take(np.arange(size) % (1 + size // _MOST_FOR_TWO_STARTS) == 0)
        for shape in sorted(grid, key=lambda shape: -Estimate(few, start_with(few, *shape)).log_density):
            if (estimate := climb(problem, start_with(problem, *shape))).log_density > -np.inf:
                return estimate
        grid = []
    starts = [
        (Estimate(problem, each).log_density, each)
        for each in (start_with(problem, *shape) for shape in grid)
    ]
    valid = sorted((start for start in starts if start[0] > -np.inf), key=lambda start: -start[0])
    if not valid:
        raise TooLittleData(
            "The Gaussian model finds no valid covariance for these data. Either the populations do not "
            "differ at any locus, or a matrix is far from being a distance."
        )
    saturation = problem.layout["saturation"]
    others = [position for _, position in valid if position[saturation] != valid[0][1][saturation]]
    chosen = [valid[0][1], *others[:1]]
    return max((climb(problem, position) for position in chosen), key=lambda e: e.log_density)


_MOST_ROUNDS, _SOLVES_KEPT = 25, 8
# In units of the coefficients: an interpolant's reach, the longest move, and a move too small to make.
_WIDTH, _LONGEST_MOVE, _SETTLED = 3.0, 0.7, 0.04


def fit_surface(
    problem: Problem,
    surface: Surface,
    free: NDArray[np.bool_],
    start: Array,
    near: Named | None = None,
) -> tuple[Estimate, Flow]:
    """The mode over the `free` coefficients with the others at 0, and the circuit beside it.

    Each round fits the model on an interpolant of the solves so far, and solves where that leads. The mode's
    interpolant is centred where the circuit was solved. The coefficients of `near` are not used.
    """
    coefficients = np.where(free, start, 0.0)
    if not free.any():
        flow = surface.flow(coefficients)
        return find_mode(problem.under(problem.covariance.with_distance(surface.in_km(flow))), near), flow
    solves, done = list[Solve](), 0
    while True:
        done += 1
        emit(Progress("learning", "Learning the resistance surface", done / (done + 4)))
        flow = surface.flow(coefficients)
        _, distance, log_slopes = surface.solve(coefficients, flow)
        solves = [Solve(coefficients[free], distance, log_slopes[free]), *solves[: _SOLVES_KEPT - 1]]
        interpolant = Interpolant.through(solves, _WIDTH * np.eye(free.sum()))
        local = problem.under(problem.covariance.learning(interpolant, surface.prior_sds[free]))
        mode = find_mode(local, near and {**near, "coefficients": interpolant.centre})
        step = mode.coordinates["coefficients"] - interpolant.centre
        length = float(np.linalg.norm(step))
        is_within_error = step @ np.linalg.solve(mode.covariance_of("coefficients"), step) < 0.25
        if length < _SETTLED or (is_within_error and length < _LONGEST_MOVE) or done == _MOST_ROUNDS:
            return mode, flow
        del flow  # it is the largest thing here
        coefficients[free] += step * min(1, _LONGEST_MOVE / length)
        near = mode.coordinates if length < 2 * _LONGEST_MOVE else near


def without_layer(mode: Estimate, surface: Surface, layer: NDArray[np.bool_]) -> tuple[Estimate, Flow]:
    """The mode of the model that lacks some coefficients, with its circuit."""
    return fit_surface(mode.problem, surface, ~layer, mode.coordinates["coefficients"], mode.coordinates)
