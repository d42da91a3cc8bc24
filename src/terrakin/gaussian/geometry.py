"""Unbounded coordinates in which the Gaussian model's posterior is nearly a standard normal."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import expit

from terrakin.gaussian.components import SamplingNoise
from terrakin.gaussian.mode import Estimate, find_mode
from terrakin.gaussian.problem import Bounds, Problem
from terrakin.model.covariance import Array
from terrakin.model.parameters import Layout
from terrakin.model.priors import LogNormal

# Effects that correlate below this in the posterior get a move of their own.
_TWINS = -0.95


def _typical(mode: Estimate, noise: SamplingNoise) -> Array:
    """A position in the bulk of a posterior that has sampling noise, which its mode is not.

    Only the sum of that noise and drift is known at a site. The posterior gives the noise nearly all that the
    least varied sites leave room for, while the mode of the logarithms keeps every F_k well away from 0.
    """
    problem = mode.problem
    errors = mode.at.nugget_slopes / np.sqrt(mode.precision.diagonal()[problem.layout["drift"]])
    error = np.median(errors[noise.is_inbred])
    unmeasured = mode.sampling_variance() - problem.moments.sampling_variance
    highest = unmeasured.max() / noise.shares.max() + 2 * error
    held = replace(noise, prior=LogNormal(highest, error / highest / 2))
    others = tuple(held if each is noise else each for each in problem.others)
    return find_mode(replace(problem, others=others), mode.coordinates).position


def _unbounded(position: Array, widths: Array, bounds: Bounds) -> Array:
    scaled = position / widths
    v = scaled + np.log(np.expm1(-np.abs(scaled)) / np.expm1(scaled - bounds.upper / widths))
    v[bounds.signed] = scaled[bounds.signed]
    return v


@dataclass(frozen=True)
class Geometry:
    """The posterior over unbounded coordinates v, in which a bounded position is width x softplus(v).

    That is linear where the data leave room, and logarithmic beside a bound. `root @ root.T` approximates
    the covariance of v. `layout` is that of a draw, and `extra_spread` that of `Calibration`. `twins` are the
    pairs of effects whose sum alone is well known.
    """

    problem: Problem
    layout: Layout
    widths: Array
    centre: Array
    root: Array
    extra_spread: Array
    twins: list[list[int]]

    @classmethod
    def around(cls, mode: Estimate, layout: Layout, extra_spread: Array) -> "Geometry":
        """Fit the coordinates to a posterior."""
        problem = mode.problem
        noise = problem.sampling_noise
        typical = Estimate(problem, _typical(mode, noise)) if noise else mode
        bounds, spreads = problem.bounds, np.sqrt(typical.covariance.diagonal())
        widths = np.minimum(spreads, 1)
        centre, top = _unbounded(typical.position, widths, bounds), bounds.upper / widths
        slopes = widths * expit(centre) * expit(top - centre) * -np.expm1(-top)
        slopes[bounds.signed] = widths[bounds.signed]
        correlation = typical.covariance / np.outer(spreads, spreads) + 1e-9 * np.eye(len(spreads))
        root = (spreads / slopes)[:, None] * np.linalg.cholesky((correlation + correlation.T) / 2)
        places = problem.layout.indices("effects")
        twins = places[np.argwhere(np.triu(correlation[np.ix_(places, places)] < _TWINS))]
        return cls(problem, layout, widths, centre, root, extra_spread, twins.tolist())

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
        """The log posterior density of v, up to a constant, and its gradient."""
        position, slopes, bounds = self.position(v), expit(v), self.problem.bounds
        values = self.problem.values(position)
        likelihood, of_likelihood = self.problem.log_likelihood(position, values)
        prior, of_prior = self.problem.log_prior(position, values)
        slopes[bounds.signed] = 1
        of_slopes = 1 - slopes
        for i, top, constant in self._caps:
            of_slopes[i] -= expit(v[i] - top)
            slopes[i] *= expit(top - v[i]) * constant
        value = likelihood + prior + np.log(slopes).sum()
        return value, (of_likelihood + of_prior) * slopes * self.widths + of_slopes

    def unbounded(self, position: Array) -> Array:
        """The inverse of `position`."""
        return _unbounded(position, self.widths, self.problem.bounds)

    def report(self, v: Array, rng: np.random.Generator) -> Array:
        """The parameters of a draw, and then each psi as it was before `extra_spread` was added."""
        position = self.position(v)
        drift = position[self.problem.layout["drift"]]
        sampled = np.expm1(drift) * self.problem.nugget.psi_scale
        drift[:] = np.abs(drift + self.extra_spread * rng.standard_normal(len(drift)))
        return np.concatenate((self.layout.join(self.problem.parameters(position)), sampled))
