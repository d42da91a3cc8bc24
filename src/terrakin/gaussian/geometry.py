"""Unbounded coordinates in which the Gaussian model's posterior is nearly a standard normal."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from terrakin.errors import InputError
from terrakin.gaussian.components import SamplingNoise
from terrakin.gaussian.mode import Estimate, find_mode
from terrakin.gaussian.problem import Bounds, Problem
from terrakin.model.covariance import NONE, Array
from terrakin.model.parameters import Layout
from terrakin.model.priors import LogNormal, Uniform

# Effects that correlate below this in the posterior get a move of their own.
_TWINS = -0.95
# A coordinate this large is in the linear part of its softplus.
_CLEAR_OF_BOUND = 5
# Where a ridge is traced, in standard deviations of the coordinate of alpha_2.
_KNOTS = (-4, -3, -2, -1, 0, 1, 2, 3)

LogLikelihood = Callable[[Array, list[Any]], tuple[float, Array]]


def _typical(mode: Estimate, noise: SamplingNoise) -> Array:
    """A position in the bulk of a posterior that has sampling noise, which its mode is not.

    Only the sum of that noise and drift is known at a site. The posterior gives the noise nearly all that the
    least varied sites leave room for, while the mode of the logarithms keeps every F_k well away from 0.
    """
    problem = mode.problem
    errors = mode.at.nugget_slopes / np.sqrt(mode.precision.diagonal()[problem.layout["drift"]])
    error = np.median(errors[noise.is_inbred])
    highest = (
        mode.sampling_variance() - problem.moments.sampling_variance
    ).max() / noise.shares.max() + 2 * error
    held = replace(noise, prior=LogNormal(highest, error / highest / 2))
    others = tuple(held if each is noise else each for each in problem.others)
    return find_mode(replace(problem, others=others), mode.coordinates).position


def _typical_at(mode: Estimate, noise: SamplingNoise, shape: float) -> Array:
    """The same with alpha_2 held at `shape` above its lower bound."""
    problem, given, gap = mode.problem, mode.problem.spatial.given, 1e-6
    alpha_2 = given.alpha_2.low + shape
    spatial = replace(problem.spatial, given=replace(given, alpha_2=Uniform(alpha_2 - 2 * gap, alpha_2)))
    held = find_mode(replace(problem, spatial=spatial), mode.coordinates | {"shape": np.array([gap])})
    return problem.layout.join(problem.layout.split(_typical(held, noise)) | {"shape": np.array([shape])})


class Ridge(NamedTuple):
    """A curved ridge along one coordinate: the (knots, coordinates) `offsets` of the others at its `knots`.

    Adding those offsets is a shear, which straightens the ridge and changes no volume.
    """

    place: int
    knots: Array
    offsets: Array

    def at(self, v: Array) -> tuple[Array, Array]:
        """The offsets, which are linear between the knots and beyond them, and their slopes."""
        j = min(max(int(self.knots.searchsorted(v[self.place])), 1), len(self.knots) - 1)
        slopes = (self.offsets[j] - self.offsets[j - 1]) / (self.knots[j] - self.knots[j - 1])
        return self.offsets[j] + slopes * (v[self.place] - self.knots[j]), slopes


class TradeOff(NamedTuple):
    """A shear that keeps the sampling noise plus the spatial variance between neighbours at `total`.

    The data fix that sum far better than its parts. `places` and `widths` are those of the coordinates scale,
    saturation and sampling noise, and `share` is the sites' typical share of the noise.
    """

    places: NDArray[np.intp]
    widths: Array
    share: float
    total: float = 0

    def spatial(self, v: Array) -> tuple[float, Array]:
        """That variance as so much noise, and its slopes by the first two coordinates."""
        scale, saturation, _ = v[self.places]
        x = np.expm1(self.widths[1] * np.logaddexp(0, saturation))
        variance = -np.exp(self.widths[0] * scale) * (1 + x) / x * np.expm1(-x) / self.share
        by_saturation = ((1 + x) / np.expm1(x) - 1 / x) * expit(saturation)
        return variance, variance * self.widths[:2] * (1, by_saturation)

    def at(self, v: Array) -> tuple[float, Array]:
        """The offset of the noise's coordinate, and its slopes by the other two."""
        variance, slopes = self.spatial(v)
        return np.log1p(self.total - variance) / self.widths[2], -slopes / (
            1 + self.total - variance
        ) / self.widths[2]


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
    pairs of effects whose sum alone is well known. With sampling noise, two shears come before the softplus.
    """

    log_likelihood: LogLikelihood
    problem: Problem
    layout: Layout
    widths: Array
    centre: Array
    root: Array
    extra_spread: Array
    twins: list[list[int]]
    ridge: Ridge | None = None
    trade_off: TradeOff | None = None

    @classmethod
    def around(
        cls, mode: Estimate, log_likelihood: LogLikelihood, layout: Layout, extra_spread: Array
    ) -> "Geometry":
        """Fit the coordinates to a posterior."""
        problem = mode.problem
        noise = next((each for each in problem.others if isinstance(each, SamplingNoise)), None)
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
        geometry = cls(log_likelihood, problem, layout, widths, centre, root, extra_spread, twins.tolist())
        return geometry._straightened(mode, noise) if noise else geometry

    def _straightened(self, mode: Estimate, noise: SamplingNoise) -> "Geometry":
        """A low alpha_2 mimics sampling noise, so the two trade off along a curve, which this follows."""
        layout, place, traced = self.problem.layout, self.problem.layout["shape"].start, []
        following = layout.indices("scale", "saturation", "sampling_noise")
        trade_off: TradeOff | None = None
        centre, root, own = self.centre.copy(), self.root.copy(), following[-1]
        if centre[own] > _CLEAR_OF_BOUND:
            trade_off = TradeOff(
                following, self.widths[following], float(noise.shares[noise.is_inbred].mean())
            )
            trade_off = trade_off._replace(
                total=np.expm1(self.position(centre)[own]) + trade_off.spatial(centre)[0]
            )
            offset, slopes = trade_off.at(centre)
            centre[own] -= offset
            root[own] -= slopes @ root[following[:2]]
        covariance = root @ root.T
        for knot in centre[place] + np.sqrt(covariance[place, place]) * np.array(_KNOTS):
            with suppress(InputError):  # a high alpha_2 may give no valid covariance
                position = _typical_at(mode, noise, self.position(np.full(layout.size, knot))[place])
                v = _unbounded(position, self.widths, self.problem.bounds)
                v[own] -= trade_off.at(v)[0] if trade_off else 0
                traced.append((knot, (v - centre) * np.isin(np.arange(layout.size), following)))
        if len(traced) < 2 or not all(np.isfinite(offsets).all() for _, offsets in traced):
            return self
        # The ridge takes over the part of those coordinates that follows alpha_2.
        root[following] -= np.outer(covariance[following, place] / covariance[place, place], root[place])
        knots, offsets = map(np.array, zip(*traced, strict=True))
        return replace(
            self, centre=centre, root=root, ridge=Ridge(place, knots, offsets), trade_off=trade_off
        )

    def _sheared(self, v: Array) -> tuple[Array, Array, Array]:
        """The coordinates after both shears, and the slopes of each."""
        if self.ridge is None:
            return v, NONE, NONE
        offsets, along_ridge = self.ridge.at(v)
        v, of_noise = v + offsets, NONE
        if self.trade_off:
            offset, of_noise = self.trade_off.at(v)
            v[self.trade_off.places[-1]] += offset
        return v, along_ridge, of_noise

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
        v, along_ridge, of_noise = self._sheared(v)
        value, gradient = self._log_density(v)
        if self.trade_off:
            gradient[self.trade_off.places[:2]] += gradient[self.trade_off.places[-1]] * of_noise
        if self.ridge:
            gradient[self.ridge.place] += gradient @ along_ridge
        return value, gradient

    def _log_density(self, v: Array) -> tuple[float, Array]:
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
        position = self.position(self._sheared(v)[0])
        drift = position[self.problem.layout["drift"]]
        sampled = np.expm1(drift) * self.problem.nugget.psi_scale
        drift[:] = np.abs(drift + self.extra_spread * rng.standard_normal(len(drift)))
        return np.concatenate((self.layout.join(self.problem.parameters(position)), sampled))
