"""Genotypes that can be read more than once: first into a summary, and then locus by locus."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from terrakin.errors import TerrakinWarning
from terrakin.genotypes.counting import count_alleles
from terrakin.genotypes.counts import AlleleCounts
from terrakin.genotypes.loci import LocusTable
from terrakin.genotypes.reader import Chunk, rebatched
from terrakin.genotypes.stream import Scan, Selection
from terrakin.genotypes.summarising import summarise
from terrakin.genotypes.summary import GenotypeSummary


def _loci_of(labels: Sequence[str]) -> LocusTable:
    """Counts keep only their loci's labels. One such as "2:1500" gives a place."""
    places = pd.Series(labels, dtype=object).str.extract(r"^(.+):(\d{1,15})$").fillna("0")
    return LocusTable.of(
        labels, chromosome=places[0].to_numpy(object), position=places[1].astype(np.int64).to_numpy()
    )


@dataclass(frozen=True, eq=False)
class Genome:
    """Counts that are in memory, or files to which the filters on samples have been applied."""

    source: Selection | AlleleCounts

    @property
    def n_populations(self) -> int:
        """K."""
        return len(self.source.populations if isinstance(self.source, AlleleCounts) else self.source.starts)

    @property
    def candidates(self) -> tuple[str, ...]:
        """The loci that its filters keep out of the model."""
        return () if isinstance(self.source, AlleleCounts) else self.source.filters.candidates

    def count_candidates(self) -> AlleleCounts:
        """The counts at those loci."""
        assert isinstance(self.source, Selection)
        # The pass over the other loci has said all that there is to say.
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", TerrakinWarning)
            return count_alleles(replace(self.source, only_candidates=True), None, 0, check_linkage=False)

    def summary(self, jobs: int | None, scheduler: Any) -> GenotypeSummary:
        """Of all loci."""
        if isinstance(self.source, AlleleCounts):
            return GenotypeSummary.of(self.source)
        if self.source.multiallelic:
            return GenotypeSummary.of(count_alleles(self.source, None, 0, check_linkage=False))
        return summarise(self.source, jobs, scheduler)

    def batches(self, populations: Sequence[str]) -> Iterator[Chunk]:
        """With a column for each of some populations, and of one length whatever the format.

        They include any candidates.
        """
        if isinstance(source := self.source, AlleleCounts):
            names, whole = (
                source.populations,
                Chunk(_loci_of(source.loci), source.allele_counts.T, source.sample_sizes.T),
            )
            chunks: Iterator[Chunk] = iter([whole])
        else:
            names, starts = tuple(source.populations.unique()), source.starts
            every = replace(source, filters=replace(source.filters, candidates=()))
            chunks = (
                Chunk(chunk.loci, *chunk.by_population(starts))
                for chunk in Scan(every, whole=False).chunks(any_order=True)
            )
        columns = pd.Index(names).get_indexer(pd.Index(populations))
        return (chunk.of_samples(columns) for chunk in rebatched(chunks))
