"""What every run adds to its estimates: decoy maps, single sites' influence, and why a fit is poor.

All of it comes from the Gaussian limit, whichever model made the draws.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from terrakin.assembly import Model
from terrakin.diagnostics.decoys import DecoyTest, decoy_tests, family_wise
from terrakin.diagnostics.fit_check import POOR_CORRELATION, POOR_EXCESS, own_cluster
from terrakin.diagnostics.influence import influence
from terrakin.diagnostics.layer_decoys import layer_test
from terrakin.diagnostics.split_decoys import split_test
from terrakin.display.rounding import number
from terrakin.display.sentences import distance_units, effect_subject
from terrakin.errors import InputError
from terrakin.events import Progress, emit
from terrakin.gaussian_fit.scoring import Estimate
from terrakin.gaussian_fit.surface_search import without_layer
from terrakin.mcmc.reproducibility import Stream, generator, sampling_numerics
from terrakin.model.covariance import Array
from terrakin.notes import name_some, warn
from terrakin.result import Result
from terrakin.study import Study
from terrakin.text.safe_names import distinct

# An estimate is well outside an interval at this many times the interval's own reach, on the log scale.
_WELL_OUTSIDE = 1.5
_BAD_DISAGREEMENT = 2.0


def _as_dataset(tests: dict[str, DecoyTest]) -> xr.Dataset | None:
    if not tests:
        return None
    return xr.Dataset(
        {
            "score": (("term", "map"), np.array([test.scores for test in tests.values()])),
            "p": ("term", [test.p for test in tests.values()]),
            "family_wise_p": ("term", family_wise(list(tests.values()))),
            "least_p": ("term", [test.least_p for test in tests.values()]),
        },
        {"term": np.array(list(tests), object)},
    )


class Scrutiny(NamedTuple):
    """What needs no draws: the Gaussian `mode` or why there is none, (K, effects) influence, and tests."""

    mode: Estimate | None
    factors: Array
    failure: str = ""
    decoys: xr.Dataset | None = None
    layer_decoys: xr.Dataset | None = None
    split_decoys: xr.Dataset | None = None


def run_checks(study: Study, seed: int, model: Model) -> Scrutiny:
    """Leave out each site, and test each term, layer and split against its decoys."""
    try:
        mode = model.likelihood.gaussian_limit.estimate
    except InputError as error:
        failure = f"No term could be tested against decoy maps, so none can be supported. {error}"
        return Scrutiny(None, np.full((len(study.sites), len(study._effects)), np.nan), failure)
    with sampling_numerics():
        emit(Progress("influence", "Leaving out each site in turn"))
        factors = influence(mode)
        mode.at.release()
        return Scrutiny(mode, factors, "", *_test_against_decoys(study, seed, model, mode))


def _test_against_decoys(
    study: Study, seed: int, model: Model, mode: Estimate
) -> tuple[xr.Dataset | None, ...]:
    surface = study.distance._surface
    geography = surface.geodesic if surface else None
    tests = decoy_tests(mode, generator(seed, Stream.DECOYS), geography=geography)
    decoys = _as_dataset({term.name: test for term, test in zip(study.terms, tests, strict=True)})
    if decoys is not None:
        decoys["example"] = ("term", "shown", "population"), np.array([test.maps for test in tests])
        decoys["population"] = np.array(study.counts.populations, object)
    of_splits, of_layers = {}, {}
    for owner, term in enumerate((study.distance, *study.terms)):
        if term._split:
            emit(Progress("decoys", "Testing against random splits"))
            layout = study.distance.matrix.to_numpy() if geography is None else geography
            rng = generator(seed, Stream.DECOYS, 1, owner)
            of_splits[term.name] = split_test(mode.without_split(owner), owner, term._split, layout, rng)
    if surface:
        for j, (name, layer) in enumerate(surface.layers.items()):
            emit(Progress("decoys", "Testing against decoy layers", j / len(surface.layers)))
            rng = generator(seed, Stream.DECOYS, 2, j)
            null, flow = without_layer(mode, surface, layer)
            of_layers[name], model.without_layer[name] = layer_test(null, flow, surface, layer, rng), null
            del flow
    return decoys, _as_dataset(of_layers), _as_dataset(of_splits)


def _is_well_outside(value: float, effect: pd.Series) -> bool:
    low, high = np.log(
        effect[["km_per_unit_low", "km_per_unit_high"]].to_numpy(float) / effect["km_per_unit"]
    )
    return not _WELL_OUTSIDE * low <= np.log(value / effect["km_per_unit"]) <= _WELL_OUTSIDE * high


def _about_effects(result: Result, effects: pd.DataFrame, factors: Array) -> Iterator[str]:
    units, names = distance_units(result.study.distance), np.array(result.study.counts.populations)
    for each, (_, effect), by_site in zip(result.study._effects, effects.iterrows(), factors.T, strict=False):
        step, subject = effect_subject(each)
        estimate, gaussian = effect["km_per_unit"], effect["gaussian_km_per_unit"]
        order = np.argsort(-np.abs(np.log(by_site)))[: np.isfinite(by_site).sum()]
        if moved := [k for k in order[:5] if _is_well_outside(estimate * by_site[k], effect)]:
            cases = ", ".join(f"{number(step * estimate * by_site[k])} without {names[k]}" for k in moved)
            yield (
                f"The effect of {each.label} rests on single sites. {subject} acts like "
                f"{number(step * estimate)} {units} with all of them, but about {cases}, well outside its "
                "interval. Check those samples and their coordinates, and report this range too."
            )
        if _is_well_outside(gaussian, effect) and abs(np.log(gaussian / estimate)) > np.log(
            _BAD_DISAGREEMENT
        ):
            yield (
                f"The models disagree about {each.label}. {subject} acts like {number(step * estimate)} "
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


def _with_checks(result: Result, mode: Estimate | None, factors: Array) -> pd.DataFrame:
    """The table of effects. The row that a split D adds at its end is left blank."""
    effects, by_site, names = result.effects, pd.DataFrame(factors), result.study.counts.populations
    tests = pd.DataFrame(columns=["p", "family_wise_p"], dtype=float)
    if result.decoys is not None:
        tests = result.decoys[list(tests)].to_dataframe()
    leading = ["" if mode is None else names[np.nanargmax(np.abs(np.log(x)))] for x in factors.T]
    return effects.assign(
        decoy_p=tests["p"].reindex(effects["term"]).to_numpy(),
        decoy_p_family_wise=tests["family_wise_p"].reindex(effects["term"]).to_numpy(),
        without_one_site_low=effects["km_per_unit"] * by_site.min(),
        without_one_site_high=effects["km_per_unit"] * by_site.max(),
        most_influential_site=pd.array(leading + [""] * (len(effects) - len(leading)), str),
        gaussian_km_per_unit=np.nan if mode is None else pd.Series(mode.effects),
    )


def scrutinise(result: Result, checks: Scrutiny) -> Result:
    """Add the decoy tests and the influence of each site to a result, with the warnings that they raise."""
    mode, factors, failure, decoys, layers, splits = checks
    result = replace(result, decoys=decoys, layer_decoys=layers, split_decoys=splits)
    if result.resistance is not None and layers is not None:
        p = layers["p"].sel(term=list(result.resistance["layer"])).to_numpy()
        result = replace(result, resistance=result.resistance.assign(decoy_p=p))
    effects, labels = _with_checks(result, mode, factors), [effect.label for effect in result.study._effects]
    with sampling_numerics():
        texts = [
            *_about_fit(result, mode),
            *(_about_effects(result, effects, factors) if mode else [failure]),
        ]
    columns = distinct([*result.populations.columns, *(f"influence_{label}" for label in labels)])
    populations = result.populations.copy()
    for name, values in zip(columns[len(populations.columns) :], factors.T, strict=True):
        populations.insert(populations.columns.get_loc("geometry"), name, values)
    notes = (*result.notes, *map(warn, texts))
    return replace(result, effects=effects, populations=populations, notes=notes)
