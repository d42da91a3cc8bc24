"""Test a layer of a learned resistance surface against random layers that are like it.

The score for adding a layer is linear in it, so once each cell's sensitivity is known a decoy costs one inner
product. A layer must beat two kinds: those with its spectrum, and copies that are mirrored, turned and
shifted. Its effect may have either sign, and one score covers all its classes, or its square too.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from terrakin.gaussian.decoys import DecoyTest, inflation
from terrakin.gaussian.mode import Estimate
from terrakin.gaussian.scores import Scorer, joint_score
from terrakin.landscape.circuit import Flow
from terrakin.landscape.surface import Surface
from terrakin.model.covariance import Array

Float32s = NDArray[np.float32]

_DECOYS, _BATCH = 999, 37
# A larger grid is averaged down to about this many cells for the test.
_MOST_CELLS = 70_000
# The information comes from random data sets, the same for all decoys: as many as these multiplications buy.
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


class LayerScorer:
    """Scores layers of up to `n_features` at a fit, whose circuit is `flow`."""

    def __init__(
        self, fit: Estimate, flow: Flow, surface: Surface, n_features: int, rng: np.random.Generator
    ) -> None:
        cost = len(flow.resistances) * flow.potentials.shape[1] ** 2
        n_probes = int(np.clip(_BUDGET / cost, _FEWEST_PROBES, _MOST_PROBES)) + 2 * n_features
        self._surface, self._n_loci = surface, fit.problem.n_loci
        self._side = int(np.ceil(np.sqrt(surface.grid.values.size / _MOST_CELLS)))
        sensitivities = surface.sensitivities(flow, Scorer(fit).by_log_distance(n_probes, rng))
        self._weights = _block_sums(sensitivities, self._side)

    def _score(self, maps: Float32s, by_cell: Float32s) -> Array:
        products = maps.reshape(-1, by_cell[0].size) @ by_cell.reshape(len(by_cell), -1).T
        found = products.reshape(*maps.shape[:2], -1).astype(float)
        information = found[..., 1:] @ found[..., 1:].swapaxes(1, 2) / (len(by_cell) - 1)
        floor = 1e-7 * np.einsum("maa->m", information)
        return joint_score(found[..., 0], information, floor) * np.sqrt(self._n_loci)

    def _scores(
        self, layer: NDArray[np.bool_], rng: np.random.Generator
    ) -> tuple[Array, list[Iterator[Array]]]:
        """The layer's own score, and batches of scores for each kind of decoy."""
        fields, weights = _filled(self._surface.fields[layer]), self._weights
        own = _block_sums(fields, self._side) / _block_sums(np.ones_like(fields[:1]), self._side)
        spectra = fft.dctn(weights, axes=(1, 2), norm="ortho")
        shuffled = (self._score(maps, spectra) for maps in _shuffled(own, rng))
        moved = (self._score(maps, weights) for maps in _moved(own, rng))
        return self._score(own[None], weights), [shuffled, moved]

    def test(self, layer: NDArray[np.bool_], rng: np.random.Generator) -> DecoyTest:
        """Test the coefficients that `layer` marks. The scorer's fit must lack them."""
        own, kinds = self._scores(layer, rng)
        return DecoyTest.hardest([DecoyTest.of(np.concatenate([own, *batches])) for batches in kinds])

    def inflation(self, layer: NDArray[np.bool_], rng: np.random.Generator) -> float:
        """How many times too small the loci's error is for a layer. The scorer's fit must be the full one."""
        # A layer's decoys are cheap at any number of populations, so as many are used as for few.
        return inflation(self._scores(layer, rng)[1], n_populations=0, dimensions=int(layer.sum()))


def layer_test(
    null: Estimate, flow: Flow, surface: Surface, layer: NDArray[np.bool_], rng: np.random.Generator
) -> DecoyTest:
    """Test the coefficients that `layer` marks. `null` and `flow` are the mode and circuit without them."""
    return LayerScorer(null, flow, surface, int(layer.sum()), rng).test(layer, rng)
