"""How many lineages the data hold.

A real covariance never has the model's form, so a further lineage always improves the fit, on every locus
alike. Held-out loci therefore cannot choose. A lineage counts only if it removes a large share of the misfit.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.linalg import eigh

from terrakin.ancestry.model import Fit, climb, one_lineage
from terrakin.errors import InputError
from terrakin.gaussian.limit import Limit
from terrakin.gaussian.moments import centre
from terrakin.model.covariance import Array
from terrakin.model.mcmc import Stream, generator
from terrakin.runtime.notes import Progress, emit

MOST_CHOSEN, _SITES_A_LINEAGE = 6, 4
MOST_FITTED = 200
"""Of more sites, this many are fitted. The others get their shares from those.

So a lineage that has very few of many sites can be missed.
"""
EACH, TOGETHER = 1.6, 2.2
"""By how much each further lineage must divide the misfit on average, and all of them together."""
FINAL = 1.35
"""Once there are several, this much is enough for further ones that leave only the misfit of sampling."""
_WITHIN_SAMPLING = 1.1
# This is added to every misfit, so that dividing a tiny one counts for little.
_NEGLIGIBLE = 0.1
# The misfit of sampling grows as K^2, but what a lineage can remove of it only as K. Beyond this many sites,
# the rest is left out.
_MANY_SITES = 50
# After a lineage that does no better than this, no more are considered.
_FUTILE = 1.2
_MOST_FOR_RANDOM_STARTS, _SMALL_X = 60, 0.2


@dataclass(frozen=True)
class Choice:
    """The best fit with 1, 2, ... lineages at some `sites`, the `evidence` for each, and the one `chosen`."""

    sites: NDArray[np.intp]
    fits: list[Fit]
    evidence: pd.DataFrame
    chosen: int

    @property
    def fit(self) -> Fit:
        """With the chosen number."""
        return self.fits[self.chosen - 1]


def _fitted_sites(distance: Array) -> NDArray[np.intp]:
    """All, or some that are spread over the map as all are, whatever their order."""
    if len(distance) <= MOST_FITTED:
        return np.arange(len(distance))
    order = np.lexsort((distance.sum(axis=1), distance[distance.sum(axis=1).argmax()]))
    return np.sort(order[np.linspace(0, len(order) - 1, MOST_FITTED).round().astype(int)])


def _guesses(fit: Fit, rng: np.random.Generator) -> Iterator[Array]:
    """(K, G + 1) shares to climb from: clusters on the leading axes, a split by the residual, and chance."""
    data, size, n = fit.data, len(fit.shares), fit.n_lineages + 1
    values, vectors = eigh(
        centre(data.scatter - np.diag(data.sampling + fit.at.nuggets)),
        subset_by_index=(size - n + 1, size - 1),
    )
    labels = fcluster(linkage(vectors * np.sqrt(np.maximum(values, 1e-12)), "ward"), n, "maxclust") - 1
    yield 0.9 * np.eye(n)[labels] + 0.1 / n
    sigma = centre(fit.sigma) + 1 / size
    pattern = sigma @ eigh(centre(data.scatter), sigma, subset_by_index=(size - 1, size - 1))[1][:, 0]
    pattern -= np.median(pattern)
    if extreme := pattern[np.abs(pattern).argmax()]:
        new = 0.02 + 0.9 * (pattern / extreme).clip(0, 1)
        yield np.column_stack((fit.shares * (1 - new[:, None]), new))
    if size <= _MOST_FOR_RANDOM_STARTS:
        yield from rng.dirichlet(np.ones(n), (2, size))


def _one_more(fit: Fit, rng: np.random.Generator) -> Fit:
    """The best fit that is found with one more lineage."""
    data, at, n, tries = fit.data, fit.at, fit.n_lineages + 1, []
    slope, x = np.exp(at.log_slopes.mean()) + at.common[0], np.exp(at.decay[0])
    signal = centre(data.scatter - np.diag(data.sampling + at.nuggets))
    for number, shares in enumerate(_guesses(fit, rng)):
        centred = shares - shares.mean(axis=0)
        drift = np.trace(centred.T @ signal @ centred) / max(((centred.T @ centred) ** 2).sum(), 1e-9) / 2
        # Lineages differ by their own sills too. To keep those small, either x is raised or most is in
        # common.
        for own in (1, x) if x < _SMALL_X and not number else (1,):
            start = replace(
                at,
                decay=np.array([np.log(max(x, _SMALL_X * own)), min(at.decay[1], 1)]),
                log_slopes=np.full(n, np.log(slope * own)),
                common=np.array([slope * (1 - own)]),
                drifts=np.full(n, max(drift, 1e-4)),
                weights=shares,
            )
            tries.append(climb(data, start, 1))
    best = climb(data, max(tries, key=lambda each: each.value).at)
    # The lineages' own sills can get stuck near 0 when the common one is larger.
    if best.at.common[0] > np.exp(best.at.log_slopes).max():
        own = replace(best.at, log_slopes=np.full(n, np.log(best.at.common[0])), common=np.zeros(1))
        best = max(best, climb(data, own, 4), key=lambda each: each.value)
    if best.value >= fit.value:
        return best
    # A lineage that has next to no share fits as well as none.
    padded = replace(
        at,
        log_slopes=np.r_[at.log_slopes, at.log_slopes.mean()],
        drifts=np.r_[at.drifts, at.drifts.mean()],
        weights=np.column_stack((fit.shares, np.full(len(fit.shares), 1e-3))),
    )
    return climb(data, padded)


def _sampling_misfit(fit: Fit, deviations: NDArray[np.float32]) -> float:
    """What sampling alone would give, from (blocks, K, K) departures of S."""
    if len(deviations) < 2:
        return len(fit.shares) ** 2 / fit.data.n_loci
    halves = fit.precision.astype(np.float32) @ deviations
    return float(np.einsum("bij,bji->b", halves, halves).sum() / (1 - 1 / len(deviations)))


def most_lineages(n_sites: int) -> int:
    """The most that can be chosen."""
    return int(np.clip(n_sites // _SITES_A_LINEAGE, 1, MOST_CHOSEN))


def check_wanted(wanted: int | None, n_sites: int) -> None:
    """Refuse more lineages than the sites could show."""
    if wanted and wanted > n_sites // 2:
        raise InputError(f"--lineages {wanted} is too many for {n_sites} sites. A lineage needs two or more.")


def _best(misfits: Array, is_explained: bool) -> int:
    """The best one's place among the misfits of 1, 2, ... lineages.

    `is_explained` says that sampling alone accounts for the last misfit.
    """
    best, last = int((misfits * EACH ** np.arange(len(misfits))).argmin()), len(misfits) - 1
    if misfits[0] < TOGETHER * misfits[best]:
        return 0
    return last if is_explained and misfits[best] >= misfits[last] * FINAL ** (last - best) else best


def choose(limit: Limit, seed: int, wanted: int | None = None, *, quickly: bool = False) -> Choice:
    """Fit one lineage and then more, and choose their number unless one is `wanted`.

    `quickly` gives the same choice, but fits only the numbers that are considered.
    """
    sites = _fitted_sites(limit.mode.problem.covariance.whole(0))
    check_wanted(wanted, size := len(sites))
    data, start = one_lineage(limit.mode, sites)
    deviations, most = limit.deviations(sites, sites), most_lineages(size)
    fits, noises, left, n_considered = [climb(data, start, 2)], [], [], most
    is_explained = []
    while True:
        noises.append(noise := _sampling_misfit(fits[-1], deviations))
        floor, n = noise * min(1, _MANY_SITES / size), len(fits)
        left.append(max(fits[-1].misfit - noise + floor, 0.5 * floor) + _NEGLIGIBLE)
        is_explained.append(fits[-1].misfit <= _WITHIN_SAMPLING * noise)
        if is_explained[-1] or (n > 1 and left[-2] < _FUTILE * left[-1]):
            n_considered = min(n_considered, n)
        if n >= (last := wanted or n_considered if quickly else max(most, wanted or 1)):
            break
        emit(Progress("lineages", "Looking for lineages", n / last))
        fits.append(_one_more(fits[-1], generator(seed, Stream.LINEAGES, n)))
    best = _best(np.array(left[:n_considered]), is_explained[:n_considered][-1])
    evidence = pd.DataFrame(
        {
            "n_lineages": np.arange(1, n + 1),
            "misfit": [each.misfit for each in fits],
            "sampling_misfit": noises,
            "improvement": np.r_[np.nan, left[:-1]] / left,
            "total_improvement": left[0] / np.array(left),
            "best": np.arange(n) == best,
        }
    )
    return Choice(sites, fits, evidence, wanted or best + 1)
