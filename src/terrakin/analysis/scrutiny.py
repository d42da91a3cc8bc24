"""What every run adds to its estimates: decoy maps, single sites' influence, and why a fit is poor.

All of it comes from the Gaussian limit, whichever model made the draws.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from terrakin.assembly import Model
from terrakin.diagnostics.decoys import DecoyTest, decoy_tests, family_wise
from terrakin.diagnostics.fit_check import POOR_CORRELATION, POOR_EXCESS, own_cluster
from terrakin.diagnostics.influence import influence
from terrakin.display.sentences import distance_units, effect_step, number
from terrakin.errors import InputError
from terrakin.events import Progress, emit
from terrakin.gaussian_fit.scoring import Estimate
from terrakin.mcmc.reproducibility import Stream, generator, sampling_numerics
from terrakin.model.covariance import Array
from terrakin.notes import name_some, warn
from terrakin.result import Result
from terrakin.text.safe_names import distinct

# An estimate is well outside an interval at this many times the interval's own reach, on the log scale.
_WELL_OUTSIDE = 1.5
_BAD_DISAGREEMENT = 2.0


def _decoys(tests: list[DecoyTest], result: Result) -> xr.Dataset:
    return xr.Dataset(
        {
            "score": (("term", "map"), np.array([test.scores for test in tests])),
            "example": (("term", "shown", "population"), np.array([test.maps for test in tests])),
            "p": ("term", [test.p for test in tests]),
            "family_wise_p": ("term", family_wise(tests)),
            "least_p": ("term", [test.least_p for test in tests]),
        },
        {
            "term": result.effects["term"].to_numpy(object),
            "population": np.array(result.study.counts.populations, object),
        },
    )


def _is_well_outside(value: float, effect: pd.Series) -> bool:
    low, high = np.log(
        effect[["km_per_unit_low", "km_per_unit_high"]].to_numpy(float) / effect["km_per_unit"]
    )
    return not _WELL_OUTSIDE * low <= np.log(value / effect["km_per_unit"]) <= _WELL_OUTSIDE * high


def _about_effects(result: Result, effects: pd.DataFrame, factors: Array) -> Iterator[str]:
    units, names = distance_units(result.study.distance), np.array(result.study.counts.populations)
    for term, (_, effect), by_site in zip(result.study.terms, effects.iterrows(), factors.T, strict=True):
        step, subject = effect_step(term)
        estimate, gaussian = effect["km_per_unit"], effect["gaussian_km_per_unit"]
        order = np.argsort(-np.abs(np.log(by_site)))[: np.isfinite(by_site).sum()]
        if moved := [k for k in order[:5] if _is_well_outside(estimate * by_site[k], effect)]:
            cases = ", ".join(f"{number(step * estimate * by_site[k])} without {names[k]}" for k in moved)
            yield (
                f"The effect of {term.name} rests on single sites. {subject} acts like "
                f"{number(step * estimate)} {units} with all of them, but about {cases}, well outside its "
                "interval. Check those samples and their coordinates, and report this range too."
            )
        if _is_well_outside(gaussian, effect) and abs(np.log(gaussian / estimate)) > np.log(
            _BAD_DISAGREEMENT
        ):
            yield (
                f"The models disagree about {term.name}. {subject} acts like {number(step * estimate)} "
                f"{units} here, but like {number(step * gaussian)} in the Gaussian model. So the effect "
                "depends on what each assumes about drift and rare alleles. Run --model gaussian too, and "
                "report both."
            )


def _about_fit(result: Result, mode: Estimate | None) -> Iterator[str]:
    correlation = result.predictive["correlation"].to_series().mean()
    members, excess = ([], 1.0) if mode is None else own_cluster(mode)
    text = "The model fits poorly"
    if correlation < POOR_CORRELATION:
        text += f": the correlation of predicted with observed F_ST is {correlation:.2f}"
    elif excess < POOR_EXCESS:
        return
    if cluster := [result.study.counts.populations[k] for k in members]:
        yield (
            f"{text}. {len(cluster)} populations form a cluster of their own, which neither distance nor the "
            f"terms explain: {name_some(cluster, 20)}. They may be another lineage or species, or another "
            "batch of genotypes. Do not rely on the effects yet. Leave them out of the sample sheet, or mark "
            "them in a column of it and add that with --category."
        )
    else:
        yield (
            f"{text}. No cluster of populations explains that. Either they differ too little for the loci to "
            "show a pattern, or something is missing from the model. Do not rely on the effects yet. Look at "
            "the predictive plots, check the coordinates, and try more loci or another term."
        )


def scrutinise(result: Result, model: Model) -> Result:
    """Add the decoy test and the influence of each site to a result, with the warnings that they raise."""
    terms, names = (
        [term.name for term in result.study.terms],
        np.array(result.study.counts.populations, object),
    )
    factors, texts = np.full((len(names), len(terms)), np.nan), []
    try:
        mode = model.likelihood.gaussian_limit.estimate
    except InputError as error:
        mode = None
        texts.append(f"No term could be tested against decoy maps, so none can be supported. {error}")
    decoys = None
    with sampling_numerics():
        if mode is not None and terms:
            emit(Progress("influence", "Leaving out each site in turn"))
            factors = influence(mode)
            mode.at.release()
            decoys = _decoys(decoy_tests(mode, generator(result.settings.seed, Stream.DECOYS)), result)
        by_site = pd.DataFrame(factors)
        effects = result.effects.assign(
            decoy_p=np.nan if decoys is None else decoys["p"].to_numpy(),
            decoy_p_family_wise=np.nan if decoys is None else decoys["family_wise_p"].to_numpy(),
            without_one_site_low=result.effects["km_per_unit"] * by_site.min().to_numpy(),
            without_one_site_high=result.effects["km_per_unit"] * by_site.max().to_numpy(),
            most_influential_site=pd.array(
                [None if mode is None else names[np.nanargmax(np.abs(np.log(x)))] for x in factors.T], str
            ),
            gaussian_km_per_unit=np.nan if mode is None else mode.effects,
        )
        texts += _about_fit(result, mode)
        texts += _about_effects(result, effects, factors) if mode else ()
    columns = distinct([*result.populations.columns, *(f"influence_{name}" for name in terms)])
    populations = result.populations.copy()
    for name, values in zip(columns[len(populations.columns) :], factors.T, strict=True):
        populations.insert(populations.columns.get_loc("geometry"), name, values)
    if decoys is not None:
        decoys["influence"] = ("term", "population"), factors.T
    notes = (*result.notes, *map(warn, texts))
    return replace(result, effects=effects, populations=populations, decoys=decoys, notes=notes)
