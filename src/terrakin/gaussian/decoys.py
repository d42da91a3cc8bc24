"""Test a term, a split or a layer against random maps that are like it.

No real covariance has the model's form, and any map soaks up some of the misfit, on every locus alike. So
the yardstick for a term is not other loci but other maps. Each map is judged by its efficient score in the
Gaussian model without the term, which needs no further fit. A term must beat every kind of `random_maps`.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from terrakin.gaussian.mode import Estimate
from terrakin.gaussian.random_maps import MapMaker, Maps
from terrakin.gaussian.scores import Scorer, joint_score
from terrakin.landscape.circuit import Flow
from terrakin.landscape.distance import Split
from terrakin.landscape.surface import Surface
from terrakin.model.covariance import NONE, Array
from terrakin.runtime.notes import Progress, emit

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
        """The test with the largest p-value among the kinds of decoy."""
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


def term_test(null: Estimate, term: int, maker: MapMaker) -> DecoyTest:
    """Test a term as a whole, counting from 1. `null` is the mode with all the others in the model."""
    scorer = Scorer(null)
    (score,) = scorer(maker.distances[term][None])
    values, kinds = maker.values(term), maker.kinds(term)
    return DecoyTest.hardest([DecoyTest.among(score, values, maps, scorer, maker.count) for maps in kinds])


def family_wise(tests: list[DecoyTest]) -> list[float]:
    """For each term, how often the best of a set of decoys, one a term, does as well (Westfall & Young)."""
    best = np.min([_p_values(test.scores) for test in tests], axis=0)
    return [max(test.p, round(float((best <= test.p + 1e-9).mean()), 6)) for test in tests]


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
    kinds: list[Iterator[Array]] = [shuffled, (values[sites] for sites in maker.moved_sites(1))]
    return [*kinds, (labels for _, labels in maker.regions(1))] if split.column else kinds


def split_test(
    null: Estimate, term: int, split: Split, geography: Array, rng: np.random.Generator
) -> DecoyTest:
    """Test a split of a term, or of D if that is 0. `null` is the mode in which its parts have one effect.

    Any two regions of a real landscape differ in some way that all loci agree on. So the split must improve
    the fit more than other groups of the same sizes and shapes do, or than ranges of other maps like the
    term's.
    """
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


Float32s = NDArray[np.float32]

_BATCH = 37
_MOST_CELLS = 70_000
# The information comes from random data sets, as many as this many multiplications buy.
_BUDGET, _FEWEST_PROBES, _MOST_PROBES = 1e11, 12, 48


def _block_sums(maps: NDArray[np.floating], side: int) -> Float32s:
    for axis in (1, 2):
        maps = np.add.reduceat(maps, np.arange(0, maps.shape[axis], side), axis)
    return maps.astype(np.float32)


def _filled(fields: Array) -> Array:
    """Cells with no value take the nearest, so that a coast is no feature of the decoys."""
    nearest = ndimage.distance_transform_edt(np.isnan(fields[0]), return_distances=False, return_indices=True)
    return fields[:, *nearest]


def _shuffled(fields: Float32s, rng: np.random.Generator) -> Iterator[Float32s]:
    """Batches of (maps, features, rows, columns) cosine transforms, with signs flipped at random."""
    spectrum = fft.dctn(fields, axes=(1, 2), norm="ortho")
    for _ in range(_DECOYS // _BATCH):
        yield spectrum * (2 * rng.integers(0, 2, (_BATCH, 1, *fields.shape[1:]), np.int8) - 1)


def _moved(fields: Float32s, rng: np.random.Generator) -> Iterator[Float32s]:
    """Beyond its edges, a layer continues as its mirror image."""
    (_, height, width), side = fields.shape, max(fields.shape[1:])
    tiled = np.pad(fields, ((0, 0), (0, height + side), (0, width + side)), "symmetric")
    for _ in range(_DECOYS // _BATCH):
        motions = rng.integers((2 * height, 2 * width, 2), size=(_BATCH, 3))
        yield np.array(
            [
                tiled[:, top : top + width, left : left + height].swapaxes(1, 2)
                if turned
                else tiled[:, top : top + height, left : left + width]
                for top, left, turned in motions
            ]
        )


def layer_test(
    null: Estimate, flow: Flow, surface: Surface, layer: NDArray[np.bool_], rng: np.random.Generator
) -> DecoyTest:
    """Test a layer against others with its spectrum, and against copies that are mirrored and shifted.

    `null` and `flow` are the mode and the circuit without the coefficients that `layer` marks. The score is
    linear in a layer, so once each cell's sensitivity is known a decoy costs one inner product.
    """
    cost = len(flow.resistances) * flow.potentials.shape[1] ** 2
    n_probes = int(np.clip(_BUDGET / cost, _FEWEST_PROBES, _MOST_PROBES)) + 2 * int(layer.sum())
    side = int(np.ceil(np.sqrt(surface.grid.values.size / _MOST_CELLS)))
    weights = _block_sums(surface.sensitivities(flow, Scorer(null).by_log_distance(n_probes, rng)), side)
    fields = _filled(surface.fields[layer])
    own = _block_sums(fields, side) / _block_sums(np.ones_like(fields[:1]), side)

    def score(maps: Float32s, by_cell: Float32s) -> Array:
        products = maps.reshape(-1, by_cell[0].size) @ by_cell.reshape(len(by_cell), -1).T
        found = products.reshape(*maps.shape[:2], -1).astype(float)
        information = found[..., 1:] @ found[..., 1:].swapaxes(1, 2) / n_probes
        floor = 1e-7 * np.einsum("maa->m", information)
        return joint_score(found[..., 0], information, floor) * np.sqrt(null.problem.n_loci)

    kinds = ((_shuffled, fft.dctn(weights, axes=(1, 2), norm="ortho")), (_moved, weights))
    scores = (
        [score(own[None], weights), *(score(maps, by_cell) for maps in make(own, rng))]
        for make, by_cell in kinds
    )
    return DecoyTest.hardest([DecoyTest.of(np.concatenate(each)) for each in scores])
