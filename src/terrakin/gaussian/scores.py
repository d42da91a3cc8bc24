"""Efficient scores in the Gaussian model: how much an addition would improve the fit, with no further fit."""

from functools import cached_property

import numpy as np
from scipy.linalg import eigh, solve_triangular

from terrakin.gaussian.mode import Estimate, inverse
from terrakin.gaussian.moments import centre
from terrakin.model.covariance import Array
from terrakin.runtime.threads import float_type, inner_products, product

# Added to each h, where a typical one is 1, so that a few sites that nearly coincide cannot rule the score.
_NEAR = 0.05
# Quantiles of distance at which the decay may bend.
_BENDS = (0.02, 0.1, 0.3, 0.6)
_SMOOTH, _RANDOM = 24, 24
# For floats of so many bytes, the share of a change's information that is lost in rounding.
_RESOLUTION = {8: 1e-9, 4: 1e-6}


def joint_score(gradients: Array, information: Array, floor: Array | float) -> Array:
    """(maps,) the root of g' I^-1 g, from (maps, n) and (maps, n, n). Information below `floor` is none."""
    sizes, directions = np.linalg.eigh(information)
    along = np.einsum("mi,mij->mj", gradients, directions)
    return np.sqrt((along**2 / np.where(sizes > np.reshape(floor, (-1, 1)), sizes, np.inf)).sum(axis=1))


def slopes_by_distance(combined: Array, x: float, alpha_2: float, power: int) -> Array:
    """In proportion to the slope of each pair's correlation exp(-x h^alpha_2) by its `combined` distance."""
    combined = combined + _NEAR**power
    exponent = x * combined ** (alpha_2 / power)
    return -exponent * np.exp(-exponent) / combined


class Scorer:
    """The score for adding a distance to a model: its gradient over the root of its information.

    Both are taken after removing all that the model's parameters can mimic, and all that a bend in the decay
    with distance can: mending the decay's shape is no merit of a map.

    A few broad patterns hold most of the departure from the model, and any map that resembles one scores
    well. In a `bounded` score no pattern counts for much, so a true map gains by its finer detail too.

    With many populations, decoys are scored `roughly`: their information is estimated from a few random
    vectors (Hutchinson 1989), at K^2 a map instead of K^3. That errs by up to a tenth in a score, which
    widens the spread of all scores by under a hundredth. The hypothesis's own score is always exact.
    """

    def __init__(self, null: Estimate, *, bounded: bool = False) -> None:
        at, covariance = null.at, null.problem.covariance
        self._at, spatial, power = at, at.spatial, covariance.power
        combined = np.tensordot(spatial.weights, spatial.decay.distances, 1)
        slopes = slopes_by_distance(combined, spatial.typical_exponent, spatial.alpha_2, power)
        slopes *= at.values[1].matrix if null.problem.admixture else 1
        dtype, self._power, self.n_loci = float_type(len(slopes)), power, null.problem.n_loci
        self._precision, self._slopes = at.precision.astype(dtype), slopes.astype(dtype)
        del combined, slopes
        # The information between the nuggets, each in units of variance, is half of P squared entry by entry.
        self._of_nuggets = inverse(at.precision**2).astype(dtype)
        self._vectors = self._random_vectors() if dtype is np.float32 else None
        changes = self._with_bends(at.shared_slopes, covariance.whole(0))
        null.release()
        departure = null.problem.scatter - at.sigma
        self._remove(changes, self._bounded(departure) if bounded else departure)

    @cached_property
    def _root(self) -> Array:
        """(K, K) the Cholesky factor of P, with a precision of 1 for what that leaves out."""
        left_out = self._at.problem.left_out
        return np.linalg.cholesky(self._at.precision + left_out @ left_out.T).astype(self._slopes.dtype)

    def _bounded(self, departure: Array) -> Array:
        """Where the data vary w times as much as the model says, count 2 (w - 1) / (w + 1) and not w - 1."""
        left_out = self._at.problem.left_out.astype(self._root.dtype)
        within = self._root - left_out @ (left_out.T @ self._root)
        excess, patterns = eigh(product(within.T, product(departure, within)), driver="evd")
        excess, patterns = excess.clip(-1), solve_triangular(self._root.T, patterns)
        return product(patterns * (2 * excess / (excess + 2)), patterns.T)

    def _with_bends(self, shared: Array, distance: Array) -> Array:
        """(n, K, K) the changes of Sigma that the `shared` parameters and the bends can make."""
        knots = np.quantile(distance[distance > 0], _BENDS if len(distance) > 3 * len(_BENDS) else [])
        changes = np.empty((len(shared) + len(knots), *distance.shape), self._slopes.dtype)
        changes[: len(shared)] = shared
        for change, knot in zip(changes[len(shared) :], knots, strict=True):
            change[:] = np.minimum(distance, knot) * self._slopes
        return changes

    def _random_vectors(self) -> Array:
        """(K, vectors) whose outer products add up to P, on average.

        The smoothest patterns carry much of a map's information, so they are taken exactly (Meyer et al.
        2021).
        """
        at, rng, left_out = self._at, np.random.default_rng(0), self._at.problem.left_out
        size, shared = len(left_out), centre(at.spatial.matrix)
        root, smooth = self._root, rng.standard_normal((size, _SMOOTH))
        for _ in range(3):
            smooth = np.linalg.qr(root.T @ (shared @ (root @ smooth)))[0]
        signs = rng.choice((-1, 1), (size, _RANDOM)) / np.sqrt(_RANDOM)
        vectors = root @ np.hstack((smooth, signs - smooth @ (smooth.T @ signs)))
        return (vectors - left_out @ (left_out.T @ vectors)).astype(np.float32)

    def _nuggets(self, diagonals: Array) -> Array:
        """(..., K) the nuggets that best mimic changes, from the diagonal of P times each times P."""
        return (diagonals.reshape(-1, len(self._precision)) @ self._of_nuggets).reshape(diagonals.shape)

    def _less_nuggets(self, change: Array) -> tuple[Array, Array]:
        """Take from a change, in place, the nuggets that mimic it best. Gives P times that times P, and its
        information as it was.
        """
        half = product(self._precision, change)
        whole = np.einsum("ij,ji->i", half, half).sum(dtype=float) / 2
        nuggets = self._nuggets(np.einsum("ij,ij->i", half, self._precision))
        change.flat[:: len(change) + 1] -= nuggets
        half -= self._precision * nuggets
        return product(half, self._precision), whole

    def _remove(self, changes: Array, departure: Array) -> None:
        """Set `_probes`. The first one's inner product with a change is its efficient gradient.

        The others give, after `_mixing`, its parts along orthonormal directions that span the `changes`.
        """
        size = len(self._precision)
        probes = np.empty((1 + len(changes), size * size), changes.dtype)
        for change, probe in zip(changes, probes[1:], strict=True):
            whitened, whole = self._less_nuggets(change)
            probe[:] = whitened.ravel() / (2 * (unit := np.sqrt(whole) or 1.0))
            change /= unit
        flat = changes.reshape(len(changes), -1)
        information = inner_products(probes[1:], flat)
        values, directions = np.linalg.eigh((information + information.T) / 2)
        kept = values > _RESOLUTION[changes.dtype.itemsize]
        self._probes, self._mixing = probes, directions[:, kept] / np.sqrt(values[kept])
        probes[0] = self._weights(centre(departure).astype(changes.dtype))
        if self._vectors is not None:
            self._sketches = np.tensordot(self._mixing.T, changes @ self._vectors, 1).astype(np.float32)

    def _weights(self, departure: Array) -> Array:
        """(K K,) weights that give a change's efficient gradient, for data that depart so from Sigma."""
        along = inner_products(departure.reshape(1, -1), self._probes[1:])[0] @ self._mixing @ self._mixing.T
        return self._less_nuggets(departure)[0].ravel() / 2 - along.astype(departure.dtype) @ self._probes[1:]

    def _efficient(self, changes: Array, roughly: bool) -> tuple[Array, Array, Array]:
        """For (maps, n, K, K) changes of Sigma: the (maps, n) gradients, their (maps, n, n) information, and
        the (maps,) information that counts as none.
        """
        flat = changes.reshape(-1, self._probes.shape[1])
        products = inner_products(flat, self._probes).reshape(*changes.shape[:2], -1)
        along = products[..., 1:] @ self._mixing
        removed = along @ along.swapaxes(1, 2)
        if self._vectors is None or not roughly:
            half = product(changes, self._precision)
            whole = np.einsum("maij,mbji->mabi", half, half).sum(axis=3, dtype=float) / 2
            left, own = whole - removed, np.einsum("maik,ik->mak", half, self._precision)
        else:
            # What is removed goes first, or the estimate's error would be a share of the whole.
            sketch = changes @ self._vectors - np.tensordot(along.astype(np.float32), self._sketches, 1)
            half = self._precision @ sketch
            left, own = np.einsum("maiv,mbiv->mab", sketch, half) / 2, (half * self._vectors).sum(axis=3)
            whole = left + removed
        information = left - self._nuggets(own) @ own.swapaxes(1, 2) / 2
        floor = 100 * _RESOLUTION[changes.dtype.itemsize] * np.einsum("maa->m", whole)
        return products[..., 0], information.astype(float), floor

    def __call__(self, distances: Array, *, roughly: bool = True) -> Array:
        """(maps,) scores, in the standard errors that the loci alone give; 0 for a map that adds nothing."""
        changes = distances.astype(self._slopes.dtype)
        if self._power != 1:
            changes **= self._power
        changes *= self._slopes
        gradient, information, floor = (x.ravel() for x in self._efficient(changes[:, None], roughly))
        return gradient * np.sqrt(self.n_loci / np.where(information > floor, information, np.inf))

    def jointly(self, parts: Array, *, roughly: bool = True) -> Array:
        """(maps,) joint scores for (maps, n, K, K) additions to the combined distance, of either sign."""
        changes = np.multiply(parts, self._slopes, dtype=self._slopes.dtype)
        return joint_score(*self._efficient(changes, roughly)) * np.sqrt(self.n_loci)

    def by_log_distance(self, n_random: int, rng: np.random.Generator) -> Array:
        """(1 + n_random, K, K) weights on a change in log D.

        The first gives its efficient gradient. The others give what that would be for random data that follow
        the model, so that their mean square is its information.
        """
        at, dtype = self._at, self._slopes.dtype
        sizes, directions = np.linalg.eigh(centre(at.sigma))
        root = directions * np.sqrt(np.maximum(sizes, 0))
        departures = (
            root @ (x + x.T) @ root.T / np.sqrt(2) for x in rng.standard_normal((n_random, *root.shape))
        )
        weights = [self._probes[0], *(self._weights(each.astype(dtype)) for each in departures)]
        return np.reshape(weights, (-1, *root.shape)) * (self._slopes * at.spatial.decay.distances[0])
