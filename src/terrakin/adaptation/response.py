"""How allele frequencies respond to the variables, and so how much each change of them counts.

Let X be the standardised variables, and P the precision of the fitted model without them. Each locus has
slopes b on X, with a normal prior of variances tau. With G = X' P X and R = (G + 1 / tau)^-1, their posterior
has the mean square M = R X' P S P X R + R, and a change d has the offset root(d' M d).

Least squares is tau without end, and has the wrong sign in real gardens. Here tau is what the data show
beyond random maps, plus a little that all variables share. With no such evidence, M is plain climate
distance.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import pdist
from scipy.special import stdtrit

from terrakin.gaussian.decoys import LEVEL, DecoyTest, decoy_count, family_wise, other_values
from terrakin.gaussian.problem import contrast_precision
from terrakin.model.covariance import Array

EACH_LEVEL = LEVEL / 2
"""A variable has two chances: that all loci follow it, and that a few follow it closely."""
FOLDS = 10
# What all variables share, as a share of the neutral variance along a typical one.
_SHARED = 0.02
# A variable keeps only what it has beyond this quantile of its decoys.
_BY_CHANCE = 0.75
_ROUNDS = 200


def _variance_ratios(maps: Array, precision: Array, scatter: Array) -> Array:
    """(maps,) how many times as much the loci vary along each of (maps, K) as the model expects."""
    pulled = maps @ precision
    return ((pulled @ scatter) * pulled).sum(axis=1) / np.maximum((pulled * maps).sum(axis=1), 1e-300)


def against_decoys(
    values: Array, precision: Array, scatter: Array, geography: Array, seed: int
) -> tuple[Array, Array, Array]:
    """For (K, n) variables: each one's decoy p, the same allowing for all, and its ratio by chance."""
    tests, usual, count = [], [], decoy_count(len(geography))
    for x in values.T:
        own, kinds = _variance_ratios(x[None], precision, scatter), []
        # With one seed, variables that go together are shuffled and moved together.
        for batches in other_values(x, False, geography, count, np.random.default_rng(seed)):
            maps = np.vstack([np.empty((0, len(x))), *batches])
            ratios = _variance_ratios(maps[np.ptp(maps, axis=1) > 0], precision, scatter)
            kinds.append(DecoyTest.of(np.r_[own, np.resize(ratios if ratios.size else own, count)]))
        tests.append(hardest := DecoyTest.hardest(kinds))
        usual.append(np.quantile(hardest.scores, _BY_CHANCE))
    return np.array([test.p for test in tests]), np.array(family_wise(tests)), np.maximum(usual, 1)


@dataclass(frozen=True, eq=False)
class Response:
    """For K sites and n variables.

    Attributes
    ----------
    values : (K, n) standardised.
    sigma, scatter : (K, K) the neutral covariance, and S of the loci that are used.
    by_chance : (n,) the variance ratio that each variable's decoys reach.
    supported : (n,) whether loci follow each variable beyond doubt.
    mean_distance : that between two sites, which sets the unit.
    """

    values: Array
    sigma: Array
    scatter: Array
    by_chance: Array
    supported: NDArray[np.bool_]
    mean_distance: float

    def _metric(self, known: NDArray[np.bool_]) -> Array:
        both, x = np.ix_(known, known), self.values[known]
        found = contrast_precision(self.sigma[both])
        assert found, "some sites have a valid covariance if all do"
        pulled = found[0] @ x
        expected, observed = x.T @ pulled, pulled.T @ self.scatter[both] @ pulled
        sizes = np.maximum(expected.diagonal(), 1e-9)

        def posterior(variances: Array) -> Array:
            return np.linalg.inv(expected + np.diag(1 / variances)).astype(float)

        # The variances that make the data likeliest (MacKay 1992). Idle variables lose theirs to the others.
        variances = 1 / sizes
        for _ in range(_ROUNDS):
            spread = posterior(variances)
            known_share = np.maximum(1 - spread.diagonal() / variances, 1e-12)
            variances = np.clip(
                (spread @ observed @ spread).diagonal() / known_share, 1e-8 / sizes, 1e3 / sizes
            )
        ratios = observed.diagonal() / sizes
        variances *= (ratios - self.by_chance).clip(0) / np.maximum(ratios - 1, 1e-9)
        variances += self.supported * max(variances.max(), 1 / np.median(sizes)) + _SHARED / np.median(sizes)
        spread = posterior(variances)
        squares, directions = np.linalg.eigh(spread @ observed @ spread + spread)
        root = directions * np.sqrt(squares.clip(0))
        return root * self.mean_distance / pdist(self.values @ root).mean()

    @cached_property
    def root(self) -> Array:
        """(n, n) a root of M, scaled so that two sites differ on average by their mean distance."""
        return self._metric(np.ones(len(self.values), bool))

    def offsets(self, changes: Array) -> Array:
        """(...,) for (..., n) standardised changes."""
        return np.linalg.norm(changes @ self.root, axis=-1)

    def intervals(self, changes: Array, rng: np.random.Generator) -> Array:
        """(2, ...) 95% limits of the `offsets`, from a jackknife of their logarithms over sites."""
        size, folds = len(self.values), min(FOLDS, len(self.values))
        roots = [self._metric(known) for known in rng.permutation(size) % folds != np.arange(folds)[:, None]]
        logs = np.log([np.maximum(np.linalg.norm(changes @ root, axis=-1), 1e-300) for root in roots])
        factor = np.exp(stdtrit(folds - 1, 0.975) * logs.std(axis=0) * np.sqrt(folds - 1))
        return np.array((1 / factor, factor)) * self.offsets(changes)

    def turnover_axes(self) -> Array:
        """(n, 3) the three directions in which the sites' expected genotypes differ most; 0 for any more."""
        directions = np.linalg.svd(self.values @ self.root, full_matrices=False)[2][:3]
        return np.pad(self.root @ directions.T, ((0, 0), (0, 3 - len(directions))))


def beyond_sampled(values: np.ndarray, sampled: Array) -> Array:
    """(...,) how far (..., n) standardised values lie outside the ranges of the (K, n) sampled ones."""
    low, high = (x.astype(values.dtype) for x in (sampled.min(axis=0), sampled.max(axis=0)))
    excess = values - values.clip(low, high)
    return np.sqrt(np.einsum("...j,...j->...", excess, excess))
