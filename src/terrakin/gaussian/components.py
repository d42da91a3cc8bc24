"""The named components whose sum is the covariance of the Gaussian model.

A component brings its coordinates, its parameters with their priors, its matrix, that matrix's derivatives,
and its words. Coordinates are chosen so that the log likelihood is nearly quadratic in them.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from types import SimpleNamespace
from typing import ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from terrakin.gaussian.moments import Moments
from terrakin.model.covariance import Array, Covariance, Decay
from terrakin.model.parameters import COEFFICIENTS, Layout, ParameterBlock, f_k_block, spatial_blocks
from terrakin.model.priors import Distribution, LogNormal, Priors
from terrakin.runtime.threads import float_type

Named = Mapping[str, Array]
"""Coordinates or parameters by name, each an array of one dimension."""

_LEAST_NUGGET_UNIT = 1e-3
# A fully inbred population has no variance left to measure its drift against, so its diversity counts as
# this much. Its F_k then comes out below 1.
_LEAST_DIVERSITY = 0.05
# Lone individuals get `SamplingNoise` if they are typically this inbred, or a few are nearly wholly so.
_TYPICALLY_INBRED, _WHOLLY_INBRED, _FEWEST_INBRED = 0.4, 0.9, 3
# Relative to p (1 - p), a population's diversity is at most about 1.
_NOISE_PRIOR = LogNormal(0.5, 1)


class Coordinates(NamedTuple):
    """A block of coordinates. By default each is log(1 + x) for a positive x, which is smooth at 0.

    With a finite `upper`, they are themselves uniform from 0 to that. With `prior_sds` they are signed and
    have normal priors; an infinite one leaves the prior to the parameter that the coordinate stands for.
    """

    size: int = 1
    upper: float = np.inf
    prior_sds: Array | None = None


class PriorShape(NamedTuple):
    """For some positive parameters x, the log density of log x is a log x + b x + c (log x)^2."""

    a: Array
    b: Array
    c: Array


class Value(ABC):
    """A component at given coordinates.

    The defaults suit one whose `positive` parameters are each proportional to expm1 of its own coordinate.
    Below, the logarithm behind such a coordinate is log expm1 of it; other coordinates stand for themselves.
    """

    positive: Array
    """The parameters to which the component's `priors` apply."""

    @property
    def parameters(self) -> Named:
        """Its parameters, as its blocks name them."""
        return {}

    @property
    @abstractmethod
    def matrix(self) -> Array:
        """(K, K) what it adds to the covariance, up to a constant, which contrasts do not see."""

    @abstractmethod
    def slopes(self) -> Array:
        """(coordinates, K, K) the derivatives of `matrix`."""

    @property
    def outer_slopes(self) -> tuple[NDArray[np.float32], NDArray[np.float32]] | None:
        """The derivatives by its first n coordinates, where those are too many for `slopes` to hold.

        Each is a sum of the outer products of (m, K) vectors, with one column of the (m, n) weights.
        """
        return None

    def along(self, matrix: Array) -> Array:
        """(coordinates,) the inner product of each of the `slopes` with a (K, K) matrix."""
        return np.tensordot(self.slopes(), matrix, 2)

    def pull_back(self, by_log: Array) -> Array:
        """Turn derivatives by log `positive` into those by the logarithms behind the coordinates."""
        return by_log

    def log_jacobian(self, gradient: Array) -> float:
        """The log determinant of that map between logarithms. Its slopes are added to `gradient`."""
        return 0.0

    def prior_precision(self, shape: PriorShape, log_slopes: Array) -> Array:
        """A positive stand-in for minus the log prior's Hessian, as a matrix or its diagonal."""
        (a, b, c), x = shape, self.positive
        rise = np.maximum(a + 2 * c * np.log(x), 0.1)
        return rise * (log_slopes * (log_slopes - 1)) - b * x * log_slopes - 2 * c * log_slopes**2


class Component(ABC):
    """One term of the sum that makes the covariance."""

    name: ClassVar[str]
    description: ClassVar[str]
    """Its sentence in the methods paragraph."""

    @property
    @abstractmethod
    def coordinates(self) -> dict[str, Coordinates]:
        """Its part of a position. No other component may use these names."""

    @property
    def blocks(self) -> tuple[ParameterBlock, ...]:
        """The parameters that are sampled, and that results report."""
        return ()

    @property
    def priors(self) -> tuple[Distribution, ...]:
        """The priors of its positive parameters, in the order of `Value.positive`."""
        return tuple(prior for block in self.blocks for prior in block.priors)

    @abstractmethod
    def at(self, coordinates: Named, moments: Moments) -> Value:
        """Evaluate it."""

    def matrix(self, parameters: Named, moments: Moments) -> Array:
        """(K, K) what `Value.matrix` gives, but from a draw of the parameters of its `blocks`."""
        raise NotImplementedError(f"The component {self.name} is not sampled.")

    def start(self) -> Named:
        """Coordinates from which to seek the mode."""
        return {name: np.full(block.size, 0.2) for name, block in self.coordinates.items()}

    @abstractmethod
    def take(self, keep: NDArray[np.bool_]) -> Self:
        """Keep some populations. Its parameters keep their meaning."""


@dataclass(frozen=True)
class Spatial(Component):
    """The covariance sill exp(-h^alpha_2), which decays with distance and the terms.

    The data fix how fast neighbours diverge far better than they fix the sill and the range, which lie on a
    ridge. With x = h^alpha_2 at a typical distance between neighbours, the coordinates are

        scale           the log of sill x / (1 + x)
        saturation      log(1 + x)
        shape           alpha_2 above its lower bound
        effects         log(1 + alpha_E / alpha_D) for each term, or part of one
        coefficients    those of a learned resistance surface

    `given` holds a prior for each effect, by its label. `logit_scale` is the sill at alpha_0 = 1.
    """

    covariance: Covariance
    given: Priors
    logit_scale: float

    name = "spatial"
    description = (
        "Contrasts between sample allele frequencies were modelled as Gaussian, the limit of that model for "
        "moderate drift."
    )

    @cached_property
    def coordinates(self) -> dict[str, Coordinates]:
        sds, alpha_2 = self.covariance.coefficient_sds, self.given.alpha_2
        return {
            "scale": Coordinates(prior_sds=np.array([np.inf])),
            "saturation": Coordinates(),
            "shape": Coordinates(upper=alpha_2.high - alpha_2.low),
            "effects": Coordinates(len(self.given.terms)),
            "coefficients": Coordinates(len(sds), prior_sds=sds),
        }

    @cached_property
    def places(self) -> SimpleNamespace:
        """Where each block lies among its own coordinates. One of a single number has a plain index."""
        slices = Layout({name: block.size for name, block in self.coordinates.items()}).slices
        single = {name: slices[name].start for name in ("scale", "saturation", "shape")}
        return SimpleNamespace(**slices | single)

    @cached_property
    def positive_layout(self) -> Layout:
        """The layout of its positive parameters."""
        return Layout({"alpha_0": 1, "alpha_D": 1, "alpha_E": len(self.given.terms)})

    @cached_property
    def typical(self) -> Array:
        """(1 + effects,) each standardised distance between neighbours."""
        return self.covariance.between_neighbours()

    @property
    def blocks(self) -> tuple[ParameterBlock, ...]:
        return spatial_blocks(self.covariance, self.given)

    @property
    def priors(self) -> tuple[Distribution, ...]:
        return self.given.alpha_0, self.given.alpha_D, *self.given.terms.values()

    def at(self, coordinates: Named, moments: Moments) -> "SpatialValue":
        return SpatialValue(self, coordinates)

    def matrix(self, parameters: Named, moments: Moments) -> Array:
        alphas = np.concatenate((parameters["alpha_D"], parameters["alpha_E"]))
        decay = Decay(self.covariance, alphas, parameters["alpha_2"].item(), parameters.get(COEFFICIENTS))
        return self.logit_scale / parameters["alpha_0"] * np.expm1(-decay.exponent)

    def start(self) -> Named:
        # The parts of D start out alike.
        effects = [0.2 if owner else np.log(2) for owner in self.covariance.owners[1:]]
        return {**super().start(), "effects": np.array(effects), "coefficients": self.covariance.centre}

    def take(self, keep: NDArray[np.bool_]) -> Self:
        taken = replace(self, covariance=self.covariance.take(keep))
        vars(taken)["typical"] = self.typical
        return taken

    def keeping(self, kept: Sequence[int]) -> Self:
        """With only some of the distances, of which the first is D."""
        priors = list(self.given.terms.items())
        terms = dict(priors[j - 1] for j in kept[1:])
        return replace(self, covariance=self.covariance.keeping(kept), given=replace(self.given, terms=terms))


class SpatialValue(Value):
    """`typical_exponent` is x, and the (1 + effects,) `weights` give h = 1 at the typical distance."""

    def __init__(self, component: Spatial, coordinates: Named) -> None:
        scale, saturation = coordinates["scale"][0], coordinates["saturation"][0]
        shape = coordinates["shape"][0]
        self.component, self.coefficients = component, coordinates["coefficients"]
        self.typical_exponent = x = np.expm1(saturation)
        self.sill, self.alpha_2 = np.exp(scale + saturation) / x, component.given.alpha_2.low + shape
        ratios = np.concatenate(((1,), np.expm1(coordinates["effects"])))
        self.weights = ratios / (ratios @ component.typical)
        self._alphas = self.weights * x ** (component.covariance.power / self.alpha_2)
        self.positive = np.concatenate(((component.logit_scale / self.sill,), self._alphas))

    @property
    def parameters(self) -> Named:
        alphas = self.component.positive_layout.split(self.positive)
        return alphas | {"alpha_2": np.array([self.alpha_2]), COEFFICIENTS: self.coefficients}

    @cached_property
    def decay(self) -> Decay:
        """The decay, scaled so that h = 1 at the typical distance."""
        return Decay(self.component.covariance, self.weights, self.alpha_2, self.coefficients)

    @cached_property
    def matrix(self) -> Array:
        # The sill is left out, as it can be huge far along the ridge.
        matrix = -self.typical_exponent * self.decay.exponent
        return np.multiply(np.expm1(matrix, out=matrix), self.sill, out=matrix)

    def _by_log_exponent(self) -> Array:
        slopes = self.matrix + self.sill
        slopes *= self.decay.exponent
        return np.multiply(slopes, -self.typical_exponent, out=slopes)

    def along(self, matrix: Array) -> Array:
        # This avoids forming the slopes themselves, which cost a matrix each.
        x, weights, weighted = self.typical_exponent, self.weights, self._by_log_exponent() * matrix
        by_log_alpha_2, by_log_weights, by_coefficients = self.decay.pull_back(weighted)
        of_scale, total = np.vdot(self.matrix, matrix), weighted.sum()
        rescaling = total * self.alpha_2 / self.component.covariance.power * self.component.typical[1:]
        of_effects = (weights[0] + weights[1:]) * (by_log_weights[1:] / weights[1:] - rescaling)
        first = (of_scale, (total * (1 + x) - of_scale) / x, by_log_alpha_2 / self.alpha_2)
        return np.concatenate((first, of_effects, by_coefficients))

    def slopes(self) -> Array:
        x, decay, component, where = self.typical_exponent, self.decay, self.component, self.component.places
        by_log_exponent = self._by_log_exponent()
        slopes = np.empty((where.coefficients.stop, *self.matrix.shape), float_type(len(self.matrix)))
        slopes[where.scale] = self.matrix
        slopes[where.saturation] = (by_log_exponent * (1 + x) - self.matrix) / x
        np.multiply(by_log_exponent, decay.log_h, out=slopes[where.shape])
        factors = self.alpha_2 / component.covariance.power * (self.weights[0] + self.weights[1:, None, None])
        of_effects = np.divide(decay.distances[1:], decay.combined, out=slopes[where.effects])
        of_effects -= component.typical[1:, None, None]
        of_effects *= factors * by_log_exponent
        if self.coefficients.size:
            slopes[where.coefficients] = decay.coefficient_slopes(by_log_exponent)
        return slopes

    def _jacobian(self) -> Array:
        """The Jacobian of log `positive`, by the logarithms behind all coordinates but the coefficients."""
        x, where, power = self.typical_exponent, self.component.places, self.component.covariance.power
        jacobian = np.eye(len(self.positive), where.effects.stop, 1)
        of_alpha_0, of_alphas = jacobian[0], jacobian[1:]
        of_alpha_0[where.scale], of_alpha_0[where.saturation] = -1, 1 / (1 + x)
        of_alphas[:, where.saturation] = power / self.alpha_2
        of_alphas[:, where.shape] = -power * np.log(x) / self.alpha_2**2
        of_alphas[:, where.effects] -= (self.weights * self.component.typical)[1:]
        return jacobian

    def pull_back(self, by_log: Array) -> Array:
        pulled = by_log @ self._jacobian()
        return np.concatenate((pulled, 0 * self.coefficients)) if self.coefficients.size else pulled

    def log_jacobian(self, gradient: Array) -> float:
        gradient[self.component.places.shape] -= 1 / self.alpha_2
        return -np.log(self.alpha_2)

    def prior_precision(self, shape: PriorShape, log_slopes: Array) -> Array:
        (a, b, c), jacobian = shape, self._jacobian()
        slopes, rise = log_slopes[: jacobian.shape[1]], np.maximum(a + 2 * c * np.log(self.positive), 0.1)
        precision = jacobian.T @ ((-b * self.positive - 2 * c + 0.01)[:, None] * jacobian)
        precision *= np.outer(slopes, slopes)
        # The curvature of log expm1, times the density's rise with that logarithm.
        precision[np.diag_indices(len(slopes))] += slopes * (slopes - 1) * np.abs(rise @ jacobian)
        return np.pad(precision, (0, len(self.coefficients)))


@dataclass(frozen=True)
class Nugget(Component):
    """Each population's own variance: that of sampling few alleles, and drift in proportion to psi.

    psi is F_k / (1 - F_k), and the coordinate is log(1 + psi / `psi_scale`). There is one for each
    population, so its value gives its matrix and slopes as (K,) diagonals. Drift is psi times the
    population's diversity, which counts as no less than `least_diversity`.
    """

    block: ParameterBlock
    psi_scale: Array
    least_diversity: Array

    name = "nugget"
    description = "Each population also had a variance of its own, from which its F_k follows."

    @classmethod
    def of(
        cls, moments: Moments, priors: Priors, populations: Sequence[str], noise: "SamplingNoise | None"
    ) -> Self:
        """Scale each psi so that its coordinate is log 2 where drift equals the sampling variance."""
        hidden = np.zeros(len(populations)) if noise is None else noise.shares * noise.rough
        least = np.maximum(_LEAST_DIVERSITY, (hidden + moments.diversity) * (hidden > 0))
        sampling = np.maximum(moments.sampling_variance + hidden, _LEAST_NUGGET_UNIT)
        return cls(f_k_block(priors, populations), sampling / np.maximum(moments.diversity, least), least)

    def drift_scale(self, moments: Moments) -> Array:
        """(K,) what psi multiplies."""
        return np.maximum(moments.diversity, self.least_diversity)

    @property
    def coordinates(self) -> dict[str, Coordinates]:
        return {"drift": Coordinates(len(self.psi_scale))}

    @property
    def blocks(self) -> tuple[ParameterBlock, ...]:
        return (self.block,)

    def at(self, coordinates: Named, moments: Moments) -> "NuggetValue":
        return NuggetValue(np.expm1(coordinates["drift"]) * self.psi_scale, self, moments)

    def matrix(self, parameters: Named, moments: Moments) -> Array:
        return np.diag(NuggetValue(parameters["F_k"], self, moments).matrix)

    def take(self, keep: NDArray[np.bool_]) -> Self:
        return replace(
            self,
            block=self.block.take(keep),
            psi_scale=self.psi_scale[keep],
            least_diversity=self.least_diversity[keep],
        )


class NuggetValue(Value):
    """`positive` is each population's psi."""

    def __init__(self, psi: Array, component: Nugget, moments: Moments) -> None:
        self.positive, self._psi_scale = psi, component.psi_scale
        self._sampling, self._drift_scale = moments.sampling_variance, component.drift_scale(moments)

    @property
    def parameters(self) -> Named:
        return {"F_k": self.positive}

    @property
    def matrix(self) -> Array:
        return self._sampling + self._drift_scale * self.positive

    def slopes(self) -> Array:
        return self._drift_scale * (self.positive + self._psi_scale)


@dataclass(frozen=True)
class SamplingNoise(Component):
    """The variance of sampling one haploid or inbred individual at a site.

    Elsewhere the sampled alleles' own diversity measures that variance. These show too little of it or none,
    so it is one parameter for all of them, times each one's share, which is roughly its inbreeding
    coefficient. `rough` is a first guess at the parameter.
    """

    shares: Array
    rough: float
    prior: Distribution = _NOISE_PRIOR

    name = "sampling noise"
    description = "Sites with one haploid or inbred individual shared a further variance, for sampling noise."

    @classmethod
    def of(cls, moments: Moments) -> Self | None:
        """The component for these data, or None if they need none."""
        inbreeding, diversity = moments.inbreeding()
        shares = inbreeding.clip(0, 1) * moments.is_lone
        of_lone = shares[moments.is_lone]
        if not (len(of_lone) >= _FEWEST_INBRED and np.median(of_lone) > _TYPICALLY_INBRED):
            # One or two inbred individuals among outbred ones are a finding, which their F_k should show.
            # A lone haploid always gets the noise.
            is_inbred = shares > _WHOLLY_INBRED
            shares *= is_inbred if is_inbred.sum() >= _FEWEST_INBRED else moments.inverse_sizes > 0.999
        if not shares.any():
            return None
        return cls(shares, max(float(np.average(diversity, weights=shares)), _LEAST_DIVERSITY))

    @property
    def is_inbred(self) -> NDArray[np.bool_]:
        """(K,) the sites that bear most of it."""
        return self.shares > self.shares.max() / 2

    @property
    def coordinates(self) -> dict[str, Coordinates]:
        return {"sampling_noise": Coordinates()}

    @property
    def blocks(self) -> tuple[ParameterBlock, ...]:
        return (ParameterBlock("sampling_noise", (self.prior,)),)

    def at(self, coordinates: Named, moments: Moments) -> "SamplingNoiseValue":
        return SamplingNoiseValue(np.expm1(coordinates["sampling_noise"]), self.shares)

    def matrix(self, parameters: Named, moments: Moments) -> Array:
        return SamplingNoiseValue(parameters["sampling_noise"], self.shares).matrix

    def start(self) -> Named:
        return {"sampling_noise": np.log1p([0.5 * self.rough])}

    def take(self, keep: NDArray[np.bool_]) -> Self:
        return replace(self, shares=self.shares[keep])


class SamplingNoiseValue(Value):
    """`positive` is the one variance."""

    def __init__(self, variance: Array, shares: Array) -> None:
        self.positive, self._shares = variance, shares

    @property
    def parameters(self) -> Named:
        return {"sampling_noise": self.positive}

    @property
    def matrix(self) -> Array:
        return np.diag(self.positive * self._shares)

    def slopes(self) -> Array:
        return np.diag((1 + self.positive) * self._shares)[None]
