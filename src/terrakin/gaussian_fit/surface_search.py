"""Find the coefficients of a resistance surface that fit best, with as few real solves as will do.

Each round fits the Gaussian model on an interpolant of the solves so far, and solves where that leads.
"""

import numpy as np
from numpy.typing import NDArray

from terrakin.events import Progress, emit
from terrakin.gaussian_fit.density import GaussianProblem
from terrakin.gaussian_fit.scoring import Estimate, find_mode
from terrakin.landscape.circuit import Flow
from terrakin.landscape.surface import Surface
from terrakin.model.covariance import Array
from terrakin.model.interpolant import Interpolant, Solve

_MOST_ROUNDS, _SOLVES_KEPT = 25, 8
# These three are lengths of a change in coefficients.
_WIDTH, _LONGEST_STEP, _SETTLED = 3.0, 0.7, 0.04


def climb(
    problem: GaussianProblem,
    surface: Surface,
    free: NDArray[np.bool_],
    start: Array,
    near: Array | None = None,
) -> tuple[Estimate, Flow]:
    """The mode over the `free` coefficients with the others at 0, and the circuit beside it.

    `near` is a position without coefficients. The mode's interpolant is centred where the circuit was solved.
    """
    coefficients, first = np.where(free, start, 0.0), problem.scales.first_coefficient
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
        mode = find_mode(local, None if near is None else np.insert(near, first, interpolant.centre))
        step, block = mode.at.values.coefficients - interpolant.centre, local.scales.signed[1:]
        length = float(np.linalg.norm(step))
        is_within_error = step @ np.linalg.solve(mode.covariance[np.ix_(block, block)], step) < 0.25
        if length < _SETTLED or (is_within_error and length < _LONGEST_STEP) or done == _MOST_ROUNDS:
            return mode, flow
        del flow  # it is the largest thing here
        coefficients[free] += step * min(1, _LONGEST_STEP / length)
        near = np.delete(mode.position, block) if length < 2 * _LONGEST_STEP else near


def without_layer(mode: Estimate, surface: Surface, layer: NDArray[np.bool_]) -> tuple[Estimate, Flow]:
    """The mode of the model that lacks some coefficients, with its circuit."""
    near = np.delete(mode.position, mode.problem.scales.signed[1:])
    return climb(mode.problem, surface, ~layer, mode.at.values.coefficients, near)
