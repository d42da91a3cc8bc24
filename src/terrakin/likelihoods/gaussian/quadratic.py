"""The log likelihood to second order around the mode, for when each exact evaluation costs K^3.

Many populations and loci pin Sigma down so closely that little else is left. The priors and all bounds stay
exact, and the expansion is used only where it matches exact evaluations across the posterior.
"""

from dataclasses import dataclass

import numpy as np

from terrakin.gaussian_fit.density import Evaluation
from terrakin.gaussian_fit.scales import Values
from terrakin.gaussian_fit.scoring import Estimate, step_within_bounds
from terrakin.model.covariance import Array

# In log units, two standard deviations out, where the log density has fallen by 2.
_MOST_ERROR = 0.4
# Each nugget's likelihood is skewed by about 1 / root(loci), and the populations' skews add up.
_LEAST_LOCI_PER_POPULATION = 2


@dataclass(frozen=True)
class Quadratic:
    """A log likelihood that is 0 at `centre`."""

    centre: Array
    gradient: Array
    curvature: Array

    def __call__(self, position: Array, _: Values | None = None) -> tuple[float, Array]:
        offset = position - self.centre
        pull = self.curvature @ offset
        return float(offset @ (self.gradient - pull / 2)), self.gradient - pull


def _observed_information(mode: Estimate) -> Array:
    """Of one locus. Real data depart from the model, so this differs from the expected information."""
    at, n = mode.at, mode.problem.scales.n_shared
    information, gradient = np.empty(at.information.shape), at.gradient()
    for i, spread in enumerate(np.sqrt(1 / mode.precision.diagonal()[:n])):
        step = 1e-3 * spread * np.eye(1, len(gradient), i)[0]
        ahead, behind = (Evaluation(mode.problem, mode.position + way * step).gradient() for way in (1, -1))
        information[i] = (behind - ahead) / (2 * step[i])
    information[n:, :n] = information[:n, n:].T
    information[n:, n:] = at.precision * (at.residual + at.precision / 2) * np.outer(*2 * [at.nugget_slopes])
    information[n:, n:] -= np.diag(gradient[n:])
    return (information + information.T) / 2


def expand(mode: Estimate) -> Quadratic | None:
    """The expansion, or None if it would not do."""
    problem, n = mode.problem, mode.problem.scales.n_shared
    if problem.n_loci < _LEAST_LOCI_PER_POPULATION * len(problem.scatter):
        return None
    curvature = problem.n_loci * _observed_information(mode)
    if np.linalg.eigvalsh(curvature)[0] <= 0:
        return None
    quadratic = Quadratic(mode.position, problem.n_loci * mode.at.gradient(), curvature)
    # Each shared parameter in turn, with all the others following it.
    for direction in mode.covariance[:n] / np.sqrt(mode.covariance.diagonal()[:n, None]):
        for way in (2, -2):
            room = step_within_bounds(mode.position, way * direction, problem.scales) - mode.position
            position = mode.position + way * direction * np.min(room[:n] / (way * direction[:n]))
            at = Evaluation(problem, position)
            exact = problem.n_loci * (at.value - mode.at.value) if at.is_valid else -np.inf
            if abs(exact - quadratic(position)[0]) > _MOST_ERROR:
                return None
    return quadratic
