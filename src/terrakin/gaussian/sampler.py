"""Hamiltonian Monte Carlo for the Gaussian model, with the curvature at the mode as its metric."""

import json
import math
from dataclasses import dataclass

import numpy as np

from terrakin.gaussian.geometry import Geometry
from terrakin.gaussian.mode import Estimate, step_within_bounds
from terrakin.gaussian.problem import Evaluation
from terrakin.model.covariance import Array
from terrakin.model.mcmc import Segment, State, run_segment, sampling_numerics

WARM_UP = 50
_ACCEPTANCE = 0.85
# In units where a normal's period is 2 pi: a quarter of it gives independent draws.
_DURATIONS = (1.2, 2.2)
_LONGEST_STEP, _MOST_STEPS = 1.0, 30


class Chain:
    def __init__(self, geometry: Geometry, start: State | np.random.Generator) -> None:
        self.geometry = geometry
        if isinstance(start, np.random.Generator):
            self.rng, self.step, self.warmed = start, 0.5, 0
            # Twice as far out as a draw, unless that leaves the valid covariances.
            offset = 2 * geometry.root @ start.standard_normal(len(geometry.centre))
            tries = (geometry.centre + offset * share for share in (1, 0.5, 0.25, 0))
            self.v = next(v for v in tries if np.isfinite(geometry.log_density(v)[0]))
        else:
            self.rng = np.random.default_rng(0)
            self.rng.bit_generator.state = json.loads(str(start["rng"]))
            self.v, self.step, self.warmed = start["position"], float(start["step"]), int(start["warmed"])
        self.value, gradient = geometry.log_density(self.v)
        self.force = self._force(gradient)

    def to_state(self) -> State:
        rng = json.dumps(self.rng.bit_generator.state)
        return {"position": self.v, "step": self.step, "warmed": self.warmed, "rng": rng}

    def _force(self, gradient: Array) -> Array:
        # Far out, the full gradient would fling a chain into the tails. The Metropolis step keeps the sampler
        # exact even though it is capped.
        force = gradient @ self.geometry.root
        return force * min(1, (2 * math.sqrt(len(force)) + 6) / math.sqrt(force @ force + 1e-300))

    def _move(self) -> tuple[float, bool]:
        """The acceptance probability, and whether the trajectory left the valid covariances."""
        rng, geometry = self.rng, self.geometry
        duration = rng.uniform(*_DURATIONS)
        n_steps = min(math.ceil(duration / self.step), _MOST_STEPS)
        # An occasional short step frees a chain from a corner that is narrower than the bulk.
        step = min(duration / n_steps, self.step) * (0.3 if rng.random() < 0.05 else 1)
        # With these in place of step / 2 and step, a standard normal's motion is exact.
        kick, drift = math.tan(step / 2), math.sin(step)
        momentum, threshold = rng.standard_normal(len(self.v)), rng.random()
        before, v, force = self.value - momentum @ momentum / 2, self.v, self.force
        for i in range(n_steps):
            momentum += (2 * kick if i else kick) * force
            v = v + drift * (geometry.root @ momentum)
            value, gradient = geometry.log_density(v)
            if not math.isfinite(value):
                return 0.0, True
            force = self._force(gradient)
        momentum += kick * force
        log_ratio = float(value - momentum @ momentum / 2 - before)
        probability = math.exp(min(log_ratio, 0)) if math.isfinite(log_ratio) else 0.0
        if threshold < probability:
            self.v, self.value, self.force = v, value, force
        return probability, False

    def _share_again(self, pair: list[int]) -> None:
        """Propose a new, uniform division of the sum of two effects, which trajectories reach slowly."""
        widths, v = self.geometry.widths[pair], self.v.copy()

        def log_slopes(at: Array) -> float:
            """Of each alpha_E / alpha_D by its coordinate, up to a constant."""
            return float((widths * np.logaddexp(0, at) - np.logaddexp(0, -at)).sum())

        total, share = np.expm1(widths * np.logaddexp(0, v[pair])).sum(), self.rng.random()
        scaled = np.log1p(total * np.array((share, 1 - share))) / widths
        v[pair] = scaled + np.log(-np.expm1(-scaled))
        value, gradient = self.geometry.log_density(v)
        if np.log(self.rng.random()) < value - log_slopes(v[pair]) - self.value + log_slopes(self.v[pair]):
            self.v, self.value, self.force = v, value, self._force(gradient)

    def iterate(self, _: int) -> Array | None:
        for pair in self.geometry.twins:
            self._share_again(pair)
        stats = self._move()
        if self.warmed == WARM_UP:
            return np.concatenate((self.geometry.report(self.v, self.rng), stats))
        self.warmed += 1
        rate = max(0.15, 1 / (1 + self.warmed / 4))
        self.step = min(_LONGEST_STEP, self.step * math.exp(rate * (stats[0] - _ACCEPTANCE)))
        return None


def advance(
    geometry: Geometry,
    start: State | np.random.Generator,
    n_draws: int,
    seconds: float = np.inf,
    drawn: int = 0,
) -> Segment:
    """Take a chain further. Where it is cut into segments has no effect on its draws."""
    with sampling_numerics():
        chain = Chain(geometry, start)
        return run_segment(chain.iterate, chain.to_state, n_draws, seconds, drawn)


# In log units, two standard deviations out, where the log density has fallen by 2.
_MOST_ERROR = 0.4
# Each nugget's likelihood is skewed by about 1 / root(loci), and the populations' skews add up.
_LEAST_LOCI_PER_POPULATION = 2


@dataclass(frozen=True)
class Quadratic:
    """The log likelihood to second order, for when each exact evaluation costs K^3. It is 0 at `centre`.

    Many populations and loci pin Sigma down so closely that little else is left. The priors and all bounds
    stay exact, and the expansion is used only where it matches exact evaluations across the posterior.
    """

    centre: Array
    gradient: Array
    curvature: Array

    def __call__(self, position: Array, _: object = None) -> tuple[float, Array]:
        offset = position - self.centre
        pull = self.curvature @ offset
        return float(offset @ (self.gradient - pull / 2)), self.gradient - pull


def _observed_information(mode: Estimate) -> Array:
    """Of one locus. Real data depart from the model, so this differs from the expected information."""
    at, n = mode.at, mode.problem.n_shared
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
    problem, n = mode.problem, mode.problem.n_shared
    if problem.n_loci < _LEAST_LOCI_PER_POPULATION * len(problem.scatter):
        return None
    curvature = problem.n_loci * _observed_information(mode)
    if np.linalg.eigvalsh(curvature)[0] <= 0:
        return None
    quadratic = Quadratic(mode.position, problem.n_loci * mode.at.gradient(), curvature)
    # Each shared parameter in turn, with all the others following it.
    for direction in mode.covariance[:n] / np.sqrt(mode.covariance.diagonal()[:n, None]):
        for way in (2, -2):
            room = step_within_bounds(mode.position, way * direction, problem.bounds) - mode.position
            position = mode.position + way * direction * np.min(room[:n] / (way * direction[:n]))
            at = Evaluation(problem, position)
            exact = problem.n_loci * (at.value - mode.at.value) if at.is_valid else -np.inf
            if abs(exact - quadratic(position)[0]) > _MOST_ERROR:
                return None
    return quadratic
