"""All that the Gaussian model needs of the genotypes."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from terrakin.errors import InputError
from terrakin.genotypes.counts import AlleleCounts
from terrakin.genotypes.linkage import is_about_linkage
from terrakin.genotypes.reader import chunk_length
from terrakin.genotypes.summaries.sums import Accumulator, BlockSums
from terrakin.notes import Note, Source, name_some
from terrakin.threads import one_blas_thread

_BY_POPULATION = ("weights", "inverse_sizes", "variances", "variance_weights")


@dataclass(frozen=True, eq=False, repr=False)
class GenotypeSummary:
    """Sums over the loci of B blocks of the genome, for K populations. Make one with `read_summary`.

    Below, p is a sample frequency, n the number of alleles called, and w = pbar (1 - pbar), where pbar is the
    mean of p over the populations called at a locus. Pairs run along the rows of the upper triangle.

    Attributes
    ----------
    populations : tuple of str
        K names.
    n_loci : int
        How many loci were summed.
    block_sizes : array
        (B,) the number of frequencies that each block holds for a population.
    squared_differences, pair_weights : array
        (B, pairs) the sums of (p_i - p_j)^2 and of w, over the loci called in both. `pair_weights` is
        (B, 1) where no cell is empty.
    weights, inverse_sizes : array
        (B, K) the sums of w and of w / n, over the loci called.
    variances, variance_weights : array
        (B, K) the sums of p (1 - p) n / (n - 1) and of w, where n is 2 or more.
    heterozygosity : array
        (K,) the chance that two alleles drawn from a population's sample differ, averaged over loci.
    squared_weight : float
        The sum of w^2 over that of w.
    samples : tuple of str or None
        As in `AlleleCounts`.
    dropped : dict
        As in `AlleleCounts`.
    notes : tuple of Note
        As in `AlleleCounts`.
    sources : tuple of Source
        As in `AlleleCounts`.
    filters : dict
        As in `AlleleCounts`.
    sheet : DataFrame or None
        As in `AlleleCounts`.
    n_samples : dict or None
        As in `AlleleCounts`.
    """

    populations: tuple[str, ...]
    n_loci: int
    block_sizes: NDArray[np.int64]
    squared_differences: NDArray[np.float32]
    pair_weights: NDArray[np.float32]
    weights: NDArray[np.float64]
    inverse_sizes: NDArray[np.float64]
    variances: NDArray[np.float64]
    variance_weights: NDArray[np.float64]
    heterozygosity: NDArray[np.float64]
    squared_weight: float
    samples: tuple[str, ...] | None = None
    dropped: dict[str, int] = field(default_factory=dict)
    notes: tuple[Note, ...] = ()
    sources: tuple[Source, ...] = ()
    filters: dict[str, Any] = field(default_factory=dict)
    sheet: pd.DataFrame | None = None
    n_samples: dict[str, int] | None = None

    def __repr__(self) -> str:
        return f"<GenotypeSummary: {len(self.populations):,} populations x {self.n_loci:,} loci>"

    @classmethod
    def of(cls, counts: AlleleCounts) -> "GenotypeSummary":
        """Summarise allele counts.

        Parameters
        ----------
        counts : AlleleCounts
            With its loci in the order of the genome.
        """
        groups = np.arange(counts.n_loci) if counts.groups is None else counts.groups
        size, used = len(counts.populations), np.flatnonzero(counts.sample_sizes.any(axis=0))
        if not used.size:
            raise InputError("The allele counts have no calls.")
        sums = Accumulator(size)
        with one_blas_thread():
            for part in np.array_split(used, 1 + len(used) // chunk_length(size)):
                sums.add(groups[part], counts.allele_counts.T[part], counts.sample_sizes.T[part])
            sums.flush()
        summary = summary_of_blocks(sums.blocks, counts.populations)
        if counts.multiallelic:
            # Heterozygosity adds up over a locus's alleles, where a SNP's one column stands for both.
            _, firsts = np.unique(groups[used], return_index=True)
            n_compared = np.count_nonzero(counts.sample_sizes[:, used[firsts]] > 1, axis=1)
            with np.errstate(invalid="ignore"):
                heterozygosity = summary.variances.sum(axis=0) / n_compared
            summary = replace(summary, n_loci=len(firsts), heterozygosity=heterozygosity)
        return replace(
            summary,
            sheet=counts.sheet,
            n_samples=counts.n_samples,
            samples=counts.samples,
            dropped=counts.dropped,
            # The blocks allow for linkage.
            notes=tuple(note for note in counts.notes if not is_about_linkage(note)),
            sources=counts.sources,
            filters=counts.filters,
        )

    def select(self, populations: Iterable[str]) -> "GenotypeSummary":
        """Keep some populations. The loci and their weights stay those of the whole sample.

        Parameters
        ----------
        populations : iterable of str
            Their names, in the order wanted.
        """
        names, row = tuple(populations), {name: i for i, name in enumerate(self.populations)}
        if names == self.populations:
            return self
        if unknown := [name for name in names if name not in row]:
            raise InputError(f"There are no genotypes for {name_some(unknown)}.")
        rows = np.array([row[name] for name in names])
        low, high = np.sort(rows[np.array(np.triu_indices(len(rows), 1))], axis=0)
        pairs = low * (2 * len(row) - low - 3) // 2 + high - 1
        return replace(
            self,
            populations=names,
            squared_differences=self.squared_differences[:, pairs],
            pair_weights=self.pair_weights[:, pairs] if self.pair_weights.shape[1] > 1 else self.pair_weights,
            heterozygosity=self.heterozygosity[rows],
            **{name: getattr(self, name)[:, rows] for name in _BY_POPULATION},
        )


def summary_of_blocks(blocks: dict[int, BlockSums], populations: tuple[str, ...]) -> GenotypeSummary:
    """Stack the blocks in the order of the genome."""
    ordered = [blocks[key] for key in sorted(blocks)]
    weights, inverse_sizes, variances, variance_weights, _, n_pairs, squares = np.stack(
        [block.by_population for block in ordered], axis=1
    )
    sizes = np.array([block.n_loci for block in ordered])
    with np.errstate(invalid="ignore"):
        return GenotypeSummary(
            populations,
            int(sizes.sum()),
            sizes,
            np.stack([block.squared_differences for block in ordered]),
            np.stack(np.broadcast_arrays(*(block.pair_weights for block in ordered))),
            weights,
            inverse_sizes,
            variances,
            variance_weights,
            2 * variances.sum(axis=0) / n_pairs.sum(axis=0),
            float(squares.sum() / weights.sum()),
        )
