"""What files say of their variants, held by column so that a million of them cost little."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

_NOT_BASES = frozenset("*-ID")
UNPLACED = "0"


class Locus(NamedTuple):
    """One variant. A position of 0 or the chromosome `UNPLACED` means that its place is unknown."""

    chromosome: str
    position: int
    name: str | None

    @property
    def is_placed(self) -> bool:
        """Whether distances to other loci mean anything."""
        return self.position > 0 and self.chromosome != UNPLACED

    @property
    def label(self) -> str:
        """Its name, or else its place."""
        return self.name or f"{self.chromosome}:{self.position}"


@lru_cache(maxsize=256)
def is_snp(alleles: tuple[str, ...]) -> bool:
    """Tell whether these are at most two alleles of one letter or digit each."""
    return len(alleles) <= 2 and all(len(a) == 1 and a not in _NOT_BASES for a in alleles)


@dataclass(frozen=True)
class LocusTable:
    """M variants, an array for each field.

    Attributes
    ----------
    chromosome, position, name : as in `Locus`.
    is_snp : whether it is a biallelic SNP.
    passed : whether it passed the file's own filters.
    quality : NaN where there is none.
    is_sound : False where a genotype has an allele that the record does not list.
    reference, alternative : the alleles as written, where the file has them.
    group : filled in as it is read: the rank of the first record of its run of tightly linked ones.
    """

    chromosome: NDArray[np.object_]
    position: NDArray[np.int64]
    name: NDArray[np.object_]
    is_snp: NDArray[np.bool_]
    passed: NDArray[np.bool_]
    quality: NDArray[np.float64]
    is_sound: NDArray[np.bool_]
    reference: NDArray[np.object_]
    alternative: NDArray[np.object_]
    group: NDArray[np.int64]

    @classmethod
    def of(cls, names: Sequence[str | None], **columns: Any) -> "LocusTable":
        """Make a table, by default of unplaced SNPs that passed. A column may be one value for all."""
        made = {}
        for field, (default, dtype) in _DEFAULTS.items():
            made[field] = np.empty(len(names), dtype)
            made[field][:] = names if field == "name" else columns.pop(field, default)
        return cls(**made, **columns)

    @classmethod
    def join(cls, tables: Iterable["LocusTable"]) -> "LocusTable":
        """Concatenate tables, in the order given."""
        return cls(*map(np.concatenate, zip(*(vars(table).values() for table in tables), strict=True)))

    def __len__(self) -> int:
        return len(self.name)

    def __iter__(self) -> Iterator[Locus]:
        return map(Locus, self.chromosome, self.position.tolist(), self.name)

    def take(self, which: Any) -> "LocusTable":
        """Keep some, by a mask, positions or a slice."""
        return LocusTable(*(column[which] for column in vars(self).values()))

    @property
    def is_placed(self) -> NDArray[np.bool_]:
        """(M,) whether each locus has a chromosome and a position."""
        return (self.position > 0) & (self.chromosome != UNPLACED)

    def chromosomes(self) -> list[str]:
        """The chromosome of each run of loci."""
        return list(self.chromosome[np.r_[True, self.chromosome[1:] != self.chromosome[:-1]][: len(self)]])

    def shares_place(self) -> NDArray[np.bool_]:
        """(M - 1,) whether each locus after the first lies where the one before does."""
        same = self.position[1:] == self.position[:-1]
        if same.any():
            same &= (self.chromosome[1:] == self.chromosome[:-1]) & self.is_placed[1:]
        return same


_DEFAULTS: dict[str, tuple[Any, Any]] = {
    "chromosome": (UNPLACED, object),
    "position": (0, np.int64),
    "name": (None, object),
    "is_snp": (True, bool),
    "passed": (True, bool),
    "quality": (np.nan, float),
    "is_sound": (True, bool),
    "reference": (None, object),
    "alternative": (None, object),
    "group": (0, np.int64),
}


def variant_table(
    chromosomes: Sequence[str],
    positions: Any,
    names: Sequence[str | None],
    references: Sequence[str],
    alternatives: Sequence[str],
    **columns: Any,
) -> LocusTable:
    """Make a table from a VCF's or PLINK's columns, where "." is no name and commas part the ALT alleles."""
    long = {allele for allele in {*references, *alternatives} if not is_snp((allele,))}
    snps = (
        [a not in long and b not in long for a, b in zip(references, alternatives, strict=True)]
        if long
        else True
    )
    table = LocusTable.of(
        names,
        chromosome=chromosomes,
        position=positions,
        is_snp=snps,
        reference=references,
        alternative=alternatives,
        **columns,
    )
    table.name[table.name == "."] = None
    return table
