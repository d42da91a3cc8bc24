"""The sample moments that the Gaussian likelihood reads, and how each block of the genome moves them.

All are relative to pbar (1 - pbar), where pbar is a locus's mean frequency.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import eigh
from scipy.sparse import csr_array

from terrakin.genotypes.summary import GenotypeSummary, upper_triangle
from terrakin.model.covariance import Array


def square(pairs: NDArray[np.floating], size: int) -> Array:
    """A symmetric matrix from its upper triangle, with 0 on the diagonal."""
    matrix = np.zeros((size, size))
    matrix[upper_triangle(size)] = pairs
    return matrix + matrix.T


def centre(matrix: Array) -> Array:
    """Take the means of its rows and columns out of a symmetric matrix."""
    means = matrix.mean(axis=0)
    return matrix - means - means[:, None] + means.mean()


def squared_differences(covariance: Array) -> Array:
    """(K, K) the expected squared difference of each pair, under a covariance."""
    return covariance.diagonal()[:, None] + covariance.diagonal() - 2 * covariance


def _ratio(top: NDArray[np.floating], bottom: NDArray[np.floating]) -> Array:
    """The ratio of two sums over blocks; NaN where no locus counts."""
    with np.errstate(invalid="ignore", divide="ignore"):
        return top.sum(axis=0, dtype=float) / bottom.sum(axis=0, dtype=float)


@dataclass(frozen=True)
class Moments:
    """What is known of K populations.

    Attributes
    ----------
    differences : (K, K) the mean squared difference in sample frequency, over the loci that a pair shares.
    is_known : (K, K) False for a pair that shares no locus, whose difference is filled in from the others.
    diversity : (K,) the mean of f (1 - f), where f is the population's own frequency.
    inverse_sizes : (K,) the mean of 1 / alleles called.
    logit_scale : what a variance of 1 on the logit scale is here.
    """

    differences: Array
    is_known: NDArray[np.bool_]
    diversity: Array
    inverse_sizes: Array
    logit_scale: float

    @classmethod
    def of(cls, summary: GenotypeSummary, blocks: NDArray[np.bool_] | slice = slice(None)) -> "Moments":
        """Take the moments of all blocks, or of some."""
        size = len(summary.populations)
        differences = square(_ratio(summary.squared_differences[blocks], summary.pair_weights[blocks]), size)
        is_known = np.isfinite(differences)
        if not is_known.all():
            known = np.where(is_known, differences, 0)
            overall = known.sum() / max(is_known.sum() - size, 1)
            means = (known.sum(axis=1) + overall) / is_known.sum(axis=1)
            differences = np.where(is_known, differences, np.maximum(means[:, None] + means - overall, 0))
        return cls(
            differences,
            is_known,
            np.nan_to_num(_ratio(summary.variances[blocks], summary.variance_weights[blocks])),
            np.nan_to_num(_ratio(summary.inverse_sizes[blocks], summary.weights[blocks])),
            summary.squared_weight,
        )

    @cached_property
    def sampling_variance(self) -> Array:
        """(K,) the part of each nugget that comes from sampling few alleles."""
        return self.diversity * self.inverse_sizes

    @cached_property
    def scatter(self) -> Array:
        """(K, K) minus half the `differences`, which contrasts cannot tell from the sample covariance."""
        return -0.5 * self.differences

    @cached_property
    def valid_scatter(self) -> Array:
        """(K, K) the nearest covariance to `scatter`, which is none where pairs share different loci."""
        typical = self.differences.mean()
        least = 1e-6 * typical  # so that identical sites leave a variance to fit
        values, vectors = eigh(centre(self.scatter) + typical, subset_by_value=(-np.inf, least))
        return self.scatter + (vectors * (least - values)) @ vectors.T if values.size else self.scatter

    @property
    def is_lone(self) -> NDArray[np.bool_]:
        """(K,) whether a population's sample is one individual, to judge by its two alleles or one."""
        return self.inverse_sizes > 0.45

    def inbreeding(self) -> tuple[Array, Array]:
        """(K,) each sample's inbreeding coefficient, and the diversity that it is measured against.

        That is the diversity between the sample and the one most like it.
        """
        others = self.differences + np.diag(np.full(len(self.diversity), np.inf))
        within = self.diversity - self.sampling_variance
        between = np.maximum(others.min(axis=1) + within + within[others.argmin(axis=1)], 1e-12) / 2
        return 1 - self.diversity / between, between

    def pooled(self, mean: csr_array, sampling_variance: Array, diversity: Array) -> "Moments":
        """The moments of weighted means of the populations, with a row of `mean` for each."""
        differences, diversity = squared_differences(mean @ (mean @ self.scatter).T), mean @ diversity
        inverse_sizes = (mean * mean) @ sampling_variance / diversity
        return Moments(
            differences, np.ones(differences.shape, bool), diversity, inverse_sizes, self.logit_scale
        )

    def take(self, keep: NDArray[np.bool_]) -> "Moments":
        """Keep some populations."""
        both = np.ix_(keep, keep)
        return replace(
            self,
            differences=self.differences[both],
            is_known=self.is_known[both],
            diversity=self.diversity[keep],
            inverse_sizes=self.inverse_sizes[keep],
        )


def _deviations(top: NDArray[np.floating], bottom: NDArray[np.floating]) -> Iterator[Array]:
    mean, total = np.nan_to_num(_ratio(top, bottom)), np.maximum(bottom.sum(axis=0, dtype=float), 1e-300)
    return ((part - mean * weight) / total for part, weight in zip(top, bottom, strict=True))


def pair_deviations(summary: GenotypeSummary, pairs: NDArray[np.intp] | None = None) -> Iterator[Array]:
    """What each block adds to `differences` by departing from the mean, for all pairs or some.

    They sum to 0.
    """
    top, bottom = summary.squared_differences, summary.pair_weights
    if pairs is not None:
        top, bottom = top[:, pairs], bottom[:, pairs if bottom.shape[1] > 1 else 0 * pairs[:1, :1]]
    return _deviations(top, bottom)


def diversity_deviations(summary: GenotypeSummary) -> Array:
    """(blocks, K) what each block adds to `diversity` by departing from the mean."""
    return np.array(list(_deviations(summary.variances, summary.variance_weights)))
