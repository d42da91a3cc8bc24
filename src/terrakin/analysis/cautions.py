"""Warnings about a posterior, each with the next step."""

import math
from collections.abc import Iterable

import numpy as np
import pandas as pd
import xarray as xr

from terrakin.model.convergence import LEAST_ESS, MOST_R_HAT
from terrakin.model.covariance import Array
from terrakin.model.parameters import ParameterBlock
from terrakin.model.priors import Distribution
from terrakin.runtime.notes import name_some

# The largest gap between the two distribution functions, below which the data have said nothing.
_SAME_AS_PRIOR = 0.15
# The 2.5% quantile over the median is 0.05 for a half-normal, and 0.16 when the mode is 2 sd above 0.
_LEANS_ON_ZERO = 0.1
_BOUNDARY_SHARE = 0.05


def not_converged(parameters: pd.DataFrame, n_draws: int) -> str:
    """Name the quantities that fail the rule, worst first."""
    failing = parameters[~parameters["converged"]].sort_values("r_hat", ascending=False, na_position="first")
    named = (
        f"{name} (R-hat {row.r_hat:.3f}, ESS {min(row.ess_bulk, row.ess_tail):,.0f})"
        for name, row in failing.iterrows()
    )
    return (
        f"The run did not converge in {n_draws:,} draws a chain: {name_some(named, 6)}. Every quantity needs "
        f"R-hat <= {MOST_R_HAT} and bulk and tail ESS >= {LEAST_ESS}. Do not report these numbers yet: "
        "`terrakin resume` on the output folder samples further."
    )


def _repeats(draws: Array, prior: Distribution) -> bool:
    levels = np.linspace(0.025, 0.975, 39)
    below = np.searchsorted(np.sort(draws, axis=None), prior._quantiles(levels)) / draws.size
    return bool(np.abs(below - levels).max() < _SAME_AS_PRIOR)


def _pressed_bounds(draws: Array, prior: Distribution) -> list[float]:
    low, high = prior.bounds
    if math.isfinite(high - low):
        return [end for end in (low, high) if (np.abs(draws - end) < 0.02 * (high - low)).mean() > 0.1]
    return [low] if low == 0 and np.quantile(draws, 0.025) < _LEANS_ON_ZERO * np.median(draws) else []


def cautions(posterior: xr.Dataset, blocks: Iterable[ParameterBlock], boundary_share: float) -> list[str]:
    """Say where the posterior merely repeats its prior, or presses on a bound."""
    repeating, texts = [], []
    for block in blocks:
        values = np.moveaxis(np.atleast_3d(block.transform.inverse(posterior[block.name].to_numpy())), -1, 0)
        for (name, label, prior), draws in zip(block.elements(), values, strict=True):
            if _repeats(draws, prior):
                repeating.append(name)
            elif block.at_bound:
                texts += [block.at_bound.format(label=label, bound=b) for b in _pressed_bounds(draws, prior)]
    if repeating:
        texts.insert(
            0,
            f"The posterior of {name_some(repeating)} merely repeats its prior, so the data say little about "
            "it. Add populations or loci, or try another --prior to see how much depends on it.",
        )
    if boundary_share > _BOUNDARY_SHARE:
        texts.append(
            "The posterior presses on the positive-definite boundary, beyond which no valid covariance "
            f"exists ({boundary_share:.0%} of proposals met it). That may hold the effects back. See whether "
            "they hold under the other --covariance, or with --prior 'alpha_2=uniform(0.1, 1)'."
        )
    return texts
