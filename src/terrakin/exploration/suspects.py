"""Samples that look wrong by themselves: poorly called, or too heterozygous."""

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
# By how many standard deviations its heterozygosity must stand out from theirs.
_CLEAR = 4.0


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
