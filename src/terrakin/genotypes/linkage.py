"""Thinning linked loci as they stream past, and noticing when those kept are still linked."""

import itertools
import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from terrakin.errors import InputError
from terrakin.genotypes.loci import Locus
from terrakin.genotypes.reader import Chunk
from terrakin.notes import Note, warn

# ipyrad's "loc12_pos34", and Stacks' "12:34:+" and "12_34"; DArT's "12|F|0-34:A>G" and dartR's "12-34-A/G".
_RAD_NAME = re.compile(r"(loc\d+)_pos\d+\S*|(\d+)(?:[:_]\d{1,4}(?::[+-])?|\|F\|\S+|-\d+-[ACGT]/[ACGT])")
_LONGEST_RAD_LOCUS = 100_000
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


class Pruner:
    """Passes the loci whose r² (Rogers & Huff 2009) with each of the last few passed is low enough."""

    def __init__(self, threshold: float, window: int) -> None:
        self._threshold, self._window = threshold, window
        self._chromosome: str | None = None
        self._kept = np.empty((0, 0), np.int8)

    def __call__(self, chunk: Chunk) -> NDArray[np.bool_]:
        import allel

        # As a share of the alleles called, so that ploidies can mix. scikit-allel skips negative values.
        share = chunk.counted / np.maximum(chunk.called, 1)
        dosages = np.where(chunk.called > 0, np.rint(share * _DOSAGE_STEPS), -1).astype(np.int8)
        keep = np.zeros(len(dosages), bool)
        for chromosome, run in itertools.groupby(range(len(keep)), lambda i: chunk.loci.chromosome[i]):
            if chromosome != self._chromosome:
                self._chromosome, self._kept = chromosome, dosages[:0]
            while rows := list(itertools.islice(run, _PRUNED_AT_ONCE)):
                pool = np.concatenate([self._kept, dosages[rows]])
                r = np.reshape(allel.rogers_huff_r_between(dosages[rows], pool), (len(rows), len(pool)))
                linked = r**2 > self._threshold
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
    """Tell the warning of `warn_if_linked`."""
    return note.text.startswith(_LINKED)


def _share_correlated(
    counts: NDArray[np.int32], sizes: NDArray[np.int32], a: NDArray[np.intp], b: NDArray[np.intp]
) -> float:
    both = (sizes[:, a] > 0) & (sizes[:, b] > 0)
    x, y = (both * counts[:, i] / np.maximum(sizes[:, i], 1) for i in (a, b))
    x, y = (both * (f - f.sum(axis=0) / np.maximum(both.sum(axis=0), 1)) for f in (x, y))
    correlated = (x * y).sum(axis=0) ** 2 > 0.5 * (x * x).sum(axis=0) * (y * y).sum(axis=0) + 1e-12
    return float(correlated.sum() / max(len(a), 1))
