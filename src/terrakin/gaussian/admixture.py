"""Lineages as a part of the covariance.

With W each site's shares in the lineages, and C the spatial component,

    Sigma = (W M W') * C + W B W' + the nuggets,     where * multiplies entry by entry.

This is conStruct's model (Bradburd, Coop & Ralph 2018) with one shape of decay. M says how strong each
lineage's spatial pattern is, and how far they have it in common. B says how far apart the lineages are. It is
left free, so the likelihood has only the contrasts between sites that their shares cannot explain, and no gap
between lineages can count as distance.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import orth

from terrakin.gaussian.components import Component, Coordinates, Named, Value
from terrakin.gaussian.moments import Moments, centre
from terrakin.model.covariance import NONE, Array


@dataclass(frozen=True, eq=False)
class Admixture(Component):
    """The (K, G) `shares` add up to 1 at each site, and noise may take them a little below 0.

    `strengths` is the (G, G) matrix M. Without it, the coordinates are the logarithms of its diagonal and one
    correlation.
    """

    shares: Array
    strengths: Array | None = None

    name = "lineages"
    description = "Only the contrasts that the sites' shares in the lineages cannot explain entered the fit."

    @cached_property
    def axes(self) -> Array:
        """(K, G - 1) an orthonormal basis of the contrasts between lineages."""
        return orth(self.shares - self.shares.mean(axis=0), 1e-8)

    @cached_property
    def coordinates(self) -> dict[str, Coordinates]:
        if self.strengths is not None:
            return {}
        n = self.shares.shape[1]
        return {"log_strengths": Coordinates(n, prior_sds=np.ones(n)), "in_common": Coordinates(upper=1)}

    def at(self, coordinates: Named, moments: Moments) -> "AdmixtureValue":
        return AdmixtureValue(self, coordinates)

    @cached_property
    def overlap(self) -> Array:
        """(K, K) W M W', once M is fixed."""
        assert self.strengths is not None
        return self.shares @ self.strengths @ self.shares.T

    def share_of(self, distance: Array) -> float:
        """The share of a (K, K) distance's variance that lies between the lineages."""
        products = centre(distance**2)
        return float(np.vdot(self.axes, products @ self.axes) / np.trace(products))

    def start(self) -> Named:
        return {"log_strengths": np.zeros(self.shares.shape[1]), "in_common": np.array([0.9])}

    def take(self, keep: NDArray[np.bool_]) -> Self:
        return replace(self, shares=self.shares[keep])


class AdmixtureValue(Value):
    """Its `matrix` is W M W', which multiplies the spatial component instead of adding to it."""

    positive = NONE

    def __init__(self, component: Admixture, coordinates: Named) -> None:
        self._component = component
        if component.strengths is not None:
            self.strengths = component.strengths
        else:
            sds, correlation = np.exp(coordinates["log_strengths"] / 2), coordinates["in_common"][0]
            self._between = np.outer(sds, sds) - np.diag(sds**2)
            self.strengths = correlation * self._between + np.diag(sds**2)

    @cached_property
    def matrix(self) -> Array:
        shares, is_free = self._component.shares, self._component.strengths is None
        return shares @ self.strengths @ shares.T if is_free else self._component.overlap

    def slopes(self) -> Array:
        shares = self._component.shares
        if self._component.strengths is not None:
            return np.empty((0, *self.matrix.shape))
        of_logs = [self.strengths * (own + own[:, None]) / 2 for own in np.eye(shares.shape[1])]
        return shares @ np.array([*of_logs, self._between]) @ shares.T


def lineage_contrasts(axes: Array, within: Array, precision: Array) -> Array:
    """(G - 1, K) the weights that best estimate a locus's value along each of the `axes`.

    `within` is Sigma without B, and `precision` that of the contrasts within lineages.
    """
    return axes.T - axes.T @ within @ precision


def lineage_covariance(axes: Array, within: Array, precision: Array, scatter: Array) -> Array:
    """(G - 1, G - 1) the B that fits best, along the `axes`."""
    weights = lineage_contrasts(axes, within, precision)
    return weights @ (scatter - within) @ weights.T
