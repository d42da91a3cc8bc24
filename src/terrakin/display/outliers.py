"""Which populations and pairs stand out, so that maps draw findings and not noise."""

import numpy as np
import pandas as pd
from scipy.special import ndtri

_LEVEL = 0.05
_NORMAL_95 = 1.96
MISFIT_Z = (
    f'{_NORMAL_95} * "misfit" / nullif(abs("fst_predicted" - '
    'CASE WHEN "misfit" > 0 THEN "fst_predicted_high" ELSE "fst_predicted_low" END), 0)'
)
"""`misfit_z` as a QGIS expression."""


def misfit_z(pairs: pd.DataFrame) -> pd.Series:
    """Each pair's misfit in standard deviations of the prediction, on the side where it lies."""
    end = pairs["fst_predicted_high"].where(pairs["misfit"] > 0, pairs["fst_predicted_low"])
    return _NORMAL_95 * pairs["misfit"] / (pairs["fst_predicted"] - end).abs().replace(0, np.nan)


def least_z(n_pairs: int) -> float:
    """If the model fits, any of so many pairs goes beyond this in 1 run of 20 (Bonferroni)."""
    return float(-ndtri(_LEVEL / 2 / max(n_pairs, 1)))


def high_f_k(populations: pd.DataFrame) -> float:
    """An F_k is clearly above the rest if its whole interval is above this.

    It is the upper fence of a box plot of the estimates, or the usual top of an interval if that is higher.
    """
    lower, upper = populations["F_k"].quantile([0.25, 0.75])
    return float(max(upper + 1.5 * (upper - lower), populations["F_k_high"].median()))
