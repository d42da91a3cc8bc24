"""What every run adds to its estimates: decoy maps, single sites' influence, and why a fit is poor.

All of it comes from the Gaussian limit, whichever model made the draws.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from terrakin.analysis.assembly import Model
from terrakin.analysis.result import Result
from terrakin.errors import InputError
from terrakin.gaussian.decoys import DecoyTest, family_wise
from terrakin.gaussian.hypotheses import Decoys, hypotheses_of
from terrakin.gaussian.influence import influence
from terrakin.gaussian.mode import Estimate
from terrakin.gaussian.prediction import POOR_CORRELATION, POOR_EXCESS, own_cluster
from terrakin.model.covariance import Array
from terrakin.model.mcmc import sampling_numerics
from terrakin.model.parameters import COEFFICIENTS
from terrakin.presentation.sentences import distance_units, effect_subject
from terrakin.runtime.notes import Progress, emit, name_some, warn
from terrakin.study import Study
from terrakin.text.names import distinct
from terrakin.text.numbers import number

# An estimate is well outside an interval at this many times the interval's own reach, on the log scale.
_WELL_OUTSIDE = 1.5
_BAD_DISAGREEMENT = 2.0


def _as_dataset(study: Study, tests: dict[str, DecoyTest]) -> xr.Dataset:
    dataset = xr.Dataset(
        {
            "score": (("term", "map"), np.array([test.scores for test in tests.values()])),
            "p": ("term", [test.p for test in tests.values()]),
            "family_wise_p": ("term", family_wise(list(tests.values()))),
            "least_p": ("term", [test.least_p for test in tests.values()]),
        },
        {"term": np.array(list(tests), object)},
    )
    if (examples := np.array([test.maps for test in tests.values()])).size:
        dataset["example"] = ("term", "shown", "population"), examples
        dataset["population"] = np.array(study.counts.populations, object)
    return dataset


class Checks(NamedTuple):
    """What needs no draws: the Gaussian `mode` or why there is none, `influence`, and the decoy tests.

    `tests` holds a data set for each kind of hypothesis, by the field of a result that takes it.
    """

    mode: Estimate | None
    influence: Array
    tests: dict[str, Any]
    failure: str = ""


def run_checks(study: Study, seed: int, model: Model) -> Checks:
    """Leave out each site, and test each hypothesis against its decoys."""
    try:
        mode = model.limit.mode
    except InputError as error:
        failure = f"No term could be tested against decoy maps, so none can be supported. {error}"
        n_estimates = len(study._effects) + len(model.limit.covariance.layers)
        return Checks(None, np.full((len(study.sites), n_estimates), np.nan), {}, failure)
    decoys, hypotheses = Decoys.of(study, mode, seed), hypotheses_of(study)
    tests = defaultdict[str, dict[str, DecoyTest]](dict)
    with sampling_numerics():
        emit(Progress("influence", "Leaving out each site in turn"))
        factors = influence(mode)
        mode.at.release()
        for done, hypothesis in enumerate(hypotheses):
            emit(Progress("decoys", f"Testing against random {hypothesis.like}", done / len(hypotheses)))
            tests[hypothesis.field][hypothesis.name], null = hypothesis.test(decoys)
            model.remember(hypothesis, null)
            del null
    return Checks(mode, factors, {field: _as_dataset(study, each) for field, each in tests.items()})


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


def _check_columns(
    table: pd.DataFrame, tests: xr.Dataset | None, estimates: pd.DataFrame, factors: Array, study: Study
) -> dict[str, Any]:
    """For a table whose first column names each row's hypothesis, and its `estimates` without each site.

    The row that a split D adds at the end of the effects is left blank.
    """
    found = pd.DataFrame(columns=["p", "family_wise_p"], dtype=float)
    found = (found if tests is None else tests[list(found)].to_dataframe()).reindex(table.iloc[:, 0])
    sizes, names = np.abs(np.log(factors.T)), study.counts.populations
    leading = [names[np.nanargmax(size)] if np.isfinite(size).any() else "" for size in sizes]
    return {
        "decoy_p": found["p"].to_numpy(),
        "decoy_p_family_wise": found["family_wise_p"].to_numpy(),
        "without_one_site_low": estimates.min(),
        "without_one_site_high": estimates.max(),
        "most_influential_site": pd.array(leading + [""] * (len(table) - len(leading)), str),
    }


def with_checks(result: Result, checks: Checks) -> Result:
    """Add the decoy tests and the influence of each site to a result, with the warnings that they raise."""
    result, mode, study = replace(result, **checks.tests), checks.mode, result.study
    labels, resistance = [effect.label for effect in study._effects], result.resistance
    of_effects, of_layers = np.split(checks.influence, [len(labels)], axis=1)
    estimates = pd.DataFrame(of_effects) * result.effects["km_per_unit"]
    effects = result.effects.assign(
        **_check_columns(result.effects, result.decoys, estimates, of_effects, study),
        gaussian_km_per_unit=np.nan if mode is None else pd.Series(mode.effects),
    )
    if resistance is not None:
        estimates = pd.DataFrame(np.log(of_layers)) + resistance[COEFFICIENTS]
        resistance = resistance.assign(
            **_check_columns(resistance, result.layer_decoys, estimates, of_layers, study)
        )
        labels += list(result.posterior["layer"].to_numpy())
    with sampling_numerics():
        texts = [
            *_about_fit(result, mode),
            *(_about_effects(result, effects, of_effects) if mode else [checks.failure]),
        ]
    populations = result.populations.copy()
    names = distinct([*populations.columns, *(f"influence_{label}" for label in labels)])[
        populations.shape[1] :
    ]
    # The effects' columns come last, which is how plots find them.
    for j in np.roll(np.arange(len(labels)), of_layers.shape[1]):
        populations.insert(populations.columns.get_loc("geometry"), names[j], checks.influence[:, j])
    notes = (*result.notes, *map(warn, texts))
    return replace(result, effects=effects, resistance=resistance, populations=populations, notes=notes)
