"""How well each place suits a sample, and regions whose size is set by references that are left out.

The fitted model predicts the allele frequencies of each place, and a sample suits the places whose prediction
is close to it. It also suits the surroundings of the few sites that are most like it, since kin live close
together. How much each of these counts is learned from the references, each placed without its own site.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize
from scipy.spatial.distance import cdist
from scipy.special import softmax

from terrakin.gaussian.fitted import FittedModel
from terrakin.model.covariance import Array
from terrakin.origins.likeness import Likeness
from terrakin.origins.search_area import SearchArea

LEVELS = (0.5, 0.95)
FEWEST_SITES = 20
"""With fewer, even the worst of the left-out sites could not vouch for a 95% region."""
# The sites most like a sample are judged against so many of the next, more sharply and less.
_RUNNERS_UP, _SHARPNESS = 10, (3.0, 0.7)
_FITS_NOWHERE, _LIKELY_CELLS = 0.975, 200


class Prediction:
    """The kriging of one model, from all sites or from all but one (Dubrule 1983).

    A cell takes its terms and its lineage from its nearest site or, if that is left out, from the next.
    """

    def __init__(self, model: FittedModel, km: Array, of_sites: Likeness) -> None:
        """`km` is (M, K), from the cells to the sites."""
        covariance, precision = model.covariance, model.mode.at.precision
        self._between = between = (of_sites.products + of_sites.products.T) / 2
        self._nearest = np.argpartition(km, (0, 1), axis=1)[:, :2].T
        self._without, self._sides = precision / precision.diagonal()[:, None], []
        pulled = between @ self._without.T
        self._own = (self._without * pulled.T).sum(axis=1)
        borrows = bool(model.admixture) or len(covariance.spreads) > 1
        for near in self._nearest[: 1 + borrows]:
            distances = (
                covariance.distances[:, near] ** (1 / covariance.power) * covariance.spreads[:, None, None]
            )
            distances[0] = km
            shares = model.admixture.shares[near] if model.admixture else None
            weights = model.prediction_weights(model.covariance_with(distances, shares))
            self._sides.append((weights, ((weights @ between) * weights).sum(axis=1), weights @ pulled))

    @property
    def weights(self) -> Array:
        """(M, K) those of all the sites in each cell's prediction."""
        return self._sides[0][0]

    def errors(self, samples: Likeness) -> Array:
        """(Q, M) each sample's mean squared difference from the frequencies predicted for each cell."""
        sites, found = samples.sites, []
        shared = (samples.products * self._without[sites]).sum(axis=1, keepdims=True)
        for weights, squares, pulled in self._sides if (sites >= 0).any() else self._sides[:1]:
            own = weights.T[sites] * (sites >= 0)[:, None]
            change = own * (2 * shared - 2 * pulled.T[sites] + own * self._own[sites, None])
            found.append(samples.squares[:, None] - 2 * samples.products @ weights.T + squares + change)
        return np.where(self._nearest[0] == sites[:, None], found[-1], found[0])

    def errors_alone(self, members: Likeness) -> Array:
        """(Q, M) the `errors` of all the sites' members, each left out alone while its site stays in."""
        (weights, squares, _), sites = self._sides[0], members.sites
        others, own = (
            np.bincount(sites)[sites, None] - 1,
            np.take_along_axis(members.products, sites[:, None], 1),
        )
        # Without a member, its site's mean moves straight away from it.
        shift, total = weights.T[sites] / np.maximum(others, 1), members.squares[:, None]
        shared, apart = members.products @ weights.T, total - 2 * own + self._between[sites, sites, None]
        along = total - own - shared + (self._between @ weights.T)[sites]
        found = total - 2 * shared + squares + shift * (2 * along + shift * apart)
        return np.where(others > 0, found, self.errors(members))


def tails(chances: Array) -> Array:
    """(Q, M) the total chance of the cells that are no likelier than each. The best cell has 1."""
    order, found = chances.argsort(axis=1), np.empty(chances.shape)
    np.put_along_axis(found, order, np.take_along_axis(chances, order, 1).cumsum(axis=1), 1)
    return found


def _upper(values: Array, level: float, n_sites: int) -> float:
    """What a further site's value stays within at some level, as in conformal prediction."""
    return float(np.quantile(values, min(level * (1 + 1 / n_sites), 1), method="higher"))


def fits_nowhere(samples: Likeness, references: Likeness, of_sites: Likeness) -> NDArray[np.bool_]:
    """(Q,) whether a sample differs more from every site than references do from all but their own."""
    own, usual = (each.differences(of_sites).min(axis=1) for each in (samples, references))
    # A few references may fit nowhere themselves, as does the only site of a species.
    low, high = np.quantile(usual, (0.25, 0.75))
    return own > min(_upper(usual, _FITS_NOWHERE, len(of_sites.sites)), high + 3 * (high - low))


class Placer:
    """The evidence that some models, and the sites themselves, give for each cell of an area."""

    def __init__(self, models: Sequence[FittedModel], area: SearchArea, of_sites: Likeness) -> None:
        self.area, self._of_sites = area, of_sites
        self._predictions = [Prediction(model, area.km, of_sites) for model in models]
        spacing = np.median(np.partition(area.km[area.of_sites], 1, axis=1)[:, 1])
        self._around = ((area.km / max(spacing, np.sqrt(area.areas.mean()))) ** 2 + 1).T ** -1.5

    def evidence(self, samples: Likeness) -> NDArray[np.float32]:
        """(kinds, Q, M) scores that are 0 at the best cell by each kind of evidence, and lower elsewhere."""
        found = []
        for prediction in self._predictions:
            errors = np.log(np.maximum(prediction.errors(samples), 1e-3 * samples.squares[:, None] + 1e-12))
            errors -= errors.min(axis=1, keepdims=True)
            found += [-errors, -np.sqrt(errors)]
        differences = samples.differences(self._of_sites)
        closest = np.sort(differences, axis=1)[:, : _RUNNERS_UP + 1]
        gaps = (differences - closest[:, :1]) / (closest[:, 1:].std(axis=1, keepdims=True) + 1e-12)
        for sharpness in _SHARPNESS:
            nearness = np.log(softmax(-sharpness * gaps, axis=1) @ self._around)
            found.append(nearness - nearness.max(axis=1, keepdims=True))
        return np.array(found, np.float32)

    def chances(self, evidence: NDArray[np.float32], weights: Array) -> Array:
        """(Q, M) the chance of each cell, given a weight for each kind of evidence."""
        scores = np.tensordot(weights.astype(np.float32), evidence, 1)
        return softmax(scores + np.log(self.area.areas), axis=1)

    def best_cells(self, evidence: NDArray[np.float32], chances: Array) -> NDArray[np.intp]:
        """(2, Q) by two rules: the cell that is nearest the most chance, and that of the closest prediction.

        The single likeliest cell would do worse, as it is drawn to the sites.
        """
        points, central = self.area.plane.to_km(self.area.places), []
        for own in chances:
            likely = np.argsort(-own)[:_LIKELY_CELLS]
            central.append(likely[(np.sqrt(cdist(points[likely], points[likely])) @ own[likely]).argmin()])
        return np.array([np.array(central, np.intp), evidence[0].argmax(axis=1)])


@dataclass(frozen=True, eq=False)
class Calibration:
    """What the references showed when each was placed without its site.

    Attributes
    ----------
    weights : (kinds,) those of the evidence that best predicted the references' own cells.
    cutoffs : for each of `LEVELS`, the least of the `tails` that its region takes in.
    rule : which of the `best_cells` lay nearest to the references' sites.
    errors, areas : (Q,) the km by which the references were missed, and the areas of their widest regions.
    """

    weights: Array
    cutoffs: Array
    rule: int
    errors: Array
    areas: Array

    @classmethod
    def of(cls, placer: Placer, references: Likeness) -> "Calibration":
        """Weigh the evidence, and find the regions that hold as many references as they should."""
        area, evidence = placer.area, placer.evidence(references)
        truth = np.arange(len(references.sites)), area.of_sites[references.sites]
        scales = 1 / (np.abs(evidence[:, *truth]).mean(axis=1, dtype=float) + 1e-9)

        def surprise(weights: Array) -> tuple[float, Array]:
            chances = placer.chances(evidence, weights * scales)
            expected = np.tensordot(evidence, chances.astype(np.float32), 2) / len(chances)
            slope = (expected - evidence[:, *truth].mean(axis=1)) * scales
            return -np.log(chances[truth] + 1e-300).mean(), slope

        start, bounds = np.full(len(scales), 0.3), [(0, None)] * len(scales)
        weights = scales * minimize(surprise, start, jac=True, bounds=bounds, tol=1e-3).x
        found = tails(chances := placer.chances(evidence, weights))
        cutoffs = -np.array([_upper(-found[truth], level, area.km.shape[1]) for level in LEVELS])
        errors = area.km[placer.best_cells(evidence, chances), references.sites]
        rule = int(np.median(errors, axis=1).argmin())
        return cls(weights, cutoffs, rule, errors[rule], (found >= cutoffs[-1]) @ area.areas)
