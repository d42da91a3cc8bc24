"""One pass from readers, through the filters, to counts by population."""

from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import compress

import numpy as np
import pandas as pd

from terrakin.errors import InputError
from terrakin.genotypes.chromosomes import chromosome_key
from terrakin.genotypes.counts import AlleleCounts
from terrakin.genotypes.filtering import Sieve
from terrakin.genotypes.filters import Filters
from terrakin.genotypes.linkage import warn_if_linked
from terrakin.genotypes.reader import Block, Locus, Reader
from terrakin.genotypes.subset import Collector
from terrakin.limits import check_size
from terrakin.notes import Source, info, name_some, warn

_NOT_AUTOSOMES = frozenset({"x", "y", "z", "w", "m", "mt", "pt", "pltd"})


def count_alleles(
    readers: Sequence[Reader],
    columns: Sequence[dict[str, int]],
    populations: pd.Series,
    filters: Filters,
    max_loci: int | None,
    seed: int,
) -> AlleleCounts:
    """Count by population.

    Parameters
    ----------
    columns : for each reader, the column of each sample.
    populations : the population of each sample to count, with the members of each adjacent.
    """
    name = readers[0].name if len(readers) == 1 else f"{readers[0].name} to {readers[-1].name}"
    # Where no filter was asked for, nearly every locus that the files announce will be kept.
    announced = 0 if filters.changed() else sum(reader.n_loci or 0 for reader in readers)
    check_size(populations.nunique(), min(announced, max_loci or announced))
    dropped, notes = {}, []
    if filters.max_sample_missing is not None:
        missing = _missing_by_sample(readers, columns, populations.index, filters, name)
        poor = missing[missing > filters.max_sample_missing]
        if len(poor) == len(missing):
            raise InputError(
                f"--max-sample-missing leaves no samples: the best lacks {missing.min():.1%} of its calls."
            )
        dropped["max_sample_missing"] = len(poor)
        if len(poor):
            cases = name_some(f"{sample} ({share:.0%})" for sample, share in poor.items())
            notes.append(info(f"Left out {len(poor):,} samples above --max-sample-missing: {cases}."))
    counted = populations.drop(poor.index) if dropped else populations

    sieve = Sieve(filters)
    starts = np.flatnonzero(~counted.duplicated())
    collector = Collector(starts, max_loci, seed)
    has_calls = np.zeros(len(counted), bool)
    for block in _stream(readers, columns, counted.index, sieve):
        block = sieve.by_calls(block)
        has_calls |= block.called.any(axis=0)
        collector.add(block)
    notes += sieve.report(name)
    dropped |= sieve.dropped
    loci, allele_counts, sample_sizes = collector.finish()
    for site, n in Counter(locus[:3] for locus in loci if locus.is_placed).most_common(1):
        if n > 1:
            raise InputError(
                f"{name}: the locus {_label(Locus(*site))} would be counted twice. Give each part of the "
                "genome once, or remove repeats with bcftools sort and bcftools norm --rm-dup all."
            )
    if max_loci:
        dropped["max_loci"] = collector.n_offered - len(loci)
    if dropped.get("max_loci"):
        notes.append(
            info(
                f"Took {len(loci):,} of the {collector.n_offered:,} usable loci, evenly spread "
                f"(seed {seed}). --max-loci changes that."
            )
        )

    present = np.count_nonzero(sample_sizes, axis=1) > 0
    names = list(compress(counted.iloc[starts], present))
    if lost := list(populations[~populations.isin(names)].unique()):
        notes.append(warn(f"Left out populations with no calls at the loci kept: {name_some(lost)}."))
    if blank := list(counted.index[~has_calls & counted.isin(names)]):
        notes.append(warn(f"Left out samples with no calls at the loci kept: {name_some(blank)}."))
    samples = tuple(counted.index[has_calls & counted.isin(names)])
    allele_counts, sample_sizes = allele_counts[present], sample_sizes[present]
    notes += warn_if_linked(loci, allele_counts, sample_sizes)
    if odd := [locus.chromosome for locus in loci if chromosome_key(locus.chromosome) in _NOT_AUTOSOMES]:
        notes.append(
            warn(
                f"{len(odd):,} loci are on sex chromosomes or organelles, which drift faster than the rest. "
                f"--exclude-chromosomes {','.join(dict.fromkeys(odd))} drops them."
            )
        )
    summary = info(
        f"{name}: counted {readers[0].allele} at {len(loci):,} of {sieve.n_read:,} loci in {len(names):,} "
        f"populations; {(sample_sizes == 0).mean():.1%} of the cells are empty."
    )
    return AlleleCounts(
        populations=tuple(names),
        loci=_unique_names(loci),
        allele_counts=allele_counts,
        sample_sizes=sample_sizes,
        samples=samples,
        dropped=dropped,
        notes=(summary, *notes),
        sources=tuple(Source.of(path) for reader in readers for path in reader.paths),
    )


def _stream(
    readers: Sequence[Reader], columns: Sequence[dict[str, int]], samples: pd.Index, sieve: Sieve
) -> Iterator[Block]:
    # The ends of each block stand as witnesses: a file that overlaps an earlier one soon repeats one.
    witnesses: dict[tuple[str, int, str | None], str] = {}
    for reader, column in zip(readers, columns, strict=True):
        order = np.array([column[sample] for sample in samples])
        own = {}
        for block in reader.blocks():
            for locus in block.loci if witnesses else ():
                if locus[:3] in witnesses:
                    raise InputError(
                        f"{witnesses[locus[:3]]} and {reader.name} both hold the locus {_label(locus)}, "
                        "which would be counted twice. Give each part of the genome once."
                    )
            for locus in (block.loci[0], block.loci[-1]) if len(readers) > 1 else ():
                if locus.name or locus.is_placed:
                    own[locus[:3]] = reader.name
            yield sieve.by_record(block).of_samples(order)
        witnesses |= own


def _missing_by_sample(
    readers: Sequence[Reader],
    columns: Sequence[dict[str, int]],
    samples: pd.Index,
    filters: Filters,
    name: str,
) -> pd.Series:
    sieve = Sieve(filters)
    missing, n_loci = np.zeros(len(samples), int), 0
    for block in _stream(readers, columns, samples, sieve):
        missing += (block.called == 0).sum(axis=0)
        n_loci += len(block.loci)
    if not n_loci:
        sieve.report(name)  # raises, naming the filter
    return pd.Series(missing / n_loci, samples)


def _label(locus: Locus) -> str:
    return locus.name or f"{locus.chromosome}:{locus.position}"


def _unique_names(loci: Sequence[Locus]) -> tuple[str, ...]:
    labels = [_label(locus) for locus in loci]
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
