"""What shows only beside other records: split sites, tight linkage, and a locus given twice."""

import itertools
from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from terrakin.errors import InputError
from terrakin.genotypes.linkage import NEAR_BASES, rad_locus
from terrakin.genotypes.loci import Locus, LocusTable
from terrakin.genotypes.reader import Chunk
from terrakin.tuning import TUNING

_NO_ALLELE = {None, "0", ".", "<NON_REF>", "<*>"}
# In a dense genome every record is near the one before, so runs are cut at this length.
_LONGEST_GROUP = 16


def mark_split_sites(chunks: Iterable[Chunk]) -> Iterator[Chunk]:
    """Mark as no biallelic SNP each record of a multiallelic site that was split into several.

    Each of them counts the other alleles as the reference. Records at one place come out in one chunk.
    """
    waiting = None
    for chunk in chunks:
        if waiting is not None:
            ends = LocusTable.join((waiting.loci.take(slice(-1, None)), chunk.loci.take(slice(1))))
            if ends.shares_place().any():
                chunk = Chunk.join((waiting, chunk))
            else:
                yield waiting
        loci, waiting = chunk.loci, chunk
        edges = np.flatnonzero(np.diff(loci.shares_place(), prepend=False, append=False)).reshape(-1, 2)
        for first, last in edges.tolist():
            run = slice(first, last + 1)
            records = {
                frozenset(x) - _NO_ALLELE
                for x in zip(loci.reference[run], loci.alternative[run], strict=True)
            }
            if any(a & b and len(a | b) > 2 for a, b in itertools.combinations(records, 2)):
                loci.is_snp[run] = False
    if waiting is not None:
        yield waiting


class Grouper:
    """Labels the loci of one RAD locus, or within a few hundred bases, so that no block parts them."""

    def __init__(self, offset: int) -> None:
        self._rank = self._run_start = offset
        self._last = LocusTable.of([None])

    def label(self, loci: LocusTable) -> None:
        """Fill in `group` for the next records."""
        both, ranks = LocusTable.join((self._last, loci)), self._rank + np.arange(len(loci))
        near = (np.abs(np.diff(both.position)) < NEAR_BASES) & (both.chromosome[1:] == both.chromosome[:-1])
        near &= loci.is_placed
        if not loci.is_placed.all():
            keys = np.array([rad_locus(name) for name in both.name], object)
            near |= (keys[1:] == keys[:-1]) & keys[1:].astype(bool)
        starts = np.maximum.accumulate(np.where(near, self._run_start, ranks))
        loci.group[:] = ranks - (ranks - starts) % _LONGEST_GROUP
        self._rank, self._run_start, self._last = ranks[-1] + 1, starts[-1], loci.take(slice(-1, None))


class Repeats:
    """Notices loci that come twice, in bounded memory: it watches those with the lowest hashes.

    A small data set is watched whole. In a large one, any overlap worth the name is caught.
    """

    def __init__(self) -> None:
        self._seen: dict[Locus, tuple[int, str]] = {}
        self._limit = np.iinfo(np.uint64).max

    def watch(self, loci: LocusTable, source: str) -> None:
        """Take in the next loci of a file."""
        hashes, placed = pd.util.hash_array(loci.position), loci.is_placed
        named = ~placed & loci.name.astype(bool)
        hashes[named] = pd.util.hash_array(loci.name[named], categorize=False)
        chosen = (placed | named) & (hashes <= self._limit)
        pairs = zip(loci.take(chosen), hashes[chosen].tolist(), strict=True)
        self._note((locus, (code, source)) for locus, code in pairs)

    def add(self, other: "Repeats") -> None:
        """Take in what another has watched."""
        self._note(other._seen.items())

    def _note(self, entries: Iterable[tuple[Locus, tuple[int, str]]]) -> None:
        for locus, entry in entries:
            earlier = self._seen.setdefault(locus, entry)
            if earlier[1] != entry[1]:
                raise InputError(
                    f"{earlier[1]} and {entry[1]} both hold the locus {locus.label}, which would be counted "
                    "twice. Give each part of the genome once."
                )
            if earlier is not entry and locus.is_placed:
                raise counted_twice(entry[1], locus)
        if len(self._seen) > TUNING.loci_watched:
            lowest = sorted(self._seen.items(), key=lambda item: item[1][0])[: TUNING.loci_watched // 2]
            self._seen, self._limit = dict(lowest), lowest[-1][1][0] - 1


def counted_twice(source: str, locus: Locus) -> InputError:
    """The error for a locus that a file repeats."""
    return InputError(
        f"{source}: the locus {locus.label} would be counted twice. Give each part of the genome once, or "
        "remove repeats with bcftools sort and bcftools norm --rm-dup all."
    )
