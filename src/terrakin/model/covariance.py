"""How the covariance of allele frequencies decays with distance and the terms."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from terrakin.model.priors import DEFAULT_DELTA

Array = NDArray[np.float64]

POWERS = {"additive": 1, "euclidean": 2}


def pair_spread(matrix: Array) -> float:
    """The standard deviation of a distance over distinct pairs of populations."""
    return float(matrix[np.triu_indices(len(matrix), 1)].std(ddof=1))


@dataclass(frozen=True)
class Covariance:
    """The distances that the covariance decays with.

    Attributes
    ----------
    distances : (1 + terms, K, K): D and each E, divided by its spread and raised to `power`.
    spreads : (1 + terms,) those spreads, in the user's units.
    power : 1 for the additive form, 2 for the euclidean.
    delta : the nugget, which keeps populations at one site apart.
    """

    distances: Array
    spreads: Array
    power: int
    delta: float

    @classmethod
    def of(cls, matrices: list[Array], form: str = "additive", delta: float = DEFAULT_DELTA) -> "Covariance":
        """Standardise (K, K) distances in the user's units, D first."""
        spreads = np.array([pair_spread(matrix) for matrix in matrices])
        return cls(
            (np.stack(matrices) / spreads[:, None, None]) ** POWERS[form], spreads, POWERS[form], delta
        )

    def distance_per_unit(self, alphas: Array) -> Array:
        """How much of D, in its unit, acts like one unit of each term: (..., 1 + terms) to (..., terms)."""
        return (alphas[..., 1:] / alphas[..., :1]) ** (1 / self.power) * self.spreads[0] / self.spreads[1:]

    @cached_property
    def _nearness(self) -> Array:
        rank = self.distances[0].argsort(axis=1, kind="stable").argsort(axis=1)
        return (1 - np.eye(len(rank))) / np.maximum(rank, 1)

    @property
    def neighbour_weights(self) -> Array:
        """(K, K) weights that sum to 1 and favour neighbours, which carry most information."""
        return self._nearness / self._nearness.sum()

    def between_neighbours(self) -> Array:
        """(1 + terms,) each distance's mean under `neighbour_weights`."""
        return (self.distances * self._nearness).sum(axis=(1, 2)) / self._nearness.sum()

    def tied(self, term: int, ratio: float) -> "Covariance":
        """The covariance in which a term's alpha_E is tied to `ratio` times alpha_D. Terms count from 1."""
        distances = np.delete(self.distances, term, axis=0)
        distances[0] += ratio * self.distances[term]
        return replace(self, distances=distances, spreads=np.delete(self.spreads, term))


class Decay:
    """The `exponent` h^alpha_2 of each pair, whose correlation is exp(-exponent).

    `combined` is the weighted sum of the distances. It is 1, and `log_h` 0, where h is 0.
    """

    def __init__(self, covariance: Covariance, alphas: Array, alpha_2: float) -> None:
        self._distances = covariance.distances.reshape(len(alphas), -1)
        self._alphas, self._alpha_2, self._power = alphas, alpha_2, covariance.power
        combined = (alphas @ self._distances).reshape(covariance.distances.shape[1:])
        apart = combined > 0
        self.combined = np.where(apart, combined, 1.0)
        self.log_h = np.log(self.combined) / covariance.power
        self.exponent = np.exp(alpha_2 * self.log_h) * apart

    def pull_back(self, by_log_exponent: Array) -> tuple[float, Array]:
        """Turn derivatives by each log exponent into those by log alpha_2 and by the log alphas."""
        by_combined = (by_log_exponent / self.combined).ravel() * (self._alpha_2 / self._power)
        by_log_alpha_2 = self._alpha_2 * float(np.vdot(by_log_exponent, self.log_h))
        return by_log_alpha_2, self._alphas * (self._distances @ by_combined)
