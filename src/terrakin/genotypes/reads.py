"""Allele frequencies from reads or genotype likelihoods, in a way that shallow sequencing does not bias.

Calls that lean on a prior make shallow samples look alike. The share of reads with an allele, and the
likeliest genotype with no prior, have the same mean at any depth. Depth then only adds variance, so each cell
counts as the number of alleles that would give its frequency that variance: its effective size.
"""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from terrakin.errors import InputError
from terrakin.runtime.notes import Note, info, name_some, warn
from terrakin.samples.headings import find_column
from terrakin.samples.samples import Samples
from terrakin.text.numbers import parse_numbers

Floats = NDArray[np.floating]
Counts = tuple[NDArray[Any], NDArray[Any]]

PROBED = 2_000
"""Depths are measured at about this many loci, from the start of a file."""
# Calls are shallow if the share `_SOME` of the samples have a mean depth below `SHALLOW`.
SHALLOW, _SOME = 7, 0.1
# Likelihoods that differ by less than this share say nothing.
_FLAT = 0.01
_MOST_POOLED = 1_000_000


def from_reads(counted: NDArray[Any], depths: NDArray[Any], alleles: Any) -> Counts:
    """n alleles that are read c times are worth 1 / (1/n + 1/c - 1/(n c)) alleles."""
    depths = depths.astype(np.float32)
    per_read = (alleles / np.maximum(alleles + depths - 1, 1)).astype(np.float32, copy=False)
    return counted.astype(np.float32) * per_read, depths * per_read


def _likeliest(likelihoods: Floats) -> tuple[NDArray[np.intp], NDArray[np.bool_]]:
    """From (M, N, ploidy + 1): the copies of the counted allele, and which cells have any reads."""
    if likelihoods.shape[2] != 3:
        return likelihoods.argmax(axis=2), likelihoods.min(axis=2) < (1 - _FLAT) * likelihoods.max(axis=2)
    a, b, c = np.moveaxis(likelihoods, 2, 0)
    best = np.maximum(np.maximum(a, b), c)
    is_read = np.minimum(np.minimum(a, b), c) < (1 - _FLAT) * best
    return np.where((b == best) | (a == c), 1, 2 * (c > a)), is_read


def are_posteriors(values: Floats) -> bool:
    """Tell whether (M, N, 3) values lean on allele frequencies.

    A cell with no reads then holds the prior, in Hardy-Weinberg proportions. Likelihoods are equal there.
    """
    a, b, c = np.moveaxis(values, 2, 0)
    # One poor read can have those proportions too, but it always gives the heterozygote a third.
    is_prior = (np.abs(4 * a * c - b**2) < 0.01 * b**2) & (b > 0.05) & (np.abs(b - 1 / 3) > 0.003)
    is_flat = (np.ptp(values, axis=2) < _FLAT) & (b > 0)
    return bool(is_prior.any(axis=1).mean() > 0.1 and is_prior.sum() > is_flat.sum())


def _measure_polyploids(likelihoods: Floats) -> tuple[Floats, Floats]:
    """With c reads of one allele, one copy of the other has (1 - 1 / ploidy)^c of the best likelihood."""
    (genotypes, is_read), ploidy = _likeliest(likelihoods), likelihoods.shape[2] - 1
    is_pure = is_read & (genotypes % ploidy == 0)
    ratios = np.where(genotypes == 0, likelihoods[..., 1], likelihoods[..., -2]) / likelihoods.max(axis=2)
    reads = is_pure * np.log(ratios.clip(1e-30, 1 - 1 / ploidy)) / np.log(1 - 1 / ploidy)
    # The depth of all samples stands in for that of one with no such cell.
    usual = reads.sum() / is_pure.sum() if is_pure.any() else ploidy
    depths = np.where(is_pure.any(axis=0), reads.sum(axis=0) / np.maximum(is_pure.sum(axis=0), 1), usual)
    return depths * is_read.mean(axis=0), from_reads(depths, depths, ploidy)[1]


def measure_likelihoods(likelihoods: Floats) -> tuple[Floats, Floats]:
    """(N,) each sample's mean depth, and the effective size of its likeliest genotypes.

    With c reads of one allele, a heterozygote's likelihood is 2^-c times the homozygote's. That is also half
    the chance of taking a heterozygote for a homozygote, which adds 2^-c to 1 / size. Reads of both alleles
    do not show c, so the others are weighted to stand for them.
    """
    if likelihoods.shape[2] == 2:  # a haploid's likelihoods do not show its depth
        return np.full(likelihoods.shape[1], np.nan), np.ones(likelihoods.shape[1])
    if likelihoods.shape[2] > 3:
        return _measure_polyploids(likelihoods)
    genotypes, is_read = _likeliest(likelihoods)
    is_pure, n_read = is_read & (genotypes != 1), np.maximum(is_read.sum(axis=0), 1)
    ratios = likelihoods[..., 1] / np.maximum(likelihoods.max(axis=2), 1e-30)
    chances = np.where(is_pure, ratios, 0.5).clip(2.0**-20, 0.5)
    heterozygous = seen = 1 - is_pure.sum(axis=0) / n_read
    for _ in range(8):
        weights = is_pure / (1 - np.minimum(heterozygous, 0.9) * (1 - 2 * chances))
        weights /= np.maximum(weights.sum(axis=0), 1e-9)
        mean = (weights * chances).sum(axis=0)
        heterozygous = seen / np.maximum(1 - 2 * mean, 0.05)
    return -(weights * np.log2(chances)).sum(axis=0) * is_read.mean(axis=0), 1 / (0.5 + mean)


def from_likelihoods(likelihoods: Floats, sizes: Floats) -> Counts:
    """Effective counts from (M, N, ploidy + 1) likelihoods, which must not be posteriors.

    Each sample has one size for all loci, as one that depended on its genotype would bias the mean.
    """
    genotypes, is_read = _likeliest(likelihoods)
    called = (is_read * sizes).astype(np.float32)
    return called * genotypes.astype(np.float32) / (likelihoods.shape[2] - 1), called


def _are_shallow(depths: Floats) -> bool:
    """Whether calls at these (N,) mean depths would often miss heterozygotes."""
    known = depths[depths > 0]
    return bool(known.size and np.quantile(known, _SOME) < SHALLOW)


def whole_pools(counted: Floats, called: Floats) -> Counts:
    """Effective counts as whole numbers. Sizes are mostly rounded down, since rounding adds variance."""
    sizes = np.floor(called + 0.25)
    return np.rint(counted / np.maximum(called, 1) * sizes).astype(np.int32), sizes.astype(np.int32)


def whole_individuals(
    counted: Floats, called: Floats, first: int, ploidy: Any, is_shallow: NDArray[np.bool_]
) -> Counts:
    """Whole counts: each sample's likeliest genotype or, for the (N,) shallow ones, one read at random.

    `ploidy` is one number or N. The draw is a hash of the cell's place, counted from the record of
    rank `first`, so it needs no seed.
    """
    shares, known = counted / np.maximum(called, 1), (called > 0).view(np.uint8)
    cells = np.arange(first * called.shape[1], first * called.shape[1] + called.size, dtype=np.uint64)
    drawn = pd.util.hash_array(cells).reshape(called.shape) % 2**20 < shares * 2**20
    # An allele in under a tenth of the reads is taken for an error.
    is_pure = (np.abs(shares - 0.5) > 0.4) | (ploidy == 1)
    copies = np.where(
        is_pure, np.rint(shares) * ploidy, np.rint(shares * ploidy).clip(1, np.maximum(ploidy - 1, 1))
    )
    sizes = np.where(is_shallow, 1, ploidy).astype(np.uint8)
    return np.where(is_shallow, drawn, copies).astype(np.uint8), known * sizes


def pool_sizes(
    populations: pd.Series, samples: Samples, column: str | None, ploidy: int | None
) -> tuple[Floats, Note]:
    """The alleles in each pool, from the sheet. Pools at one site are taken to hold different individuals."""
    if column is None:
        raise InputError(
            "Pooled reads need the number of individuals in each pool. Put that in a column of the sample "
            "sheet, and name it with --size-column."
        )
    name = find_column(column, list(samples.cells.columns), samples.name)
    what = f"{samples.name}, column '{name}'"
    of_rows = parse_numbers(samples.cells[name], what=what, decimal=samples.decimal)
    groups = of_rows.groupby(samples.members["population"])
    if populations.index.isin(of_rows.index).all():
        sizes = of_rows[populations.index]
    else:
        sizes = populations.map(groups.first().where(groups.nunique() == 1))
    if (bad := ~sizes.between(1, _MOST_POOLED)).any():
        raise InputError(
            f"{what}: {name_some(sizes.index[bad])} must each have one number of individuals, from 1 up."
        )
    text = f"Each pool has {ploidy or 2} alleles for each individual in {what}. --ploidy changes that."
    return sizes.to_numpy(float) * (ploidy or 2), info(text)


def describe_depths(table: pd.DataFrame, source: str, *, are_calls: bool) -> list[Note]:
    """From `sample, population, depth`: the depths, and a warning where calls are too shallow to trust."""

    def lowest(depths: pd.Series) -> str:
        return name_some((f"{name} ({x:.1f})" for name, x in depths.nsmallest(3).items()), 3)

    depths, by_site = table.set_index("sample")["depth"], table.groupby("population")["depth"].mean()
    text = (
        f"Mean depth at the first loci of {source}: {depths.min():.1f} to {depths.max():.1f}, with a median "
        f"of {depths.median():.1f}. The shallowest samples: {lowest(depths)}."
    )
    notes = [info(text + f" The shallowest sites: {lowest(by_site)}." * (len(by_site) < len(depths)))]
    if are_calls and _are_shallow(depths.to_numpy()):
        notes.append(
            warn(
                f"{(depths < SHALLOW).sum():,} of the {len(depths):,} samples of {source} have a mean "
                f"depth under {SHALLOW}. Calls from so few reads miss heterozygotes and lean on the "
                "caller's prior, so samples of like depth can look related. Add --read-depths to use the "
                "reads themselves."
            )
        )
    return notes
