"""Test a term, or a split of one, against random maps that are like it.

No real covariance has the model's form, and any map soaks up some of the misfit, on every locus alike. So
the yardstick for a term is not other loci but other maps. Each map is judged by its efficient score in the
Gaussian model without the term, which needs no further fit. A term must beat every kind of `random_maps`.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from terrakin.gaussian.mode import Estimate, inverse
from terrakin.gaussian.random_maps import MapMaker, Maps
from terrakin.gaussian.scores import Scorer
from terrakin.landscape.distance import Split
from terrakin.model.covariance import NONE, Array
from terrakin.runtime.notes import Progress, emit
from terrakin.runtime.threads import threaded

LEVEL = 0.05
N_EXAMPLES = 3
_DECOYS, _FEWER_DECOYS, _MANY_POPULATIONS = 999, 199, 300
_TIE, _FEWEST_FOR_A_TAIL = 1e-6, 8
# A root mean square score needs fewer decoys than a p-value does.
_FOR_INFLATION, _FEWER_FOR_INFLATION = 74, 24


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
        """Make a test from its scores, of which the first is the term's."""
        ties = np.abs(scores - scores[0]) <= _TIE * (1 + abs(scores[0]))
        n_different = 1 + (np.diff(np.sort(scores)) > _TIE).sum()
        return cls(scores, float(max(ties.mean(), 1 / n_different)), maps)

    @staticmethod
    def hardest(tests: list["DecoyTest"]) -> "DecoyTest":
        """The test with the largest p-value among the kinds of decoy."""
        return max(tests, key=lambda test: (test.p, test.least_p))

    @classmethod
    def among(cls, score: float, values: Array, maps: Maps, scorer: Scorer, count: int) -> "DecoyTest":
        """Score one kind of decoys. If there are fewer than `count`, they are repeated."""
        batches, done = [], 0
        for batch in threaded(lambda each: (scorer(each[0]), each[1]), maps, len(values)):
            batches.append(batch)
            done += len(batch[0])
            emit(Progress("decoys", "Testing against decoy maps", done / count))
        batches = batches or [(np.array([score]), values[None])]
        scores, shown = (np.concatenate(part) for part in zip(*batches, strict=True))
        examples = np.vstack((values, np.resize(shown, (N_EXAMPLES, len(values)))))
        return cls.of(np.r_[score, np.resize(scores, count)], examples)

    @property
    def p(self) -> float:
        """The share of maps that do as well as the term."""
        return round(max(float(_p_values(self.scores)[0]), self.least_p), 6)


def _dam_test(null: Estimate, term: int, maker: MapMaker) -> DecoyTest:
    """Set the reaches that have barriers against as many others, by how much they add to the differences.

    Neighbouring reaches divide the sites almost alike, so a real dam would lend its score to them. Each
    reach's excess is therefore estimated with that of every other reach, and each site's drift, left free.
    """
    dams, precision = maker.dams[term], null.at.whole[0]
    pulled = precision @ (sides := np.vstack((dams.inner, np.eye(len(precision)))).astype(float).T)
    gradient = ((null.problem.scatter - null.at.sigma) @ pulled * pulled).sum(axis=0)
    covariance = inverse((sides.T @ pulled) ** 2)[: len(dams.inner)]
    excess = covariance @ gradient * np.sqrt(null.problem.n_loci / 2 / np.median(covariance.diagonal()))
    own, scores = excess[dams.own].sum(), excess[maker.drawn_reaches(term, len(dams.own))].sum(axis=1)
    others = np.unique(scores[np.abs(scores - own) > _TIE])
    # Few reaches allow few decoys. So where the real ones are the best, the two highest scores are spread
    # along an exponential tail that is fitted to the upper half (Knijnenburg et al. 2009).
    if len(others) >= _FEWEST_FOR_A_TAIL and own > others[-1]:
        upper, is_top = others[len(others) // 2 :], scores >= others[-1]
        shares = (np.arange(is_top.sum()) + 0.5) / is_top.sum()
        scores[is_top] = others[-1] - (upper[1:] - upper[0]).mean() * np.log(shares)
    examples = np.resize(next(maker.other_dams(term))[1], (N_EXAMPLES, len(precision)))
    return DecoyTest.of(np.r_[own, scores], np.vstack((maker.values(term), examples)))


def term_test(null: Estimate, term: int, maker: MapMaker) -> DecoyTest:
    """Test a term as a whole, counting from 1. `null` is the mode with all the others in the model."""
    if term in maker.dams and maker.dams[term].own.size:
        return _dam_test(null, term, maker)
    scorer = Scorer(null, bounded=True)
    (score,) = scorer(maker.distances[term][None], roughly=False)
    values, kinds = maker.values(term), maker.kinds(term)
    return DecoyTest.hardest([DecoyTest.among(score, values, maps, scorer, maker.count) for maps in kinds])


def inflation(kinds: Iterable[Iterable[Array]], n_populations: int, dimensions: int = 1) -> float:
    """The largest root mean square score among kinds of decoy, each given as batches of scores.

    The first few batches are enough. A joint score of several `dimensions` is stated for one of them.
    """
    wanted, largest = _FOR_INFLATION if n_populations <= _MANY_POPULATIONS else _FEWER_FOR_INFLATION, 0.0
    for batches in kinds:
        scores = NONE
        for batch in batches:
            if len(scores := np.r_[scores, batch[batch != 0]]) >= wanted:
                break
        largest = max(largest, float(np.mean(scores**2)) if scores.size else 0)
    return float(np.sqrt(largest / dimensions))


def term_inflation(scorer: Scorer, term: int, maker: MapMaker) -> float:
    """How many times too small the loci's error is for a term. The `scorer` is that of the full fit."""
    kinds = ((scorer(distances[:_FOR_INFLATION]) for distances, _ in maps) for maps in maker.kinds(term))
    return inflation(kinds, maker.distances.shape[1])


def family_wise(tests: list[DecoyTest]) -> list[float]:
    """For each term, how often the best of a set of decoys, one a term, does as well (Westfall & Young)."""
    best = np.min([_p_values(test.scores) for test in tests], axis=0)
    return [max(test.p, round(float((best <= test.p + 1e-9).mean()), 6)) for test in tests]


def other_values(
    values: Array,
    has_classes: bool,
    geography: Array,
    count: int,
    rng: np.random.Generator,
    *,
    regions: bool = True,
) -> list[Iterator[Array]]:
    """Each kind of decoy for (K,) values, as batches of (maps, K). Classes also get random `regions`."""
    apart = np.abs(values[:, None] - values)
    maker = MapMaker(np.array([geography, np.sign(apart) if has_classes else apart]), count, rng)
    # Shuffled maps take the real values in their own order, which keeps the size of each part.
    ordered = values[np.argsort(maker.values(1), kind="stable")]
    shuffled = (ordered[axis.argsort(axis=1).argsort(axis=1)] for _, axis in maker.shuffled(1))
    kinds: list[Iterator[Array]] = [shuffled, (values[sites] for sites in maker.moved_sites(1))]
    return [*kinds, (labels for _, labels in maker.regions(1))] if has_classes and regions else kinds


def _split_scores(
    scorer: Scorer, whole: Array, split: Split, values: Array, *, roughly: bool = True
) -> Array:
    """(maps,) the score for letting the parts differ, when the term is split by each of (maps, K) values."""
    return scorer.jointly(split.shares(values)[:, 1:] * whole, roughly=roughly)


def split_test(
    null: Estimate, term: int, split: Split, geography: Array, rng: np.random.Generator
) -> DecoyTest:
    """Test a split of a term, or of D if that is 0. `null` is the mode in which its parts have one effect.

    Any two regions of a real landscape differ in some way that all loci agree on. So the split must improve
    the fit more than other groups of the same sizes and shapes do, or than ranges of other maps like the
    term's.
    """
    score = partial(_split_scores, Scorer(null), null.problem.covariance.whole(term), split)
    count = decoy_count(len(geography))
    own, tests = score(split.values[None], roughly=False), []
    for batches in other_values(split.values, bool(split.column), geography, count, rng):
        scores = np.concatenate([np.empty(0), *map(score, batches)])
        scores = scores[scores > 0][:count]
        tests.append(DecoyTest.of(np.r_[own, np.resize(scores if scores.size else own, count)]))
    return DecoyTest.hardest(tests)


def split_inflation(
    scorer: Scorer, whole: Array, split: Split, geography: Array, rng: np.random.Generator
) -> float:
    """The same as `term_inflation`, for a split of the (K, K) distance `whole`."""
    score = partial(_split_scores, scorer, whole, split)
    kinds = other_values(split.values, bool(split.column), geography, _FOR_INFLATION, rng)
    return inflation((map(score, batches) for batches in kinds), len(whole), len(split.labels) - 1)
