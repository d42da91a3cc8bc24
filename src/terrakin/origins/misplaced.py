"""Samples that are genetically at home far from their site, found by placing each as if it were unknown.

A swap between sites that are alike cannot be seen, and where there is little structure few are flagged.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from terrakin.gaussian.fitted import FittedModel
from terrakin.genotypes.counts import AlleleCounts
from terrakin.model.covariance import Array, Covariance
from terrakin.model.mcmc import sampling_numerics
from terrakin.model.priors import Priors
from terrakin.origins.likeness import Likeness
from terrakin.origins.placing import FEWEST_SITES, Prediction

# With more sites, fitting the model would take longer than all the rest of a first look.
_MOST_SITES = 1_000
# A neighbourhood holds whole sites, and at least this many samples besides the one in question.
_NEIGHBOURS = 5
# By how many standard deviations a sample's fit to a far site must stand out from its neighbours' best,
# and in a batch from the mean of the rest of its site.
_APART, _BEYOND_THE_REST = 3.0, 4.0
# A misplaced sample fits its own site worse than this, on a scale from 0 at the best site to 1 at the median.
_POOR_FIT = 0.7
# Its gain in fit at the best site lies this many interquartile ranges above the upper quartile of all gains.
_FENCE = 2.0
# Its home must lie this many times its neighbourhood's radius away, and this share of the median distance.
_RADII, _FAR = 1.5, 0.25


def model_of(counts: NDArray[np.number], km: Array) -> FittedModel | None:
    """That of distance alone, from (2, loci, K) copies and alleles; None for too few or too many sites."""
    if not (FEWEST_SITES <= len(km) <= _MOST_SITES and np.ptp(km[np.triu_indices(len(km), 1)]) > 0):
        return None
    copies, alleles = counts.round().astype(np.int32).swapaxes(1, 2)
    if not alleles.any(axis=1).all():
        return None
    sites, loci = (tuple(map(str, range(n))) for n in copies.shape)
    return FittedModel(AlleleCounts(sites, loci, copies, alleles), Covariance.of([km]), Priors())


def _from_means(relationships: Array, members: NDArray[np.bool_]) -> Array:
    """(N, K) the samples' squared distances from the means of K sets of members, less a constant for each.

    No sample is compared with itself, so neither noise nor the number of members adds to them.
    """
    sums = relationships @ members.T - relationships.diagonal()[:, None] * members.T
    pairs = (sums * members.T).sum(axis=0) - 2 * sums * members.T
    n = members.sum(axis=1) - members.T
    return pairs / np.maximum(n * (n - 1), 1) - 2 * sums / np.maximum(n, 1)


@dataclass(frozen=True)
class _Fits:
    """How well N samples fit K sites.

    Attributes
    ----------
    members, radius : (K, N) and (K,) the neighbourhood of each site.
    distances : (N, K) from what the other samples predict at each site.
    without_site : (N, K) the same without a sample's whole site, if there is a model to predict with.
    """

    relationships: Array
    sites: NDArray[np.intp]
    km: Array
    members: NDArray[np.bool_]
    radius: Array
    distances: Array
    without_site: Array | None

    def is_misplaced(self, i: int, error: float) -> bool:
        """Judge sample `i`, which fits another site better than its own by a gain of standard `error`."""
        site, distances = self.sites[i], self.distances[i]
        best, own, km = distances.argmin(), self.members[site].copy(), self.km[site]
        gains = self.distances[:, site] - self.distances[:, best]
        # Wrong samples at one site would vouch for each other, so a minority is judged without the others.
        batch = (self.sites == site) & (gains > gains[i] / 2)
        if 1 < batch.sum() <= (own & ~batch).sum():
            own &= ~batch
            # It may be no more than the upper tail of its site, which the spread of the rest would show.
            rest = gains[own & (self.sites == site)]
            if len(rest) > _NEIGHBOURS and gains[i] < rest.mean() + _BEYOND_THE_REST * rest.std():
                return False
            if self.without_site is None:
                gains = _from_means(self.relationships, own[None])[:, 0] - self.distances[:, best]
            else:
                gains = np.maximum(gains, self.without_site[:, site] - self.without_site[:, best])
        own[i] = False
        # It may be at home anywhere that it fits nearly as well, and the nearest such place gets the benefit.
        fits = (distances <= distances[best] + gains[i] / 4) & ~self.members[:, i]
        # Where a neighbour leans the same way, two lineages meet there, or the neighbourhood is too wide.
        return bool(
            gains[i] > _POOR_FIT * (np.median(distances) - distances[best])
            and km[fits].min(initial=km[best]) > max(_RADII * self.radius[site], _FAR * np.median(km))
            and gains[i] - gains[own].max() > _APART * error
        )


def genetic_homes(
    relationships: Array,
    n_loci: NDArray[np.int32],
    sites: NDArray[np.intp],
    km: Array,
    model: FittedModel | None,
) -> NDArray[np.intp]:
    """(N,) the site at which each misplaced sample is at home; -1 for the others.

    `sites` numbers each sample's own, and `km` is (K, K). With no model, a neighbourhood's mean predicts it.
    """
    homes, rows = np.full(len(sites), -1), np.arange(len(sites))
    if len(sites) <= 2 * (_NEIGHBOURS + 1):
        return homes
    radius = np.partition(km[:, sites], _NEIGHBOURS, axis=1)[:, _NEIGHBOURS]
    members, without_site = km[:, sites] <= radius[:, None], None
    if model:
        of_sites, samples = Likeness.of_relationships(relationships, sites)
        with sampling_numerics():
            prediction = Prediction(model, km, of_sites)
        distances, without_site = prediction.errors_alone(samples), prediction.errors(samples)
        best, weights = distances.argmin(axis=1), prediction.weights
        spread = (weights[sites] - weights[best]) ** 2 @ (1 / np.bincount(sites))
    else:
        best, sizes = (distances := _from_means(relationships, members)).argmin(axis=1), members.sum(axis=1)
        spread = 1 / (sizes[sites] - 1) + 1 / sizes[best]
    noise = relationships.diagonal() * np.median(relationships.diagonal()) / np.maximum(n_loci, 1)
    errors = 2 * np.sqrt(noise * spread) + 1e-12
    gains = (distances[rows, sites] - distances[rows, best]) / errors
    fits = _Fits(relationships, sites, km, members, radius, distances, without_site)
    # Where structure is weak, nearly every sample fits some far site better, and only outliers mean anything.
    low, high = np.quantile(gains, (0.25, 0.75))
    for i in np.flatnonzero(gains > high + _FENCE * (high - low)).tolist():
        homes[i] = best[i] if fits.is_misplaced(i, errors[i]) else -1
    return homes
