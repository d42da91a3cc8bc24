"""Hamiltonian Monte Carlo for the Gaussian model, with the curvature at the mode as its metric."""

import json
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import expit

from terrakin.gaussian.components import SamplingNoise
from terrakin.gaussian.mode import Estimate, find_mode, step_within_bounds
from terrakin.gaussian.problem import Evaluation, Problem
from terrakin.model.covariance import Array
from terrakin.model.mcmc import Segment, State, run_segment, sampling_numerics
from terrakin.model.parameters import Layout
from terrakin.model.priors import LogNormal

WARM_UP = 50
_ACCEPTANCE = 0.85
# In units where a normal's period is 2 pi: a quarter of it gives independent draws.
_DURATIONS = (1.2, 2.2)
_LONGEST_STEP, _MOST_STEPS = 1.0, 30
# Effects that correlate below this in the posterior get a move of their own.
_TWINS = -0.95

LogLikelihood = Callable[[Array, list[Any]], tuple[float, Array]]


def _typical(mode: Estimate) -> Estimate:
    """A point in the bulk of the posterior, with the curvature there. That is nearly always the mode.

    Only the sum of sampling noise and drift is known at a site. The posterior gives the noise nearly all that
    the least varied sites leave room for, while the mode of the logarithms keeps every F_k well away from 0.
    """
    problem = mode.problem
    for j, noise in enumerate(problem.others):
        if isinstance(noise, SamplingNoise):
            errors = mode.at.nugget_slopes / np.sqrt(mode.precision.diagonal()[problem.layout["drift"]])
            error, hidden = (
                np.median(errors[noise.is_inbred]),
                mode.sampling_variance() - problem.moments.sampling_variance,
            )
            highest = hidden.max() / noise.shares.max() + error
            held = replace(noise, prior=LogNormal(highest, error / highest / 2))
            others = (*problem.others[:j], held, *problem.others[j + 1 :])
            return find_mode(replace(problem, others=others), mode.coordinates)
    return mode


@dataclass(frozen=True)
class Geometry:
    """The posterior over unbounded coordinates v, in which a bounded position is width x softplus(v).

    That is linear where the data leave room, and logarithmic beside a bound. `root @ root.T` approximates
    the covariance of v. `layout` is that of a draw, and `extra_spread` that of `Calibration`. `twins` are the
    pairs of effects whose sum alone is well known.
    """

    log_likelihood: LogLikelihood
    problem: Problem
    layout: Layout
    widths: Array
    centre: Array
    root: Array
    extra_spread: Array
    twins: list[list[int]]

    @classmethod
    def around(
        cls, mode: Estimate, log_likelihood: LogLikelihood, layout: Layout, extra_spread: Array
    ) -> "Geometry":
        """Fit the coordinates to a posterior."""
        problem, mode = mode.problem, _typical(mode)
        bounds, spreads = problem.bounds, np.sqrt(mode.covariance.diagonal())
        widths = np.minimum(spreads, 1)
        scaled, top = mode.position / widths, bounds.upper / widths
        centre = scaled + np.log(np.expm1(-np.abs(scaled)) / np.expm1(scaled - top))
        slopes = widths * expit(centre) * expit(top - centre) * -np.expm1(-top)
        centre[bounds.signed], slopes[bounds.signed] = scaled[bounds.signed], widths[bounds.signed]
        correlation = mode.covariance / np.outer(spreads, spreads) + 1e-9 * np.eye(len(spreads))
        root = (spreads / slopes)[:, None] * np.linalg.cholesky((correlation + correlation.T) / 2)
        places = problem.layout.indices("effects")
        twins = places[np.argwhere(np.triu(correlation[np.ix_(places, places)] < _TWINS))]
        return cls(log_likelihood, problem, layout, widths, centre, root, extra_spread, twins.tolist())

    @cached_property
    def _caps(self) -> list[tuple[int, float, float]]:
        """For each coordinate with an upper bound: its place, that bound over its width, and a constant."""
        tops = self.problem.bounds.upper / self.widths
        return [(i, tops[i], -np.expm1(-tops[i])) for i in self.problem.bounds.capped.tolist()]

    def position(self, v: Array) -> Array:
        """The bounded position."""
        scaled, signed = np.logaddexp(0, v), self.problem.bounds.signed
        scaled[signed] = v[signed]
        for i, top, _ in self._caps:
            scaled[i] -= np.logaddexp(0, v[i] - top)
        return scaled * self.widths

    def log_density(self, v: Array) -> tuple[float, Array]:
        """Up to a constant, with its gradient."""
        position, slopes, bounds = self.position(v), expit(v), self.problem.bounds
        values = self.problem.values(position)
        likelihood, of_likelihood = self.log_likelihood(position, values)
        prior, of_prior = self.problem.log_prior(position, values)
        slopes[bounds.signed] = 1
        of_slopes = 1 - slopes
        for i, top, constant in self._caps:
            of_slopes[i] -= expit(v[i] - top)
            slopes[i] *= expit(top - v[i]) * constant
        value = likelihood + prior + np.log(slopes).sum()
        return value, (of_likelihood + of_prior) * slopes * self.widths + of_slopes

    def report(self, v: Array, rng: np.random.Generator) -> Array:
        """The parameters of a draw, and then each psi as it was before `extra_spread` was added."""
        position = self.position(v)
        drift = position[self.problem.layout["drift"]]
        sampled = np.expm1(drift) * self.problem.nugget.psi_scale
        drift[:] = np.abs(drift + self.extra_spread * rng.standard_normal(len(drift)))
        return np.concatenate((self.layout.join(self.problem.parameters(position)), sampled))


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
