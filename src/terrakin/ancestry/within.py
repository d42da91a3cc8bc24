"""Test a term within lineages: against its decoys, in the model that has the lineages and lacks the term."""

from dataclasses import replace
from itertools import combinations_with_replacement

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import cdist

from terrakin.ancestry.choice import Choice
from terrakin.ancestry.model import Fit, climb
from terrakin.gaussian.decoys import DecoyTest, scored_test
from terrakin.gaussian.hypotheses import Decoys
from terrakin.gaussian.random_maps import MapMaker
from terrakin.gaussian.scores import Scorer, slopes_by_distance
from terrakin.model.mcmc import Stream, generator

_FEW_SITES, _DECOYS, _DECOYS_FOR_MANY = 60, 599, 299


class _WithinScorer(Scorer):
    """Also removes whatever any covariance between the lineages could mimic."""

    def __init__(self, fit: Fit) -> None:
        data, (log_x, alpha_2) = fit.data, fit.at.decay
        combined = np.where(fit.decay.is_together, 0, fit.decay.combined)
        slopes = fit.overlap * slopes_by_distance(combined, np.exp(log_x), alpha_2, data.power)
        self._prepare(fit.precision, slopes, fit.spatial, data.power, data.n_loci)
        between = (np.outer(a, b) + np.outer(b, a) for a, b in combinations_with_replacement(fit.shares.T, 2))
        changes = self._with_bends(
            np.array([*fit.decay_slopes(), *fit.sill_slopes(), *between]), data.distances[0]
        )
        self._remove(changes, data.scatter - fit.sigma)


def _without(fit: Fit, owners: NDArray[np.intp], term: int) -> Fit | None:
    """The fit that lacks a term. `owners` gives each distance's term."""
    data = replace(fit.data, distances=fit.data.distances[owners != term])
    start = replace(fit.at, effects=fit.at.effects[owners[1:] != term])
    # A shape of at most 1 is valid for any distance.
    tries = (climb(data, at) for at in (start, replace(start, decay=np.minimum(start.decay, (np.inf, 1)))))
    return next((each for each in tries if each.value > -np.inf), None)


def tests_within(choice: Choice, decoys: Decoys) -> list[DecoyTest]:
    """Test each term at the sites that were fitted. Its decoys differ between lineages as it does."""
    sites, owners, tests = choice.sites, np.array(decoys.mode.problem.covariance.owners), []
    for term in range(1, owners.max() + 1):
        if (null := _without(choice.fit, owners, term)) is None:
            tests.append(DecoyTest.of(np.zeros(2)))
            continue
        # Decoys keep what a term shares with the other terms, so the lineages join those.
        distances = np.array(
            [*decoys.maps.distances[:, sites[:, None], sites], cdist(null.shares, null.shares)]
        )
        count = _DECOYS if len(sites) <= _FEW_SITES else _DECOYS_FOR_MANY
        maker = MapMaker(distances, count, generator(decoys.seed, Stream.DECOYS, 4, term))
        tests.append(scored_test(_WithinScorer(null), term, maker))
    return tests
