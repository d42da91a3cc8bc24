"""How the covariance of allele frequencies decays with distance and the terms."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from terrakin.landscape.interpolant import Interpolant
from terrakin.model.priors import DEFAULT_DELTA

Array = NDArray[np.float64]

NONE: Array = np.empty(0)
POWERS = {"additive": 1, "euclidean": 2}


def pair_spread(matrix: Array) -> float:
    """The standard deviation of a distance over distinct pairs of populations."""
    return float(matrix[np.triu_indices(len(matrix), 1)].std(ddof=1))


@dataclass(frozen=True)
class Covariance:
    """The distances that the covariance decays with.

    Attributes
    ----------
    distances : (1 + effects, K, K): D and each E, divided by its spread and raised to `power`. A term that is
        split by group or range has one for each part, and they add up to the whole.
    spreads : (1 + effects,) those spreads, in the user's units.
    power : 1 for the additive form, 2 for the euclidean.
    delta : the nugget, which keeps populations at one site apart.
    owners : the term that each distance is, or is a part of: 0 for D, then from 1.
    learned : how D follows the coefficients of a resistance surface. `distances` holds it at the centre.
    coefficient_sds : (coefficients,) the standard deviations of their normal priors.
    layers : what results call the coefficients.
    overlap, between_lineages : (K, K) how the count models allow for lineages: a fixed factor of the
        covariance of logits, and a fixed covariance to add to it.
    """

    distances: Array
    spreads: Array
    power: int
    delta: float
    owners: tuple[int, ...]
    learned: Interpolant | None = None
    coefficient_sds: Array = field(default_factory=lambda: NONE)
    layers: tuple[str, ...] = ()
    overlap: Array | float = 1.0
    between_lineages: Array | float = 0.0

    @classmethod
    def of(cls, matrices: list[Array], form: str = "additive", delta: float = DEFAULT_DELTA) -> "Covariance":
        """Standardise (K, K) distances in the user's units, D first."""
        spreads = np.array([pair_spread(matrix) for matrix in matrices])
        distances = (np.stack(matrices) / spreads[:, None, None]) ** POWERS[form]
        return cls(distances, spreads, POWERS[form], delta, tuple(range(len(matrices))))

    def split(self, parts: Sequence[tuple[int, Array | None]]) -> "Covariance":
        """Make a distance of each part, given as its term and its (K, K) share of that; None for all."""
        owners = [term for term, _ in parts]
        distances = [self.distances[term] * (1 if share is None else share) for term, share in parts]
        return replace(
            self, distances=np.stack(distances), spreads=self.spreads[owners], owners=tuple(owners)
        )

    def learning(
        self, learned: Interpolant, coefficient_sds: Array, layers: Sequence[str] = ()
    ) -> "Covariance":
        """Let D follow the coefficients. It keeps its spread, and so the priors their meaning."""
        return replace(
            self.with_distance(learned.base),
            learned=learned,
            coefficient_sds=coefficient_sds,
            layers=tuple(layers),
        )

    def with_distance(self, matrix: Array) -> "Covariance":
        """With a fixed D in the user's unit."""
        distances = np.concatenate(([(matrix / self.spreads[0]) ** self.power], self.distances[1:]))
        return replace(self, distances=distances, learned=None, coefficient_sds=NONE, layers=())

    @property
    def centre(self) -> Array:
        """The coefficients at which `distances` holds."""
        return NONE if self.learned is None else self.learned.centre

    def parts_of(self, term: int) -> list[int]:
        """Where a term's parts are among the distances."""
        return [j for j, owner in enumerate(self.owners) if owner == term]

    def whole(self, term: int) -> Array:
        """(K, K) the sum of a term's parts."""
        return self.distances[self.parts_of(term)].sum(axis=0)

    def wholes(self) -> Array:
        """(1 + terms, K, K) D and each term as a whole, standardised but not raised to `power`."""
        return np.array([self.whole(term) for term in range(max(self.owners) + 1)]) ** (1 / self.power)

    def keeping(self, kept: Sequence[int]) -> "Covariance":
        """With only some of the distances."""
        owners = tuple(self.owners[j] for j in kept)
        return replace(
            self, distances=self.distances[list(kept)], spreads=self.spreads[list(kept)], owners=owners
        )

    def take(self, keep: NDArray[np.bool_]) -> "Covariance":
        """Keep some populations. Distances keep their scale."""
        distances = self.distances.compress(keep, axis=1).compress(keep, axis=2)
        return replace(self, distances=distances, learned=self.learned and self.learned.take(keep))

    def distance_per_unit(self, alphas: Array) -> Array:
        """How much of D, in its unit, acts like one unit of each term: (..., 1 + terms) to (..., terms)."""
        return (alphas[..., 1:] / alphas[..., :1]) ** (1 / self.power) * self.spreads[0] / self.spreads[1:]

    @cached_property
    def neighbour_weights(self) -> Array:
        """(K, K) weights that sum to 1 and favour neighbours, which carry most information."""
        order = self.whole(0).argsort(axis=1, kind="stable")
        nearness = np.empty(order.shape)
        np.put_along_axis(nearness, order, 1 / np.maximum(np.arange(len(order)), 1), axis=1)
        np.fill_diagonal(nearness, 0)
        return nearness / nearness.sum()

    def between_neighbours(self) -> Array:
        """(1 + terms,) each distance's mean under `neighbour_weights`."""
        return np.tensordot(self.distances, self.neighbour_weights, 2)

    def tied(self, term: int, ratio: float) -> "Covariance":
        """The covariance in which a term's alpha_E is tied to `ratio` times alpha_D. Terms count from 1."""
        rest = self.keeping([j for j in range(len(self.owners)) if j != term])
        rest.distances[0] += ratio * self.distances[term]
        return rest


class Decay:
    """The `exponent` h^alpha_2 of each pair, whose correlation is exp(-exponent).

    `combined` is the weighted sum of the distances. It is 1, and `log_h` 0, where h is 0.
    """

    def __init__(
        self, covariance: Covariance, alphas: Array, alpha_2: float, coefficients: Array | None = None
    ):
        self.distances, self._learned = covariance.distances, covariance.learned
        self._alphas, self._alpha_2, self._power = alphas, alpha_2, covariance.power
        if self._learned and coefficients is not None:
            weights, self._weight_slopes = self._learned.weights(coefficients)
            at_centre = (self._learned.base / covariance.spreads[0]) ** self._power
            self._learned_now = at_centre * np.exp(self._learned.combine(self._power * weights))
            self.distances = self.distances.copy()
            self.distances[0] += self._learned_now - at_centre
        combined = (alphas @ self.distances.reshape(len(alphas), -1)).reshape(self.distances.shape[1:])
        together = combined <= 0
        combined[together] = 1
        self.combined, self.log_h = combined, np.log(combined)
        if covariance.power != 1:
            self.log_h /= covariance.power
        self.exponent = alpha_2 * self.log_h
        np.exp(self.exponent, out=self.exponent)[together] = 0

    def _by_log_distance(self, by_log_exponent: Array) -> Array:
        return by_log_exponent * self._learned_now / self.combined * (self._alpha_2 * self._alphas[0])

    def coefficient_slopes(self, by_log_exponent: Array) -> Array:
        """(coefficients, K, K) each entry's derivatives, from that by its log exponent."""
        assert self._learned, "only a learned surface has coefficients"
        return self._learned.combine(self._weight_slopes) * self._by_log_distance(by_log_exponent)

    def pull_back(self, by_log_exponent: Array) -> tuple[float, Array, Array]:
        """Turn derivatives by each log exponent into those by log alpha_2, log alphas and coefficients."""
        by_combined = (by_log_exponent / self.combined).ravel() * (self._alpha_2 / self._power)
        by_log_alphas = self._alphas * (self.distances.reshape(len(self._alphas), -1) @ by_combined)
        by_coefficients = NONE
        if self._learned:
            by_weights = self._learned.along_components(self._by_log_distance(by_log_exponent))
            by_coefficients = self._weight_slopes @ by_weights
        return self._alpha_2 * float(np.vdot(by_log_exponent, self.log_h)), by_log_alphas, by_coefficients
