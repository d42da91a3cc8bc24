"""Choose the map's smoothness by left-out demes, say whether it beats distance, and find its errors."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import stdtr

from terrakin.gaussian.goodness import left_out_errors, without_structure
from terrakin.gaussian.mode import Estimate, climb
from terrakin.gaussian.problem import Evaluation, contrast_precision
from terrakin.gene_flow.demes import Demes, field_of, with_smoothness
from terrakin.gene_flow.field import FieldValue, Smoothness
from terrakin.model.covariance import Array
from terrakin.runtime.notes import Progress, collect, emit
from terrakin.runtime.threads import threaded

FOLDS, FOLDS_OF_THE_TEST = 5, 10
# The fit is poor if its misfit is worth fewer loci than this for each deme.
_POOR_FIT = 4
# The ranges on offer are shares of the habitat's width.
_RANGES, _SDS = (0.06, 0.15, 0.4), (0.25, 0.5, 1.0, 2.0, 4.0)
# How closely a fold is fitted, and the map itself.
_ROUGHLY, _CLOSELY = 2.0, 0.1


def _fit(start: Estimate, smoothness: Smoothness, tolerance: float) -> Estimate:
    problem = with_smoothness(start.problem, smoothness)
    known = {name: values for name, values in start.coordinates.items() if values.size}
    return climb(problem, problem.layout.join({**problem.spatial.start(), **known}), tolerance)


class Fold:
    """The demes that are `known`, with their latest fit, from which the next starts."""

    def __init__(self, even: Estimate, known: NDArray[np.bool_]) -> None:
        self.known, self._even, problem = known, even, even.problem.take(known)
        self._latest = Estimate(problem, problem.layout.join(even.coordinates_at(known)))

    def predict(self, smoothness: Smoothness) -> tuple[Array, Array]:
        """The errors of the demes that took no part in the fit, and the (nodes,) log migration."""
        self._latest, drift = _fit(self._latest, smoothness, _ROUGHLY), self._even.coordinates["drift"].copy()
        self._latest.release()
        drift[self.known], problem = (
            self._latest.coordinates["drift"],
            with_smoothness(self._even.problem, smoothness),
        )
        at = Evaluation(problem, problem.layout.join(self._latest.coordinates | {"drift": drift}))
        errors = (
            left_out_errors(at.precision, problem.scatter) if at.is_valid else np.full(len(drift), np.inf)
        )
        return errors[~self.known], at.values[0].log_migration


def _side_by_side(function: Any, items: Any, even: Estimate) -> Any:
    return threaded(function, items, len(field_of(even).patterns))


def _known(size: int, n_folds: int, rng: np.random.Generator) -> NDArray[np.bool_]:
    return rng.permutation(size) % n_folds != np.arange(n_folds)[:, None]


def _t(better: Array, worse: Array) -> float:
    """Student's t for the first errors being smaller, each relative to the second."""
    gains = np.log(worse / better)
    return float(np.nan_to_num(gains.mean() / gains.std(ddof=1) * np.sqrt(len(gains))))


def _search(even: Estimate, rng: np.random.Generator) -> pd.DataFrame:
    """From a moderate smoothness, move to any neighbour that predicts clearly better.

    A smoother or weaker map must do better by one standard error, and a rougher or stronger one by two.
    """
    demes, errors = field_of(even), dict[tuple[int, int], Array]()
    folds = list(_side_by_side(lambda x: Fold(even, x), _known(len(demes.nodes), FOLDS, rng), even))
    width = demes.habitat.width_km

    def smoothness(place: tuple[int, int]) -> Smoothness:
        return Smoothness(float(f"{_RANGES[place[0]] * width:.2g}"), _SDS[place[1]])

    best = (1, 1)
    waiting = [best]
    # Where distance fits very badly, as between species, only a rough and strong map may help at all.
    if even.problem.n_loci < _POOR_FIT * len(demes.nodes):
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

    field: FieldValue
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
    even, size = demes.even, len(demes.sigma)
    tried, known = _search(even, rng), _known(size, min(FOLDS_OF_THE_TEST, size), rng)
    chosen = Smoothness(*tried.loc[tried["chosen"].idxmax(), list(Smoothness._fields)])
    folds = _side_by_side(lambda x: Fold(even, x).predict(chosen), known, even)
    of_map, maps = zip(*collect("testing", "Predicting left-out sites", folds, len(known)), strict=True)
    scatter, found = even.problem.scatter, contrast_precision(demes.sigma)
    assert found, "means of sites have a valid covariance if the sites do"
    precisions = without_structure(even.problem.moments.differences), found[0], even.at.precision
    none, *plain = (left_out_errors(precision, scatter) for precision in precisions)
    left_out = pd.DataFrame(
        {
            "structure": none,
            "distance": min(plain, key=lambda x: np.log(x).sum()),
            "map": np.concatenate(of_map)[np.argsort(np.nonzero(~known)[1])],
        }
    )
    fit, jackknife = _fit(even, chosen, _CLOSELY), np.std(maps, axis=0) * np.sqrt(len(maps) - 1)
    return Estimated(fit.at.values[0], jackknife, demes.laplace_errors(fit), tried, left_out)
