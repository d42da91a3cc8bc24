"""Warnings about a posterior, each with the next step."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from terrakin.mcmc.convergence import LEAST_ESS, MOST_R_HAT
from terrakin.model.covariance import Array
from terrakin.model.priors import Prior, Priors
from terrakin.notes import name_some

# The largest gap between the two distribution functions, below which the data have said nothing.
_SAME_AS_PRIOR = 0.15
# The 2.5% quantile over the median is 0.05 for a half-normal, and 0.16 when the mode is 2 sd above 0.
_LEANS_ON_ZERO = 0.1
_WALL_SHARE = 0.05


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


def _repeats(draws: Array, prior: Prior) -> bool:
    levels = np.linspace(0.025, 0.975, 39)
    return bool(np.abs(prior.to_scipy().cdf(np.quantile(draws, levels)) - levels).max() < _SAME_AS_PRIOR)


def _leans_on_zero(draws: Array) -> bool:
    return bool(np.quantile(draws, 0.025) < _LEANS_ON_ZERO * np.median(draws))


def cautions(posterior: xr.Dataset, priors: Priors, wall_share: float) -> Iterator[str]:
    """Say where the posterior merely repeats its prior, or presses on a bound."""
    terms = {str(name): posterior["alpha_E"].sel(term=name).to_numpy() for name in posterior["term"].values}
    pairs = {
        name: (posterior[name].to_numpy(), getattr(priors, name))
        for name in ("alpha_0", "alpha_D", "alpha_2", "beta")
    }
    pairs |= {f"alpha_E[{name}]": (draws, priors.of_term(name)) for name, draws in terms.items()}
    if "F_k" in posterior:
        by_population = np.moveaxis(posterior["F_k"].to_numpy(), -1, 0)
        for name, f_k in zip(posterior["population"].values, by_population, strict=True):
            pairs[f"F_k[{name}]"] = (f_k / (1 - f_k), priors.inverse_phi)
    repeating = [name for name, pair in pairs.items() if _repeats(*pair)]
    if repeating:
        yield (
            f"The posterior of {name_some(repeating)} merely repeats its prior, so the data say little about "
            "it. Add populations or loci, or try another --prior to see how much depends on it."
        )
    for name, draws in terms.items():
        if _leans_on_zero(draws) and f"alpha_E[{name}]" not in repeating:
            yield (
                f"The effect of {name} presses on its bound of 0, as it would if there were no effect. Read "
                "the top of its interval as an upper limit; `terrakin compare` weighs the evidence."
            )
    if terms and _leans_on_zero(pairs["alpha_D"][0]) and "alpha_D" not in repeating:
        yield (
            "alpha_D presses on its bound of 0: distance itself may have no effect, so effects stated as "
            "distances have no firm upper limit. Read the bottom of each interval as a lower limit."
        )
    low, high = priors.alpha_2.low, priors.alpha_2.high
    for bound in (low, high):
        if (np.abs(pairs["alpha_2"][0] - bound) < 0.02 * (high - low)).mean() > 0.1:
            yield (
                f"alpha_2 presses on its bound of {bound:g}, so covariance decays in a way that the model "
                "can barely follow. Check the predictive plots, and see whether the effects hold under the "
                "other --model and --covariance."
            )
    if wall_share > _WALL_SHARE:
        yield (
            f"The posterior presses on the wall where the covariance stops being positive definite "
            f"({wall_share:.0%} of proposals met it), which may hold the effects back. See whether they hold "
            "under the other --covariance, or with --prior 'alpha_2=uniform(0.1, 1)'."
        )
