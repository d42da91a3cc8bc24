"""How many genotypes each two samples share, from which duplicates and kinship follow."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import bdtrc

from terrakin.errors import InputError

MOST_SAMPLES = 10_000
# Up to this many loci times pairs, products of matrices are done before the compiler could be loaded.
_WORTH_COMPILING = 1e10
_BY_CHANCE, _CLONE = 1e-3, 0.05
_PROBED_PAIRS, _STRETCHES = 64, 32


def too_heterozygous(counted: NDArray[Any], called: NDArray[Any]) -> NDArray[np.bool_]:
    """(M,) the loci at which clearly more than half of the diploids are heterozygous.

    No population in Hardy-Weinberg proportions has that, and mixing populations only lowers the share.
    Paralogues that were mapped to one place do. So does a clone that makes up most of the samples, but those
    then agree at the other loci too, and their loci are kept.
    """
    is_diploid = called == 2
    n, mixed = (np.count_nonzero(x, axis=1) for x in (is_diploid, is_diploid & (counted == 1)))
    is_odd = np.asarray(bdtrc(mixed - 1, n, 0.5) < _BY_CHANCE)
    if is_odd.any():
        usual = np.where(is_odd, 1, np.rint((counted * is_diploid).sum(axis=1) / np.maximum(n, 1)))
        n_unusual = np.count_nonzero(is_diploid & (counted != usual[:, None]), axis=0)
        is_odd &= np.median(n_unusual) >= _CLONE * is_odd.sum()
    return is_odd


class Linkage:
    """Measures how much linkage widens the chance sharing of unrelated samples, from some pairs of them.

    A locus scores 1 if both are heterozygous and -2 if they are opposite homozygotes. The scores are summed
    over stretches of 2^`shift` loci, which double as the genome goes by.
    """

    def __init__(self, n_samples: int) -> None:
        spread = np.linspace(0, max(n_samples - 2, 0), _PROBED_PAIRS).astype(int)
        self._firsts = np.unique(spread)[: n_samples - 1]  # each is paired with the next sample
        self._sums, self._squares = np.zeros((_STRETCHES, len(self._firsts))), np.zeros(len(self._firsts))
        self._lengths, self._shift = np.zeros(_STRETCHES), 0

    def add(self, counted: NDArray[Any], called: NDArray[Any], ranks: NDArray[np.int64] | None) -> None:
        """Take in (M, N) genotypes: the next along the genome, or else those of these (M,) ranks in it."""
        (g, n), (h, m) = ((counted[:, j], called[:, j]) for j in (self._firsts, self._firsts + 1))
        both = (g > 0) & (g < n) & (h > 0) & (h < m)
        opposite = ((g == 0) & (h == m) | (g == n) & (h == 0)) & (n > 0) & (m > 0)
        scores = both.view(np.int8) - 2 * opposite.view(np.int8)
        ranks = int(self._lengths.sum()) + np.arange(len(both)) if ranks is None else ranks
        while ranks.max(initial=0) >= _STRETCHES << self._shift:
            self._sums, self._lengths = (
                np.r_[x[::2] + x[1::2], 0 * x[::2]] for x in (self._sums, self._lengths)
            )
            self._shift += 1
        order = ranks.argsort(kind="stable")
        keys, starts, lengths = np.unique(ranks[order] >> self._shift, return_index=True, return_counts=True)
        self._sums[keys] += np.add.reduceat(scores[order], starts, dtype=np.int32)
        self._lengths[keys] += lengths
        self._squares += np.square(scores).sum(axis=0)

    def inflation(self) -> float:
        """The median pair's variance between stretches, over what independent loci would give; at least 1."""
        lengths, sums = (x[self._lengths > 0] for x in (self._lengths, self._sums))
        means = sums.sum(axis=0) / max(lengths.sum(), 1)
        independent = (self._squares - lengths.sum() * means**2) * (1 - 1 / max(len(lengths), 1))
        between = ((sums - lengths[:, None] * means) ** 2).sum(axis=0)
        found = between[independent > 0] / independent[independent > 0]
        return max(float(np.median(found)), 1.0) if found.size else 1.0


@dataclass(frozen=True)
class Sharing:
    """(N, N) counts over the loci called in both samples. Each allele of a microsatellite counts as a locus.

    Attributes
    ----------
    called : all those loci.
    heterozygous : those at which the row's sample is heterozygous.
    both_heterozygous : those at which both are.
    opposite : those at which they are homozygous for different alleles.
    linkage : how far the loci are from independent.
    """

    called: NDArray[np.int32]
    heterozygous: NDArray[np.int32]
    both_heterozygous: NDArray[np.int32]
    opposite: NDArray[np.int32]
    linkage: Linkage

    @classmethod
    def empty(cls, n_samples: int) -> "Sharing":
        """Counts of zero, to which `add` adds loci."""
        if n_samples > MOST_SAMPLES:
            raise InputError(
                f"Comparing every pair of {n_samples:,} samples takes too much memory: the limit is "
                f"{MOST_SAMPLES:,}. Give a sheet that lists fewer."
            )
        called, heterozygous, both, opposite = np.zeros((4, n_samples, n_samples), np.int32)
        return cls(called, heterozygous, both, opposite, Linkage(n_samples))

    @property
    def _counts(self) -> dict[str, NDArray[np.int32]]:
        return {name: x for name, x in vars(self).items() if x is not self.linkage}

    def add(
        self,
        counted: NDArray[Any],
        called: NDArray[Any],
        ranks: NDArray[np.int64] | None = None,
        *,
        compiled: bool | None = None,
    ) -> None:
        """Take in (M, N) genotypes, in the order of the genome unless they have `ranks` in it.

        Loci that are `too_heterozygous` would make everyone look related, so they count as fixed.
        """
        if (is_odd := too_heterozygous(counted, called)).any():
            counted = counted * ~is_odd[:, None]
        self.linkage.add(counted, called, ranks)
        if counted.size * len(self.called) > _WORTH_COMPILING if compiled is None else compiled:
            from terrakin.genotypes.bit_counts import add_sharing

            add_sharing(counted, called, *self._counts.values())
            return
        known, lacks, full = called > 0, counted == 0, counted == called
        present, mixed, without, only = (
            x.astype(np.float32) for x in (known, ~(lacks | full), known & lacks, known & full)
        )
        opposite = without.T @ only
        products = present.T @ present, mixed.T @ present, mixed.T @ mixed, opposite + opposite.T
        for total, product in zip(self._counts.values(), products, strict=True):
            total += product.astype(np.int32)

    def take(self, keep: NDArray[np.bool_]) -> "Sharing":
        """Keep some samples."""
        if keep.all():
            return self
        return Sharing(**{k: x[np.ix_(keep, keep)] for k, x in self._counts.items()}, linkage=self.linkage)

    @property
    def differing(self) -> NDArray[np.int32]:
        """The loci at which the two genotypes differ."""
        return self.heterozygous + self.heterozygous.T - 2 * self.both_heterozygous + self.opposite

    def kinship(self) -> NDArray[np.float32]:
        """KING-robust (Manichaikul et al. 2010, equation 11); NaN where either has no heterozygous call."""
        least = np.minimum(self.heterozygous, self.heterozygous.T).astype(np.float32)
        least[least == 0] = np.nan
        return 0.5 - (self.differing + 3 * self.opposite).astype(np.float32) / (4 * least)
