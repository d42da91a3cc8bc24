"""One pass over the genotypes, to counts by population."""

from collections import Counter

import numpy as np

from terrakin.genotypes.counts import AlleleCounts
from terrakin.genotypes.linkage import warn_if_linked
from terrakin.genotypes.loci import Locus
from terrakin.genotypes.neighbours import counted_twice
from terrakin.genotypes.stream import Scan, Selection, without_gappy_samples
from terrakin.genotypes.subset import Subsampler, whole_loci
from terrakin.limits import check_size
from terrakin.notes import info


def count_alleles(
    selection: Selection, max_loci: int | None, seed: int, *, check_linkage: bool = True
) -> AlleleCounts:
    """Count by population, at up to `max_loci` loci."""
    filters = selection.filters
    # Where no filter was asked for, nearly every locus that the files announce will be kept.
    announced = 0 if filters.changed() else sum(reader.n_loci or 0 for reader in selection.readers)
    check_size(len(selection.starts), min(announced, max_loci or announced))
    selection = without_gappy_samples(selection)
    scan, subsampler = (
        Scan(selection),
        Subsampler(selection.starts, None if selection.multiallelic else max_loci, seed),
    )
    for chunk in scan.chunks():
        subsampler.add(chunk)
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
    notes += [
        *on_samples,
        *(
            warn_if_linked(loci, allele_counts, sample_sizes)
            if check_linkage and not selection.multiallelic
            else ()
        ),
        *selection.notes,
    ]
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
