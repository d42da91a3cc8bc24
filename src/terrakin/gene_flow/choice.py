"""Choose the map's smoothness by left-out demes, say whether it beats distance, and find its errors."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import stdtr

from terrakin.gaussian.goodness import unrelated_variances
from terrakin.gaussian.problem import contrast_precision
from terrakin.gene_flow.model import Demes, Fit, Smoothness, climb, even_migration, laplace_errors
from terrakin.model.covariance import Array
from terrakin.runtime.notes import Progress, collect, emit
from terrakin.runtime.threads import threaded

FOLDS, FOLDS_OF_THE_TEST = 5, 10
# The fit is poor if its misfit is worth fewer loci than this for each deme.
_POOR_FIT = 4
# The ranges on offer are shares of the habitat's width.
_RANGES, _SDS = (0.06, 0.15, 0.4), (0.25, 0.5, 1.0, 2.0, 4.0)


def left_out_errors(demes: Demes, sigma: Array, known: NDArray[np.bool_]) -> Array:
    """The mean squared error of kriging each deme that is not `known` from those that are."""
    both, across = np.ix_(known, known), np.ix_(~known, known)
    if not (found := contrast_precision(sigma[both], np.zeros(known.sum()))):
        return np.full((~known).sum(), np.inf)
    weights = 1 / known.sum() + (sigma[across] - sigma[both].mean(axis=0)) @ found[0]
    of_prediction = ((weights @ demes.scatter[both] - 2 * demes.scatter[across]) * weights).sum(axis=1)
    return demes.scatter.diagonal()[~known] + of_prediction


def without_structure(demes: Demes) -> Array:
    """(K, K) the covariance of demes that are all equally far apart."""
    own, size = demes.scatter.diagonal(), len(demes.nodes)
    totals = size * own + own.sum() - 2 * demes.scatter.sum(axis=1)
    return np.diag(unrelated_variances(totals))


class Fold:
    """The demes that are `known`, with their latest fit, from which the next starts."""

    def __init__(self, even: Fit, known: NDArray[np.bool_]) -> None:
        self.known, self._even, nuggets = known, even, even.demes.layout["nuggets"]
        self._kept = np.r_[np.ones(nuggets.start, bool), known]
        self._demes, self._latest = even.demes.take(known), even.position[self._kept]

    def predict(self, smoothness: Smoothness) -> tuple[Array, Array]:
        """The errors of the demes that are left out, and the (nodes,) log migration."""
        whole = self._even.position.copy()
        found = climb(Fit(self._demes, self._latest), whole[self._kept], smoothness, roughly=True)
        whole[self._kept] = self._latest = found.position
        fit = Fit(self._even.demes, whole)
        return left_out_errors(fit.demes, fit.sigma, self.known), fit.log_migration


def _side_by_side(function: Any, items: Any, even: Fit) -> Any:
    return threaded(function, items, len(even.demes.habitat.cells))


def _known(size: int, n_folds: int, rng: np.random.Generator) -> NDArray[np.bool_]:
    return rng.permutation(size) % n_folds != np.arange(n_folds)[:, None]


def _t(better: Array, worse: Array) -> float:
    """Student's t for the first errors being smaller, each relative to the second."""
    gains = np.log(worse / better)
    return float(np.nan_to_num(gains.mean() / gains.std(ddof=1) * np.sqrt(len(gains))))


def _search(even: Fit, rng: np.random.Generator) -> pd.DataFrame:
    """From a moderate smoothness, move to any neighbour that predicts clearly better.

    A smoother or weaker map must do better by one standard error, and a rougher or stronger one by two.
    """
    demes, errors = even.demes, dict[tuple[int, int], Array]()
    folds = list(_side_by_side(lambda x: Fold(even, x), _known(len(demes.nodes), FOLDS, rng), even))
    width = np.sqrt(len(demes.habitat.cells)) * demes.habitat.grid.step

    def smoothness(place: tuple[int, int]) -> Smoothness:
        return Smoothness(float(f"{_RANGES[place[0]] * width:.2g}"), _SDS[place[1]])

    best = (1, 1)
    waiting = [best]
    # Where distance fits very badly, as between species, only a rough and strong map may help at all.
    if demes.n_loci < _POOR_FIT * len(demes.nodes):
        waiting.append((0, len(_SDS) - 1))
    while waiting:
        done = len(errors) / (len(errors) + 3)
        emit(Progress("smoothness", "Choosing the smoothness by left-out sites", done))
        predict = partial(Fold.predict, smoothness=smoothness(place := waiting[0]))
        errors[place] = np.concatenate([x for x, _ in _side_by_side(predict, folds, even)])
        is_smoother = place[0] >= best[0] and place[1] <= best[1]
        best = place if _t(errors[place], errors[best]) > (1 if is_smoother else 2) else best
        around = ((best[0] + i, best[1] + j) for i, j in ((0, 1), (0, -1), (-1, 0), (1, 0)))
        untried = [
            x for x in around if x not in errors and 0 <= x[0] < len(_RANGES) and 0 <= x[1] < len(_SDS)
        ]
        waiting = waiting[1:] if len(errors) == 1 and waiting[1:] else untried
    rows = [
        (*smoothness(x), np.exp(np.log(errors[x] / errors[best]).mean()), x == best) for x in sorted(errors)
    ]
    return pd.DataFrame(rows, columns=[*Smoothness._fields, "relative_error", "chosen"])


@dataclass(frozen=True)
class Estimated:
    """A map, and the evidence for it.

    Attributes
    ----------
    jackknife, laplace : (nodes,) standard errors of log migration, from leaving out demes and from the model.
    tried : `range_km, sd, relative_error, chosen`.
    left_out : (K,) each deme's error with no `structure`, by `distance` alone, and by the `map`.
    """

    fit: Fit
    jackknife: Array
    laplace: Array
    tried: pd.DataFrame
    left_out: pd.DataFrame

    @property
    def errors(self) -> Array:
        """(nodes,) the larger of the two standard errors."""
        return np.maximum(self.jackknife, self.laplace)

    @property
    def p(self) -> float:
        """The p-value of a one-sided paired t test that the map's log errors are below distance's."""
        return float(stdtr(len(self.left_out) - 1, -_t(*self.left_out[["map", "distance"]].to_numpy().T)))

    def explained(self, by: str) -> float:
        """The share of the left-out demes' squared error that is removed."""
        return float(1 - self.left_out[by].sum() / self.left_out["structure"].sum())


def estimate(demes: Demes, rng: np.random.Generator) -> Estimated:
    """Fit the map, and test it against the better of two models of distance.

    Those are the Gaussian model, and even migration over the habitat. The test has folds of its own, whose
    maps also give the jackknife's standard errors.
    """
    even, size = even_migration(demes), len(demes.nodes)
    tried, known = _search(even, rng), _known(size, min(FOLDS_OF_THE_TEST, size), rng)
    chosen = Smoothness(*tried.loc[tried["chosen"].idxmax(), list(Smoothness._fields)])
    folds = _side_by_side(lambda x: Fold(even, x).predict(chosen), known, even)
    of_map, maps = zip(*collect("testing", "Predicting left-out sites", folds, len(known)), strict=True)
    order = np.argsort(np.nonzero(~known)[1])
    sigmas = without_structure(demes), demes.sigma, even.sigma
    none, *plain = (
        np.concatenate([left_out_errors(demes, x, each) for each in known])[order] for x in sigmas
    )
    left_out = pd.DataFrame(
        {
            "structure": none,
            "distance": min(plain, key=lambda x: np.log(x).sum()),
            "map": np.concatenate(of_map)[order],
        }
    )
    fit = climb(even, even.position, chosen)
    jackknife = np.std(maps, axis=0) * np.sqrt(len(maps) - 1)
    return Estimated(fit, jackknife, laplace_errors(fit, chosen), tried, left_out)
