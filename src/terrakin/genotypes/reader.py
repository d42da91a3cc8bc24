"""The one interface behind which every genotype format is read."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from terrakin.genotypes.loci import LocusTable
from terrakin.runtime.limits import TUNING
from terrakin.runtime.notes import Note
from terrakin.samples.headings import usual_columns

_CALLS_PER_CHUNK, _BATCH = 1_000_000, 4096

NEED_DEPTHS = frozenset({"min_depth", "max_depth", "min_genotype_quality", "keep_without_reads"})
NEED_POSITIONS = NEED_DEPTHS | {
    "chromosomes",
    "exclude_chromosomes",
    "min_quality",
    "one_per_rad_locus",
    "thin",
}
NEED_INDIVIDUALS = NEED_POSITIONS | {"max_sample_missing", "drop_relatives", "max_locus_missing", "ld_prune"}


@dataclass(frozen=True)
class Chunk:
    """M consecutive loci in N samples.

    Attributes
    ----------
    loci : M loci.
    counted : (M, N) copies of the counted allele in each genotype.
    called : (M, N) alleles called in each genotype; 0 where it is missing. From reads, both are effective
        counts, which need not be whole.
    """

    loci: LocusTable
    counted: NDArray[Any]
    called: NDArray[Any]

    @classmethod
    def of_dosages(cls, loci: LocusTable, dosages: NDArray[np.int8], ploidy: int = 2) -> "Chunk":
        """Build from (M, N) copies of the counted allele, negative where missing."""
        known = (dosages >= 0).view(np.uint8)
        return cls(loci, dosages.view(np.uint8) * known, known * np.uint8(ploidy))

    @classmethod
    def join(cls, chunks: Sequence["Chunk"]) -> "Chunk":
        """One after another."""
        counted, called = (
            np.concatenate(x) for x in zip(*((c.counted, c.called) for c in chunks), strict=True)
        )
        return cls(LocusTable.join(chunk.loci for chunk in chunks), counted, called)

    def take(self, keep: NDArray[np.bool_] | slice) -> "Chunk":
        """Keep some loci."""
        if not isinstance(keep, slice) and keep.all():
            return self
        return Chunk(self.loci.take(keep), self.counted[keep], self.called[keep])

    def of_samples(self, columns: NDArray[np.intp]) -> "Chunk":
        """Keep some samples, in the order given."""
        if np.array_equal(columns, np.arange(self.called.shape[1])):
            return self
        return replace(self, counted=self.counted.take(columns, 1), called=self.called.take(columns, 1))

    def by_population(self, starts: NDArray[np.intp]) -> tuple[NDArray[Any], NDArray[Any]]:
        """(M, K) `counted` and `called`, summed over the adjacent columns that begin at each of `starts`."""
        if len(starts) == self.called.shape[1]:
            return self.counted, self.called
        counted, called = (
            np.add.reduceat(x, starts, axis=1, dtype=np.float32 if x.dtype.kind == "f" else np.int32)
            for x in (self.counted, self.called)
        )
        return counted, called


class Reader(ABC):
    """A source of genotypes that can be read more than once, and sent to a worker.

    Attributes
    ----------
    name : what messages call it.
    paths : its files.
    sample_ids : N IDs, in the order of the columns of its chunks.
    families : N PLINK family IDs, or None.
    n_loci : how many loci it holds, where that is known beforehand.
    allele : which allele is counted, in words.
    description, unusable_filters : what messages call the format, and the filters that it cannot serve.
    has_ids : False where `sample_ids` are only stand-ins.
    pooled : whether its "samples" are whole populations.
    multiallelic : whether its rows are all the alleles of each locus in turn, named "locus.allele".
    groupings : each sample's population, in each way that the file might name them, the likeliest first.
    remarks : what opening it assumed, such as its code page or which worksheet holds the genotypes.
    table : the worksheet or R object that holds the genotypes.
    attributes : each sample's other columns as text, such as its coordinates.
    spare_columns : further columns, which join the sheet only if an option names them.
    key_headings : the file's own headings for "sample" and "population".
    reads : "individuals" if its chunks hold effective counts, "pools" if they hold reads, and else empty.
    ploidy : that of its samples, where the file does not state it.
    ploidies, pool_sizes : (N,) for reads, the ploidy of each sample or the alleles in each pool, if stated.
    """

    name: str
    paths: tuple[Path, ...] = ()
    sample_ids: list[str]
    families: list[str] | None = None
    n_loci: int | None = None
    allele: str
    description: str
    unusable_filters: frozenset[str] = NEED_POSITIONS
    has_ids = True
    pooled = False
    reads = ""
    ploidy = 2
    multiallelic = False
    groupings: Sequence[list[str]] = ()
    ploidies: NDArray[np.integer] | None = None
    pool_sizes: NDArray[np.integer] | None = None
    table: str | None = None
    remarks: tuple[Note, ...] = ()
    key_headings: tuple[tuple[str, str], ...] = ()
    attributes: pd.DataFrame | None = None
    spare_columns: pd.DataFrame | None = None

    @property
    def has_coordinates(self) -> bool:
        """Whether its `attributes` hold coordinates under the usual headings."""
        headings = [] if self.attributes is None else list(self.attributes.columns)
        return bool(usual_columns("x", headings) and usual_columns("y", headings))

    @abstractmethod
    def chunks(self, met: Counter[str]) -> Iterator[Chunk]:
        """Yield all loci in file order, in chunks of bounded size. Tally in `met` what `report` needs."""

    def report(self, met: Counter[str]) -> list[Note]:
        """Say what a whole pass met, or refuse the file for it."""
        return []

    def depths(self) -> NDArray[np.floating] | None:
        """(N,) each sample's mean depth at the first loci, if the file tells."""
        if self.reads != "pools":
            return None
        return next((chunk.called.mean(axis=0) for chunk in rebatched(self.chunks(Counter()))), None)

    def count_loci(self) -> int:
        """`n_loci`, even if that takes a pass over the file."""
        return self.n_loci or sum(len(chunk.loci) for chunk in self.chunks(Counter()))

    def split(self, most: int) -> list["Reader"]:
        """Up to `most` readers of whole chromosomes, which together read what this one does."""
        return [self]


def chunk_length(n_samples: int) -> int:
    """Choose how many loci to hold at once."""
    return min(max(_CALLS_PER_CHUNK // max(n_samples, 1), 16), TUNING.loci_per_chunk)


def rebatched(chunks: Iterable[Chunk], *, whole: bool = False) -> Iterator[Chunk]:
    """Chunks of one length, so that rounding cannot depend on the format. `whole` joins them all."""
    waiting: list[Chunk] = []
    for chunk in chunks:
        waiting.append(chunk)
        while not whole and sum(len(each.loci) for each in waiting) >= _BATCH:
            cut = _BATCH - sum(len(each.loci) for each in waiting[:-1])
            yield Chunk.join([*waiting[:-1], waiting[-1].take(slice(cut))])
            waiting = [waiting[-1].take(slice(cut, None))]
    if any(len(each.loci) for each in waiting):
        yield Chunk.join(waiting)


def tally(alleles: NDArray[Any]) -> tuple[NDArray[np.uint8], NDArray[np.uint8], NDArray[Any]]:
    """Reduce (M, N, ploidy) allele numbers, negative where missing.

    Returns (M, N) copies of allele 1, (M, N) alleles called, and the M highest allele numbers.
    """
    counted, called = np.zeros((2, *alleles.shape[:2]), np.uint8)
    highest = np.full(len(alleles), -1)
    for i in range(alleles.shape[2]):
        copy = np.ascontiguousarray(alleles[:, :, i])
        counted += (copy == 1).view(np.uint8)
        called += (copy >= 0).view(np.uint8)
        highest = np.maximum(highest, copy.max(axis=1))
    return counted, called, highest
