"""Duplicates, clones and close relatives: finding them, warning of them, and choosing which to keep.

A pair is listed when its kinship passes KING's threshold for a relation, and chance cannot explain that. At
any allele frequency, unrelated individuals are both heterozygous twice as often as they are opposite
homozygotes (Lee 2003), which gives an exact test. Population structure only makes it stricter, and linked
loci count as fewer.

Inbreeding and shallow sequencing lower kinship, so relatives look more distant than they are. A contaminated
sample looks related to its sources, and collapsed paralogues can make the members of a lineage with very
little diversity look related.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import bdtr, pdtr

from terrakin.genotypes.reader import Chunk
from terrakin.genotypes.sharing import MOST_SAMPLES, Sharing
from terrakin.runtime.limits import TUNING
from terrakin.runtime.notes import Note, name_some, warn

RELATIONS = {"duplicate": 2**-1.5, "first": 2**-2.5, "second": 2**-3.5}
"""The least kinship of each relation."""
# The chance that any pair in a whole study of unrelated samples passes a test.
_LEVEL = 0.05
# Samples count as selfers or haploids if they are heterozygous at under `_INBRED` times as many loci as
# typical pairs differ at. Two of them are duplicates if they differ at under `_NEARLY_IDENTICAL` times that.
_INBRED, _NEARLY_IDENTICAL = 0.1, 0.05
_FEWEST_LOCI_FOR_SAME_SITES = 20


def _typical_difference(sharing: Sharing) -> NDArray[np.float64]:
    """(N,) the share of loci at which each sample differs from its median partner."""
    shares = sharing.differing / np.maximum(sharing.called, 1, dtype=np.float32)
    # Of two samples, the higher is the one that is not the sample itself.
    return np.quantile(shares, 0.5, axis=1, method="higher").astype(float) if shares.size else np.empty(0)


def are_inbred(sharing: Sharing) -> bool:
    """Tell whether most samples are haploid or selfing, so that kinship cannot be estimated."""
    own = sharing.heterozygous.diagonal() / np.maximum(sharing.called.diagonal(), 1)
    return not own.size or bool(np.median(own - _INBRED * _typical_difference(sharing)) <= 0)


def find_relatives(
    sharing: Sharing, ids: Sequence[str], *, multiallelic: bool, diploid: bool
) -> pd.DataFrame:
    """`sample_1, sample_2, kinship, relation, differing, n_loci`, the closest pairs first.

    Unless the samples are outbred and `diploid`, only duplicates are found.
    """
    size, typical, differing = len(ids), _typical_difference(sharing), sharing.differing
    kinship = sharing.kinship()
    if is_inbred := are_inbred(sharing):
        kinship[:] = np.nan
    by_chance = np.minimum.outer(typical, typical).astype(np.float32) * sharing.called
    is_alike = np.isnan(kinship) & (differing < _NEARLY_IDENTICAL * by_chance)
    least = RELATIONS["second" if diploid and not is_inbred else "duplicate"]
    pairs = i, j = np.nonzero(np.triu(is_alike | (kinship > least), 1))
    level, phi = _LEVEL / max(size * (size - 1) / 2, 1), kinship[pairs].astype(float)
    # Linked loci count as fewer, and a heterozygous microsatellite shows in the rows of two alleles.
    inflation = max(sharing.linkage.inflation(), 1 + multiallelic)
    both, opposite = (x[pairs] / inflation for x in (sharing.both_heterozygous, sharing.opposite))
    is_related = bdtr(np.ceil(opposite), np.ceil(opposite).astype(int) + both.astype(int), 1 / 3) < level
    is_identical = pdtr(differing[pairs], by_chance[pairs].astype(float)) < level
    rank = (phi[:, None] <= list(RELATIONS.values())).sum(axis=1)
    table = pd.DataFrame(
        {
            "sample_1": np.array(ids, object)[i],
            "sample_2": np.array(ids, object)[j],
            "kinship": phi if diploid else np.nan * phi,
            "relation": np.array(list(RELATIONS), object)[rank],
            "differing": differing[pairs] / sharing.called[pairs],
            "n_loci": sharing.called[pairs],
        }
    )
    table = table[(is_related & np.isfinite(phi) & diploid) | (is_identical & (rank == 0))]
    return table.sort_values(
        ["kinship", "differing"], ascending=[False, True], na_position="first", ignore_index=True
    )


def surplus(relatives: pd.DataFrame, calls: pd.Series, relation: str) -> dict[str, str]:
    """The samples to drop so that no pair as close as a relation is left, each with the relative that stays.

    Those with most calls are kept first.
    """
    close = relatives[relatives["relation"].map(RELATIONS) >= RELATIONS[relation]]
    partners: dict[str, list[str]] = {}
    for first, second in zip(close["sample_1"], close["sample_2"], strict=True):
        partners.setdefault(first, []).append(second)
        partners.setdefault(second, []).append(first)
    kept, dropped = set[str](), dict[str, str]()
    for sample in calls[calls.index.isin(partners)].sort_values(ascending=False, kind="stable").index:
        if rival := next((other for other in partners[sample] if other in kept), None):
            dropped[sample] = rival
        else:
            kept.add(sample)
    return dropped


def describe_relatives(
    relatives: pd.DataFrame, populations: pd.Series, *, can_drop: bool = True
) -> list[Note]:
    """Warn of duplicates and of first-degree relatives."""

    def named(first: str, second: str) -> str:
        sites = populations[first], populations[second]
        is_apart = sites[0] != sites[1] and sites != (first, second)
        return f"{first} and {second}" + f" (at {sites[0]} and {sites[1]})" * is_apart

    notes = []
    for relation, what, option in (
        ("duplicate", "like one individual, or clones", "duplicates"),
        ("first", "like parent and offspring, or siblings", "first"),
    ):
        if len(pairs := relatives[relatives["relation"] == relation]):
            listed = name_some(map(named, pairs["sample_1"], pairs["sample_2"]), 3).replace(", ", "; ")
            count = (
                "One pair of samples looks" if len(pairs) == 1 else f"{len(pairs):,} pairs of samples look"
            )
            way_out = (
                f"--drop-relatives {option} keeps one of each pair."
                if can_drop
                else "Leave one of each pair out of the sheet."
            )
            notes.append(
                warn(f"{count} {what}: {listed}. Such pairs can change the effects and F_k. {way_out}")
            )
    return notes


class Screen:
    """Keeps a bounded sample of the loci that pass, in which any reading looks for duplicates.

    It takes the first locus of the linked groups with the lowest hashes, so chunks and parts do not matter.
    """

    def __init__(self, n_samples: int) -> None:
        affordable = int(max(4e9 / n_samples**2, 1024)) if 1 < n_samples <= MOST_SAMPLES else 0
        self._most = min(affordable, TUNING.loci_screened)
        self._limit = np.iinfo(np.uint64).max
        self._parts: list[tuple[NDArray[Any], ...]] = []

    def watch(self, chunk: Chunk) -> None:
        """Take in the next loci."""
        hashes = pd.util.hash_array(chunk.loci.group)
        if self._most and (chosen := hashes <= self._limit).any():
            self._parts.append((chunk.loci.group[chosen], chunk.counted[chosen], chunk.called[chosen]))
            if sum(len(part[0]) for part in self._parts) > 2 * self._most:
                self._compact()

    def add(self, other: "Screen") -> None:
        """Take in what another has kept of a later part of the genome."""
        self._parts += other._parts
        self._compact()

    def _compact(self) -> None:
        if self._parts:
            groups, counted, called = map(np.concatenate, zip(*self._parts, strict=True))
            hashes, firsts = np.unique(pd.util.hash_array(groups), return_index=True)
            kept = np.sort(firsts[: self._most])
            self._parts = [(groups[kept], counted[kept], called[kept])]
            self._limit = hashes[self._most - 1] if len(kept) == self._most else self._limit

    def same_sites(self, populations: pd.Series) -> list[Note]:
        """Warn of populations whose counts are equal at every locus, as a slip in copying makes them."""
        self._compact()
        starts = np.flatnonzero(~populations.duplicated())
        groups: dict[bytes, list[str]] = {}
        for _, *arrays in self._parts:
            counted, called = (np.add.reduceat(x, starts, axis=1, dtype=np.int32).T for x in arrays)
            for name, copies, alleles in zip(populations.iloc[starts], counted, called, strict=True):
                # Where a site is one individual, the search for duplicates speaks for it.
                if (
                    alleles.max() > 2
                    and ((copies > 0) & (copies < alleles)).sum() >= _FEWEST_LOCI_FOR_SAME_SITES
                ):
                    groups.setdefault(copies.tobytes() + alleles.tobytes(), []).append(name)
        same = [" and ".join(names) for names in groups.values() if len(names) > 1]
        text = f"These sites have the same genotypes: {name_some(same, 5)}. Was one copied over the other?"
        return [warn(text)] if same else []

    def relatives(self, populations: pd.Series, *, has_samples: bool, multiallelic: bool) -> list[Note]:
        """Warn of duplicates and first-degree relatives. Of pooled data, only lone individuals count."""
        self._compact()
        for _, counted, called in self._parts:
            most = called.max(axis=0)
            if (used := (most > 0) & (has_samples | (most <= 2))).sum() > 1:
                sharing = Sharing.empty(int(used.sum()))
                sharing.add(counted[:, used], called[:, used])
                found = find_relatives(
                    sharing,
                    list(populations.index[used]),
                    multiallelic=multiallelic,
                    diploid=most[used].max() <= 2,
                )
                return describe_relatives(found, populations, can_drop=has_samples)
        return []
