"""From scores to p-values and false discovery rates.

A p-value is the share of decoy scores as high, at loci of like frequency. Loci that share a history share
their luck with a map, so one map in ten can have hits where the rate is 5%. Each decoy is therefore scanned
as if it were real, and no q-value is less than the share of decoys that have one as low. One false discovery
rate holds over all variables, alone and given the others.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri

from terrakin.model.covariance import Array
from terrakin.selection.scores import FOR_THE_BULK, FREQUENCIES, N_BINS, STEP, TAIL, LocusScorer, Scored

RATE, DECOYS = 0.05, 399
_FEWEST_IN_A_CLASS = 100
# Differentiation is tested from this class up. Its null is fitted between these quantiles.
_COMMON, _BULK = 2, (0.5, 0.95)


def _joined_classes(sizes: NDArray[np.integer]) -> Array:
    """(classes, classes) 1 for those that count as one, so that each group has enough loci."""
    groups, held = np.zeros(len(sizes), int), 0
    for i in range(1, len(sizes)):
        held += sizes[i - 1]
        is_new = held >= _FEWEST_IN_A_CLASS <= sizes[i:].sum()
        groups[i], held = groups[i - 1] + is_new, 0 if is_new else held
    return 1.0 * (groups[:, None] == groups)


def _beyond(counts: Array) -> Array:
    """How many scores are higher than the middle of each bin.

    One more is added, which fades past the highest.
    """
    above = np.cumsum(counts[..., ::-1], axis=-1)[..., ::-1]
    return above - counts / 2 + np.exp(-STEP * np.cumsum(above == 0, axis=-1))


def false_discovery_rates(p: Array) -> Array:
    """The q-values of Benjamini and Hochberg (1995), over all p-values that are not NaN."""
    flat, q = p.ravel(), np.full(p.size, np.nan)
    order = np.argsort(flat)[: np.isfinite(flat).sum()]
    q[order] = np.minimum.accumulate((flat[order] * len(order) / np.arange(1, len(order) + 1))[::-1])[::-1]
    return q.reshape(p.shape)


@dataclass(frozen=True)
class Discoveries:
    """For L loci.

    Attributes
    ----------
    scores, p, q : (L, variables, 1 or 2) alone, and given the other variables.
    by_chance : (variables,) how many loci a decoy has, on average, that are as extreme as the weakest hit.
    differentiation : (L, 3) the score, p and q of the test with no variable.
    """

    scores: NDArray[np.float32]
    p: Array
    q: Array
    by_chance: Array
    differentiation: Array


class Tally:
    """Gathers the scores of a genome."""

    def __init__(self, scorer: LocusScorer) -> None:
        self._parts: list[tuple[NDArray, ...]] = []
        self._bulk = np.zeros((len(scorer.maps), len(FREQUENCIES) + 1, N_BINS))
        self._tail = np.zeros(
            (len(scorer.maps), scorer.n_decoys, len(FREQUENCIES) + 1, N_BINS - TAIL), np.int32
        )

    def add(self, scored: Scored) -> None:
        """Take in the next loci."""
        self._parts.append(scored[:3])
        self._bulk += scored.bulk
        np.add.at(self._tail.ravel(), scored.tail, np.int32(1))

    def _best_rates(self, joined: Array, sizes: NDArray, n_tests: int) -> Array:
        """(decoys,) the lowest false discovery rate of each set of decoys, against all the other decoys."""
        totals, best, n_decoys = self._tail.sum(axis=1), [], self._tail.shape[1]
        used = slice(np.flatnonzero(totals.any(axis=(0, 1))).max(initial=0) + 1)
        for own in self._tail[..., used].swapaxes(0, 1):
            p = (_beyond(joined @ (totals[..., used] - own)) / (sizes[:, None] * (n_decoys - 1)))[own > 0]
            order = np.argsort(p)
            best.append((p[order] * n_tests / np.cumsum(own[own > 0][order])).min(initial=1))
        return np.sort(best)

    def conclude(self) -> Discoveries:
        """Find the p-values and q-values, once all loci have been added."""
        scores, differentiation, classes = map(np.concatenate, zip(*self._parts, strict=True))
        sizes = np.bincount(classes[np.isfinite(differentiation)], minlength=len(FREQUENCIES) + 1)
        joined, (n_variables, n_decoys) = _joined_classes(sizes), self._tail.shape[:2]
        n_loci, sizes = sizes.sum(), np.maximum(joined @ sizes, 1)
        of_bulk = _beyond(joined @ self._bulk)[..., :TAIL] / min(FOR_THE_BULK, n_decoys)
        of_tail = _beyond(joined @ self._tail.sum(axis=1)) / n_decoys
        shares = np.concatenate((of_bulk, of_tail), axis=2) / sizes[:, None]
        logs = np.log(np.maximum.accumulate(shares[..., ::-1], axis=2)[..., ::-1].clip(max=1))
        p = np.empty(scores.shape)
        for j, c in np.ndindex(logs.shape[:2]):
            p[classes == c, j] = np.exp(
                np.interp(np.abs(scores[classes == c, j]) / STEP, np.arange(N_BINS) + 0.5, logs[j, c])
            )
        rates, best = false_discovery_rates(p), self._best_rates(joined, sizes, n_loci * n_variables)
        q = np.maximum(rates, (1 + np.searchsorted(best, rates, "right")) / (1 + n_decoys))
        weakest = np.where(q[..., 0] <= RATE, p[..., 0], 0).max(axis=0)
        return Discoveries(scores, p, q, weakest * n_loci, _outliers(differentiation, classes, joined))


def _outliers(differentiation: NDArray[np.float32], classes: NDArray[np.int8], joined: Array) -> Array:
    """(L, 3) the score, p and q of the test with no variable, which is like XtX (Günther & Coop 2013).

    No decoy can check it, so its null is log-normal, fitted to the upper half of each class of frequency.
    Rare alleles follow no such law, and get no p. It has a false discovery rate of its own.
    """
    p, groups = np.full(len(classes), np.nan), joined.argmax(axis=1)[classes]
    usable = (classes >= _COMMON) & (differentiation > 0)
    for members in (usable & (groups == group) for group in np.unique(groups)):
        logs = np.log(differentiation[members])
        if len(logs) >= _FEWEST_IN_A_CLASS and np.ptp(ends := np.quantile(logs, _BULK)):
            p[members] = ndtr((ends[0] - logs) / np.ptp(ends) * ndtri(_BULK[1]))
    return np.column_stack((differentiation, p, false_discovery_rates(p)))
