"""Allele counts by population: what every genotype format is reduced to."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from terrakin.errors import InputError
from terrakin.runtime.notes import Note, Source, info, name_some


@dataclass(frozen=True, eq=False)
class AlleleCounts:
    """Counts of one allele at L biallelic loci in K populations.

    Attributes
    ----------
    populations : tuple of str
        K population names.
    loci : tuple of str
        L locus names, each unique.
    allele_counts : array
        (K, L) copies of the counted allele.
    sample_sizes : array
        (K, L) alleles really called; 0 where a cell is empty.
    samples : tuple of str or None
        IDs of the sample sheet's rows that were counted; None for counts given by population.
    dropped : dict
        How many loci or samples each filter removed, in the order of the filters. A filter that was off has
        no entry.
    notes : tuple of Note
        What was read, assumed and left out.
    sources : tuple of Source
        The files read.
    filters : dict
        The filters, `max_loci` and the seed that chose these loci.
    groups : array or None
        (L,) a number that ranks each locus along the genome, and that tightly linked loci share; None if
        only their order is known.
    multiallelic : bool
        Whether the L columns are all the alleles of loci such as microsatellites, named "locus.allele".
        `groups` then numbers the loci. Only the Gaussian model takes these.
    sheet : DataFrame or None
        The samples and coordinates inside the genotype file, where they served as the sample sheet.
    n_samples : dict or None
        The samples counted in each population, where the sheet lists only their sites. `samples` then has
        their names in the genotypes.
    missing : dict or None
        The share of its calls that each population lacks, at the loci that passed the filters.
    depths : DataFrame or None
        `sample, population, depth`: the mean depth at the first loci, where the file tells it.
    """

    populations: tuple[str, ...]
    loci: tuple[str, ...]
    allele_counts: NDArray[np.int32]
    sample_sizes: NDArray[np.int32]
    samples: tuple[str, ...] | None = None
    dropped: dict[str, int] = field(default_factory=dict)
    notes: tuple[Note, ...] = ()
    sources: tuple[Source, ...] = ()
    filters: dict[str, Any] = field(default_factory=dict)
    groups: NDArray[np.int64] | None = None
    multiallelic: bool = False
    sheet: pd.DataFrame | None = None
    n_samples: dict[str, int] | None = None
    missing: dict[str, float] | None = None
    depths: pd.DataFrame | None = None
    # The rows of the sheet from which --pool-km made the sites, where those are not all.
    _pooled_rows: tuple[str, ...] | None = field(default=None, metadata={"stored": False})

    def __post_init__(self) -> None:
        for kind in ("populations", "loci"):
            names = tuple(map(str, getattr(self, kind)))
            if not names:
                raise InputError(f"The allele counts have no {kind}.")
            if len(set(names)) < len(names):
                repeated = [name for name, n in Counter(names).items() if n > 1]
                raise InputError(f"The {kind} {name_some(repeated)} appear more than once. Rename them.")
            object.__setattr__(self, kind, names)
        for kind in ("allele_counts", "sample_sizes"):
            object.__setattr__(self, kind, self._whole_numbers(kind))
        # Loci that were chosen afresh, as by `dataclasses.replace`, no longer have these groups.
        if self.groups is not None and len(self.groups) != len(self.loci):
            object.__setattr__(self, "groups", None)
        excess = self.allele_counts > self.sample_sizes
        if excess.any():
            raise InputError(
                f"The count is larger than the sample size in {self._name_cells(excess)}. Sample sizes are "
                "numbers of alleles, two for each diploid. Or are counts and sizes swapped?"
            )

    def __repr__(self) -> str:
        return f"<AlleleCounts: {len(self.populations):,} populations x {len(self.loci):,} loci>"

    @property
    def n_loci(self) -> int:
        """The number of loci, L."""
        return len(self.loci)

    def select(self, populations: Iterable[str]) -> "AlleleCounts":
        """Keep these populations, in this order.

        Loci left without calls are dropped and reported, as are those left monomorphic if that filter
        was on. `samples` still lists all that were counted.
        """
        names = tuple(populations)
        row = {name: i for i, name in enumerate(self.populations)}
        if unknown := [name for name in names if name not in row]:
            raise InputError(f"There are no allele counts for {name_some(unknown)}.")
        rows = [row[name] for name in names]
        counts, sizes = self.allele_counts[rows], self.sample_sizes[rows]
        count, size = counts.sum(axis=0), sizes.sum(axis=0)
        faults = {"no_calls": (size == 0, "have no calls")}
        if "monomorphic" in self.dropped:
            faults["monomorphic"] = ((size > 0) & ((count == 0) | (count == size)), "are monomorphic")
        dropped, notes, keep = dict(self.dropped), list(self.notes), np.ones(len(self.loci), bool)
        for key, (bad, reason) in faults.items():
            if n := int(bad.sum()):
                keep &= ~bad
                dropped[key] = dropped.get(key, 0) + n
                notes.append(info(f"Dropped {n:,} more loci that {reason} in the populations that remain."))
        if names and not keep.any():
            raise InputError(f"No locus varies among the populations that remain: {name_some(names)}.")
        return replace(
            self,
            populations=names,
            loci=tuple(compress(self.loci, keep)),
            allele_counts=counts[:, keep],
            sample_sizes=sizes[:, keep],
            dropped=dropped,
            groups=None if self.groups is None else self.groups[keep],
            notes=tuple(notes),
        )

    def _whole_numbers(self, kind: str) -> NDArray[np.int32]:
        values = np.asarray(getattr(self, kind))
        shape = (len(self.populations), len(self.loci))
        if values.shape != shape or values.dtype.kind not in "iuf":
            raise InputError(
                f"{kind} must be numbers of shape {shape} (populations, loci), not {values.dtype} of shape "
                f"{values.shape}."
            )
        bad = ~((values >= 0) & (values <= np.iinfo(np.int32).max))
        if values.dtype.kind == "f":
            bad |= values != np.rint(values)
        if bad.any():
            raise InputError(
                f"The {kind.replace('_', ' ')} must be whole numbers from 0 up, not frequencies or codes: "
                f"found {values[bad][0]:g} in {self._name_cells(bad)}."
            )
        return np.ascontiguousarray(values, np.int32)

    def _name_cells(self, bad: NDArray[np.bool_]) -> str:
        k, locus = np.unravel_index(np.argmax(bad), bad.shape)
        others = f" and {bad.sum() - 1:,} more cells" if bad.sum() > 1 else ""
        return f"{self.populations[k]} at {self.loci[locus]}{others}"
