"""The Gaussian posterior: its prior, and the log likelihood of one locus with its gradient and information.

A locus's sample frequencies have the covariance Sigma, the sum of the components. Only contrasts between
populations enter, so the locus's mean drops out, as does each lineage's. With S minus half the squared
differences, and P the precision of the contrasts,

    log likelihood = (log |P| - trace(P S)) / 2,    and its change is <P S P - P, change of Sigma> / 2.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.lapack import dpotrf, dpotri

from terrakin.gaussian.admixture import Admixture, lineage_covariance
from terrakin.gaussian.components import (
    Component,
    Coordinates,
    Named,
    Nugget,
    NuggetValue,
    PriorShape,
    SamplingNoise,
    Spatial,
    SpatialValue,
)
from terrakin.gaussian.moments import Moments
from terrakin.model.covariance import Array, Covariance
from terrakin.model.parameters import Layout
from terrakin.runtime.threads import product


class Bounds(NamedTuple):
    """Each coordinate's `upper` bound, and which coordinates have no lower bound or a finite upper one.

    `normal` lists the signed coordinates that have normal priors, whose standard deviations are `sds`.
    `is_plain` marks the coordinates that are not logarithms: those that are signed or capped.
    """

    upper: Array
    signed: NDArray[np.intp]
    capped: NDArray[np.intp]
    normal: NDArray[np.intp]
    sds: Array
    is_plain: NDArray[np.bool_]

    @classmethod
    def of(cls, blocks: list[Coordinates]) -> "Bounds":
        """Gather the bounds of all blocks of coordinates, in order."""
        upper = np.concatenate([np.full(block.size, block.upper) for block in blocks])
        sds = np.concatenate([np.zeros(b.size) if b.prior_sds is None else b.prior_sds for b in blocks])
        normal = np.flatnonzero((sds > 0) & np.isfinite(sds))
        return cls(
            upper,
            np.flatnonzero(sds),
            np.flatnonzero(np.isfinite(upper)),
            normal,
            sds[normal],
            (sds > 0) | np.isfinite(upper),
        )


@dataclass(frozen=True)
class Problem:
    """A posterior. One locus's likelihood is raised to `n_loci`, the degrees of freedom of the Wishart.

    A position holds the coordinates of `spatial`, of any `admixture`, of the `others`, and last the nugget's.
    All but the nugget's are called shared, as each bears on many populations.
    """

    moments: Moments
    n_loci: float
    spatial: Spatial
    others: tuple[Component, ...]
    nugget: Nugget
    admixture: Admixture | None = None

    @cached_property
    def components(self) -> tuple[Component, ...]:
        """All components, in the order of a position."""
        return self.spatial, *filter(None, [self.admixture]), *self.others, self.nugget

    @cached_property
    def left_out(self) -> Array:
        """(K, lineages) an orthonormal basis of the patterns that do not enter the likelihood."""
        mean = np.full((len(self.scatter), 1), len(self.scatter) ** -0.5)
        return np.hstack((mean, self.admixture.axes)) if self.admixture else mean

    @property
    def overlap(self) -> Array | float:
        """The factor by which the lineages multiply the spatial component."""
        return self.admixture.overlap if self.admixture else 1.0

    @property
    def covariance(self) -> Covariance:
        """The distances that the spatial component decays with."""
        return self.spatial.covariance

    @property
    def sampling_noise(self) -> SamplingNoise | None:
        """The component for sites with one haploid or inbred individual, if the model has it."""
        return next((each for each in self.others if isinstance(each, SamplingNoise)), None)

    @cached_property
    def layout(self) -> Layout:
        """Where each block of coordinates lies in a position."""
        return Layout({name: b.size for each in self.components for name, b in each.coordinates.items()})

    @cached_property
    def bounds(self) -> Bounds:
        """The bounds of all coordinates."""
        return Bounds.of([block for each in self.components for block in each.coordinates.values()])

    @property
    def n_shared(self) -> int:
        """How many coordinates come before the populations' own."""
        return self.layout["drift"].start

    @property
    def scatter(self) -> Array:
        """(K, K) S.

        Where lineages lack different loci, S can be so far from a covariance that no fit within them exists.
        """
        return self.moments.valid_scatter if self.admixture else self.moments.scatter

    @cached_property
    def _spans(self) -> list[tuple[slice, slice]]:
        """Where each component's coordinates lie in a position, and its positive parameters among all."""
        coordinates = Layout({c.name: sum(b.size for b in c.coordinates.values()) for c in self.components})
        positive = Layout({each.name: len(each.priors) for each in self.components})
        return [(coordinates[each.name], positive[each.name]) for each in self.components]

    def _with_priors(self, values: list[Any]) -> list[tuple[Any, tuple[slice, slice]]]:
        """The values that have positive parameters, each with its spans."""
        return [pair for pair in zip(values, self._spans, strict=True) if pair[0].positive.size]

    @cached_property
    def prior_shapes(self) -> PriorShape:
        """The priors of all positive parameters, component by component."""
        a, b, c = np.array([prior._coefficients() for each in self.components for prior in each.priors]).T
        return PriorShape(a + 1, b, c)

    def under(self, covariance: Covariance) -> "Problem":
        """The same problem with other distances."""
        return replace(self, spatial=replace(self.spatial, covariance=covariance))

    def take(self, keep: NDArray[np.bool_]) -> "Problem":
        """Keep some populations. Distances keep their scale, and so the priors their meaning."""
        others = tuple(each.take(keep) for each in self.others)
        parts = self.spatial.take(keep), others, self.nugget.take(keep)
        return Problem(
            self.moments.take(keep), self.n_loci, *parts, self.admixture and self.admixture.take(keep)
        )

    def values(self, position: Array) -> list[Any]:
        """Each component's `Value`."""
        coordinates = self.layout.split(position)
        return [each.at(coordinates, self.moments) for each in self.components]

    def parameters(self, position: Array) -> Named:
        """The parameters at a position, as the components' blocks name them."""
        return {name: x for value in self.values(position) for name, x in value.parameters.items()}

    def matrix(self, parameters: Named) -> Array:
        """(K, K) Sigma less the sill, which contrasts do not see."""
        within = self.spatial.matrix(parameters, self.moments) * self.overlap
        within += sum(each.matrix(parameters, self.moments) for each in (*self.others, self.nugget))
        found = self.admixture and contrast_precision(within, 0, self.left_out)
        return within + self.between_lineages(within, found[0]) if found else within

    def between_lineages(self, within: Array, precision: Array) -> Array:
        """(K, K) what the differences between lineages add to the rest of Sigma, at their best fit."""
        axes = self.left_out[:, 1:]
        return axes @ lineage_covariance(axes, within, precision, self.scatter) @ axes.T

    def sigma(self, parameters: Named) -> Array:
        """(K, K) Sigma."""
        return self.matrix(parameters) + self.spatial.logit_scale / parameters["alpha_0"]

    def log_likelihood(self, position: Array, values: list[Any]) -> tuple[float, Array]:
        """The log likelihood of all loci, and its gradient. It is minus infinity for an invalid Sigma."""
        at = Evaluation(self, position, values)
        return (self.n_loci * at.value, self.n_loci * at.gradient()) if at.is_valid else (-np.inf, position)

    def log_slopes(self, position: Array) -> Array:
        """The slope of the logarithm behind each coordinate; 1 for one that is signed or has two bounds."""
        return -1 / np.expm1(np.where(self.bounds.is_plain, -np.inf, -position))

    def log_prior(self, position: Array, values: list[Any]) -> tuple[float, Array]:
        """The prior density of a position up to a constant, and its gradient."""
        positive, (a, b, c) = np.concatenate([value.positive for value in values]), self.prior_shapes
        logs, slopes = np.log(positive), self.log_slopes(position)
        linear = a + c * logs
        density = linear @ logs + b @ positive + np.log(slopes).sum()
        by_log = linear + c * logs + b * positive
        pairs = self._with_priors(values)
        gradient = np.zeros(len(position))
        for value, (own, priors) in pairs:
            gradient[own] = value.pull_back(by_log[priors])
        normal = self.bounds.normal
        if normal.size:
            gradient[normal] -= position[normal] / self.bounds.sds**2
        gradient = gradient * slopes + 1 - slopes
        for value, (own, _) in pairs:
            density += value.log_jacobian(gradient[own])
        if normal.size:
            density -= (position[normal] / self.bounds.sds**2) @ position[normal] / 2
        return density, gradient

    def add_prior_precision(self, precision: Array, position: Array, values: list[Any]) -> None:
        """Add a positive stand-in for minus the Hessian of the log prior of the parameters' logarithms."""
        slopes, normal = self.log_slopes(position), self.bounds.normal
        for value, (own, priors) in self._with_priors(values):
            part = value.prior_precision(PriorShape(*(x[priors] for x in self.prior_shapes)), slopes[own])
            precision[own, own][np.diag_indices(len(part)) if part.ndim == 1 else ...] += part
        precision[normal, normal] += self.bounds.sds**-2


def inverse_from_factor(root: Array) -> Array:
    """The inverse of a matrix from its lower Cholesky factor, which is overwritten."""
    lower = dpotri(root, lower=True, overwrite_c=True)[0]
    whole = np.add(lower, lower.T, order="C")
    whole.flat[:: len(whole) + 1] /= 2
    return whole


def contrast_precision(
    shared: Array, nuggets: Array | float = 0, left_out: Array | None = None
) -> tuple[Array, float] | None:
    """P for a (K, K) covariance and its (K,) nuggets, and half the log determinant of its inverse.

    The contrasts are those at right angles to the orthonormal columns of `left_out`, or else to the mean.
    It is None if their covariance is not positive definite, which is what makes one invalid.
    """
    size = len(shared)
    basis = np.full((size, 1), size**-0.5) if left_out is None else left_out
    means = shared @ basis + (basis.T * nuggets).T
    means -= (basis @ (basis.T @ means) + basis) / 2
    # What is left out gets a variance of 1, which is taken out of the inverse again.
    centred = np.hstack((basis, means)) @ np.hstack((-means, -basis)).T
    centred += shared
    centred.flat[:: size + 1] += nuggets
    root, failure = dpotrf(centred.T, lower=True, overwrite_a=True)
    if failure:
        return None
    half_log_determinant = np.log(root.diagonal()).sum()
    precision = inverse_from_factor(root)
    precision -= basis @ basis.T if basis.shape[1] > 1 else 1 / size
    return precision, half_log_determinant


class Evaluation:
    """The log likelihood of one locus at a position. Only `is_valid` means anything where that is False."""

    def __init__(self, problem: Problem, position: Array, values: list[Any] | None = None) -> None:
        self.problem, self.position = problem, position
        self.values = values or problem.values(position)
        self.spatial: SpatialValue = self.values[0]
        self.nugget: NuggetValue = self.values[-1]
        # The spatial component and the admixture multiply, so each is a factor of the other's slopes.
        self._factors = [self.values[1].matrix, self.spatial.matrix] if problem.admixture else []
        spatial = np.multiply(*self._factors) if self._factors else self.spatial.matrix
        self.shared = sum([value.matrix for value in self.values[len(self._factors) or 1 : -1]], spatial)
        self.is_valid = False
        if found := contrast_precision(self.shared, self.nugget.matrix, problem.left_out):
            self.precision, self.half_log_determinant = found
            misfit = np.vdot(self.precision, problem.scatter)
            self.value = -self.half_log_determinant - misfit / 2
            # With missing calls S need not be a covariance, and the likelihood then has a false spike.
            self.is_valid = bool(misfit > 0 and np.isfinite(self.value))

    @property
    def within(self) -> Array:
        """(K, K) Sigma without the differences between lineages, up to a constant."""
        return self.shared + np.diag(self.nugget.matrix)

    @property
    def sigma(self) -> Array:
        """(K, K) Sigma, up to a constant."""
        within = self.within
        return (
            within + self.problem.between_lineages(within, self.precision)
            if self.problem.admixture
            else within
        )

    @cached_property
    def whole(self) -> tuple[Array, float]:
        """The precision of all contrasts, between lineages too, and their log likelihood.

        Unlike `value`, that can be compared between models with different lineages.
        """
        if not self.problem.admixture:
            return self.precision, self.value
        if not (found := contrast_precision(self.sigma)):
            return self.precision, -np.inf
        return found[0], -found[1] - np.vdot(found[0], self.problem.scatter) / 2

    def whitened(self, matrices: Array) -> Array:
        """P times each matrix times P."""
        return product(product(self.precision, matrices), self.precision)

    @cached_property
    def residual(self) -> Array:
        """(K, K) P S P - P."""
        return self.whitened(self.problem.scatter) - self.precision

    @cached_property
    def shared_slopes(self) -> Array:
        """(shared coordinates, K, K) the derivatives of Sigma."""
        slopes = [value.slopes() for value in self.values[:-1]]
        for each, factor in zip(slopes, self._factors, strict=False):
            each *= factor
        return np.concatenate(slopes, dtype=slopes[0].dtype) if len(slopes) > 1 else slopes[0]

    @cached_property
    def nugget_slopes(self) -> Array:
        """(K,) the derivative of each nugget by its coordinate."""
        return self.nugget.slopes()

    def release(self) -> None:
        """Free the largest of what was kept. It is computed again if it is needed."""
        for name in ("residual", "shared_slopes", "whitened_slopes", "information"):
            vars(self).pop(name, None)

    def gradient(self) -> Array:
        """The gradient of `value` by position."""
        shared = [
            value.along(self.residual if factor is None else self.residual * factor)
            for value, factor in zip_longest(self.values[:-1], self._factors)
        ]
        return 0.5 * np.concatenate((*shared, self.residual.diagonal() * self.nugget_slopes))

    @cached_property
    def whitened_slopes(self) -> Array:
        """(shared coordinates, K, K) P times each of `shared_slopes` times P."""
        return self.whitened(self.shared_slopes)

    @cached_property
    def information(self) -> Array:
        """The expected information of one locus, by position."""
        n = len(self.shared_slopes)
        information = np.empty((n + len(self.precision),) * 2)
        halves = product(self.precision, self.shared_slopes)
        for a, half in enumerate(halves):
            turned = np.ascontiguousarray(half.T)
            among = np.einsum("bij,ij->bi", halves[a:], turned).sum(axis=1, dtype=float)
            information[a, a:n] = information[a:n, a] = among / 2
            information[a, n:] = np.einsum("ij,ij->i", half, self.precision) * self.nugget_slopes / 2
        information[n:, :n] = information[:n, n:].T
        of_nuggets = np.square(self.precision, out=information[n:, n:])
        of_nuggets *= self.nugget_slopes / 2
        of_nuggets *= self.nugget_slopes[:, None]
        if (outer := self.spatial.outer_slopes) is None:
            return information
        vectors, weights = outer
        pulled = vectors @ self.precision.astype(vectors.dtype)
        of_others = ((pulled @ self.shared_slopes) * pulled).sum(axis=2).T, pulled**2 * self.nugget_slopes
        across, between = weights.T @ np.hstack(of_others) / 2, pulled @ vectors.T
        among = weights.T @ np.square(between, out=between) @ weights / 2
        return np.block([[among, across], [across.T, information]])
