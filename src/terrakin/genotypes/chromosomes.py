"""Chromosomes and stretches of them, as users name them."""

import math
import re
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from terrakin.errors import InputError
from terrakin.genotypes.loci import Locus
from terrakin.runtime.notes import Note, name_some, warn

_NOT_AUTOSOMES = frozenset({"x", "y", "z", "w", "m", "mt", "pt", "pltd"})
_PLINK_CODES = ("23", "24", "25", "26")


class Region(NamedTuple):
    """A chromosome from `start` to `end`, both included."""

    text: str
    chromosome: str
    start: float
    end: float


def chromosome_key(name: str) -> str:
    """Make "chr1" and "1" one name."""
    return name.casefold().removeprefix("chr")


def parse_regions(texts: Iterable[object]) -> list[Region]:
    """Read "1", "chr2:500-9,000" or a list of them with commas. "1-22" is a run of chromosomes."""
    regions = []
    for text in map(str, texts):
        for part in re.findall(r"[^,\s]+:\d{1,3}(?:,\d{3})*-\d{1,3}(?:,\d{3})+(?![^,\s])|[^,\s]+", text):
            if run := re.fullmatch(r"(\d{1,3})-(\d{1,3})", part):
                ends = sorted(map(int, run.groups()))
                regions += parse_regions(range(ends[0], ends[1] + 1))
            elif span := re.fullmatch(r"(.+):(\d+)-(\d*)", part.replace(",", "")):
                region = Region(span[0], chromosome_key(span[1]), int(span[2]), float(span[3] or math.inf))
                if region.start > region.end:
                    raise InputError(f"The region {part} ends before it starts. Write NAME:START-END.")
                regions.append(region)
            else:
                regions.append(Region(part, chromosome_key(part), -math.inf, math.inf))
    return regions


class RegionSet:
    """Tests loci against regions."""

    def __init__(self, texts: Iterable[str]) -> None:
        self._regions: dict[str, list[Region]] = {}
        for region in parse_regions(texts):
            self._regions.setdefault(region.chromosome, []).append(region)

    def __contains__(self, locus: Locus) -> bool:
        regions = self._regions.get(chromosome_key(locus.chromosome), ())
        return any(region.start <= locus.position <= region.end for region in regions)

    def unmet(self, chromosomes: Iterable[str]) -> list[str]:
        """List the regions that are on none of these chromosomes."""
        met = set(map(chromosome_key, chromosomes))
        return [region.text for key, regions in self._regions.items() if key not in met for region in regions]


def warn_of_sex_chromosomes(loci: Mapping[str, int]) -> list[Note]:
    """Warn of loci that may not be on autosomes, given the number that passed on each chromosome."""
    keys = {name: chromosome_key(name) for name in loci}
    notes = []
    if odd := [name for name, key in keys.items() if key in _NOT_AUTOSOMES]:
        notes.append(
            warn(
                f"{sum(loci[name] for name in odd):,} loci are on sex chromosomes or organelles, which drift "
                f"faster than the rest. --exclude-chromosomes {','.join(odd)} drops them."
            )
        )
    # PLINK 1 writes X, Y and MT as 23, 24 and 26, but other species have autosomes of these numbers.
    numbers = [int(key) for key in keys.values() if key.isdecimal() and len(key) < 9]
    coded = [name for name in loci if name in _PLINK_CODES]
    if coded and not odd and max(numbers) <= 26 and len(numbers) >= len(loci) - 1:
        notes.append(
            warn(
                f"Some loci ({sum(loci[name] for name in coded):,}) are on chromosome {name_some(coded)}. "
                "PLINK numbers X as 23, Y as 24, their shared region as 25 and the mitochondrion as 26. "
                "Unless these are autosomes in your species, drop them with --exclude-chromosomes "
                f"{','.join(coded)}."
            )
        )
    return notes
