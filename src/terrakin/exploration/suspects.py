"""Samples that look wrong: poorly called, too heterozygous, or genetically at home far from their site.

A swap between sites that are alike cannot be seen, and where there is little structure few are flagged.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from terrakin.model.covariance import Array

Flags = NDArray[np.bool_]
_MAD = 1.4826
# A sample is poorly called if it lacks `_MORE_MISSING` more of its calls than the median sample and lies
# beyond the far fence of a box plot, or if it lacks more than `_NEARLY_EMPTY` of them.
_MORE_MISSING, _NEARLY_EMPTY = 0.2, 0.9
# Too few reads lose alleles before they lose calls, so this is enough where F is also beyond its far fence.
_SOME_MISSING = 0.05
# A sample is compared with the `_N_ALIKE` most like it, and is too heterozygous at `_TOO_HETEROZYGOUS` times
# their upper quartile.
_N_ALIKE, _TOO_HETEROZYGOUS = 8, 1.25
# A neighbourhood holds whole sites, and at least this many samples besides the one in question.
_NEIGHBOURS = 5
# By how many standard deviations a suspect must stand out: in heterozygosity from the samples most like it,
# and in its fit to a far site from its neighbours.
_CLEAR, _APART = 4.0, 3.0
# A misplaced sample fits its own site worse than this, on a scale from 0 at the best site to 1 at the median.
_POOR_FIT = 0.7
# Its gain in fit at the best site lies this many interquartile ranges above the upper quartile of all gains.
_FENCE = 2.0
# Its home must lie this many times its neighbourhood's radius away, and this share of the median distance.
_RADII, _FAR = 1.5, 0.25


def _far_fence(values: Array) -> float:
    low, high = np.nanquantile(values, (0.25, 0.75))
    return float(high + 3 * (high - low))


def poorly_called(missing: Array, inbreeding: Array | None = None) -> Flags:
    """(N,) whether each sample is poorly called, from its share of missing calls and any F."""
    median, fence = np.median(missing), _far_fence(missing)
    found = missing > min(_NEARLY_EMPTY, max(median + _MORE_MISSING, fence))
    if inbreeding is not None and np.isfinite(inbreeding).any():
        found |= (missing > max(median + _SOME_MISSING, fence)) & (inbreeding > _far_fence(inbreeding))
    return found


def excess_heterozygosity(heterozygosity: Array, n_loci: Array, relationships: Array) -> Array:
    """(N,) each sample's heterozygosity over that of the most alike, where that is clearly high; else NaN.

    Lineages differ in diversity, so the whole study is no standard. Two samples' mixed DNA, or a hybrid,
    is more heterozygous than either source.
    """
    known, found = np.flatnonzero(heterozygosity > 0), np.full(len(heterozygosity), np.nan)
    if len(known) <= 2 * _N_ALIKE:
        return found
    alike, own = relationships[np.ix_(known, known)], heterozygosity[known]
    alike -= alike.diagonal() / 2  # which ranks each row by distance
    np.fill_diagonal(alike, -np.inf)
    usual = np.quantile(own[np.argpartition(-alike, _N_ALIKE, axis=1)[:, :_N_ALIKE]], 0.75, axis=1)
    logs = np.log(own / usual)
    spread = np.maximum(
        _MAD * np.median(np.abs(logs - np.median(logs))), np.sqrt((1 - usual) / (usual * n_loci[known]))
    )
    is_high = (logs > np.log(_TOO_HETEROZYGOUS)) & (logs - np.median(logs) > _CLEAR * spread)
    found[known[is_high]] = np.exp(logs[is_high])
    return found


@dataclass(frozen=True)
class _Neighbourhoods:
    """Around each of K sites: its (K, N) `members`, its `radius`, and the samples' (N, K) `distances`.

    A distance is the squared one from the members' mean genotype, less a constant for the sample. No sample
    is compared with itself, so neither noise nor the number of members adds to it.
    """

    members: Flags
    radius: Array
    distances: Array

    @classmethod
    def of(cls, relationships: Array, sites: NDArray[np.intp], km: Array) -> "_Neighbourhoods":
        radius = np.partition(km[:, sites], _NEIGHBOURS, axis=1)[:, _NEIGHBOURS]
        members = km[:, sites] <= radius[:, None]
        return cls(members, radius, _distances(relationships, members))


def _distances(relationships: Array, members: Flags) -> Array:
    """(N, K) the samples' distances from K sets of members."""
    sums = relationships @ members.T - relationships.diagonal()[:, None] * members.T
    pairs = (sums * members.T).sum(axis=0) - 2 * sums * members.T
    n = members.sum(axis=1) - members.T
    return pairs / np.maximum(n * (n - 1), 1) - 2 * sums / np.maximum(n, 1)


def _is_misplaced(
    i: int, sites: NDArray[np.intp], relationships: Array, around: _Neighbourhoods, km: Array, error: float
) -> bool:
    """Judge sample `i`, which fits another site better than its own by a gain of standard `error`."""
    site, distances = sites[i], around.distances[i]
    best, own = distances.argmin(), around.members[site].copy()
    gains = around.distances[:, site] - around.distances[:, best]
    # Several wrong samples at one site would vouch for each other, so a minority is judged against the rest.
    batch = (sites == site) & (gains > gains[i] / 2)
    if 1 < batch.sum() <= (own & ~batch).sum():
        own &= ~batch
        gains = _distances(relationships, own[None])[:, 0] - around.distances[:, best]
    own[i] = False
    # It may be at home anywhere that it fits nearly as well, and the nearest such place gets the benefit.
    fits = (distances <= distances[best] + gains[i] / 4) & ~around.members[:, i]
    nearest = km[site, fits].min(initial=km[site, best])
    # Where a neighbour leans the same way, two lineages meet there, or the neighbourhood is simply too wide.
    return bool(
        gains[i] > _POOR_FIT * (np.median(distances) - distances[best])
        and nearest > max(_RADII * around.radius[site], _FAR * np.median(km[site]))
        and gains[i] - gains[own].max() > _APART * error
    )


def genetic_homes(
    relationships: Array, n_loci: NDArray[np.int32], sites: NDArray[np.intp], km: Array
) -> NDArray[np.intp]:
    """(N,) the site at which each misplaced sample is at home; -1 for the others.

    `sites` numbers each sample's own, and `km` is (K, K).
    """
    homes, rows = np.full(len(sites), -1), np.arange(len(sites))
    if len(sites) <= 2 * (_NEIGHBOURS + 1):
        return homes
    around = _Neighbourhoods.of(relationships, sites, km)
    best, sizes = around.distances.argmin(axis=1), around.members.sum(axis=1)
    noise = relationships.diagonal() * np.median(relationships.diagonal()) / np.maximum(n_loci, 1)
    errors = 2 * np.sqrt(noise * (1 / (sizes[sites] - 1) + 1 / sizes[best])) + 1e-12
    gains = (around.distances[rows, sites] - around.distances[rows, best]) / errors
    # Where structure is weak, nearly every sample fits some far site better, and only outliers mean anything.
    low, high = np.quantile(gains, (0.25, 0.75))
    for i in np.flatnonzero(gains > high + _FENCE * (high - low)).tolist():
        homes[i] = best[i] if _is_misplaced(i, sites, relationships, around, km, errors[i]) else -1
    return homes
