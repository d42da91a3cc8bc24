"""Learn the mass matrix from how the gradient changes along trajectories."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from terrakin.model.covariance import Array


def _power(matrix: Array, exponent: float) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, 1e-12) ** exponent) @ vectors.T


@dataclass
class Metric:
    """`root @ root.T` is the inverse mass matrix; the others are sums of outer products of changes.

    The changes are taken at fixed noise, so they measure the very Hessian that the move meets, averaged
    over the posterior, and they cost no extra gradients.
    """

    root: Array
    moves: Array
    responses: Array

    @classmethod
    def diagonal(cls, scales: Array) -> "Metric":
        """A first guess."""
        return cls(np.diag(scales), np.zeros(2 * scales.shape), np.zeros(2 * scales.shape))

    def observe(self, positions: list[Array], gradients: list[Array]) -> None:
        """Take in successive points of one trajectory, each pair with equal weight."""
        if len(positions) < 2:
            return
        moves, responses = np.diff(positions, axis=0), np.diff(gradients, axis=0)
        lengths = np.linalg.norm(np.linalg.solve(self.root, moves.T), axis=0)
        scale = np.sqrt(lengths * np.linalg.norm(responses @ self.root, axis=1))[:, None]
        moves, responses = moves / scale, responses / scale
        if np.isfinite(moves).all() and np.isfinite(responses).all():
            self.moves += moves.T @ moves
            self.responses += responses.T @ responses

    def update(self, caution: float, remember: bool) -> None:
        """Solve H moves H = responses for the mass H, which is always positive definite.

        `caution` is the weight of the old metric. With `remember`, the sums are kept afterwards, but only as
        much as a high dimension needs: a stiff place that the chain has left is slow to fade from them.
        """
        inverse, prior = np.linalg.inv(self.root), caution * np.eye(len(self.root))
        moves = inverse @ self.moves @ inverse.T + prior
        responses = self.root.T @ self.responses @ self.root + prior
        half, inverse_half = _power(responses, 0.5), _power(responses, -0.5)
        self.root = self.root @ _power(inverse_half @ _power(half @ moves @ half, 0.5) @ inverse_half, 0.5)
        memory = min(0.5, len(moves) / np.trace(moves)) if remember else 0
        self.moves *= memory
        self.responses *= memory

    def root_of_last(self, count: int) -> Array:
        """A root that moves only the last `count` coordinates, at their scale given the others."""
        # In a lower-triangular root, the last columns leave all earlier coordinates alone.
        return np.linalg.qr(self.root.T).R.T[:, -count:]

    def stiffen(self, gradient: Array, normal: Array) -> None:
        """Add mass across a boundary: a steady gradient g towards it holds a chain within 1 / g of it."""
        across = normal @ self.root
        towards = across * (gradient @ self.root @ across) / (across @ across)
        self.root = self.root @ _power(np.eye(len(towards)) + np.outer(towards, towards), -0.5)

    def stretch(self, factors: Array) -> None:
        """Follow a change of scale of each coordinate."""
        self.root = factors[:, None] * self.root
        self.moves *= np.outer(factors, factors)
        self.responses /= np.outer(factors, factors)

    def forget(self, chosen: NDArray[np.intp]) -> None:
        """Start again for some coordinates, with a scale of 1 and no correlation."""
        covariance = self.root @ self.root.T
        for matrix in (covariance, self.moves, self.responses):
            matrix[chosen] = matrix[:, chosen] = 0
        covariance[chosen, chosen] = 1
        self.root = _power(covariance, 0.5)
