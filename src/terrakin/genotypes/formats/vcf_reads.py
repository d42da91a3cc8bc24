"""The fields of a VCF that hold reads or genotype likelihoods, as each caller names them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from terrakin.errors import InputError
from terrakin.genotypes.loci import LocusTable, is_snp
from terrakin.genotypes.reader import Chunk
from terrakin.genotypes.reads import Floats, from_likelihoods, from_reads, measure_likelihoods

Field = Callable[[str, int], Floats]
"""Gives (M, N, count) the first numbers of a field, with NaN where there are none."""

# A lone field lists both alleles, and several such are strands to add up. In a pair, each has one allele.
_BY_ALLELE = (("AD",), ("ADf", "ADr", "ADb"), ("ADf", "ADr"), ("ADF", "ADR"))  # GATK, CRISP and bcftools
_PAIRS = (("RD", "AD"), ("RO", "AO"))  # VarScan and PoolSNP; freebayes
_LIKELIHOODS = (("PL",), ("GL",))
# mpileup and GATK end each ALT with an allele that stands for any other.
_ANY_OTHER = ("<*>", "<NON_REF>", "<X>")
# The numbers of a diploid's genotypes at sites with 2, 3 and 4 alleles.
_DIPLOID_WIDTHS = (3, 6, 10)


@dataclass(frozen=True)
class ReadFields:
    """The `tags` that are read, each sample's ploidy and, for likelihoods, its effective size."""

    tags: tuple[str, ...]
    ploidies: NDArray[np.integer]
    pooled: bool
    sizes: Floats | None = None

    @property
    def name(self) -> str:
        """What messages call the fields."""
        return " and ".join(self.tags)

    @property
    def widths(self) -> dict[str, int]:
        """How many numbers are taken from each field."""
        width = int(self.ploidies.max()) + 1 if self.tags in _LIKELIHOODS else 1 if self.tags in _PAIRS else 2
        return dict.fromkeys(self.tags, width)

    def _values(self, field: Field) -> Floats:
        parts = [field(tag, width) for tag, width in self.widths.items()]
        if len({len(part) for part in parts}) > 1:  # the first records have only some of the fields
            return parts[0][:0]
        return np.concatenate(parts, axis=2) if self.tags in _PAIRS else sum(parts[1:], parts[0])

    def _likelihoods(self, field: Field) -> list[tuple[NDArray[np.bool_], Floats]]:
        """For each ploidy, its samples and their likelihoods. A call that lacks any gets equal ones."""
        logs, found = self._values(field) * np.float32(-0.1 if self.tags == ("PL",) else 1), []
        for ploidy in np.unique(self.ploidies):
            own = logs[:, (chosen := self.ploidies == ploidy), : ploidy + 1]
            own -= np.maximum.reduce(np.moveaxis(own, 2, 0).copy())[..., None]
            found.append((chosen, np.nan_to_num(np.exp(own * np.float32(np.log(10))), nan=1, copy=False)))
        return found

    def _measured(self, field: Field) -> Floats:
        """(2, N) each sample's mean depth, and its effective size, from likelihoods."""
        found = np.empty((2, len(self.ploidies)))
        for chosen, likelihoods in self._likelihoods(field):
            found[:, chosen] = measure_likelihoods(likelihoods)
        return found

    def depths(self, first: Field) -> Floats | None:
        """(N,) each sample's mean depth at the first records, if they tell."""
        if self.tags in _LIKELIHOODS:
            return depths if np.isfinite(depths := self._measured(first)[0]).all() else None
        totals = np.nan_to_num(self._values(first).sum(axis=2))
        return totals.mean(axis=0) if totals.any() else None

    def chunk(self, loci: LocusTable, field: Field) -> Chunk:
        """The reads of pools, or the effective counts of individuals."""
        for i in np.flatnonzero(~loci.is_snp):
            *others, last = loci.alternative[i].split(",")
            loci.is_snp[i] = last in _ANY_OTHER and is_snp((loci.reference[i], *others))
        if self.sizes is not None:
            counts = np.empty((2, len(loci), len(self.ploidies)), np.float32)
            for chosen, likelihoods in self._likelihoods(field):
                counts[..., chosen] = from_likelihoods(likelihoods, self.sizes[chosen])
            return Chunk(loci, *counts)
        reference, other = np.moveaxis(self._values(field), 2, 0)
        counted, depths = (
            np.where((reference >= 0) & (other >= 0), x, 0) for x in (other, reference + other)
        )
        if self.pooled:
            return Chunk(loci, counted, depths)
        return Chunk(loci, *from_reads(counted, depths, self.ploidies.astype(np.float32)))


def _ploidy_without_calls(first: Field, tag: str) -> int:
    """A SNP has one likelihood more than the ploidy, and no record has fewer than a SNP."""
    widths = np.isfinite(first(tag, 12)).sum(axis=2)
    least = int(widths[widths > 1].min(initial=12)) if (widths > 1).any() else 3
    return 2 if least in _DIPLOID_WIDTHS else least - 1


def choose_fields(
    first: Field, stated: NDArray[np.integer], ploidy: int | None, path: Path, *, pooled: bool
) -> ReadFields:
    """The best fields that the first records have. `stated` is each sample's ploidy in GT, or 0."""
    for tags in (*_BY_ALLELE, *_PAIRS, *(() if pooled else _LIKELIHOODS)):
        usual = int(np.bincount(stated)[1:].argmax()) + 1 if stated.any() else 0
        if tags in _LIKELIHOODS:
            own = np.where(stated > 0, stated, usual or _ploidy_without_calls(first, tags[0]))
        else:  # reads suit any ploidy, and callers take every sample for a diploid unless they are told
            own = np.where(stated > 0, stated, usual or 2) if ploidy is None else np.full(len(stated), ploidy)
        fields = ReadFields(tags, own, pooled)
        if not np.isfinite(fields._values(first)).all(axis=2).any():
            continue
        if tags not in _LIKELIHOODS:
            return fields
        if ploidy is not None and (own != ploidy).any():
            raise InputError(
                f"The {tags[0]} of {path} is for a ploidy of {own[own != ploidy][0]}, and cannot serve "
                f"--ploidy {ploidy}. Leave that out, or make the file again with AD."
            )
        return replace(fields, sizes=fields._measured(first)[1])
    option, others = ("--pooled", "") if pooled else ("--read-depths", ", nor PL or GL")
    raise InputError(
        f"{option} needs the reads of both alleles, but the first records of {path} have no AD, no RD with "
        f"AD and no RO with AO{others}. bcftools mpileup -a AD writes them."
    )
