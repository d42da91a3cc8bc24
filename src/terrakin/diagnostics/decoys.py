"""Test a term against random maps that are like it.

No real covariance has the model's form, and any map soaks up some of the misfit, on every locus alike. So
the yardstick for a term is not other loci but other maps. Each map is judged by its efficient score in the
Gaussian model without the term, which needs no further fit. A term must beat every kind of `random_maps`.
"""

from dataclasses import dataclass

import numpy as np

from terrakin.diagnostics.random_maps import MapMaker, Maps
from terrakin.diagnostics.scores import Scorer
from terrakin.events import Progress, emit
from terrakin.gaussian_fit.scoring import Estimate
from terrakin.model.covariance import NONE, Array

LEVEL = 0.05
N_EXAMPLES = 3
_DECOYS, _FEWER_DECOYS, _MANY_POPULATIONS = 999, 199, 300
_TIE = 1e-6


def decoy_count(n_populations: int) -> int:
    """How many decoys of each kind can be afforded."""
    return _DECOYS if n_populations <= _MANY_POPULATIONS else _FEWER_DECOYS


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
    def of(cls, scores: Array, maps: Array = NONE) -> "DecoyTest":
        """From the scores, the term's first."""
        ties = np.abs(scores - scores[0]) <= _TIE * (1 + abs(scores[0]))
        n_different = 1 + (np.diff(np.sort(scores)) > _TIE).sum()
        return cls(scores, float(max(ties.mean(), 1 / n_different)), maps)

    @staticmethod
    def hardest(tests: list["DecoyTest"]) -> "DecoyTest":
        """That against the kind of decoy which is beaten least often."""
        return max(tests, key=lambda test: (test.least_p > LEVEL, test.p))

    @classmethod
    def among(cls, score: float, values: Array, maps: Maps, scorer: Scorer, count: int) -> "DecoyTest":
        """Score one kind of decoys. If there are fewer than `count`, they are repeated."""
        batches, done = [], 0
        for distances, shown in maps:
            emit(Progress("decoys", "Testing against decoy maps", done / count))
            batches.append((scorer(distances), shown))
            done += len(distances)
        batches = batches or [(np.array([score]), values[None])]
        scores, shown = (np.concatenate(part) for part in zip(*batches, strict=True))
        examples = np.vstack((values, np.resize(shown, (N_EXAMPLES, len(values)))))
        return cls.of(np.r_[score, np.resize(scores, count)], examples)

    @property
    def p(self) -> float:
        """The share of maps that do as well as the term."""
        return round(max(float(_p_values(self.scores)[0]), self.least_p), 6)


def decoy_tests(
    mode: Estimate, rng: np.random.Generator, only: int | None = None, geography: Array | None = None
) -> list[DecoyTest]:
    """Test each term as a whole with the others in the model, or `only` one, counting from 1.

    Decoys are laid out by (K, K) `geography`, which is D unless it is given.
    """
    covariance = mode.problem.covariance
    wholes = [covariance.whole(term) for term in range(max(covariance.owners) + 1)]
    distances = np.array(wholes) ** (1 / covariance.power)
    if len(distances) == 1:
        return []
    if geography is not None:
        distances[0] = geography / geography.std()
    count, tests = decoy_count(distances.shape[1]), []
    maker = MapMaker(distances, count, rng)
    for term in range(1, len(distances)) if only is None else [only]:
        scorer = Scorer(mode.without_term(term))
        (score,) = scorer(distances[term][None])
        each = [DecoyTest.among(score, maker.values(term), maps, scorer, count) for maps in maker.kinds(term)]
        tests.append(DecoyTest.hardest(each))
    return tests


def family_wise(tests: list[DecoyTest]) -> list[float]:
    """For each term, how often the best of a set of decoys, one a term, does as well (Westfall & Young)."""
    best = np.min([_p_values(test.scores) for test in tests], axis=0)
    return [max(test.p, round(float((best <= test.p + 1e-9).mean()), 6)) for test in tests]
