"""One pass over the genotypes, to counts by population at all loci or a seeded, evenly spread subset."""

from collections import Counter

import numpy as np
from numpy.typing import NDArray

from terrakin.genotypes.counts import AlleleCounts
from terrakin.genotypes.linkage import counted_twice, warn_if_linked
from terrakin.genotypes.loci import Locus, LocusTable
from terrakin.genotypes.reader import Chunk
from terrakin.genotypes.stream import Scan, Selection, in_genome_order, without_unwanted_samples
from terrakin.runtime.limits import check_size
from terrakin.runtime.notes import info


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
        self._ranks = [ranks[keep]]
        self._draws = [draws[keep]]
        self._sums = [np.concatenate(self._sums)[keep]]


def count_alleles(
    selection: Selection, max_loci: int | None, seed: int, *, check_linkage: bool = True
) -> AlleleCounts:
    """Count by population, at up to `max_loci` loci."""
    filters = selection.filters
    # Where no filter was asked for, nearly every locus that the files announce will be kept.
    announced = 0 if filters.changed() else sum(reader.n_loci or 0 for reader in selection.readers)
    check_size(len(selection.starts), min(announced, max_loci or announced))
    selection = without_unwanted_samples(selection)

    def one_pass() -> tuple[Scan, Subsampler]:
        scan = Scan(selection)
        subsampler = Subsampler(selection.starts, None if selection.multiallelic else max_loci, seed)
        for chunk in scan.chunks():
            subsampler.add(chunk)
        return scan, subsampler

    scan, subsampler = in_genome_order(one_pass, selection)
    notes = scan.report()
    table, allele_counts, sample_sizes = subsampler.finish()
    n_usable, n_loci = subsampler.n_offered, len(table)
    if selection.multiallelic:
        table.group[:], keep = whole_loci(table.name, max_loci, seed)
        n_usable, n_loci = int(table.group[-1]) + 1, len(np.unique(table.group[keep]))
        table, allele_counts, sample_sizes = table.take(keep), allele_counts[:, keep], sample_sizes[:, keep]
    loci = list(table)
    for locus, n in Counter(locus for locus in loci if locus.is_placed).most_common(1):
        if n > 1:
            raise counted_twice(selection.name, locus)
    present = np.count_nonzero(sample_sizes, axis=1) > 0
    allele_counts, sample_sizes = allele_counts[present], sample_sizes[present]
    fields, (summary, *on_samples) = scan.conclude(present, n_loci, float(np.mean(sample_sizes == 0)))
    if max_loci:
        fields["dropped"]["max_loci"] = n_usable - n_loci
    if n_usable > n_loci:
        notes.append(
            info(
                f"Took {n_loci:,} of the {n_usable:,} usable loci, evenly spread "
                f"(seed {seed}). --max-loci changes that."
            )
        )
    notes += on_samples
    if check_linkage and not selection.multiallelic:
        order = table.group.argsort(kind="stable")
        notes += warn_if_linked([loci[i] for i in order], allele_counts[:, order], sample_sizes[:, order])
    notes += selection.notes
    return AlleleCounts(
        loci=_unique_names(loci),
        allele_counts=allele_counts,
        sample_sizes=sample_sizes,
        notes=(summary, *notes),
        filters=filters.to_dict() | {"max_loci": max_loci and int(max_loci), "seed": int(seed)},
        groups=table.group,
        multiallelic=selection.multiallelic,
        **fields,
    )


def _unique_names(loci: list[Locus]) -> tuple[str, ...]:
    labels = [locus.label for locus in loci]
    taken, copies = set(labels), Counter[str]()
    if len(taken) == len(labels):
        return tuple(labels)
    for i, label in enumerate(labels):
        copies[label] += 1
        if copies[label] > 1:
            while f"{label}_{copies[label]}" in taken:
                copies[label] += 1
            labels[i] = f"{label}_{copies[label]}"
            taken.add(labels[i])
    return tuple(labels)
