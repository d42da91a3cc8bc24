"""The posterior to sample, with its counts laid out for speed."""

import itertools
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from terrakin.counts.compiled.cell_likelihood import Float32s
from terrakin.model.covariance import Array, Covariance
from terrakin.model.priors import Distribution, Uniform

# A batch of loci stays in the processor's cache while it is worked on.
_BATCH_CELLS = 16_384
# Batches are cut at multiples of this, to fill whole vector registers.
_LANES = 32
_MOST_GROUPS = 6


class Batch(NamedTuple):
    """Loci of one group: (K, width) counts of each allele, and (K,) whether a row has at most two a cell."""

    counted: Float32s
    other: Float32s
    diploid: NDArray[np.bool_]
    group: int


def _group_edges(log_information: Array) -> list[int]:
    """Cut sorted loci into groups of like information, by k-means in one dimension.

    Each group gets its own Gaussian approximation, as rare alleles need another than common ones.
    """
    n_loci = len(log_information)
    cuts = np.linspace(log_information[0], log_information[-1], _MOST_GROUPS + 1)[1:-1]
    for _ in range(5):
        parts = np.split(log_information, np.searchsorted(log_information, cuts))
        means = np.array([part.mean() for part in parts if len(part)])
        cuts = (means[1:] + means[:-1]) / 2
    inner = {max(1, round(edge / _LANES)) * _LANES for edge in np.searchsorted(log_information, cuts)}
    return [0, *sorted(edge for edge in inner if edge <= n_loci - _LANES), n_loci]


@dataclass(frozen=True)
class Loci:
    """Counts in batches of loci, in order of information. Arrays over cells are lists, by batch."""

    batches: tuple[Batch, ...]

    @classmethod
    def of(cls, allele_counts: NDArray[np.integer], sample_sizes: NDArray[np.integer]) -> "Loci":
        """Lay out (K, L) counts."""
        calls, copies = sample_sizes.sum(axis=0), allele_counts.sum(axis=0)
        log_information = np.log((copies + 0.5) * (calls - copies + 0.5) / (calls + 1))
        order = np.argsort(log_information, kind="stable")
        widest = max(8 * _LANES, _BATCH_CELLS // len(allele_counts))
        batches = []
        for group, (start, stop) in enumerate(itertools.pairwise(_group_edges(log_information[order]))):
            width = math.ceil((stop - start) / math.ceil((stop - start) / widest) / _LANES) * _LANES
            for first in range(start, stop, width):
                chosen = order[first : min(first + width, stop)]
                counted = np.ascontiguousarray(allele_counts[:, chosen], np.float32)
                sizes = np.ascontiguousarray(sample_sizes[:, chosen], np.float32)
                batches.append(Batch(counted, sizes - counted, sizes.max(axis=1) <= 2, group))
        return cls(tuple(batches))

    def __getstate__(self) -> dict[str, object]:
        # Tasks come and go every second or so, and the size table is slower to work out than to send.
        return {"batches": self.batches, "size_table": self.size_table}

    @property
    def n_populations(self) -> int:
        """K."""
        return len(self.batches[0].diploid)

    @cached_property
    def edges(self) -> list[int]:
        """(batches + 1,) where each batch starts and ends among all loci."""
        return [0, *itertools.accumulate(batch.counted.shape[1] for batch in self.batches)]

    @cached_property
    def group_sizes(self) -> Array:
        """(groups,) the number of loci in each group."""
        return np.bincount([batch.group for batch in self.batches], np.diff(self.edges)).astype(float)

    @cached_property
    def size_table(self) -> tuple[NDArray[np.intp], Array, Array]:
        """Each distinct (population, sample size above 1), and the number of cells that have it."""
        rows = []
        for k, row in enumerate(np.hstack([batch.counted + batch.other for batch in self.batches])):
            sizes, cells = np.unique(row[row > 1], return_counts=True)
            rows.append(np.stack([np.full(len(sizes), k), sizes, cells]))
        population, sizes, cells = np.hstack(rows).astype(float, order="C")
        return population.astype(np.intp), sizes, cells

    @cached_property
    def typical_sizes(self) -> Array:
        """(K,) the mean size of the cells with two or more alleles, weighted by size; 1 if there are none."""
        population, sizes, cells = self.size_table
        alleles = np.bincount(population, cells * sizes, self.n_populations)
        return np.maximum(np.bincount(population, cells * sizes**2, len(alleles)) / np.maximum(alleles, 1), 1)

    def split(self, array: NDArray[Any]) -> list[NDArray[Any]]:
        """Cut an array's last axis, over all loci, into batches."""
        return [array[..., a:b].copy() for a, b in itertools.pairwise(self.edges)]


class Guess(NamedTuple):
    """What the Gaussian limit says: the `local` part of the variance and the rest as in `sampler.ridge`.

    `sds` are of alpha_2 and each log(1 + alpha_E / alpha_D). `psi_covariance` is (K, K), of log(1 + psi times
    its population's sample size).
    """

    local: float
    shared: float
    alpha_2: float
    alphas: Array
    sds: Array
    psi: Array
    psi_covariance: Array
    coefficients: Array


@dataclass(frozen=True)
class Problem:
    """Data, covariance and priors. `inverse_phi` is None under the binomial model."""

    loci: Loci
    covariance: Covariance
    alpha_0: Distribution
    beta: Distribution
    alpha_2: Uniform
    alphas: tuple[Distribution, ...]
    inverse_phi: Distribution | None
    guess: Guess | None = None

    @property
    def n_psi(self) -> int:
        """The number of overdispersion parameters."""
        return 0 if self.inverse_phi is None else self.loci.n_populations

    def tied(self, term: int, ratio: float) -> "Problem":
        """Fix a term's alpha_E at `ratio` times alpha_D; 0 removes the term. Terms count from 1."""
        alphas = self.alphas[:term] + self.alphas[term + 1 :]
        guess = self.guess and self.guess._replace(
            alphas=np.delete(self.guess.alphas, term), sds=np.delete(self.guess.sds, term)
        )
        return replace(self, covariance=self.covariance.tied(term, ratio), alphas=alphas, guess=guess)
