"""Duplicates, clones and close relatives: finding them, warning of them, and choosing which to keep.

A pair is listed when its kinship passes KING's threshold for a relation, and chance cannot explain that. At
any allele frequency, unrelated individuals are both heterozygous twice as often as they are opposite
homozygotes (Lee 2003), which gives an exact test. Population structure only makes it stricter, and linked
loci count as fewer.

Inbreeding and shallow sequencing lower kinship, so relatives look more distant than they are. A contaminated
sample looks related to its sources. Paralogues that are collapsed in only one lineage can make its members
look related.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import bdtr, gammaln, pdtr, xlogy

from terrakin.genotypes.sharing import Sharing
from terrakin.runtime.notes import Note, implausible, name_some, warn

RELATIONS = {"duplicate": 2**-1.5, "first": 2**-2.5, "second": 2**-3.5}
"""The least kinship of each relation."""
# The chance that any pair in a whole study of unrelated samples passes a test.
_LEVEL = 0.05
# Samples count as selfers or haploids if they are heterozygous at under `_INBRED` times as many loci as
# typical pairs differ at. Two of them are duplicates if they differ at under `_NEARLY_IDENTICAL` times that.
_INBRED, _NEARLY_IDENTICAL = 0.1, 0.05
# With fewer heterozygous loci than these, most pairs of a relation go unseen.
_FEWEST_HETEROZYGOUS = {"duplicate": 7, "first": 100, "second": 500}
# A site's allele frequencies are drawn towards those of the whole study by this many alleles.
_PRIOR_ALLELES = 2
TOO_FEW = "too few to tell"
"""The words of every note on what the loci cannot show."""
_FOR_BACKGROUND = 500
# No more than this share of the pairs from different sites can plausibly be relatives.
_MOST_RELATED = 0.3


def _typical_difference(sharing: Sharing) -> NDArray[np.float64]:
    """(N,) the share of loci at which each sample differs from its median partner."""
    shares = sharing.differing / np.maximum(sharing.called, 1, dtype=np.float32)
    # Of two samples, the higher is the one that is not the sample itself.
    return np.quantile(shares, 0.5, axis=1, method="higher").astype(float) if shares.size else np.empty(0)


def are_inbred(sharing: Sharing) -> bool:
    """Tell whether most samples are haploid or selfing, so that kinship cannot be estimated."""
    own = sharing.heterozygous.diagonal() / np.maximum(sharing.called.diagonal(), 1)
    return not own.size or bool(np.median(own - _INBRED * _typical_difference(sharing)) <= 0)


class Panel(NamedTuple):
    """(A, N) copies of each allele, and alleles called, for all the loci of a small panel.

    `firsts` has the first row of each locus. Of a large panel, this holds no loci.
    """

    copies: NDArray[Any]
    called: NDArray[Any]
    firsts: NDArray[np.intp]
    multiallelic: bool

    def take(self, keep: NDArray[np.bool_]) -> "Panel":
        """Keep some samples."""
        return self._replace(copies=self.copies[:, keep], called=self.called[:, keep])

    def _match_chances(self, sites: NDArray[np.intp]) -> NDArray[np.float64]:
        """(N, loci) the chance that another individual of a sample's site has its genotype."""
        copies, called = (
            pd.DataFrame(x.T, dtype=float).groupby(sites).transform("sum").to_numpy() - x.T for x in self[:2]
        )
        overall = self.copies.sum(axis=1) / np.maximum(self.called.sum(axis=1), 1)
        frequencies = (copies + _PRIOR_ALLELES * overall) / (called + _PRIOR_ALLELES)
        logs = xlogy(self.copies.T, frequencies) - gammaln(self.copies.T + 1.0)
        return np.exp(gammaln(self.called[self.firsts].T + 1.0) + np.add.reduceat(logs, self.firsts, axis=1))

    def as_alike_by_chance(
        self, i: NDArray[np.intp], j: NDArray[np.intp], sites: NDArray[np.intp]
    ) -> NDArray[np.float64]:
        """For pairs of samples, the chance that two individuals of their sites differ at so few loci."""
        chances, found = self._match_chances(sites), np.empty(len(i))
        for part in np.array_split(np.arange(len(i)), 1 + len(i) * len(self.copies) // 5_000_000):
            a, b = i[part], j[part]
            known = ((self.called[:, a] > 0) & (self.called[:, b] > 0))[self.firsts].T
            unequal = np.logical_or.reduceat(self.copies[:, a] != self.copies[:, b], self.firsts).T
            n_unequal = (known & unequal).sum(axis=1)
            # The chance of each number of mismatches, as one locus after another is added.
            table = np.eye(1, n_unequal.max(initial=0) + 1).repeat(len(part), axis=0)
            for match in np.where(known, np.maximum(chances[a], chances[b]), 1).T[..., None]:
                table = table * match + np.pad(table[:, :-1], ((0, 0), (1, 0))) * (1 - match)
            found[part] = table.cumsum(axis=1)[np.arange(len(part)), n_unequal]
        return found


def too_few_loci(sharing: Sharing, relation: str, *, multiallelic: bool) -> str:
    """Say which of the relations up to this one the loci cannot show; nothing if they can show all."""
    typical = np.median(sharing.heterozygous.diagonal()) / (1 + multiallelic)
    for each, words in (
        ("duplicate", "clones or relatives"),
        ("first", "close relatives"),
        ("second", "most second-degree relatives"),
    ):
        if typical < _FEWEST_HETEROZYGOUS[each] and RELATIONS[each] >= RELATIONS[relation]:
            return (
                f"A typical sample is heterozygous at {typical:,.0f} loci. That is {TOO_FEW} {words} "
                "from the unrelated."
            )
    return ""


def background_kinship(sharing: Sharing, populations: pd.Series) -> float:
    """The kinship of the unrelated, where an excess of heterozygotes lifts it clearly above 0; else 0.

    It is the upper quartile among pairs from different sites, as structure can only lower theirs.
    """
    is_used = np.arange(len(populations)) % (1 + len(populations) // _FOR_BACKGROUND) == 0
    kinship, sites = sharing.take(is_used).kinship(), pd.factorize(populations[is_used])[0]
    apart = kinship[(sites[:, None] != sites) & (kinship < RELATIONS["duplicate"])]
    # With few loci, chance alone would lift the quartile.
    is_measurable = sites.max(initial=0) > 2 and np.median(sharing.heterozygous.diagonal()) >= 30
    if not (is_measurable and apart.size and np.median(apart) > RELATIONS["second"] / 2):
        return 0.0
    return float(np.quantile(apart, 0.75))


def find_relatives(sharing: Sharing, populations: pd.Series, panel: Panel, *, diploid: bool) -> pd.DataFrame:
    """`sample_1, sample_2, kinship, relation, differing, n_loci`, the closest pairs first.

    `populations` has each sample's site. Unless the samples are outbred and `diploid`, only duplicates
    are found.
    """
    ids, multiallelic = populations.index, panel.multiallelic
    size, typical, differing = len(ids), _typical_difference(sharing), sharing.differing
    kinship = sharing.kinship()
    if is_inbred := are_inbred(sharing):
        kinship[:] = np.nan
    if background := background_kinship(sharing, populations):
        kinship -= background
        kinship /= 1 - 2 * background
    by_chance = np.minimum.outer(typical, typical).astype(np.float32) * sharing.called
    is_alike = np.isnan(kinship) & (differing < _NEARLY_IDENTICAL * by_chance)
    least = RELATIONS["second" if diploid and not is_inbred else "duplicate"]
    pairs = i, j = np.nonzero(np.triu(is_alike | (kinship > least), 1))
    level, phi = _LEVEL / max(size * (size - 1) / 2, 1), kinship[pairs].astype(float)
    # Linked loci count as fewer, and a heterozygous microsatellite shows in the rows of two alleles.
    inflation = max(sharing.linkage.inflation(), 1 + multiallelic)
    both, opposite = (x[pairs] / inflation for x in (sharing.both_heterozygous, sharing.opposite))
    is_related = bdtr(np.ceil(opposite), np.ceil(opposite).astype(int) + both.astype(int), 1 / 3) < level
    rank = (phi[:, None] <= list(RELATIONS.values())).sum(axis=1)
    is_listed = is_related & np.isfinite(phi) & diploid
    if len(panel.firsts):
        # With few loci, chance makes twins wherever a site has little diversity.
        sites, twins = pd.factorize(populations)[0], np.flatnonzero(rank == 0)
        n_within = max((np.bincount(sites) * (np.bincount(sites) - 1)).sum() / 2, 1)
        levels = np.where(sites[i[twins]] == sites[j[twins]], _LEVEL / n_within, level)
        is_listed[twins] = panel.as_alike_by_chance(i[twins], j[twins], sites) < levels
    else:
        is_listed |= (rank == 0) & (pdtr(differing[pairs], by_chance[pairs].astype(float)) < level)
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
    return table[is_listed].sort_values(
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
    relatives: pd.DataFrame, populations: pd.Series, background: float, *, can_drop: bool = True
) -> list[Note]:
    """Warn of duplicates and of first-degree relatives."""

    def named(first: str, second: str) -> str:
        sites = populations[first], populations[second]
        is_apart = sites[0] != sites[1] and sites != (first, second)
        return f"{first} and {second}" + f" (at {sites[0]} and {sites[1]})" * is_apart

    notes, sizes = [], populations.value_counts()
    n_apart = (len(populations) ** 2 - (sizes**2).sum()) / 2
    first, second = (populations[relatives[f"sample_{i}"]].to_numpy() for i in (1, 2))
    if background:
        notes.append(
            warn(
                f"Samples from different sites commonly have a kinship of {background:.2f} where 0 is "
                "expected, because too many calls are heterozygous. Paralogues, mixed DNA and clonal growth "
                "all cause that. Kinship is therefore measured from that level."
            )
        )
    if background > RELATIONS["first"] or (
        len(sizes) > 3 and (first != second).sum() > _MOST_RELATED * n_apart
    ):
        notes.append(
            implausible(
                "A large share of the samples from different sites look like close relatives or clones. "
                "That comes from calls that were misread or filled in, or from paralogues or mixed DNA, "
                "unless the samples really are one family or clone."
            )
        )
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
                else "--exclude leaves out one of each pair."
            )
            notes.append(
                warn(f"{count} {what}: {listed}. Such pairs can change the effects and F_k. {way_out}")
            )
    return notes
