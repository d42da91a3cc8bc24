"""Test whether a term's effect differs between its parts, against random splits that are like the real one.

Any two regions of a real landscape differ in some way that all loci agree on. So the split must improve the
fit more than other groups of the same sizes and shapes do, or than ranges of other maps like the term's.
"""

from collections.abc import Iterator

import numpy as np

from terrakin.diagnostics.decoys import DecoyTest, decoy_count
from terrakin.diagnostics.random_maps import MapMaker
from terrakin.diagnostics.scores import Scorer
from terrakin.gaussian_fit.scoring import Estimate
from terrakin.landscape.split import Split
from terrakin.model.covariance import Array


def _other_values(
    split: Split, geography: Array, count: int, rng: np.random.Generator
) -> list[Iterator[Array]]:
    """Each kind of decoy, as batches of (maps, K) values."""
    values = split.values
    apart = np.abs(values[:, None] - values)
    maker = MapMaker(np.array([geography, np.sign(apart) if split.column else apart]), count, rng)
    # Shuffled maps take the real values in their own order, which keeps the size of each part.
    ordered = values[np.argsort(maker.values(1), kind="stable")]
    shuffled = (ordered[axis.argsort(axis=1).argsort(axis=1)] for _, axis in maker.shuffled(1))
    kinds: list[Iterator[Array]] = [shuffled, (values[sites] for sites in maker.landings(1))]
    return [*kinds, (labels for _, labels in maker.regions(1))] if split.column else kinds


def split_test(
    null: Estimate, term: int, split: Split, geography: Array, rng: np.random.Generator
) -> DecoyTest:
    """`null` is the mode in which the parts of the term, or of D if that is 0, have one effect."""
    scorer, covariance, count = Scorer(null), null.problem.covariance, decoy_count(len(geography))
    whole = covariance.whole(term)

    def score(values: Array) -> Array:
        parts = split.shares(values)[:, 1:]
        return scorer.jointly(parts * whole)

    own, tests = score(split.values[None]), []
    for batches in _other_values(split, geography, count, rng):
        scores = np.concatenate([np.empty(0), *map(score, batches)])
        scores = scores[scores > 0][:count]
        tests.append(DecoyTest.of(np.r_[own, np.resize(scores if scores.size else own, count)]))
    return DecoyTest.hardest(tests)
