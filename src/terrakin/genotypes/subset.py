"""Keeping the counts of a seeded, evenly spread subset of a stream of loci of unknown length."""

import numpy as np
from numpy.typing import NDArray

from terrakin.genotypes.loci import LocusTable
from terrakin.genotypes.reader import Chunk
from terrakin.limits import check_size


def whole_loci(
    alleles: NDArray[np.object_], max_loci: int | None, seed: int
) -> tuple[NDArray[np.int64], NDArray[np.bool_]]:
    """Number the locus of each "locus.allele", and choose the alleles of up to `max_loci` spread evenly."""
    names = np.array([label.rpartition(".")[0] for label in alleles], object)
    loci = np.cumsum(np.r_[False, names[1:] != names[:-1]])
    n, most = loci[-1] + 1, min(max_loci or len(loci), loci[-1] + 1)
    return loci, np.isin(loci, (np.arange(most) * n + np.random.default_rng(seed).integers(n)) // most)


class Subsampler:
    """Sums chunks by population, holding a few times `max_loci` loci at most.

    The stream is cut into stretches of equal length, each of which keeps the locus that drew the lowest
    random number. The length doubles whenever there are more than twice `max_loci` stretches. So the
    choice depends on the seed and the number of loci, and not on formats, files or chunk sizes.

    Parameters
    ----------
    starts : the first column of each of K populations, whose members are adjacent in every chunk.
    """

    def __init__(self, starts: NDArray[np.intp], max_loci: int | None, seed: int) -> None:
        self.n_offered = 0
        self._starts, self._max_loci = starts, max_loci
        self._random = np.random.default_rng(seed)
        self._offset = self._random.random()
        self._stretch = 1
        self._loci: list[LocusTable] = []
        self._ranks: list[NDArray[np.int64]] = []
        self._draws: list[NDArray[np.float64]] = []
        self._sums: list[NDArray[np.int32]] = []

    def add(self, chunk: Chunk) -> None:
        """Offer the next loci."""
        ranks = self.n_offered + np.arange(len(chunk.loci))
        draws = self._random.random(len(ranks))
        self.n_offered += len(ranks)
        check_size(len(self._starts), min(self.n_offered, self._max_loci or self.n_offered))
        while self._max_loci and self.n_offered > 2 * self._max_loci * self._stretch:
            self._stretch *= 2
        keep = self._winners(ranks, draws)
        chunk = chunk.take(keep)
        self._loci.append(chunk.loci)
        self._ranks.append(ranks[keep])
        self._draws.append(draws[keep])
        self._sums.append(np.stack(chunk.by_population(self._starts), axis=1, dtype=np.int32))
        if self._max_loci and sum(map(len, self._loci)) > 3 * self._max_loci:
            self._compact()

    def finish(self) -> tuple[LocusTable, NDArray[np.int32], NDArray[np.int32]]:
        """Return L loci in file order, with their (K, L) allele counts and sample sizes."""
        self._compact()
        loci, sums = self._loci[0], self._sums[0]
        if self._max_loci and len(loci) > self._max_loci:
            chosen = (np.arange(self._max_loci) * len(loci) + int(self._offset * len(loci))) // self._max_loci
            loci, sums = loci.take(chosen), sums[chosen]
        return loci, sums[:, 0].T, sums[:, 1].T

    def _winners(self, ranks: NDArray[np.int64], draws: NDArray[np.float64]) -> NDArray[np.bool_]:
        stretches = ranks // self._stretch
        keep = np.zeros(len(ranks), bool)
        keep[np.lexsort((draws, stretches))[np.diff(stretches, prepend=-1) > 0]] = True
        return keep

    def _compact(self) -> None:
        ranks, draws = np.concatenate(self._ranks), np.concatenate(self._draws)
        keep = self._winners(ranks, draws)
        self._loci = [LocusTable.join(self._loci).take(keep)]
        self._ranks, self._draws, self._sums = (
            [ranks[keep]],
            [draws[keep]],
            [np.concatenate(self._sums)[keep]],
        )
