"""Warnings about a posterior and its fit, each with the next step."""

import math
from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd
import xarray as xr

from terrakin.analysis.result import Result
from terrakin.gaussian.components import SamplingNoise
from terrakin.gaussian.decoys import LEVEL
from terrakin.gaussian.mode import Estimate
from terrakin.model.convergence import LEAST_ESS, MOST_R_HAT
from terrakin.model.covariance import Array
from terrakin.model.parameters import ParameterBlock
from terrakin.model.priors import Distribution
from terrakin.presentation.lineage_sentences import describe_lineages
from terrakin.presentation.sentences import distance_units, effect_subject, parameter_in_words
from terrakin.presentation.symbols import poorly_called
from terrakin.runtime.notes import name_some
from terrakin.text.numbers import number

# The largest gap between the two distribution functions, below which the data have said nothing.
_SAME_AS_PRIOR = 0.15
# The 2.5% quantile over the median is 0.05 for a half-normal, and 0.16 when the mode is 2 sd above 0.
_LEANS_ON_ZERO = 0.1
_BOUNDARY_SHARE = 0.05
# An estimate is well outside the posterior's interval at this many times that one's reach, on the log scale.
_WELL_OUTSIDE = 1.5
# The factors by which one site, and the Gaussian model, must also change an effect to be worth a warning.
_LARGE_INFLUENCE, _BAD_DISAGREEMENT = 1.25, 2.0
# How many times what is expected the misfit must be.
_CLEAR_MISFIT = 2.0
# Beyond this, it is more than nearly any real data set shows.
_GROSS_MISFIT = 30.0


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


def _crowded_bounds(draws: Array, prior: Distribution) -> list[float]:
    low, high = prior.bounds
    if math.isfinite(high - low):
        return [end for end in (low, high) if (np.abs(draws - end) < 0.02 * (high - low)).mean() > 0.1]
    return [low] if low == 0 and np.quantile(draws, 0.025) < _LEANS_ON_ZERO * np.median(draws) else []


def cautions(posterior: xr.Dataset, blocks: Iterable[ParameterBlock], boundary_share: float) -> list[str]:
    """Say where the posterior merely repeats its prior, or piles up at a bound."""
    repeating, vague_sites, texts = [], [], []
    for block in blocks:
        values = np.moveaxis(np.atleast_3d(block.transform.inverse(posterior[block.name].to_numpy())), -1, 0)
        for (_, label, prior), draws in zip(block.elements(), values, strict=True):
            if (is_vague := _repeats(draws, prior)) and block.name == "F_k":
                # Beside sampling noise that is expected, and has a warning of its own.
                vague_sites += [] if "sampling_noise" in posterior else [label]
            elif is_vague:
                repeating.append(parameter_in_words(block.name, label))
            elif block.at_bound:
                texts += [block.at_bound.format(label=label, bound=b) for b in _crowded_bounds(draws, prior)]
    if repeating := repeating + [f"F_k at {name_some(vague_sites, 5)}"] * bool(vague_sites):
        texts.insert(
            0,
            f"The data say little about {name_some(repeating)}, so the estimate merely repeats its prior. "
            "Add populations or loci, or try another --prior to see how much depends on it.",
        )
    if boundary_share > _BOUNDARY_SHARE:
        texts.append(
            "The data ask for larger effects than the model can hold: beyond them its covariance is not "
            f"positive-definite ({boundary_share:.0%} of proposals met that boundary). See whether the "
            "effects hold under the other --covariance, or with --prior 'alpha_2=uniform(0.1, 1)'."
        )
    return texts


def _is_far(value: float, effect: pd.Series, factor: float) -> bool:
    """Whether a value is well outside an effect's posterior interval, and differs from it by the factor."""
    low, high = np.log(
        effect[["km_per_unit_low", "km_per_unit_high"]].to_numpy(float) / effect["km_per_unit"]
    )
    change = np.log(value / effect["km_per_unit"])
    return abs(change) > np.log(factor) and not _WELL_OUTSIDE * low <= change <= _WELL_OUTSIDE * high


def about_effects(result: Result, influence: Array) -> Iterator[str]:
    """Say which effects rest on single sites, or on the choice of model. Unsupported ones need no warning."""
    units, names = distance_units(result.study.distance), np.array(result.study.counts.populations)
    for each, (_, effect), by_site in zip(
        result.study._effects, result.effects.iterrows(), influence.T, strict=False
    ):
        if effect["decoy_p"] > LEVEL:
            continue
        step, subject = effect_subject(each)
        estimate, gaussian = effect["km_per_unit"], effect["gaussian_km_per_unit"]
        order = np.argsort(-np.abs(np.log(by_site)))[: np.isfinite(by_site).sum()]
        if moved := [k for k in order[:5] if _is_far(estimate * by_site[k], effect, _LARGE_INFLUENCE)]:
            cases = "; ".join(f"{number(step * estimate * by_site[k])} without {names[k]}" for k in moved)
            yield (
                f"The size of the effect of {each.label} rests on single sites. In {units}, it is about "
                f"{cases}. Its interval allows for that, but check those samples and their coordinates."
            )
        if _is_far(gaussian, effect, _BAD_DISAGREEMENT):
            yield (
                f"The models disagree about {each.label}. {subject} acts like {number(step * gaussian)} "
                f"{units} in the Gaussian model, so the effect depends on what each assumes about drift and "
                "rare alleles. Its interval holds both."
            )


def about_fit(result: Result) -> Iterator[str]:
    """Name any lineages, and say if the data depart from the model beyond sampling."""
    size, misfit = len(result.populations), result.excess_misfit or 0
    if result.ancestry is not None:
        yield describe_lineages(result.study, result.ancestry, are_ignored=result._ignores_lineages)
    if misfit > _GROSS_MISFIT:
        yield (
            f"The data depart from the model {number(misfit, 2)} times as much as sampling alone would "
            f"cause, which is far more than usual. Look for a further species, wrong coordinates, reads "
            "that were counted as alleles, or a misread file: `terrakin explore` and `terrakin counts` show "
            "what was read. Trust only the verdicts and the effects' intervals."
        )
    # A sum over n pairs varies by root(2 / n) of itself, which matters with few sites.
    elif misfit > max(_CLEAR_MISFIT, 1 + 4 * math.sqrt(4 / (size * (size - 1)))):
        yield (
            "The model does not describe these data exactly, as with most real data. The verdicts and the "
            "effects' intervals allow for that. The intervals of F_k, and those that are labelled as given "
            "the model, do not, and may be too narrow."
        )


def about_sampling(result: Result, mode: Estimate) -> Iterator[str]:
    """Say where F_k shows the samples' DNA and not drift, and where an old result cannot be trusted."""
    table = result.populations
    if (marked := poorly_called(table)).any():
        worst = table[marked].sort_values("missing", ascending=False)
        listed = name_some((f"{row.population} ({row.missing:.0%})" for row in worst.itertuples()), 5)
        yield (
            f"F_k follows missing calls (correlation {table['F_k'].corr(table['missing']):.2f}), so its map "
            "is largely one of poor DNA, which loses heterozygotes. The maps cross out the sites that lack "
            f"most calls: {listed}. Drop such samples with --max-sample-missing before you read F_k as "
            "drift."
        )
    if not result.settings.sampling_noise and SamplingNoise.of(mode.problem.moments):
        yield (
            "Releases before 0.3 could get the effects badly wrong with one haploid or inbred individual "
            "at a site. Run these data again."
        )
