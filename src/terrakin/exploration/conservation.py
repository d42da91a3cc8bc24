"""What each site adds to the diversity of all, and the fewest sites that hold most of the common alleles.

Every site is rarefied to one sample size, so that none ranks high only because it was sampled well. A site
with a smaller sample counts with the alleles that it showed. The core set is that of Marshall and Brown
(1975): it aims at alleles with a frequency of at least 5%, here the mean over sites.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import gammaln

from terrakin.exploration import kernels
from terrakin.exploration.diversity import diversity_table
from terrakin.exploration.kernels import Float32s
from terrakin.exploration.sums import Sums

COMMON, HELD = 0.05, 0.95
N_RESAMPLES, _N_BLOCKS = 100, 64
# Each resample takes a search, so a study with very many sites gets fewer. This bounds sites x alleles x set.
_MOST_WORK, _FEWEST_RESAMPLES = 2e9, 20


class CoreSet(NamedTuple):
    """The share of the common alleles that the set holds, and the 95% range of its size in resampled loci."""

    held: float
    fewest: int
    most: int


def _without_each(absent: Float32s) -> Float32s:
    """(n, M) from n sites' (n, M) absences: the chance that all the others lack each allele."""
    ones = np.ones_like(absent[:1])
    before, after = (np.cumprod(np.vstack((ones, x[:-1])), axis=0) for x in (absent, absent[::-1]))
    return np.multiply(before, after[::-1])


def fewest_sites(absent: Float32s, weights: Float32s) -> tuple[list[int], float]:
    """A small set of sites that holds `HELD` of the alleles, and the share that it holds.

    `absent` is (K, M), and the alleles' (M,) `weights` sum to 1. Each round adds the best site, and then
    swaps sites while that helps. If even all the sites hold less, the aim is `HELD` of what they do hold.
    """
    of_all = 1 - float(absent.prod(axis=0) @ weights)
    aim, chosen, lacking = HELD * (1 if of_all > HELD else of_all), list[int](), 1.0
    while 1 - lacking < aim and len(chosen) < len(absent):
        left = absent @ (weights * absent[chosen].prod(axis=0))
        left[chosen] = np.inf
        chosen.append(int(left.argmin()))
        lacking = float(left.min())
        # Swaps cost far more, and matter only where the set is small or nearly complete.
        while 1 < len(chosen) < len(absent) and (len(chosen) <= 4 or 1 - lacking > 0.99 * aim):
            swapped = (_without_each(absent[chosen]) * weights) @ absent.T
            swapped[:, chosen] = np.inf
            if swapped.min() > lacking - 1e-6:
                break
            place, site = np.unravel_index(swapped.argmin(), swapped.shape)
            chosen[place], lacking = int(site), float(swapped.min())
    return chosen, 1 - lacking


def _common_alleles(
    sums: Sums, present: NDArray[np.bool_], is_snp: bool
) -> tuple[Float32s, NDArray[np.intp]]:
    """(K, M) the chance that each site lacks each common allele, and the (M,) block of each allele."""
    (copies, alleles), loci = sums.kept_counts[..., present], sums.kept_loci
    if is_snp:
        copies, alleles, loci = np.r_[copies, alleles - copies], np.r_[alleles, alleles], np.r_[loci, loci]
    frequency = (copies / alleles.clip(1)).sum(axis=1) / (alleles > 0).sum(axis=1).clip(1)
    is_common, logs = frequency >= COMMON, gammaln(np.arange(alleles.max(initial=0) + 1) + 1.0)
    absent = kernels.absences(
        *(np.ascontiguousarray(x[is_common]) for x in (copies, alleles)), sums.drawn, logs
    )
    names, order = np.unique(loci[is_common], return_inverse=True)
    return np.ascontiguousarray(absent.T), order * min(_N_BLOCKS, len(names)) // max(len(names), 1)


def _core(absent: Float32s, blocks: NDArray[np.intp]) -> tuple[pd.DataFrame, CoreSet]:
    """Which sites are in the set, and how often they are when blocks of loci are resampled."""
    size, n_blocks, rng = len(absent), blocks.max() + 1, np.random.default_rng(0)
    chosen, held = fewest_sites(absent, np.full(len(blocks), 1 / len(blocks), np.float32))
    n_resamples = int(np.clip(_MOST_WORK / (absent.size * len(chosen)), _FEWEST_RESAMPLES, N_RESAMPLES))
    is_in = np.zeros((n_resamples, size), bool)
    for row in is_in:
        weights = rng.multinomial(n_blocks, np.full(n_blocks, 1 / n_blocks))[blocks].astype(np.float32)
        row[fewest_sites(absent, weights / weights.sum())[0]] = True
    fewest, most = np.quantile(is_in.sum(axis=1), (0.025, 0.975), method="nearest")
    table = pd.DataFrame(
        {"in_core_set": np.isin(np.arange(size), chosen), "core_support": is_in.mean(axis=0)}
    )
    return table, CoreSet(held, int(min(fewest, len(chosen))), int(max(most, len(chosen))))


def conservation_table(
    sums: Sums, present: NDArray[np.bool_], *, is_snp: bool
) -> tuple[pd.DataFrame, CoreSet] | None:
    """A row for each of the populations that are `present`. None for one site, or with no common allele."""
    absent, blocks = _common_alleles(sums, present, is_snp)
    if len(absent) < 2 or not len(blocks):
        return None
    table = diversity_table(sums, ("H_e", "H_o", "distinctness", "alleles_lost"))[present]
    # A single individual has no H_e. Its own heterozygosity estimates that, unless it is inbred.
    diversity = {
        f"diversity{end}": table[f"H_e{end}"].where(table["H_e"].notna(), table[f"H_o{end}"])
        for end in ("", "_low", "_high")
    }
    table = pd.DataFrame(diversity).join(table.filter(regex="^(distinctness|alleles_lost)"))
    chosen, core = _core(absent, blocks)
    return table.reset_index(drop=True).join(chosen), core
