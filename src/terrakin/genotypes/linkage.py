"""What shows only beside other loci: split sites, repeats and linkage, and thinning loci that are linked."""

import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from terrakin.errors import InputError
from terrakin.genotypes.loci import UNPLACED, Locus, LocusTable
from terrakin.genotypes.reader import Chunk
from terrakin.runtime.limits import TUNING
from terrakin.runtime.notes import Note, warn

# ipyrad's "loc12_pos34", and Stacks' "12:34:+" and "12_34"; DArT's "12|F|0-34:A>G" and dartR's "12-34-A/G".
_RAD_NAME = re.compile(r"(loc\d+)_pos\d+\S*|(\d+)(?:[:_]\d{1,4}(?::[+-])?|\|F\|\S+|-\d+-[ACGT]/[ACGT])")
_LONGEST_RAD_LOCUS, _LONGEST_TAG = 100_000, 150
NEAR_BASES = 1_000
_PRUNED_AT_ONCE = 32
_DOSAGE_STEPS = 8  # scikit-allel squares dosages in 8 bits
_MOST_PAIRS = 2_000
_LINKED = "The loci look tightly linked"


def rad_locus(name: str | None) -> str | None:
    """The RAD locus that a SNP's ID names, if it does."""
    named = _RAD_NAME.fullmatch(name or "")
    return named[1] or named[2] if named else None


class OnePerRadLocus:
    """Passes the first SNP of each RAD locus: the one that its ID names, or else its contig."""

    def __init__(self) -> None:
        self._seen: set[tuple[str, str | None]] = set()

    def __call__(self, locus: Locus) -> bool:
        named = rad_locus(locus.name)
        if not named and (locus.chromosome == "0" or locus.position > _LONGEST_RAD_LOCUS):
            raise InputError(
                f"--one-per-rad-locus cannot tell the RAD locus of the SNP at {locus.chromosome}:"
                f"{locus.position} from its ID or its contig. Use --thin 1000 or --ld-prune 0.2 instead."
            )
        key = (locus.chromosome, named)
        new = key not in self._seen
        self._seen.add(key)
        return new


class Thinner:
    """Passes a locus that is far enough beyond the last one passed, and any that is unplaced."""

    def __init__(self, distance: int) -> None:
        self._distance = distance
        self._last: dict[str, int] = {}

    def __call__(self, locus: Locus) -> bool:
        if not locus.is_placed:
            return True
        gap = locus.position - self._last.get(locus.chromosome, -self._distance)
        if gap < 0:
            raise InputError(
                f"--thin needs loci in order of position, but {locus.chromosome}:{locus.position} comes "
                f"after {self._last[locus.chromosome]}. Sort them with bcftools sort or plink --make-bed."
            )
        if gap >= self._distance:
            self._last[locus.chromosome] = locus.position
        return gap >= self._distance


def _correlations(first: NDArray[np.int8], second: NDArray[np.int8]) -> NDArray[np.float32]:
    """The correlation of each row of dosages with each of `second`, over the samples that have both."""
    try:
        import allel
    except ModuleNotFoundError:  # it has no wheel for Python 3.14, or for Linux on ARM
        (x, has_x), (y, has_y) = ((each.clip(0).astype(float), 1.0 * (each >= 0)) for each in (first, second))
        n, sum_x, sum_y = has_x @ has_y.T, x @ has_y.T, has_x @ y.T
        variances = (n * (x**2 @ has_y.T) - sum_x**2) * (n * (has_x @ y.T**2) - sum_y**2)
        with np.errstate(invalid="ignore"):
            return ((n * (x @ y.T) - sum_x * sum_y) / np.sqrt(variances)).astype(np.float32)
    return np.reshape(allel.rogers_huff_r_between(first, second), (len(first), len(second)))


class Pruner:
    """Passes the loci whose r² (Rogers & Huff 2009) with each of the last few passed is low enough.

    Only loci of one chromosome are compared, over the samples that are called at both.
    """

    def __init__(self, threshold: float, window: int) -> None:
        self._threshold, self._window = threshold, window
        self._chromosome: str | None = None
        self._kept = np.empty((0, 0), np.int8)

    def __call__(self, chunk: Chunk) -> NDArray[np.bool_]:
        # As a share of the alleles called, so that ploidies can mix. scikit-allel skips negative values.
        share = chunk.counted / np.maximum(chunk.called, 1)
        dosages = np.where(chunk.called > 0, np.rint(share * _DOSAGE_STEPS), -1).astype(np.int8)
        keep = np.zeros(len(dosages), bool)
        for chromosome, run in itertools.groupby(range(len(keep)), lambda i: chunk.loci.chromosome[i]):
            if chromosome != self._chromosome:
                self._chromosome, self._kept = chromosome, dosages[:0]
            while rows := list(itertools.islice(run, _PRUNED_AT_ONCE)):
                pool = np.concatenate([self._kept, dosages[rows]])
                linked = _correlations(dosages[rows], pool) ** 2 > self._threshold
                kept = list(range(len(self._kept)))
                for i, row in enumerate(rows):
                    if not linked[i, kept[-self._window :]].any():
                        keep[row] = True
                        kept.append(len(self._kept) + i)
                self._kept = pool[kept[-self._window :]]
        return keep


def warn_if_linked(loci: Sequence[Locus], counts: NDArray[np.int32], sizes: NDArray[np.int32]) -> list[Note]:
    """Warn when many of the L loci lie close together, or their (K, L) frequencies move together."""
    near = sum(
        b.is_placed and a.chromosome == b.chromosome and abs(a.position - b.position) < NEAR_BASES
        for a, b in itertools.pairwise(loci)
    )
    # Population structure correlates all loci, so neighbours are compared with loci far apart.
    firsts = np.arange(0, len(loci) - 1, len(loci) // _MOST_PAIRS + 1)
    adjacent, distant = (
        _share_correlated(counts, sizes, firsts, (firsts + step) % len(loci)) for step in (1, len(loci) // 2)
    )
    noise = 3 * np.sqrt((adjacent + distant) / max(len(firsts), 1))
    if near > len(loci) / 5:
        sign = f"{near / len(loci):.0%} lie within {NEAR_BASES:,} bases of the one before"
    elif adjacent - distant > max(0.1, noise):
        sign = f"{adjacent:.0%} of neighbours have r² above 0.5, against {distant:.0%} of distant pairs"
    else:
        return []
    return [
        warn(
            f"{_LINKED}: {sign}. The model takes them as independent, so its intervals "
            "will be too narrow. Use --one-per-rad-locus, --thin or --ld-prune, or --model gaussian, which "
            "allows for linkage."
        )
    ]


def is_about_linkage(note: Note) -> bool:
    """Tell whether a note is the warning of `warn_if_linked`."""
    return note.text.startswith(_LINKED)


def _share_correlated(
    counts: NDArray[np.int32], sizes: NDArray[np.int32], a: NDArray[np.intp], b: NDArray[np.intp]
) -> float:
    both = (sizes[:, a] > 0) & (sizes[:, b] > 0)
    x, y = (both * counts[:, i] / np.maximum(sizes[:, i], 1) for i in (a, b))
    x, y = (both * (f - f.sum(axis=0) / np.maximum(both.sum(axis=0), 1)) for f in (x, y))
    correlated = (x * y).sum(axis=0) ** 2 > 0.5 * (x * x).sum(axis=0) * (y * y).sum(axis=0) + 1e-12
    return float(correlated.sum() / max(len(a), 1))


_NO_ALLELE = {None, "0", ".", "<NON_REF>", "<*>"}
# In a dense genome every record is near the one before, so runs are cut at this length.
_LONGEST_GROUP = 16


def without_tag_positions(chunks: Iterable[Chunk], met: Counter[str]) -> Iterator[Chunk]:
    """Unplace loci that dartR exported on one made-up chromosome, at positions within their own tags."""
    for chunk in chunks:
        loci = chunk.loci
        if len(loci) and 0 < loci.position.max() <= _LONGEST_TAG and len(loci.chromosomes()) == 1:
            tags = [rad_locus(name) for name in loci.name]
            if met["tag positions"] or (all(tags) and len(set(tags)) > 1):
                loci.chromosome[:], loci.position[:] = UNPLACED, 0
                met["tag positions"] += 1
        yield chunk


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
        _mark_split((waiting := chunk).loci)
    if waiting is not None:
        yield waiting


def _mark_split(loci: LocusTable) -> None:
    edges = np.flatnonzero(np.diff(loci.shares_place(), prepend=False, append=False)).reshape(-1, 2)
    for first, last in edges.tolist():
        run = slice(first, last + 1)
        records = {
            frozenset(x) - _NO_ALLELE for x in zip(loci.reference[run], loci.alternative[run], strict=True)
        }
        if any(a & b and len(a | b) > 2 for a, b in itertools.combinations(records, 2)):
            loci.is_snp[run] = False


class Unsorted(Exception):
    """Linked loci lie apart in the file, so a pass must begin again with a `GenomeOrder`."""


def _stretches(loci: LocusTable) -> NDArray[np.object_]:
    """(M,) what each locus lies on: its chromosome, or else the RAD locus in its name, or else None."""
    stretches = loci.chromosome.copy()
    if (unplaced := ~loci.is_placed).any():
        stretches[unplaced] = [tag and f"tag {tag}" for tag in map(rad_locus, loci.name[unplaced])]
    return stretches


class Grouper:
    """Labels the loci of one RAD locus, or within `NEAR_BASES` of the last, so that no block parts them."""

    def __init__(self, offset: int) -> None:
        self._rank = self._run_start = offset
        self._stretch, self._position = None, 0
        self._seen: set[str] = set()
        self.is_sorted = True

    def label(self, loci: LocusTable) -> None:
        """Fill in `group` for the next records, and notice if they are out of order."""
        stretches, ranks = _stretches(loci), self._rank + np.arange(len(loci))
        is_known, steps = stretches.astype(bool), np.diff(loci.position, prepend=self._position)
        goes_on = is_known & (stretches == np.r_[np.array([self._stretch], object), stretches[:-1]])
        near = goes_on & ((np.abs(steps) < NEAR_BASES) | ~loci.is_placed)
        starts = np.maximum.accumulate(np.where(near, self._run_start, ranks))
        loci.group[:] = ranks - (ranks - starts) % _LONGEST_GROUP
        n_expected = len(self._seen) + np.count_nonzero(is_known & ~goes_on)
        self._seen.update(stretches[is_known & ~goes_on])
        self.is_sorted &= len(self._seen) == n_expected and not (goes_on & ~near & (steps < 0)).any()
        self._rank, self._run_start = ranks[-1] + 1, starts[-1]
        self._stretch, self._position = stretches[-1], loci.position[-1]


class GenomeOrder:
    """For an unsorted file, what each record would be given in the sorted one. It is empty until `find`."""

    def __init__(self) -> None:
        self._groups, self._is_snp = np.empty(0, np.int64), np.empty(0, bool)

    def __len__(self) -> int:
        return len(self._groups)

    def find(self, loci: LocusTable) -> None:
        """From all the records. Chromosomes stay in the order in which they first appear."""
        codes, ranks = pd.factorize(_stretches(loci))[0], np.arange(len(loci))
        firsts = np.where(codes < 0, ranks, pd.Series(ranks).groupby(codes).transform("min"))
        order = np.lexsort((loci.position * loci.is_placed, firsts))
        _mark_split(ordered := loci.take(order))
        Grouper(0).label(ordered)
        self._groups, self._is_snp = ordered.group[order.argsort()], ordered.is_snp[order.argsort()]

    def label(self, loci: LocusTable, first: int) -> None:
        """Fill in `group` and `is_snp` for the records from the rank `first` on."""
        loci.group[:], loci.is_snp[:] = (x[first : first + len(loci)] for x in (self._groups, self._is_snp))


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
