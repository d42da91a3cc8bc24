"""Test a term against random maps that are like it.

No real covariance has the model's form, and any map soaks up some of the misfit, on every locus alike. So
the yardstick for a term is not other loci but other maps. Each map is judged by its efficient score in the
Gaussian model without the term, which needs no further fit. A term must beat every kind of `random_maps`.
"""

from dataclasses import dataclass

import numpy as np

from terrakin.diagnostics.random_maps import MapMaker, Maps
from terrakin.events import Progress, emit
from terrakin.gaussian_fit.scoring import Estimate, solve
from terrakin.model.covariance import Array

LEVEL = 0.05
N_EXAMPLES = 3
_DECOYS, _FEWER_DECOYS, _MANY_POPULATIONS = 999, 199, 300
# Added to each h, where a typical one is 1, so that a few sites that nearly coincide cannot rule the score.
_NEAR = 0.05
# Quantiles of distance at which the decay may bend.
_BENDS = (0.02, 0.1, 0.3, 0.6)
_TIE = 1e-6


class _Scorer:
    """The efficient score for adding a distance to a model: its gradient over the root of its information.

    Both are taken after removing all that the model's parameters can mimic, and all that a bend in the decay
    with distance can: mending the decay's shape is no merit of a map.
    """

    def __init__(self, null: Estimate) -> None:
        at, covariance, n = null.at, null.problem.covariance, null.problem.scales.n_shared
        combined = np.tensordot(at.values.weights, covariance.distances, 1) + _NEAR**covariance.power
        exponent = at.values.typical_exponent * combined ** (at.values.alpha_2 / covariance.power)
        self._problem, self._precision, self._nugget_slopes = null.problem, at.precision, at.nugget_slopes
        self._slopes = -exponent * np.exp(-exponent) / combined
        distance = covariance.distances[0]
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
        """For changes of Sigma: the gradient, the information shared with what is removed, and their own."""
        products, half = (
            changes.reshape(-1, self._probes.shape[1]) @ self._probes.T,
            changes @ self._precision,
        )
        of_nuggets = 0.5 * np.einsum("mik,ik->mk", half, self._precision) * self._nugget_slopes
        return (
            products[:, 0],
            np.hstack((products[:, 1:], of_nuggets)),
            0.5 * np.einsum("mij,mji->m", half, half),
        )

    def __call__(self, distances: Array) -> Array:
        """(maps,) in the standard errors that the loci alone would give; 0 for a map that adds nothing."""
        problem = self._problem
        gradient, shared, whole = self._products(distances**problem.covariance.power * self._slopes)
        mimic = shared @ self._inverse
        information = whole - (mimic * shared).sum(axis=1)
        information = np.where(information > 1e-7 * whole, information, np.inf)
        return (gradient - mimic @ self._gradient) * np.sqrt(problem.n_loci / information)


def _p_values(scores: Array) -> Array:
    """For each map, the share of all maps that do as well."""
    return 1 - np.searchsorted(np.sort(scores), scores - _TIE * (1 + np.abs(scores))) / len(scores)


@dataclass(frozen=True)
class DecoyTest:
    """One term among its decoys.

    Attributes
    ----------
    scores : (1 + decoys,) the term's first.
    least_p : the lowest p that the design allows, as few sites give few different maps.
    maps : (1 + N_EXAMPLES, K) the main axis of the term and of its first decoys.
    """

    scores: Array
    least_p: float
    maps: Array

    @classmethod
    def among(cls, score: float, values: Array, maps: Maps, scorer: _Scorer, count: int) -> "DecoyTest":
        """Score one kind of decoys. If there are fewer than `count`, they are repeated."""
        batches, done = [], 0
        for distances, shown in maps:
            emit(Progress("decoys", "Testing against decoy maps", done / count))
            batches.append((scorer(distances), shown))
            done += len(distances)
        batches = batches or [(np.array([score]), values[None])]
        scores, shown = (np.concatenate(part) for part in zip(*batches, strict=True))
        scores = np.r_[score, np.resize(scores, count)]
        ties = np.abs(scores - score) <= _TIE * (1 + abs(score))
        n_different = 1 + (np.diff(np.sort(scores)) > _TIE).sum()
        examples = np.vstack((values, np.resize(shown, (N_EXAMPLES, len(values)))))
        return cls(scores, float(max(ties.mean(), 1 / n_different)), examples)

    @property
    def p(self) -> float:
        """The share of maps that do as well as the term."""
        return round(max(float(_p_values(self.scores)[0]), self.least_p), 6)


def decoy_tests(mode: Estimate, rng: np.random.Generator, only: int | None = None) -> list[DecoyTest]:
    """Test each term with the others in the model, or `only` one, counting from 1.

    Each test is that against the kind of decoy which the term beats least often.
    """
    covariance = mode.problem.covariance
    distances = covariance.distances ** (1 / covariance.power)
    if len(distances) == 1:
        return []
    count = _DECOYS if distances.shape[1] <= _MANY_POPULATIONS else _FEWER_DECOYS
    maker, tests = MapMaker(distances, count, rng), []
    for term in range(1, len(distances)) if only is None else [only]:
        scorer = _Scorer(mode.without_term(term))
        (score,) = scorer(distances[term][None])
        each = [DecoyTest.among(score, maker.values(term), maps, scorer, count) for maps in maker.kinds(term)]
        tests.append(max(each, key=lambda test: (test.least_p > LEVEL, test.p)))
    return tests


def family_wise(tests: list[DecoyTest]) -> list[float]:
    """For each term, how often the best of a set of decoys, one a term, does as well (Westfall & Young)."""
    best = np.min([_p_values(test.scores) for test in tests], axis=0)
    return [max(test.p, round(float((best <= test.p + 1e-9).mean()), 6)) for test in tests]
