"""How alike some samples are to each site, from one pass over the genotypes."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from terrakin.genotypes.counting import whole_loci
from terrakin.genotypes.reader import Chunk, Reader, rebatched
from terrakin.genotypes.stream import Scan, Selection
from terrakin.model.covariance import Array

Cells = tuple[NDArray[Any], NDArray[Any]]
# Rare alleles say most about a place, so a locus counts in inverse proportion to its variance plus this.
# Among few sites more is added, or an allele would count for less in a reference, which adds to that
# variance.
_RARE = 0.02
_MOST_REFERENCES, _FEWEST_REFERENCES = 500, 200


@dataclass(frozen=True, eq=False)
class Likeness:
    """Mean products of allele frequencies, centred on the mean of K sites, for Q samples.

    Attributes
    ----------
    products : (Q, K) those of each sample with each site.
    squares : (Q,) those of each sample with itself.
    noise : (Q,) the part of `squares` that comes from sampling few alleles.
    alleles : (Q,) how many were called, counting at most two at a locus.
    sites : (Q,) the site of a reference, or -1 for a sample of unknown origin.
    """

    products: Array
    squares: Array
    noise: Array
    alleles: Array
    sites: NDArray[np.intp]

    @classmethod
    def of_relationships(cls, matrix: Array, sites: NDArray[np.intp]) -> tuple["Likeness", "Likeness"]:
        """That of the sites and of their samples, from the samples' (N, N) mean products, with noise."""
        members = sites == np.arange(sites.max() + 1)[:, None]
        means, numbers = members / members.sum(axis=1, keepdims=True), np.arange(len(members))
        between = means @ (products := matrix @ means.T)
        return (
            cls(between, between.diagonal(), np.zeros(len(numbers)), np.ones(len(numbers)), numbers),
            cls(products, matrix.diagonal(), np.zeros(len(sites)), np.ones(len(sites)), sites),
        )

    def take(self, rows: NDArray[Any]) -> "Likeness":
        """Keep some samples."""
        return Likeness(*(values[rows] for values in vars(self).values()))

    def differences(self, of_sites: "Likeness") -> Array:
        """(Q, K) the mean squared differences from the sites, less their sampling noise.

        A reference is infinitely far from its own site, which is left out.
        """
        found = (self.squares - self.noise)[:, None] + of_sites.squares - of_sites.noise - 2 * self.products
        return np.where(self.sites[:, None] == np.arange(found.shape[1]), np.inf, found)


def _names(reader: Reader) -> pd.Index:
    names = pd.Index(reader.sample_ids)
    return names if names.is_unique or reader.families is None else pd.Index(reader.families) + "_" + names


def unplaced(selection: Selection) -> pd.Series:
    """By name, the column of each sample of the genotypes that the sheet does not place."""
    names = _names(selection.readers[0])
    columns = pd.Series(range(len(names)), names)
    return columns[~columns.isin(selection.columns[0].values()) & ~names.isin(selection.excluded)]


class Comparison:
    """The references of some `sites`, and the `unknown` samples in the same files."""

    def __init__(self, selection: Selection, sites: pd.Index, unknown: pd.Series) -> None:
        is_used = selection.populations.isin(sites).to_numpy()
        members, sizes = selection.populations[is_used], selection.pool_sizes
        # No sheet can hold these keys, so they cannot be taken for a reference's.
        keys = pd.Series("\0", [f"\0{column}" for column in unknown])
        later = (_names(reader).get_indexer(unknown.index) for reader in selection.readers[1:])
        columns = [
            own | dict(zip(keys.index, more, strict=True))
            for own, more in zip(selection.columns, (unknown, *later), strict=True)
        ]
        self._selection = replace(
            selection,
            columns=columns,
            populations=pd.concat([members, keys]),
            pool_sizes=None if sizes is None else np.r_[sizes[is_used], np.full(len(keys), 2.0)],
        )
        self._starts, self._sites = np.flatnonzero(~members.duplicated()), sites.get_indexer(members)
        self._order = self._sites[self._starts].argsort()

    def _chunks(self) -> Iterator[Chunk]:
        chunks = Scan(self._selection, whole=False).chunks(any_order=True)
        return rebatched(chunks, whole=self._selection.multiallelic)

    def _likeness(self, cells_of: Callable[[Chunk, Cells], Cells], sites: NDArray[np.intp]) -> Likeness:
        """`cells_of` gives the samples' (M, Q) counts, from a chunk and the counts of the sites."""
        products, weights = np.zeros((2, len(sites), len(self._starts)))
        totals = np.zeros((4, len(sites)))
        for chunk in self._chunks():
            references = chunk.of_samples(np.arange(len(self._sites)))
            counted, called = (x[:, self._order] for x in references.by_population(self._starts))
            known, y = _frequencies(counted, called)
            mean = y.sum(axis=1, keepdims=True) / np.maximum(known.sum(axis=1, keepdims=True), 1)
            variance = (mean * (1 - mean))[:, 0]
            scale = known.any(axis=1) / (variance + np.float32(max(_RARE, 1 / len(self._starts))))
            counted, called = cells_of(chunk, (counted, called))
            has, x = _frequencies(counted, called)
            noise = x * (1 - x) * (called > 1.03) / np.maximum(called - np.float32(1), 0.03)
            x -= mean * has
            y -= mean * known
            weight = scale * variance
            products += x.T @ (y * scale[:, None])
            weights += (weight @ has)[:, None] if known.all() else has.T @ (known * weight[:, None])
            totals += scale @ (x * x), scale @ noise, weight @ has, np.minimum(called, 2).sum(axis=0)
        squares, noise = totals[:2] / np.maximum(totals[2], 1e-12)
        return Likeness(products / np.maximum(weights, 1e-12), squares, noise, totals[3], sites)

    def of_sites_and_unknowns(self) -> tuple[Likeness, Likeness]:
        """The likeness of the sites themselves, and that of the unknown samples."""
        size, n = len(self._starts), len(self._sites)

        def cells_of(chunk: Chunk, of_sites: Cells) -> Cells:
            counted, called = of_sites
            return np.hstack((counted, chunk.counted[:, n:])), np.hstack((called, chunk.called[:, n:]))

        sites = np.r_[np.arange(size), np.full(len(self._selection.populations) - n, -1)]
        both = self._likeness(cells_of, sites)
        return both.take(sites >= 0), both.take(sites < 0)

    def of_references(self, share: float, seed: int) -> Likeness:
        """That of single references, spread evenly over the sites, with only a share of their loci.

        From a pool, or a row of counts, one diploid is drawn.
        """
        rng, sizes = np.random.default_rng(seed), np.bincount(self._sites)
        wanted = np.clip(len(self._sites), _FEWEST_REFERENCES, _MOST_REFERENCES)
        sites = np.resize(rng.permutation(len(sizes)), max(wanted // len(sizes), 1) * len(sizes))[:wanted]
        turns = np.arange(len(sites)) // len(sizes) + rng.integers(len(self._sites))
        columns = self._starts[self._order][sites] + turns % sizes[sites]

        def cells_of(chunk: Chunk, _: Cells) -> Cells:
            counted, called = chunk.counted[:, columns], chunk.called[:, columns]
            if not self._selection.has_samples and (is_pool := called > 2).any():
                drawn = rng.binomial(2, _frequencies(counted, called)[1].clip(0, 1))
                counted, called = np.where(is_pool, drawn, counted), np.minimum(called, 2)
            if share == 1:
                return counted, called
            loci = np.arange(len(called))
            loci = whole_loci(chunk.loci.name, None, 0)[0] if self._selection.multiallelic else loci
            is_kept = (rng.random((loci.max() + 1, len(columns)), np.float32) < share)[loci]
            return counted * is_kept, called * is_kept

        return self._likeness(cells_of, sites)


def _frequencies(counted: NDArray[Any], called: NDArray[Any]) -> Cells:
    """1 for each cell with a call, and its frequency; 0 for the others."""
    known = (called > 0).astype(np.float32)
    return known, counted.astype(np.float32) / (called.astype(np.float32) + (1 - known))
