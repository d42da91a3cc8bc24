"""Efficient scores in the Gaussian model: how much an addition would improve the fit, with no further fit."""

import numpy as np

from terrakin.gaussian.mode import Estimate, solve
from terrakin.gaussian.moments import centre
from terrakin.model.covariance import Array

# Added to each h, where a typical one is 1, so that a few sites that nearly coincide cannot rule the score.
_NEAR = 0.05
# Quantiles of distance at which the decay may bend.
_BENDS = (0.02, 0.1, 0.3, 0.6)


def joint_score(gradients: Array, information: Array, floor: Array | float) -> Array:
    """(maps,) the root of g' I^-1 g, from (maps, n) and (maps, n, n). Information below `floor` is none."""
    sizes, directions = np.linalg.eigh(information)
    along = np.einsum("mi,mij->mj", gradients, directions)
    return np.sqrt((along**2 / np.where(sizes > np.reshape(floor, (-1, 1)), sizes, np.inf)).sum(axis=1))


class Scorer:
    """The score for adding a distance to a model: its gradient over the root of its information.

    Both are taken after removing all that the model's parameters can mimic, and all that a bend in the decay
    with distance can: mending the decay's shape is no merit of a map.
    """

    def __init__(self, null: Estimate) -> None:
        at, covariance, n = null.at, null.problem.covariance, null.problem.n_shared
        combined = np.tensordot(at.spatial.weights, at.spatial.decay.distances, 1) + _NEAR**covariance.power
        exponent = at.spatial.typical_exponent * combined ** (at.spatial.alpha_2 / covariance.power)
        self._at, self.n_loci, self._precision = at, null.problem.n_loci, at.precision
        self._slopes = -exponent * np.exp(-exponent) / combined
        distance = covariance.whole(0)
        knots = np.quantile(distance[distance > 0], _BENDS if len(distance) > 3 * len(_BENDS) else [])
        bends = np.minimum(distance, knots[:, None, None]) * self._slopes
        own_information, gradient = at.information, at.gradient()
        probes = [at.residual, *at.whitened_slopes, *(at.precision @ bend @ at.precision for bend in bends)]
        at.release()
        self._probes = np.reshape(probes, (-1, distance.size))
        self._probes *= 0.5
        del probes
        of_bends, among_bends = self._products(bends)[:2]
        others = np.delete(among_bends, np.s_[n : n + len(bends)], axis=1)
        information = np.insert(
            np.insert(own_information, [n] * len(bends), others, 0), [n] * len(bends), among_bends.T, 1
        )
        self._inverse = solve(information + 1e-9 * np.diag(information.diagonal()), np.eye(len(information)))
        self._gradient = np.insert(gradient, [n] * len(bends), of_bends)

    def _products(self, changes: Array) -> tuple[Array, Array, Array]:
        """For changes of Sigma: the gradient, the information shared with what is removed, and times P."""
        products = changes.reshape(-1, self._probes.shape[1]) @ self._probes.T
        half = changes @ self._precision
        of_nuggets = 0.5 * np.einsum("mik,ik->mk", half, self._precision) * self._at.nugget_slopes
        return products[:, 0], np.hstack((products[:, 1:], of_nuggets)), half

    def __call__(self, distances: Array) -> Array:
        """(maps,) in the standard errors that the loci alone would give; 0 for a map that adds nothing."""
        gradient, shared, half = self._products(distances**self._at.problem.covariance.power * self._slopes)
        mimic, whole = shared @ self._inverse, 0.5 * np.einsum("mij,mji->m", half, half)
        information = whole - (mimic * shared).sum(axis=1)
        information = np.where(information > 1e-7 * whole, information, np.inf)
        return (gradient - mimic @ self._gradient) * np.sqrt(self.n_loci / information)

    def jointly(self, parts: Array) -> Array:
        """(maps,) for (maps, n, K, K) additions to the combined distance, each of either sign."""
        shape = parts.shape[:2]
        gradient, shared, half = self._products(parts.reshape(-1, *self._slopes.shape) * self._slopes)
        mimic, half = shared @ self._inverse, half.reshape(parts.shape)
        whole = 0.5 * np.einsum("maij,mbji->mab", half, half)
        information = whole - mimic.reshape(*shape, -1) @ shared.reshape(*shape, -1).swapaxes(1, 2)
        gradients = (gradient - mimic @ self._gradient).reshape(shape)
        return joint_score(gradients, information, 1e-7 * np.einsum("maa->m", whole)) * np.sqrt(self.n_loci)

    def by_log_distance(self, n_random: int, rng: np.random.Generator) -> Array:
        """(1 + n_random, K, K) weights on a change in log D.

        The first gives its efficient gradient. The others give what that would be for random data that follow
        the model, so that their mean square is its information.
        """
        at, precision, n_probes = self._at, self._precision, len(self._probes) - 1
        sizes, directions = np.linalg.eigh(centre(at.sigma))
        root = directions * np.sqrt(np.maximum(sizes, 0))
        noise = rng.standard_normal((n_random, *root.shape))
        _, shared, half = self._products(root @ (noise + noise.swapaxes(1, 2)) @ root.T / np.sqrt(2))
        fitted = np.vstack((self._gradient, shared)) @ self._inverse
        weights = np.concatenate(([at.residual], precision @ half)) / 2
        weights -= (fitted[:, :n_probes] @ self._probes[1:]).reshape(weights.shape)
        weights -= precision * (fitted[:, None, n_probes:] * at.nugget_slopes / 2) @ precision
        return weights * (self._slopes * at.spatial.decay.distances[0])
