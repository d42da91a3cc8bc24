"""Chromosomes and stretches of them, as users name them."""

import math
import re
from collections.abc import Iterable
from typing import NamedTuple

from terrakin.errors import InputError
from terrakin.genotypes.reader import Locus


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
    """Tests loci against regions, and remembers which chromosomes were never met."""

    def __init__(self, texts: Iterable[str]) -> None:
        self._regions: dict[str, list[Region]] = {}
        for region in parse_regions(texts):
            self._regions.setdefault(region.chromosome, []).append(region)
        self._unmet = dict(self._regions)

    def __contains__(self, locus: Locus) -> bool:
        key = chromosome_key(locus.chromosome)
        self._unmet.pop(key, None)
        return any(region.start <= locus.position <= region.end for region in self._regions.get(key, ()))

    def unmet(self) -> list[str]:
        """List the regions on chromosomes that no locus tested was on."""
        return [region.text for regions in self._unmet.values() for region in regions]
