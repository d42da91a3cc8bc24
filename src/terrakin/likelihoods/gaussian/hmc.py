"""Hamiltonian Monte Carlo for the Gaussian model, with the curvature at the mode as its metric."""

import json
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from terrakin.gaussian_fit.scales import Scales, Values
from terrakin.gaussian_fit.scoring import Estimate
from terrakin.mcmc.ensemble import Segment, State, run_segment
from terrakin.mcmc.reproducibility import sampling_numerics
from terrakin.model.covariance import Array

WARM_UP = 50
_ACCEPTANCE = 0.85
# In units where a normal's period is 2 pi: a quarter of it gives independent draws.
_DURATIONS = (1.2, 2.2)
_LONGEST_STEP, _MOST_STEPS = 1.0, 30

LogLikelihood = Callable[[Array, Values], tuple[float, Array]]


@dataclass(frozen=True)
class Geometry:
    """The posterior over unbounded coordinates v, in which a bounded position is width x softplus(v).

    That is linear where the data leave room, and logarithmic beside a bound. `root @ root.T` approximates
    the covariance of v. `extra_spread` is that of `Calibration`.
    """

    log_likelihood: LogLikelihood
    scales: Scales
    widths: Array
    centre: Array
    root: Array
    extra_spread: Array

    @classmethod
    def around(cls, mode: Estimate, log_likelihood: LogLikelihood, extra_spread: Array) -> "Geometry":
        """Fit the coordinates to a posterior."""
        scales, spreads = mode.problem.scales, np.sqrt(mode.covariance.diagonal())
        widths = np.minimum(spreads, 1)
        scaled, top = mode.position / widths, scales.upper / widths
        centre = scaled + np.log(np.expm1(-np.abs(scaled)) / np.expm1(scaled - top))
        slopes = widths * expit(centre) * expit(top - centre) * -np.expm1(-top)
        centre[scales.signed], slopes[scales.signed] = scaled[scales.signed], widths[scales.signed]
        correlation = mode.covariance / np.outer(spreads, spreads) + 1e-9 * np.eye(len(spreads))
        root = (spreads / slopes)[:, None] * np.linalg.cholesky((correlation + correlation.T) / 2)
        return cls(log_likelihood, scales, widths, centre, root, extra_spread)

    def position(self, v: Array) -> Array:
        """The bounded position."""
        scaled = np.logaddexp(0, v)
        scaled[self.scales.signed] = v[self.scales.signed]
        scaled[2] -= np.logaddexp(0, v[2] - self.scales.upper[2] / self.widths[2])
        return scaled * self.widths

    def log_density(self, v: Array) -> tuple[float, Array]:
        """Up to a constant, with its gradient."""
        position, slopes = self.position(v), expit(v)
        values = self.scales.values(position)
        likelihood, of_likelihood = self.log_likelihood(position, values)
        prior, of_prior = self.scales.log_prior(position, values)
        slopes[self.scales.signed] = 1
        of_slopes, top = 1 - slopes, self.scales.upper[2] / self.widths[2]
        of_slopes[2] -= expit(v[2] - top)
        slopes[2] *= expit(top - v[2]) * -np.expm1(-top)
        value = likelihood + prior + np.log(slopes).sum()
        return value, (of_likelihood + of_prior) * slopes * self.widths + of_slopes

    def report(self, v: Array, rng: np.random.Generator) -> Array:
        """alpha_2, alpha_0, alpha_D, each alpha_E, each psi and each coefficient."""
        position, n = self.position(v), self.scales.n_shared
        position[n:] = np.abs(position[n:] + self.extra_spread * rng.standard_normal(len(v) - n))
        values = self.scales.values(position)
        return np.concatenate(((values.alpha_2,), self.scales.positive(values), values.coefficients))


class _GaussianChain:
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
        # Far out, the full force would fling a chain into the tails. Any force is exact.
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

    def iterate(self, _: int) -> Array | None:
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
        chain = _GaussianChain(geometry, start)
        return run_segment(chain.iterate, chain.to_state, n_draws, seconds, drawn)
