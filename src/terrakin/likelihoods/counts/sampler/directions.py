"""The few directions in which Sigma moves, and how a few of its entries tell where it is along them."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import qr

from terrakin.likelihoods.counts.omega import Omega
from terrakin.likelihoods.counts.sampler.moves import Target
from terrakin.likelihoods.counts.sampler.whitening import Whitening
from terrakin.model.covariance import Array

# The cloud of parameters that the features must describe: how many, and how far out in standard deviations.
CLOUD_SIZE, _SPREAD, _FAR = 160, 2.5, 25
_MOST_FEATURES, _MOST_PROBES, _MOST_WALLS = 24, 48, 12
# In posterior standard deviations.
_NEGLIGIBLE = 0.03


def draw_cloud(target: Target, anchor: Array, root: Array, rng: np.random.Generator) -> list[Omega]:
    """Covariances around the anchor's, along the ridge and far off, valid or not.

    The walk is blind to changes that the features miss, so it would find false modes where the cloud has not
    been.
    """
    coordinates, d = target.coordinates, len(root)
    offsets = _SPREAD * rng.random((CLOUD_SIZE, 1)) * rng.standard_normal((CLOUD_SIZE, d)) @ root.T
    offsets[1::4, 2:] *= rng.uniform(2, _FAR, (len(offsets[1::4]), d - 2))
    positions, here = np.tile(anchor, (CLOUD_SIZE, 1)), coordinates.bounded(anchor)
    positions[:, :d] += offsets
    longest = 1.3 * here[1] + 4 * coordinates.bend_widths[1]
    for position in positions[::3]:
        here[1] = longest * rng.uniform(0.01, 1)
        position[3] = coordinates.unbound(here)[1]
    return [omega for omega in map(target.omega, positions) if np.isfinite(omega.sigma.sum())]


def find_features(whitening: Whitening, cloud: list[Omega]) -> tuple[NDArray[np.float32], Array]:
    """The basis, in which a unit is at most one posterior standard deviation, and the cloud's features."""
    sizes = whitening.loci.group_sizes
    weights = sizes @ whitening.weights / sizes.sum()
    inverse_root = np.linalg.inv(np.linalg.cholesky(whitening.sigma + np.diag(1 / weights)))
    changes = np.array([omega.sigma for omega in cloud]) - whitening.sigma
    scaled = (inverse_root @ changes @ inverse_root.T).reshape(len(cloud), -1) * math.sqrt(sizes.sum() / 2)
    # Far points must not outweigh the near ones.
    shrink = 1 / np.maximum(np.linalg.norm(scaled, axis=1) / 10, 1)
    values, vectors = np.linalg.eigh(scaled @ scaled.T * np.outer(shrink, shrink))
    r = min(_MOST_FEATURES, max(1, int((values > _NEGLIGIBLE**2 * len(cloud)).sum())))
    mixing = (vectors[:, -r:] / np.sqrt(values[-r:])).T * shrink
    features = scaled @ (mixing @ scaled).T
    units = np.clip(np.median(np.abs(features), axis=0), _NEGLIGIBLE, 1)
    return (units[:, None] * mixing @ changes.reshape(len(cloud), -1)).astype(np.float32), features / units


def from_few_entries(
    target: Target, anchor: Omega, cloud: list[Omega], features: Array
) -> tuple[Array, Array]:
    """The probed pairs' distances, and the map from Omega there to the features and the walls."""
    size, distances = len(anchor.matrix), target.coordinates.problem.covariance.distances
    # For any vector v, v' Omega v must be positive. Those that fail nearest the anchor trace the boundary.
    nearest = (cloud[i] for i in np.argsort(np.linalg.norm(features, axis=1)))
    invalid = [omega for omega in nearest if not omega.is_positive_definite()][:_MOST_WALLS]
    vectors = np.reshape([np.linalg.eigh(omega.matrix)[1][:, 0] for omega in invalid], (-1, size))
    matrices = np.array([omega.matrix for omega in (anchor, *cloud)])
    walls = ((vectors @ matrices) * vectors).sum(axis=2)
    rows, columns = (ends[:: 1 + size**2 // 2_500] for ends in np.triu_indices(size))
    chosen = qr(matrices[1:, rows, columns] - matrices[0, rows, columns], mode="r", pivoting=True)[1][
        :_MOST_PROBES
    ]
    rows, columns = rows[chosen], columns[chosen]
    raw = np.column_stack(
        (matrices[:, rows, columns], [1 / omega.parameters.beta for omega in (anchor, *cloud)])
    )
    weights = 1 / (10 + np.linalg.norm(features, axis=1, keepdims=True))
    wanted = np.hstack((features, walls[1:] - walls[0]))
    slopes = np.linalg.lstsq((raw[1:] - raw[0]) * weights, wanted * weights, rcond=1e-9)[0].T
    at_anchor = np.r_[np.zeros(features.shape[1]), walls[0]]
    probes = np.where(rows == columns, -1, distances[:, rows, columns])
    return np.ascontiguousarray(probes), np.ascontiguousarray(
        np.column_stack((slopes, at_anchor - slopes @ raw[0]))
    )
