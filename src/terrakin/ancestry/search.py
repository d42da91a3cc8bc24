"""The search for lineages: how many the data hold, and each site's shares in them.

Lineages add a covariance of low rank, so their axes are the leading eigenvectors of the data against the rest
of the model. A step of the power method and a fit of that rest therefore take turns.

A real covariance never has the model's form, so a further lineage always improves the fit, on every locus
alike. Held-out loci therefore cannot choose. A lineage counts only if it removes a large share of the misfit.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.linalg import eigh

from terrakin.ancestry.shares import in_order_of, shares_along
from terrakin.errors import InputError
from terrakin.gaussian.admixture import Admixture, lineage_contrasts
from terrakin.gaussian.components import Named
from terrakin.gaussian.fitted import FittedModel
from terrakin.gaussian.goodness import Misfit
from terrakin.gaussian.mode import Estimate, climb, find_mode
from terrakin.gaussian.moments import centre
from terrakin.gaussian.problem import Problem
from terrakin.model.covariance import Array
from terrakin.model.mcmc import sampling_numerics
from terrakin.runtime.notes import Progress, emit

MOST_CHOSEN, _SITES_A_LINEAGE = 6, 4
MOST_SEARCHED = 200
"""Of more sites, this many choose the number of lineages. So one that has very few sites can be missed."""
LEAST_GAIN_IN_ALL = 2.2
"""By how much all further lineages together must divide the misfit."""
LEAST_FINAL_GAIN = 1.35
"""Once there are several, this much is enough for further ones that leave only the misfit of sampling."""
_WITHIN_SAMPLING, _ABOVE_NOISE = 1.1, 2
# This departure is added to every misfit, so that dividing a tiny one counts for little.
_NEGLIGIBLE = 0.1
# The misfit of sampling grows as K^2, but what a lineage can remove of it only as K. Beyond this many sites,
# the rest is left out.
_MANY_SITES = 50
# No more are considered after a lineage that does no better than this, or after two beyond the best.
_FUTILE = 1.2
# The turns end when one gains less log likelihood than this, which is also how closely each fits.
_MOST_TURNS, _TOLERANCE = 10, 0.5


def _searched_sites(distance: Array) -> NDArray[np.bool_]:
    """All sites, or some that are spread over the map as all are, whatever their order."""
    order = np.lexsort((distance.sum(axis=1), distance[distance.sum(axis=1).argmax()]))
    places = np.linspace(0, len(order) - 1, min(len(order), MOST_SEARCHED)).round().astype(int)
    return np.isin(np.arange(len(order)), order[places])


def _log_likelihood(fit: Estimate) -> float:
    return fit.at.whole[1] if fit.at.is_valid else -np.inf


def _better_axes(fit: Estimate, scatter: Array) -> Array:
    """(rows, G - 1) the regression of some sites on a fit's lineages, from their (rows, K) `scatter`."""
    weights = lineage_contrasts(fit.problem.left_out[:, 1:], fit.at.within, fit.at.precision)
    return scatter @ weights.T @ np.linalg.pinv(weights @ fit.problem.scatter @ weights.T, hermitian=True)


def _fit_from(problem: Problem, axes: Array, near: Named) -> Estimate:
    """Take turns at the lineages and the rest of the model, from some (K, G - 1) axes."""
    admixture, fits = Admixture(shares_along(axes)), list[Estimate]()
    near = {**near, **admixture.start()}
    for _ in range(_MOST_TURNS):
        problem = replace(problem, admixture=admixture)
        fits.append(fit := climb(problem, problem.layout.join(near), _TOLERANCE))
        levels = [problem.n_loci * _log_likelihood(each) for each in fits[-2:]]
        if not fit.at.is_valid or levels[-1] < levels[0] + _TOLERANCE * (len(fits) > 1):
            break
        shares = in_order_of(admixture.shares, shares_along(_better_axes(fit, problem.scatter)))
        fits, admixture, near = [fit], Admixture(shares), fit.coordinates
    return max(fits, key=_log_likelihood)


def _with_one_more(fit: Estimate) -> Estimate:
    """The best fit that is found with one more lineage. It is never worse."""
    problem, (size, n) = fit.problem, fit.problem.left_out.shape
    scatter, sigma = centre(problem.scatter), centre(fit.at.sigma) + 1 / size
    worst_fitted = sigma @ eigh(scatter, sigma, subset_by_index=(size - 1, size - 1))[1]
    added = np.hstack((problem.left_out[:, 1:], worst_fitted))
    # Where distance has taken the place of the lineages, only the principal components show them.
    leading = eigh(scatter - centre(np.diag(fit.at.nugget.matrix)), subset_by_index=(size - n, size - 1))[1]
    best = max((_fit_from(problem, x, fit.coordinates) for x in (added, leading)), key=_log_likelihood)
    if _log_likelihood(best) >= _log_likelihood(fit):
        return best
    # With all else as it was, a further axis can only help.
    shares, overlap = shares_along(added), fit.with_lineages_fixed().problem.overlap * np.ones((size, size))
    inverse = np.linalg.pinv(shares)
    nested = replace(problem, admixture=Admixture(shares, inverse @ overlap @ inverse.T))
    return Estimate(nested, nested.layout.join(fit.coordinates))


def most_lineages(n_sites: int) -> int:
    """The most that can be chosen."""
    return int(np.clip(n_sites // _SITES_A_LINEAGE, 1, MOST_CHOSEN))


def least_gain(n_sites: int) -> float:
    """By how much each further lineage must divide the misfit, on average. Among few sites any does more."""
    return round(1.45 + 6 / min(n_sites, MOST_SEARCHED), 2)


def check_wanted(wanted: int | None, n_sites: int) -> None:
    """Refuse more lineages than the sites could show."""
    if wanted and wanted > max(n_sites // 2, 1):
        raise InputError(f"--lineages {wanted} is too many for {n_sites} sites. A lineage needs two or more.")


def _evidence(fits: list[Estimate], misfits: list[Misfit]) -> tuple[pd.DataFrame, bool]:
    """A row for each number of lineages, and whether any greater number could be the best."""
    size, numbers = len(fits[0].problem.scatter), np.arange(1, len(fits) + 1)
    # A lineage may have no share anywhere, so a greater number can always do as well as a smaller one.
    excess = np.minimum.accumulate(np.nan_to_num([each.excess for each in misfits], nan=1))
    floor = min(1, _MANY_SITES / size)
    left = np.maximum(excess - 1 + floor, floor / 2) + np.nan_to_num(_NEGLIGIBLE / misfits[0].by_sampling)
    gains, is_explained = np.r_[np.nan, left[:-1] / left[1:]], excess <= _WITHIN_SAMPLING
    costs = left * least_gain(size) ** numbers
    is_two_behind = np.array([n - costs[:n].argmin() > 2 for n in numbers])
    is_last = is_explained | is_two_behind | (gains < _FUTILE) | (numbers == most_lineages(size))
    last = int(np.argmax(is_last | (numbers == len(fits))))
    best = int(costs[: last + 1].argmin())
    if left[0] < LEAST_GAIN_IN_ALL * left[best]:
        best = 0
    elif is_explained[last] and left[best] >= left[last] * LEAST_FINAL_GAIN ** (last - best):
        best = last
    levels, is_open = np.array([_log_likelihood(each) for each in fits]), not is_last.any()
    # Where only the misfit of sampling is left, each further lineage gains about as much as the next.
    while best and is_explained[best] and best + 2 < most_lineages(size):
        if best + 2 >= len(fits):
            is_open |= best + 1 == len(fits) or gains[best + 1] >= _FUTILE
            break
        gain, following = np.diff(levels[best : best + 3])
        if gain < _ABOVE_NOISE * following or gains[best + 1] < _FUTILE:
            break
        best += 1
    columns = {
        "n_lineages": numbers,
        "misfit": excess,
        "sampling_misfit": 1.0,
        "improvement": gains,
        "total_improvement": left[0] / left,
        "best": numbers == best + 1,
        "log_likelihood": levels - levels[0],
    }
    return pd.DataFrame(columns), is_open


def with_lineages(model: FittedModel, wanted: int | None = None, *, in_full: bool = False) -> FittedModel:
    """Refit a model of one lineage with as many as are `wanted`, or else as the data support.

    The search ends once the number is settled. With `in_full`, the evidence goes on to the most that can be
    chosen, which never changes the choice.
    """
    mode, summary = model.mode, model.summary
    check_wanted(wanted, len(keep := _searched_sites(mode.problem.covariance.whole(0))))
    with sampling_numerics():
        fits = [mode]
        if not keep.all():
            summary = summary.select(np.array(summary.populations)[keep].tolist())
            fits = [find_mode(mode.problem.take(keep), mode.coordinates_at(keep))]
        if (problem := fits[0].problem).moments.valid_scatter is not problem.scatter:
            one = Admixture(np.ones((keep.sum(), 1)), np.ones((1, 1)))  # so that all are fitted to the same S
            fits = [find_mode(replace(problem, admixture=one), fits[0].coordinates)]
        misfits, least = [], max(wanted or 1, most_lineages(keep.sum()) * in_full)
        while True:
            misfits.append(Misfit.of(fits[-1], model.calibration, summary))
            evidence, is_open = _evidence(fits, misfits)
            if len(fits) >= least and (wanted == 1 or not is_open):
                break
            emit(Progress("lineages", "Looking for lineages", len(fits) / MOST_CHOSEN))
            fits.append(_with_one_more(fits[-1]))
        model = model.with_findings(evidence=evidence, one_lineage_effects=mode.effects)
        if (n_lineages := wanted or int(evidence["best"].argmax()) + 1) == 1:
            return model
        fit = fits[n_lineages - 1]
        if not keep.all():
            axes = _better_axes(fit, mode.problem.scatter[:, keep])
            fit = _fit_from(mode.problem, axes, fit.coordinates | {"drift": mode.coordinates["drift"]})
    assert fit.problem.admixture
    shares = fit.problem.admixture.shares
    admixture = Admixture(shares[:, np.argsort(-shares.sum(axis=0), kind="stable")])
    return model.changed(admixture=admixture, near={**fit.coordinates, **admixture.start()})
