"""Diversity within populations, with intervals from a jackknife over blocks, and F_ST between them.

H_o is the chance that two alleles of one individual differ, and H_e the chance that alleles of two
individuals do (Nei and Chesser 1983). So a lone individual has no H_e. From counts by population, H_e is that
of any two alleles. Each is a mean over the loci read, and can be compared only within one study. The
intervals show what other loci would give for these individuals, and not what other individuals would give.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from terrakin.exploration import kernels
from terrakin.exploration.sums import Sums
from terrakin.model.covariance import Array

_ROWS = {
    "H_o": kernels.OBSERVED,
    "H_e": kernels.EXPECTED,
    "allelic_richness": kernels.RICHNESS,
    "private_alleles": kernels.PRIVATE,
    "private_richness": kernels.PRIVATE_RICHNESS,
    "distinctness": kernels.DISTINCT,
    "alleles_lost": kernels.LOST,
}
STATISTICS = ("H_o", "H_e", "F_IS", "allelic_richness", "private_alleles", "private_richness")
_LIMITS = {"H_o": (0, 1), "H_e": (0, 1), "F_IS": (-1, 1), "allelic_richness": (1, np.inf)}
_LIMITS |= {"distinctness": (-1, 1), "alleles_lost": (0, 1)}


def _statistics(sums: Array, n_loci: int) -> dict[str, Array]:
    """Each statistic as (..., K), from (..., N_SUMS, K) sums."""
    found = {name: sums[..., row, :] / sums[..., row + 1, :] for name, row in _ROWS.items()}
    found["private_alleles"] *= n_loci
    return found | {"F_IS": 1 - found["H_o"] / found["H_e"]}


def diversity_table(sums: Sums, statistics: Sequence[str] = STATISTICS) -> pd.DataFrame:
    """A row for each population, and each statistic with its `_low` and `_high`; NaN where it has none."""
    blocks = np.array([sums.blocks[key] for key in sorted(sums.blocks)])
    total, n, columns = blocks.sum(axis=0), len(blocks), dict[str, Array]()
    with np.errstate(invalid="ignore", divide="ignore"):
        whole, left_out = _statistics(total, sums.n_loci), _statistics(total - blocks, sums.n_loci)
        # Richness from a population's few best loci would not be that of the others.
        is_short = total[kernels.RICHNESS + 1] < total[kernels.RICHNESS + 1].max() / 2
        for name in ("allelic_richness", "private_richness", "alleles_lost"):
            whole[name][is_short] = np.nan
        whole["private_alleles"] = whole["private_alleles"].round()
        for name in statistics:
            reach = stdtrit(n - 1, 0.975) * np.sqrt((n - 1) * left_out[name].var(axis=0))
            low, high = (
                np.clip(whole[name] + side * reach, *_LIMITS.get(name, (0, np.inf))) for side in (-1, 1)
            )
            columns |= {name: whole[name], f"{name}_low": low, f"{name}_high": high}
    return pd.DataFrame(columns)


def differentiation(sums: Sums) -> tuple[Array, Array]:
    """(K, K) Hudson's F_ST as a ratio of sums (Bhatia et al. 2013), and d_xy, at each pair's loci.

    Unequal sample sizes do not bias this F_ST, and at equal sizes it agrees with Weir and Hill's, which a run
    uses. d_xy is the chance that an allele of each population differs.
    """
    differences, n_loci, between, within = sums.differences
    with np.errstate(invalid="ignore", divide="ignore"):
        fst, d_xy = np.where(between > 1e-3, 1 - within / between, np.nan), differences / n_loci
    np.fill_diagonal(fst, 0)
    return fst, d_xy
