"""What every run adds to its estimates: decoy tests, single sites' influence, robust intervals and the fit.

All of it comes from the fitted Gaussian model, and so holds within any lineages, whichever model made the
draws.
"""

import re
from collections import defaultdict
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from terrakin.analysis.cautions import about_effects, about_fit, about_sampling
from terrakin.analysis.result import Result
from terrakin.ancestry.search import with_lineages
from terrakin.ancestry.shares import ancestry_table
from terrakin.assembly import Model
from terrakin.errors import InputError
from terrakin.gaussian import goodness, intervals
from terrakin.gaussian.decoys import LEVEL, DecoyTest, family_wise
from terrakin.gaussian.fitted import FittedModel
from terrakin.gaussian.hypotheses import Decoys, Hypothesis, TermHypothesis, geography_of, hypotheses_of
from terrakin.gaussian.influence import influence
from terrakin.genotypes.summary import missing_calls
from terrakin.model.covariance import Array
from terrakin.model.mcmc import sampling_numerics
from terrakin.model.parameters import COEFFICIENTS
from terrakin.presentation.findings import WITHIN_LINEAGES
from terrakin.runtime.notes import Progress, emit, warn
from terrakin.study import Study
from terrakin.text.names import distinct

_ONE_LINEAGE = "km_per_unit_one_lineage"
# The warnings of earlier releases that the checks now give in other words, or not at all.
_OLD_WARNINGS = re.compile(
    "The model fits poorly|The models disagree|No term could be tested|Only one allele a locus|"
    "The effect of .* (rests on single sites|presses on its bound)"
)


@dataclass(frozen=True)
class Checks:
    """What needs no draws. Its estimates are the effects and then the coefficients of a learned surface.

    Attributes
    ----------
    fitted : the Gaussian model.
    names : those of the estimates, as among a result's parameters.
    influence : (K, estimates) the factor by which each changes without each site.
    errors : (estimates,) the standard errors that allow for misfit.
    tests : for each hypothesis.
    repeats : for a term that fails its test only beside others like it, their names.
    """

    fitted: FittedModel
    names: list[str]
    influence: Array
    errors: Array
    tests: dict[Hypothesis, DecoyTest]
    repeats: dict[str, list[str]]

    def intervals(self, posterior: Array | None = None) -> Array:
        """(2, estimates) the robust intervals. They also hold what the (3, estimates) `posterior` says.

        That is its median and the ends of its interval. A count model's median can differ from the mode,
        and the interval then reaches as far beyond both.
        """
        mode = self.fitted.mode
        estimates, held = mode.estimates, [intervals.ends(mode, self.errors)]
        if posterior is not None:
            estimates = posterior[0]
            held += [intervals.ends(mode, self.errors, estimates), posterior]
        every = np.vstack(held)
        limits = np.array((every.min(axis=0), every.max(axis=0)))
        for each, test in self.tests.items():
            own = [self.names.index(name) for name in each.quantities]
            limits[:, own] = intervals.agreeing(
                limits[:, own], estimates[own], each.no_effect, beats_decoys=test.p <= LEVEL
            )
        return limits


def check_hypotheses(model: Model, seed: int) -> Checks:
    """Leave out each site, and set each hypothesis against its decoys."""
    study, mode, tests, repeats = model.study, model.fitted.mode, {}, {}
    hypotheses = hypotheses_of(study)
    names = [name for name in model.names if name.startswith(("km_per_unit[", f"{COEFFICIENTS}["))]
    decoys, inflations = Decoys.of(study, mode, seed), dict.fromkeys(names, 1.0)
    with sampling_numerics():
        emit(Progress("influence", "Leaving out each site in turn"))
        errors = intervals.Errors.of(mode, factors := influence(mode))
        for name, found in (pair for each in hypotheses for pair in each.inflation(decoys).items()):
            inflations[name] = max(inflations[name], found)
        decoys.release()
        for done, each in enumerate(hypotheses):
            emit(Progress("decoys", f"Testing against random {each.like}", done / len(hypotheses)))
            tests[each], null = each.test(decoys)
            model.remember(each, null)
            del null
            if isinstance(each, TermHypothesis) and tests[each].p > LEVEL:
                repeats[each.name] = [study.terms[j - 1].name for j in each.repeated(decoys)]
    robust = errors.robust(np.array(list(inflations.values())))
    return Checks(model.fitted, names, factors, robust, tests, repeats)


def _goodness(model: Model, checks: Checks) -> dict[str, Any]:
    """The fields of a result that say how well it fits."""
    study, fitted = model.study, model.fitted
    geography, mode = geography_of(study), fitted.mode
    # The fit without the only term is already known.
    start = model.null(*checks.tests) if len(study.terms) == len(checks.tests) == 1 else mode
    alone = start.distance_alone(geography)
    distances = np.unique(
        [float(f"{x:.1g}") for x in np.quantile(geography[geography > 0], (0.02, 0.3, 0.9))]
    )
    return {
        "explained_by_distance": goodness.explained(alone),
        "explained_by_model": goodness.explained(mode),
        "excess_misfit": fitted.misfit,
        "fst_by_distance": pd.Series(goodness.fst_by_distance(alone, distances), distances),
        "n_lineages": fitted.n_lineages,
        "ancestry": ancestry_table(fitted) if fitted.admixture else None,
    }


def run_checks(model: Model) -> tuple[Checks, dict[str, Any]] | str:
    """The checks and the goodness of fit, or else why there are none."""
    try:
        if model.fitted.evidence is None:  # as in a run that an earlier release began
            model = replace(model, fitted=with_lineages(model.fitted, model.settings.lineages), _nulls={})
    except InputError as error:
        return f"No term could be tested against decoy maps, so none can be supported. {error}"
    checks = check_hypotheses(model, model.settings.seed)
    with sampling_numerics():
        return checks, _goodness(model, checks)


def _test_fields(study: Study, checks: Checks) -> dict[str, Any]:
    """A data set for each kind of hypothesis, by the field of a result that takes it."""
    by_kind, fields = defaultdict[str, dict[str, DecoyTest]](dict), {}
    for each, test in checks.tests.items():
        by_kind[each.field][each.name] = test
    for field, tests in by_kind.items():
        fields[field] = dataset = xr.Dataset(
            {
                "score": (("term", "map"), np.array([test.scores for test in tests.values()])),
                "p": ("term", [test.p for test in tests.values()]),
                "family_wise_p": ("term", family_wise(list(tests.values()))),
                "least_p": ("term", [test.least_p for test in tests.values()]),
            },
            {"term": np.array(list(tests), object)},
        )
        if admixture := checks.fitted.admixture:
            dataset["p_within_lineages"] = dataset["p"]
        if field == TermHypothesis.field:
            dataset["example"] = ("term", "shown", "population"), np.array([x.maps for x in tests.values()])
            dataset["population"] = np.array(study.counts.populations, object)
            dataset["repeats"] = (
                "term",
                np.array([" and ".join(checks.repeats.get(x, ())) for x in tests], object),
            )
            if admixture:
                shares = [admixture.share_of(term.matrix.to_numpy()) for term in study.terms]
                dataset["between_lineages"] = "term", shares
    return fields


def _with_columns(
    table: pd.DataFrame, tests: xr.Dataset | None, found: pd.DataFrame, gaussian: dict[str, Any]
) -> pd.DataFrame:
    """Add the checks to a table whose first column names each row's hypothesis.

    `found` lacks the row that a split D adds at the end of the effects, which is left blank.
    """
    p = pd.DataFrame(columns=["p", "family_wise_p"], dtype=float)
    p = (p if tests is None else tests[list(p)].to_dataframe()).reindex(table.iloc[:, 0])
    found = found.reset_index(drop=True).reindex(table.index)
    found["most_influential_site"] = pd.array(found["most_influential_site"].fillna(""), str)
    robust = {name: found.pop(name) for name in ("robust_low", "robust_high")}
    decoys = {"decoy_p": p["p"].to_numpy(), "decoy_p_family_wise": p["family_wise_p"].to_numpy()}
    return table.assign(**decoys, **found, **gaussian, **robust)


def _by_estimate(result: Result, checks: Checks | None) -> pd.DataFrame:
    """A row for each estimate, with the columns that the checks add."""
    columns = [
        "without_one_site_low",
        "without_one_site_high",
        "most_influential_site",
        "robust_low",
        "robust_high",
    ]
    if checks is None:
        return pd.DataFrame(columns=columns, dtype=float)
    posterior = result.parameters.loc[checks.names, ["median", "low", "high"]].to_numpy(float).T
    logs = np.log(checks.influence)
    is_effect = np.arange(len(checks.names)) < len(result.study._effects)
    without = np.where(is_effect, posterior[0] * checks.influence, posterior[0] + logs)
    leading = np.array(result.study.counts.populations)[np.nanargmax(np.abs(logs), axis=0)]
    values = (np.nanmin(without, axis=0), np.nanmax(without, axis=0), leading, *checks.intervals(posterior))
    return pd.DataFrame(dict(zip(columns, values, strict=True)))


def with_checks(result: Result, found: tuple[Checks, dict[str, Any]] | str) -> Result:
    """Add what `run_checks` found to a result, with the warnings that it raises."""
    study, (checks, fields) = result.study, (None, {}) if isinstance(found, str) else found
    result = replace(result, **fields, **(_test_fields(study, checks) if checks else {}))
    labels, rows = [effect.label for effect in study._effects], _by_estimate(result, checks)
    gaussian = {"gaussian_km_per_unit": pd.Series(checks.fitted.mode.effects) if checks else np.nan}
    result = replace(
        result, effects=_with_columns(result.effects, result.decoys, rows[: len(labels)], gaussian)
    )
    effects = result.effects.drop(columns=WITHIN_LINEAGES, errors="ignore")
    effects[_ONE_LINEAGE] = effects["km_per_unit"]
    if result._ignores_lineages:
        effects[WITHIN_LINEAGES] = effects["gaussian_km_per_unit"]
    elif checks and checks.fitted.admixture:
        effects.loc[: len(labels) - 1, _ONE_LINEAGE] = checks.fitted.one_lineage_effects
        effects[WITHIN_LINEAGES] = effects["km_per_unit"]
    result, layers = replace(result, effects=effects), []
    if result.resistance is not None:
        layers = list(result.posterior["layer"].to_numpy())
        result = replace(
            result, resistance=_with_columns(result.resistance, result.layer_decoys, rows[len(labels) :], {})
        )
    populations = result.populations.copy()
    if checks and result.ancestry is not None:
        is_sampled = "F_k" in result.posterior and not result._ignores_lineages
        f_k = populations["F_k"] if is_sampled else checks.fitted.mode.f_k
        populations.insert(populations.columns.get_loc("geometry"), "F_k_within_lineages", f_k)
    wanted = [f"influence_{x}" for x in (*labels, *layers)]
    names = distinct([*populations.columns, *wanted])[populations.shape[1] :]
    # The effects' columns come last, which is how plots find them.
    for j in np.roll(np.arange(len(names)), len(layers)):
        populations.insert(
            populations.columns.get_loc("geometry"), names[j], checks.influence[:, j] if checks else np.nan
        )
    texts = [str(found)]
    if checks:
        with sampling_numerics():
            texts = [
                *about_fit(result),
                *about_effects(result, checks.influence),
                *about_sampling(result, checks.fitted.mode),
            ]
    return replace(result, populations=populations, notes=(*result.notes, *map(warn, texts)))


def without_old_checks(result: Result) -> Result:
    """A result of an earlier release, ready for `with_checks`."""
    populations = result.populations.copy()
    if "decoy_p" in result.effects and result.study._effects:
        populations = populations.drop(
            columns=populations.columns.drop("geometry")[-len(result.study._effects) :]
        )
    if "missing" not in populations:
        populations.insert(
            populations.columns.get_loc("F_k_high") + 1, "missing", missing_calls(result.study.counts)
        )
    notes = tuple(note for note in result.notes if not _OLD_WARNINGS.match(note.text))
    return replace(result, populations=populations, notes=notes)
