"""Which loci, samples and calls to keep."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any

from terrakin.errors import InputError
from terrakin.genotypes.chromosomes import parse_regions

_FRACTIONS = ("max_locus_missing", "max_sample_missing", "ld_prune")
_AMOUNTS = ("min_quality", "min_genotype_quality", "min_depth")
_COUNTS = ("min_minor_count", "max_depth", "thin", "ld_window")


@dataclass(frozen=True, kw_only=True)
class Filters:
    """Filters for `read_counts`. By default it keeps every biallelic SNP that passed FILTER and varies.

    Attributes
    ----------
    chromosomes : sequence of str
        Keep only these, each a name or "name:start-end" (from 1, both ends included).
    exclude_chromosomes : sequence of str
        Drop these, written in the same way.
    keep_failed : bool
        Keep records whose FILTER is neither PASS nor blank.
    keep_without_reads : bool
        Keep calls whose depth is 0, as imputed ones are. By default they are missing.
    min_quality : float or None
        The least QUAL of a record.
    min_depth, max_depth : int or None
        Make a call missing unless its DP is in this range.
    min_genotype_quality : float or None
        Make a call missing if its GQ is lower.
    max_sample_missing : float or None
        The largest fraction of loci at which a sample may lack a call.
    max_locus_missing : float or None
        The largest fraction of samples that may lack a call at a locus.
    keep_monomorphic : bool
        Keep loci with only one allele among the samples counted.
    min_minor_count : int or None
        The fewest copies of the rarer allele, over all samples counted.
    one_per_rad_locus : bool
        Keep the first SNP of each RAD locus.
    thin : int or None
        The least distance between kept loci, in base pairs.
    ld_prune : float or None
        The largest r² between a locus and the `ld_window` loci kept before it on its chromosome.
    """

    chromosomes: Sequence[str] = ()
    exclude_chromosomes: Sequence[str] = ()
    keep_failed: bool = False
    keep_without_reads: bool = False
    min_quality: float | None = None
    min_depth: int | None = None
    max_depth: int | None = None
    min_genotype_quality: float | None = None
    max_sample_missing: float | None = None
    max_locus_missing: float | None = None
    keep_monomorphic: bool = False
    min_minor_count: int | None = None
    one_per_rad_locus: bool = False
    thin: int | None = None
    ld_prune: float | None = None
    ld_window: int = 50

    def __post_init__(self) -> None:
        for name in ("chromosomes", "exclude_chromosomes"):
            given = getattr(self, name) or ()
            texts = [given] if isinstance(given, str | int) else given
            object.__setattr__(self, name, tuple(region.text for region in parse_regions(texts)))
        for names, kind, low, high, wanted in (
            (_FRACTIONS, Real, 0, 1, "a fraction from 0 to 1"),
            (_AMOUNTS, Real, 0, math.inf, "a number from 0 up"),
            (_COUNTS, Integral, 1, math.inf, "a whole number from 1 up"),
        ):
            for name in names:
                value = getattr(self, name)
                if value is not None and not (isinstance(value, kind) and low <= float(value) <= high):
                    raise InputError(f"{flag(name)} must be {wanted}, not {value!r}.")
        if self.min_depth and self.max_depth and self.min_depth > self.max_depth:
            raise InputError("--min-depth is above --max-depth, so no call could pass.")

    def to_dict(self) -> dict[str, Any]:
        """Every filter, as JSON can hold it."""
        plain = {name: list(x) if isinstance(x, tuple) else x for name, x in vars(self).items()}
        return {name: x.item() if hasattr(x, "item") else x for name, x in plain.items()}

    def changed(self) -> list[str]:
        """Name the filters that are not at their defaults."""
        return [field.name for field in fields(self) if getattr(self, field.name) != field.default]


def flag(name: str) -> str:
    """Spell a keyword as its command-line flag."""
    return "--" + name.replace("_", "-")
