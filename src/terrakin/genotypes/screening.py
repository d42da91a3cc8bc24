"""A sample of the loci, in which every reading looks for duplicates and for signs of a misread file."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from terrakin.genotypes.reader import Chunk
from terrakin.genotypes.relatives import Panel, background_kinship, describe_relatives, find_relatives
from terrakin.genotypes.sharing import MOST_SAMPLES, Sharing, too_heterozygous
from terrakin.runtime.limits import TUNING
from terrakin.runtime.notes import Note, implausible, info, name_some, warn

_FEWEST_LOCI_FOR_SAME_SITES = 20
# Up to this many SNPs or alleles, chance matches are judged from the genotypes themselves.
_SMALL_PANEL = 600
# A departure must be this many standard errors, as well as large, to be more than chance.
_CLEAR = 5
# F_ST among sites, and F_IS, are implausible below these.
_LEAST_F_ST, _LEAST_F_IS = -0.02, -0.5
# So is this share of loci that only mirror their neighbour.
_MOST_MIRRORED = 0.4
_FEWEST_TO_JUDGE = 10


def _is_clearly_below(differences: NDArray[Any], totals: NDArray[Any], limit: float) -> float | None:
    """The ratio of two sums over the loci, if it is below a limit, and below 0 by more than chance."""
    if np.count_nonzero(totals) < _FEWEST_TO_JUDGE:
        return None
    ratio = differences.sum() / totals.sum()
    error = np.linalg.norm(differences - ratio * totals) / totals.sum()
    return float(ratio) if ratio < min(limit, -_CLEAR * error) else None


class Screen:
    """Keeps a bounded sample of the loci that pass.

    It takes the first locus of the linked groups with the lowest hashes, so chunks and parts do not matter.
    """

    def __init__(self, n_samples: int, *, multiallelic: bool) -> None:
        self._most = min(int(max(4e9 / n_samples**2, 1024)), TUNING.loci_screened)
        self._limit = np.iinfo(np.uint64).max
        self._parts: list[Chunk] = []
        self._multiallelic, self._n_samples = multiallelic, n_samples
        self._n_rows = 0
        self._first_rows: list[Chunk] = []

    def watch(self, chunk: Chunk) -> None:
        """Take in the next loci."""
        self._n_rows += len(chunk.loci)
        if len(chunk.loci) and self._n_rows - len(chunk.loci) < _SMALL_PANEL:
            self._first_rows.append(chunk.take(slice(_SMALL_PANEL)))
        if (chosen := pd.util.hash_array(chunk.loci.group) <= self._limit).any():
            self._parts.append(chunk.take(chosen))
            if sum(len(part.loci) for part in self._parts) > 2 * self._most:
                self._compact()

    def add(self, other: "Screen") -> None:
        """Take in what another has kept of a later part of the genome."""
        self._first_rows += other._first_rows * (self._n_rows < _SMALL_PANEL)
        self._n_rows += other._n_rows
        self._parts += other._parts
        self._compact()

    def _compact(self) -> None:
        if self._parts:
            whole = Chunk.join(self._parts)
            order = np.lexsort((whole.loci.position, whole.loci.group))
            hashes, firsts = np.unique(pd.util.hash_array(whole.loci.group[order]), return_index=True)
            kept = order[np.sort(firsts[: self._most])]
            self._parts = [Chunk(whole.loci.take(kept), whole.counted[kept], whole.called[kept])]
            self._limit = hashes[self._most - 1] if len(kept) == self._most else self._limit

    @property
    def _sample(self) -> Chunk:
        self._compact()
        return self._parts[0]

    def panel(self) -> Panel:
        """Every locus, one from each linked group, if there are few."""
        chunk = self._sample.take(slice(None if self._n_rows <= _SMALL_PANEL else 0))
        if self._multiallelic:
            loci = pd.Series([name.rpartition(".")[0] for name in chunk.loci.name], dtype=object)
            return Panel(chunk.counted, chunk.called, np.flatnonzero(loci != loci.shift()), multiallelic=True)
        copies = np.stack((chunk.counted, chunk.called - chunk.counted), axis=1).reshape(-1, self._n_samples)
        return Panel(copies, chunk.called.repeat(2, axis=0), np.arange(0, len(copies), 2), multiallelic=False)

    def _causes(self, populations: pd.Series, *, are_individuals: bool) -> Iterator[str]:
        first, sample = Chunk.join(self._first_rows).take(slice(_SMALL_PANEL)), self._sample
        is_known = (first.called[1:] > 0) & (first.called[:-1] > 0)
        totals = first.counted[1:].astype(float) + first.counted[:-1]
        is_mirrored = (~is_known | (totals == first.called[1:])).all(axis=1) & (is_known.sum(axis=1) >= 6)
        is_mirrored &= np.ptp(first.counted[1:] * is_known, axis=1) > 0
        if not self._multiallelic and is_mirrored.sum() >= max(
            _MOST_MIRRORED * len(first.loci), _FEWEST_TO_JUDGE
        ):
            yield (
                "Neighbouring loci add up to a constant, so the two alleles of each locus were probably read "
                "as two loci. Keep one allele of each, or head their columns locus.allele."
            )
        if are_individuals:
            n = sample.called.astype(float)
            p = sample.counted.sum(axis=1) / np.maximum(n.sum(axis=1), 1)
            observed = (sample.counted * (n - sample.counted) / np.maximum(n * (n - 1), 1)).sum(axis=1)
            expected = p * (1 - p) * (n > 1).sum(axis=1)
            if self._n_samples >= 6 and (f := _is_clearly_below(expected - observed, expected, _LEAST_F_IS)):
                yield (
                    f"Nearly everyone is heterozygous (F = {f:.2f}). The samples may be pools, which need "
                    "--pooled. Or the file may hold counts of alleles, or use 1 and 2 the other way round. "
                    "Otherwise the samples are clones, hybrids, or polyploids that were called as diploids."
                )
                return
            sample = sample.take(~too_heterozygous(sample.counted, sample.called))  # which are named apart
        copies, alleles = (
            x.astype(float) for x in sample.by_population(np.flatnonzero(~populations.duplicated()))
        )
        p, usable = copies / np.maximum(alleles, 1), alleles > 1.5
        # Hudson's F_ST, summed over all pairs of sites that have two alleles or more.
        ours, others = p * usable, (1 - p) * usable
        between = ours.sum(axis=1) * others.sum(axis=1) - (ours * others).sum(axis=1)
        within = (ours * others * alleles / np.maximum(alleles - 1, 0.5)).sum(axis=1) * (
            usable.sum(axis=1) - 1
        )
        if f := _is_clearly_below(between - within, between, _LEAST_F_ST):
            cause = (
                "Check for heterozygous calls that are not real, as from paralogues or mixed DNA."
                if are_individuals
                else "The sample sizes are probably too small, or the frequencies were smoothed or imputed."
            )
            yield f"The sites differ less than samples of one population would (F_ST = {f:.2f}). {cause}"

    def implausible(self, populations: pd.Series, *, are_individuals: bool) -> list[Note]:
        """Warn of what no sample of real populations shows, and name its likely cause."""
        notes = [implausible(cause) for cause in self._causes(populations, are_individuals=are_individuals)]
        sample = self._sample
        odd = too_heterozygous(sample.counted, sample.called)
        # Chance alone marks a few loci in a thousand, but not as heterozygous in nearly everyone.
        shares = (sample.counted[odd] == 1).sum(axis=1) / (sample.called[odd] > 0).sum(axis=1)
        if are_individuals and (odd.mean() > 0.003 or (shares > 0.9).any()):
            names = name_some((locus.label for locus in sample.loci.take(odd)), 5)
            is_many = odd.mean() > 0.02
            text = (
                f"Far more than half of the samples are heterozygous at {odd.sum():,} of the {len(odd):,} "
                f"{'alleles' if self._multiallelic else 'loci'} that were examined: {names}. Such loci are "
                "often paralogues, and the search for relatives leaves them out."
            )
            more = " Every other result includes them, so consider removing them from the file."
            notes.append(warn(text + more) if is_many else info(text))
        return notes

    def same_sites(self, populations: pd.Series) -> list[Note]:
        """Warn of populations whose counts are equal at every locus, as a slip in copying makes them."""
        starts = np.flatnonzero(~populations.duplicated())
        groups: dict[bytes, list[str]] = {}
        counted, called = (x.T for x in self._sample.by_population(starts))
        for name, copies, alleles in zip(populations.iloc[starts], counted, called, strict=True):
            # Where a site is one individual, the search for duplicates speaks for it.
            if alleles.max() > 2 and ((copies > 0) & (copies < alleles)).sum() >= _FEWEST_LOCI_FOR_SAME_SITES:
                groups.setdefault(copies.tobytes() + alleles.tobytes(), []).append(name)
        same = [" and ".join(names) for names in groups.values() if len(names) > 1]
        text = f"These sites have the same genotypes: {name_some(same, 5)}. Was one copied over the other?"
        return [warn(text)] if same else []

    def relatives(self, populations: pd.Series, *, has_samples: bool) -> list[Note]:
        """Warn of duplicates and first-degree relatives. Of pooled data, only lone individuals count."""
        sample = self._sample
        most = sample.called.max(axis=0)
        if not 1 < (used := (most > 0) & (has_samples | (most <= 2))).sum() <= MOST_SAMPLES:
            return []
        sharing = Sharing.empty(int(used.sum()))
        sharing.add(sample.counted[:, used], sample.called[:, used])
        diploid = most[used].max() <= 2
        found = find_relatives(sharing, populations[used], self.panel().take(used), diploid=diploid)
        background = background_kinship(sharing, populations[used]) if diploid else 0
        return describe_relatives(found, populations[used], background, can_drop=has_samples)
