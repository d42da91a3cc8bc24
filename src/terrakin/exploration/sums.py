"""One pass over the genotypes, to all the sums that a first look needs, in bounded memory."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaln

from terrakin.exploration import kernels
from terrakin.genotypes.counting import whole_loci
from terrakin.genotypes.reader import Chunk, rebatched
from terrakin.genotypes.sharing import Sharing
from terrakin.genotypes.stream import Scan, Selection, in_genome_order
from terrakin.model.covariance import Array
from terrakin.runtime.executor import one_blas_thread
from terrakin.runtime.notes import Progress, emit
from terrakin.runtime.threads import threaded

_MOST_BLOCKS = 64
# The loci that are kept whole are thinned to so many, and to so many counts over all populations.
_MOST_KEPT, _MOST_KEPT_COUNTS = 8_192, 4_000_000
# A population's size is this quantile of its alleles called, over the loci at which it has any.
_SHORT_LOCI = 0.1


class _Batch(NamedTuple):
    """(M, N) genotypes, each row's share of a locus and its block, each block's first group, and the loci."""

    counted: NDArray[Any]
    called: NDArray[Any]
    weights: Array
    blocks: NDArray[np.intp]
    firsts: NDArray[np.int64]
    loci: NDArray[np.int64]


def rarefaction_size(alleles: NDArray[Any]) -> int:
    """The size of the smallest population with half the median size or more, from (M, K) alleles called."""
    sizes = np.array([np.quantile(x[x > 0], _SHORT_LOCI, method="lower") for x in alleles.T if x.any()])
    return int(max(2, sizes[sizes >= np.median(sizes) / 2].min()))


def _against(values: NDArray[np.float32], known: NDArray[np.float32] | None) -> NDArray[np.float32]:
    """(K, K) each row's sum over the column's loci; one column stands for all if none lacks any."""
    return values.sum(axis=0, dtype=float)[:, None] if known is None else values.T @ known


def _between(p: NDArray[np.float32], usable: NDArray[np.bool_]) -> tuple[Array, NDArray[np.float32] | None]:
    """(K, K) sums of p_i (1 - p_j) over the loci usable in both, and `usable` as floats unless all are."""
    known = None if usable.all() else usable.astype(np.float32)
    p = p if known is None else p * known
    return _against(p, known) - p.T @ p, known


def _differences(copies: NDArray[np.int32], alleles: NDArray[np.int32], weights: Array) -> Array:
    """(4, K, K), each to be added to its transpose: for d_xy, the differences between populations and the
    loci; and for F_ST, which needs two alleles in each, the differences between and within them.
    """
    sizes = np.maximum(alleles, 1).astype(np.float32)
    p = copies.astype(np.float32) / sizes
    between, known = _between(p, alleles > 0)
    n_loci = weights.sum() if known is None else (known * weights.astype(np.float32)[:, None]).T @ known
    of_pairs, known = _between(p, alleles > 1) if (alleles == 1).any() else (between, known)
    within = _against(p * (1 - p) * sizes / np.maximum(sizes - 1, 1), known)
    return np.array(np.broadcast_arrays(between, n_loci / 2, of_pairs, within))


@dataclass
class Sums:
    """Over all loci, for N samples in K populations.

    Attributes
    ----------
    sharing : the genotypes that each pair of samples shares.
    products : (N, N) the summed products of the samples' standardised genotypes.
    by_sample : (4, N) as `kernels.standardise` gives them.
    blocks : by stretch of the genome, (N_SUMS, K) as `kernels.add_diversity` gives them.
    differences : (4, K, K) as `_differences` gives them.
    most_alleles : (N,) each sample's ploidy, or each pool's highest size.
    drawn : how many alleles richness is rarefied to.
    n_loci : how many loci were summed.
    first_counts : (2, M, K) the copies and the alleles called at the first batch of loci.
    kept_counts : (2, M, K) the same at loci that are spread evenly over the genome.
    kept_loci : (M,) the number of each of those, which the alleles of one locus share.
    """

    sharing: Sharing
    products: Array
    by_sample: Array
    blocks: dict[int, Array]
    differences: Array
    most_alleles: NDArray[Any]
    drawn: int = 0
    n_loci: int = 0
    first_counts: NDArray[Any] = field(default_factory=lambda: np.empty(0))
    kept_counts: NDArray[Any] = field(default_factory=lambda: np.empty(0))
    kept_loci: NDArray[Any] = field(default_factory=lambda: np.empty(0, int))


class _Pass:
    """Stretches of 2^`shift` records make the blocks, and double whenever there would be too many."""

    def __init__(self, selection: Selection, drawn: int | None) -> None:
        n, size = len(selection.populations), len(selection.starts)
        self._selection, self._ends = selection, np.r_[selection.starts[1:], n].astype(np.intp)
        self.sums = Sums(
            Sharing.empty(n),
            np.zeros((n, n)),
            np.zeros((4, n)),
            {},
            np.zeros((4, size, size)),
            np.zeros(n, int),
            drawn or 0,
        )
        self.sums.kept_counts, self._stride = np.empty((2, 0, size), np.int32), 1
        self._shift, self._origin = 0, 0 if selection.order else -1

    def prepare(self, chunk: Chunk) -> _Batch:
        """Do the part that must go in order."""
        sums = self.sums
        groups, weights = chunk.loci.group, np.ones(len(chunk.loci))
        if self._selection.multiallelic:
            groups = whole_loci(chunk.loci.name, None, 0)[0]
            weights /= np.bincount(groups)[groups]
        self._origin = int(groups[0]) if self._origin < 0 else self._origin
        while (groups.max() - self._origin) >> self._shift >= _MOST_BLOCKS:
            self._shift += 1
        keys, blocks = np.unique((groups - self._origin) >> self._shift, return_inverse=True)
        sums.most_alleles = np.maximum(sums.most_alleles, chunk.called.max(axis=0))
        loci = sums.n_loci + (groups if self._selection.multiallelic else np.arange(len(groups)))
        sums.n_loci += round(weights.sum())
        kind = np.uint8 if sums.most_alleles.max() < 256 else np.int32
        counted, called = (np.ascontiguousarray(x, kind) for x in (chunk.counted, chunk.called))
        if not sums.first_counts.size:
            sums.first_counts = np.array(chunk.by_population(self._selection.starts))
        sums.drawn = sums.drawn or rarefaction_size(sums.first_counts[1])
        sums.sharing.add(counted, called, groups if self._selection.order else None, compiled=True)
        return _Batch(counted, called, weights, blocks, keys << self._shift, loci)

    def work(self, batch: _Batch) -> tuple[Any, ...]:
        """Do the part that threads can share."""
        counted, called, weights, blocks, firsts, loci = batch
        standardised, by_sample = np.empty(counted.shape, np.float32), np.zeros((4, counted.shape[1]))
        kernels.standardise(counted, called, weights, standardised, by_sample)
        counts = np.empty((4, len(counted), len(self._ends)), np.int32)
        kernels.count_pairs(counted, called, self._ends, counts)
        if not self._selection.has_samples:
            counts[2:] = 0  # nothing tells which alleles of a pool lie in one individual
        logs = gammaln(np.arange(counts[1].max() + 1) + 1.0)
        by_block = np.zeros((len(firsts), kernels.N_SUMS, len(self._ends)))
        kernels.add_diversity(
            counts, weights, not self._selection.multiallelic, blocks, self.sums.drawn, logs, by_block
        )
        return (
            standardised.T @ standardised,
            by_sample,
            _differences(counts[0], counts[1], weights),
            zip(firsts.tolist(), by_block, strict=True),
            (loci, counts[:2]),
        )

    def add(
        self,
        products: Array,
        by_sample: Array,
        differences: Array,
        blocks: Iterable[tuple[int, Array]],
        counted: tuple[NDArray[Any], NDArray[Any]],
    ) -> None:
        """Take in what `work` gave."""
        sums = self.sums
        sums.products += products
        sums.by_sample += by_sample
        sums.differences += differences
        for first, values in blocks:
            sums.blocks[first] = sums.blocks.get(first, 0) + values
        self._keep(*counted)

    def _keep(self, loci: NDArray[Any], counts: NDArray[Any]) -> None:
        """Keep every so many loci, and half as many whenever there would be too many."""
        sums, is_new = self.sums, loci % self._stride == 0
        loci, counts = np.r_[sums.kept_loci, loci[is_new]], np.hstack((sums.kept_counts, counts[:, is_new]))
        while len(loci) > min(_MOST_KEPT, _MOST_KEPT_COUNTS // counts.shape[2]) and loci.any():
            self._stride *= 2
            loci, counts = loci[is_kept := loci % self._stride == 0], counts[:, is_kept]
        sums.kept_loci, sums.kept_counts = loci, counts

    def finish(self) -> Sums:
        """Join the early, short stretches into those of the final length."""
        sums, joined = self.sums, dict[int, Array]()
        for first, values in sums.blocks.items():
            joined[first >> self._shift] = joined.get(first >> self._shift, 0) + values
        sums.blocks, sums.differences = joined, sums.differences + sums.differences.swapaxes(1, 2)
        if self._selection.multiallelic:  # each pair of alleles that differ was met in the rows of both
            sums.by_sample[2:] /= 2
            sums.differences[0] /= 2
        return sums


def sum_genotypes(selection: Selection, drawn: int | None) -> tuple[Scan, Sums]:
    """Read every locus that passes the filters. Without `drawn`, the first loci choose it."""
    return in_genome_order(partial(_sum, selection, drawn), selection)


def _sum(selection: Selection, drawn: int | None) -> tuple[Scan, Sums]:
    scan, one_pass = Scan(selection), _Pass(selection, drawn)
    n_records = sum(reader.n_loci or 0 for reader in selection.readers)
    batches = map(one_pass.prepare, rebatched(scan.chunks(), whole=selection.multiallelic))
    with one_blas_thread():
        for parts in threaded(one_pass.work, batches, len(selection.populations)):
            one_pass.add(*parts)
            fraction = scan.tally.n_read / n_records if n_records else 0
            emit(Progress("reading", "Reading the genotypes", fraction))
    return scan, one_pass.finish()
