"""A result in plain words and the user's units, for the terminal, the report and the plots."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from terrakin.gaussian.decoys import LEVEL
from terrakin.gaussian.hypotheses import Hypothesis, hypotheses_of
from terrakin.gaussian.prediction import POOR_CORRELATION
from terrakin.landscape.distance import Effect
from terrakin.landscape.terms.kinds import traits
from terrakin.model.likelihood import LEVELS
from terrakin.model.parameters import COEFFICIENTS
from terrakin.text.numbers import number, with_interval

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

    from terrakin.analysis.result import Result
    from terrakin.landscape.distance import Distance
    from terrakin.landscape.surface import SurfaceFeature
    from terrakin.model.covariance import Array

N_HIGHEST = 5
NO_EVIDENCE = (
    "An effect cannot be negative, so its interval always excludes 0, and that is no evidence of an effect. "
    "To learn whether the data support a term, use `terrakin compare`."
)
EUCLIDEAN = (
    "Under the euclidean covariance, effects and distance do not add up: they combine like the sides of a "
    "right triangle, so that 300 and 400 together act like 500."
)
OLD_VERDICTS = (
    "These verdicts are those of release 0.1, which supports many maps that have no effect. "
    "`terrakin.compare(result)` tests them against decoy maps."
)
_SHARES = {"a tenth": 0.1, "a seventh": 1 / 7, "a fifth": 0.2, "a quarter": 0.25, "a third": 1 / 3}
_SHARES |= {"half": 0.5, "two thirds": 2 / 3, "three quarters": 0.75, "nine tenths": 0.9, "nearly all": 1}
_NAMELESS_UNITS = ("", "unit", "difference")


def _units(unit: str, *, plural: bool = True) -> str:
    if unit in _NAMELESS_UNITS:
        return "units" if plural else "unit"
    return unit


def distance_units(distance: Distance) -> str:
    """The unit of effects, as it follows a number: "km of distance", "units of river distance"."""
    if distance._surface:
        return "km of average terrain"
    which = "" if distance.is_geographic else f"{distance.name} "
    where = f" in {distance._split.labels[0]}" if distance._split else ""
    return f"{_units(distance.unit)} of {which}distance{where}"


def distance_label(distance: Distance) -> str:
    """An axis label for a distance or a term: "Distance (km)", "Difference in elevation (m)"."""
    unit = "" if distance.unit in _NAMELESS_UNITS else f" ({distance.unit})"
    return traits(distance).axis.format(name=distance.name) + unit


def effect_step(term: Distance) -> tuple[float, str]:
    """The amount of a term whose effect is stated, in the term's unit, and the words for it.

    The amount is 1 for a term that only tells same from different. Otherwise it is the power of ten
    nearest to the typical difference between two sites, but never more than the largest difference.
    """
    if subject := traits(term).subject:
        return 1.0, subject.format(name=term.name)
    if term.is_geographic:
        return 1.0, "1 km"
    if term.is_binary and term.unit in _NAMELESS_UNITS:
        return 1.0, f"A difference in {term.name}"
    differences = term.matrix.to_numpy()
    differences = differences[differences > 0]
    power = min(round(math.log10(differences.mean())), math.floor(math.log10(differences.max())))
    step = 10.0**power
    return step, f"{number(step, 1)} {_units(term.unit, plural=power != 0)} of {term.name}"


def effect_subject(effect: Effect) -> tuple[float, str]:
    """The same as `effect_step`, with the group or range if the term is split."""
    (step, subject), split = effect_step(effect.term), effect.term._split
    if split is None:
        return step, subject
    if split.column:
        return step, f"{subject} in {effect.part_name}"
    unit = "" if effect.term.unit in _NAMELESS_UNITS else f" {effect.term.unit}"
    return step, f"{subject} ({effect.part_name}{unit})"


def _estimate(row: pd.Series, column: str, step: float = 1) -> tuple[float, float, float]:
    return step * row[column], step * row[f"{column}_low"], step * row[f"{column}_high"]


def describe_effects(result: Result) -> list[str]:
    """State each effect in a sentence, in the order of the terms and their parts."""
    amount, rest = distance_units(result.study.distance), "acts like"
    if result.settings.covariance == "euclidean":
        rest = "on its own acts like"
    sentences = []
    for effect, (_, row) in zip(result.study._effects, result.effects.iterrows(), strict=False):
        step, subject = effect_subject(effect)
        sentences.append(f"{subject} {rest} {with_interval(*_estimate(row, 'km_per_unit', step), amount)}")
    return sentences


def _share_in_words(share: float) -> str:
    if share < 0.085:
        return f"1 in {1 / share:.0f}"
    return min(_SHARES.items(), key=lambda item: abs(math.log(item[1] / share)))[0] + " of"


def against_decoys(test: xr.Dataset, subject: str, like: str = "maps") -> str:
    """A clause on how one term of `Result.decoys` fares among random maps."""
    p, count = float(test["p"]), test.sizes["map"] - 1
    if test["least_p"] > LEVEL:
        return (
            f"with these sites, too few random {like} differ from {subject} for any test to reach p = "
            f"{LEVEL} (decoy p = {number(p, 2)})"
        )
    if p > LEVEL:
        return f"{_share_in_words(p)} random {like} like {subject} do as well (decoy p = {number(p, 2)})"
    own, *others = test["score"].to_numpy()
    beaten = sum(own > score for score in others)
    floor = ", the least that these sites allow" if p > (count - beaten + 1.5) / (count + 1) else ""
    return f"{subject} does better than {beaten} of {count} random {like} like it (decoy p = {p:.2g}{floor})"


def _decoy_sentence(hypothesis: Hypothesis, test: xr.Dataset) -> str:
    text = against_decoys(test, hypothesis.subject, hypothesis.like)
    if not text.startswith(f"{hypothesis.name} "):
        text = text[0].upper() + text[1:]
    if (count := test.attrs["n_tested"]) > 1:
        text = f"{text[:-1]}; {float(test['family_wise_p']):.2g} allowing for {count} {hypothesis.kind}s)"
    return text + ("." if test["p"] <= LEVEL else ", so this may be chance.")


def _checks_of(result: Result, effect: Effect, row: pd.Series) -> list[str]:
    step, split, checks = effect_step(effect.term)[0], effect.term._split, []
    if effect.part and effect.owner and split:
        ratio = with_interval(*_estimate(row, "ratio_to_first_part"), "times", 2)
        checks.append(f"That is {ratio} the effect {'in ' * bool(split.column)}{split.labels[0]}.")
    if np.isfinite(row.get("without_one_site_low", np.nan)):
        checks.append(
            f"Without any one site: {number(step * row['without_one_site_low'])} to "
            f"{number(step * row['without_one_site_high'])} ({row['most_influential_site']} matters most)."
        )
        if result.effective_loci is None:
            checks[-1] += f" In the Gaussian model: {number(step * row['gaussian_km_per_unit'])}."
    return checks


class Finding(NamedTuple):
    """A hypothesis in words: its `estimates`, each with its checks, its decoy test and any verdict."""

    hypothesis: Hypothesis
    estimates: list[tuple[str, list[str]]]
    decoys: str
    verdict: str


def findings(result: Result) -> list[Finding]:
    """What a result says of each hypothesis."""
    stated = {
        f"{COEFFICIENTS}[{label}]": (text, list[str]()) for label, text in describe_layers(result).items()
    }
    for effect, text, (_, row) in zip(
        result.study._effects, describe_effects(result), result.effects.iterrows(), strict=False
    ):
        stated[f"km_per_unit[{effect.label}]"] = text, _checks_of(result, effect, row)
    rows = () if result.comparison is None else result.comparison.to_dict("records")
    verdicts = {(row["kind"], row["term"]): row["verdict"] for row in rows}
    return [
        Finding(
            each,
            [stated[name] for name in each.quantities],
            "" if (test := result._test_of(each)) is None else _decoy_sentence(each, test),
            verdicts.get((each.kind, each.title), ""),
        )
        for each in hypotheses_of(result.study)
    ]


def describe_loci(result: Result) -> str | None:
    """Say how many independent loci the data are worth, where the model allows for that."""
    if result.effective_loci is None:
        return None
    return (
        f"Allowing for linkage, missing calls and rare alleles, the {result.study.counts.n_loci:,} loci are "
        f"worth about {number(result.effective_loci, 2)} effective loci."
    )


def effect_caveats(result: Result) -> list[str]:
    """What a reader must know beside the sentences of `describe_effects`."""
    if not result.study.terms:
        if result.resistance is not None or result.study.distance._split:
            return []
        return ["No ecological term was given, so the model is one of isolation by distance alone."]
    caveats = [EUCLIDEAN] if result.settings.covariance == "euclidean" else []
    if result.comparison is None:
        caveats.append(NO_EVIDENCE)
    elif "decoy_p" not in result.comparison:
        caveats.append(OLD_VERDICTS)
    return caveats


def highest_f_k(result: Result) -> pd.DataFrame:
    """The rows of `result.populations` with the highest F_k, highest first; none under the binomial."""
    return result.populations.dropna(subset="F_k").nlargest(N_HIGHEST, "F_k")


def describe_f_k(result: Result) -> str | None:
    """Name the populations with the highest F_k, if the model has F_k."""
    top = highest_f_k(result)
    if top.empty:
        return None
    named = (f"{name} ({number(f_k, 2)})" for name, f_k in zip(top["population"], top["F_k"], strict=True))
    return "Highest F_k: " + ", ".join(named)


def describe_fit(result: Result) -> str:
    """Say how well simulations from the fitted model match the observed F_ST."""
    correlations = result.predictive["correlation"].to_numpy()
    correlations = correlations[np.isfinite(correlations)]
    if not correlations.size:
        return "Fit: too few pairs have an F_ST to correlate predicted with observed values"
    sentence = f"Fit: the mean correlation of predicted with observed F_ST is {correlations.mean():.2f}"
    if correlations.mean() < POOR_CORRELATION:
        sentence += ". That is low: check the predictive plots before you rely on these estimates."
    return sentence


def describe_convergence(result: Result) -> str:
    """Say whether the run converged and, if not, which quantities did not and what to do."""
    if result.converged:
        return "Converged: every quantity has R-hat <= 1.01 and bulk and tail ESS >= 400."
    return result.notes[0].text


def describe_mantel(comparison: pd.DataFrame) -> list[str]:
    """The partial Mantel tests with their caveat; nothing if there are none."""
    rows = comparison.dropna(subset="partial_mantel_p")
    tests = (
        f"{r.term} r = {r.partial_mantel_r:.2f}, p = {number(r.partial_mantel_p, 2)}"
        for r in rows.itertuples()
    )
    caveat = "Spatial autocorrelation gives this test many false positives, so it is for reference only."
    return [f"Partial Mantel test: {'; '.join(tests)}. {caveat}"] if len(rows) else []


def summary_lines(result: Result) -> list[str]:
    """The closing summary of a run, as plain text. The warnings in `result.notes` are not repeated."""
    lines = [] if result.converged else ["NOT CONVERGED: the numbers below are provisional."]
    for finding in findings(result):
        for sentence, checks in finding.estimates:
            lines += [sentence, *(f"  {check}" for check in checks)]
        lines += [f"  {finding.decoys}"] if finding.decoys else []
    lines += effect_caveats(result)
    lines += filter(None, (describe_f_k(result), describe_loci(result)))
    lines.append(describe_fit(result))
    if result.comparison is not None:
        lines += list(result.comparison["verdict"]) + describe_mantel(result.comparison)
    return lines


def _factor(logs: Array, unit: str = "") -> str:
    median, low, high = np.exp(np.quantile(logs, LEVELS))
    return with_interval(median, low, high, unit, 2 if abs(math.log(median)) > 0.15 else 3)


def _amount(feature: SurfaceFeature, per_unit: Array, *, is_curved: bool) -> str:
    span = feature.high - feature.low
    has_two_values = math.isclose(
        feature.sd**2, (feature.mean - feature.low) * (feature.high - feature.mean), rel_tol=1e-6
    )
    step = span if has_two_values else 10.0 ** round(math.log10(feature.sd))
    plural = "units" if step != 1 else "unit"
    unit = {"unit": plural, "degrees": "degrees" if step != 1 else "degree"}.get(feature.unit, feature.unit)
    where = f", around its mean of {number(feature.mean)}," if is_curved else ""
    amount = number(step, 3).rstrip("0").rstrip(".") if step < 100 else number(step)
    return f"{amount} {unit} more {feature.layer}{where} multiplies resistance by {_factor(step * per_unit)}"


def _optimum(amount: SurfaceFeature, linear: Array, squared: Array) -> str:
    """Both are coefficients of the standardised amount."""
    _, low, high = np.quantile(squared, LEVELS)
    turn = np.quantile(amount.mean - amount.sd * linear / (2 * squared), LEVELS)
    if low < 0 < high:
        return f"Resistance shows no clear optimum in {amount.layer}: the interval of its square includes 0"
    if not amount.low < turn[0] < amount.high:
        return f"Resistance bends with {amount.layer}, but does not turn within the values on the map"
    unit = "" if amount.unit == "unit" else amount.unit
    return (
        f"Resistance is {'lowest' if low > 0 else 'highest'} where {amount.layer} is "
        f"{with_interval(turn[0], turn[1], turn[2], unit)}"
    )


def describe_layers(result: Result) -> dict[str, str]:
    """A sentence for each coefficient, by its label."""
    if (surface := result.study.distance._surface) is None:
        return {}
    features, sentences = surface.features, {}
    draws = result.posterior[COEFFICIENTS].to_numpy().reshape(-1, len(features)).T
    for j, feature in enumerate(features):
        name, per_unit = feature.layer, draws[j] / feature.sd
        match feature.kind:
            case "amount":
                text = _amount(feature, per_unit, is_curved=surface.layers[name].sum() > 1)
            case "squared":
                text = _optimum(features[j - 1], draws[j - 1], per_unit)
            case "class":
                text = (
                    f"In {name}, {feature.part} has {_factor(per_unit, 'times')} the resistance of "
                    f"{feature.unit}"
                )
            case "shapes":
                text = (
                    f"A cell of {feature.unit} with {name} has {_factor(per_unit, 'times')} the resistance "
                    "of one without"
                )
        sentences[feature.label] = text
    return sentences
