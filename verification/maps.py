"""Invented terms, which have nothing to do with any organism. They share no code with the decoys."""

import functools
from pathlib import Path

import numpy as np
import rasterio
from scipy import ndimage, sparse
from scipy.sparse.csgraph import dijkstra
from scipy.spatial.distance import cdist

from verification.harness import differences

KINDS = ("noise", "rough", "smooth", "skewed", "barrier", "patchwork", "relief")
MORE_KINDS = ("path", "correlated")
_KM_PER_DEGREE = 111.2


def flat_km(longitude, latitude) -> np.ndarray:
    """(K, 2) places on a sinusoidal map around their middle."""
    east = (longitude - np.mean(longitude)) * np.cos(np.radians(latitude))
    return _KM_PER_DEGREE * np.column_stack((east, latitude - np.mean(latitude)))


def random_field(places, rng, *, smooth):
    """Matern 3/2 with the median distance as its range, or exponential with a quarter of that."""
    distance = cdist(places, places)
    r = distance / np.median(distance[distance > 0])
    kernel = (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r) if smooth else np.exp(-4 * r)
    return np.linalg.cholesky(kernel + 1e-10 * np.eye(len(r))) @ rng.standard_normal(len(r))


@functools.cache
def _terrain(file: Path):
    with rasterio.open(file) as raster:
        return raster.read(1).astype(float), raster.bounds


def _relief(places, rng, terrain: Path):
    """The heights under the sites, once these are turned and put down on land somewhere else."""
    is_wide = np.ptp(places, axis=0).max() > 1500
    names = ["etopo20_global.tif"] if is_wide else ["etopo5_eurasia.tif", "etopo5_north_america.tif"]
    while True:
        heights, (west, south, east, north) = _terrain(terrain / rng.choice(names))
        turned = (places @ (1, 1j)) * np.exp(2j * np.pi * rng.random())
        latitude = rng.uniform(max(south, -50), min(north, 65)) + turned.imag / _KM_PER_DEGREE
        longitude = rng.uniform(west, east) + turned.real / _KM_PER_DEGREE / np.cos(np.radians(latitude))
        cells = np.array(((north - latitude) / (north - south), (longitude - west) / (east - west)))
        values = ndimage.map_coordinates(
            heights, cells * np.array(heights.shape)[:, None], order=1, cval=np.nan
        )
        if np.isfinite(values).all() and (values > 0).mean() > 0.7:
            return np.maximum(values, 0)


def _least_cost(places, rng, side=40):
    """Over a random cost surface, in eight directions."""
    costs = ndimage.gaussian_filter(rng.standard_normal((side, side)), 3)
    costs, index = np.exp(costs / costs.std()).ravel(), np.arange(side * side).reshape(side, side)
    ends = [(index[:, 1:], index[:, :-1]), (index[1:], index[:-1])]
    ends += [(index[1:, 1:], index[:-1, :-1]), (index[1:, :-1], index[:-1, 1:])]
    first, second = (np.concatenate([pair[end].ravel() for pair in ends]) for end in (0, 1))
    lengths = np.hypot(first // side - second // side, first % side - second % side)
    graph = sparse.csr_matrix((lengths * (costs[first] + costs[second]), (first, second)), (side * side,) * 2)
    cells = np.rint((places - places.min(axis=0)) / np.ptp(places, axis=0).max() * (side - 1)).astype(int)
    nodes = index[cells[:, 0], cells[:, 1]]
    paths = dijkstra(graph, directed=False, indices=nodes)[:, nodes]
    return (paths + paths.T) / 2


def invent(kind: str, places, rng, terrain: Path | None = None, real=None) -> np.ndarray:
    """A (K, K) distance. A "correlated" one has a correlation of about 0.7 with the `real` term's values."""
    match kind:
        case "noise":
            return differences(rng.standard_normal(len(places)))
        case "rough" | "smooth":
            return differences(random_field(places, rng, smooth=kind == "smooth"))
        case "skewed":
            return differences(np.exp(random_field(places, rng, smooth=False)))
        case "barrier":
            along = places @ rng.standard_normal(2)
            return differences(along > np.quantile(along, rng.uniform(0.15, 0.85)))
        case "patchwork":
            distinct = np.unique(places, axis=0)
            regions = cdist(places, rng.permutation(distinct)[: rng.integers(3, 9)]).argmin(axis=1)
            return (regions[:, None] != regions).astype(float)
        case "relief":
            return differences(_relief(places, rng, terrain))
        case "path":
            return _least_cost(places, rng)
        case "correlated":
            field = random_field(places, rng, smooth=True)
            return differences(real / real.std() + field / field.std())
    raise ValueError(kind)
