"""A result in plain words and the user's units, for the terminal, the report and the plots."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from terrakin.diagnostics.decoys import LEVEL
from terrakin.diagnostics.fit_check import POOR_CORRELATION
from terrakin.display.layer_sentences import describe_layers
from terrakin.display.rounding import number, with_interval
from terrakin.landscape.effects import Effect
from terrakin.landscape.terms.kinds import traits

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

    from terrakin.findings import Findings
    from terrakin.landscape.distance import Distance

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


def describe_effects(result: Findings) -> list[str]:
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
    """A clause on how one term of `Findings.decoys` fares among random maps."""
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


def _decoy_sentence(tests: xr.Dataset, name: str, subject: str, like: str, noun: str) -> str:
    test = tests.sel(term=name)
    text = against_decoys(test, subject, like)
    if not text.startswith(f"{name} does"):
        text = text[0].upper() + text[1:]
    if tests.sizes["term"] > 1:
        text = f"{text[:-1]}; {float(test['family_wise_p']):.2g} allowing for {tests.sizes['term']} {noun})"
    return text + ("." if test["p"] <= LEVEL else ", so this may be chance.")


def _checks_of(result: Findings, effect: Effect, row: pd.Series) -> list[str]:
    term, step, split, checks = effect.term, effect_step(effect.term)[0], effect.term._split, []
    if effect.part and split:
        ratio = with_interval(*_estimate(row, "ratio_to_first_part"), "times", 2)
        first = f"in {split.labels[0]}" if split.column else split.labels[0]
        checks += [f"That is {ratio} the effect {first}."] if effect.owner else []
    if np.isfinite(row.get("without_one_site_low", np.nan)):
        checks.append(
            f"Without any one site: {number(step * row['without_one_site_low'])} to "
            f"{number(step * row['without_one_site_high'])} ({row['most_influential_site']} matters most)."
        )
        if result.effective_loci is None:
            checks[-1] += f" In the Gaussian model: {number(step * row['gaussian_km_per_unit'])}."
    is_last = split is None or effect.part == len(split.labels) - 1
    if is_last and effect.owner and result.decoys is not None:
        subject = term.name if split is None else f"{term.name} as a whole"
        checks.insert(
            len(checks) if split else 0, _decoy_sentence(result.decoys, term.name, subject, "maps", "terms")
        )
    if is_last and split and result.split_decoys is not None:
        checks.append(
            _decoy_sentence(result.split_decoys, term.name, f"the split {split.how}", "splits", "splits")
        )
    return checks


def describe_checks(result: Findings) -> list[list[str]]:
    """For each effect, what must stand beside it: the decoy tests, and the estimates that test it."""
    rows = (row for _, row in result.effects.iterrows())
    return [_checks_of(result, *pair) for pair in zip(result.study._effects, rows, strict=False)]


def describe_surface(result: Findings) -> dict[str, tuple[list[str], list[str]]]:
    """For each learned layer, its effect on resistance, and how it fares among its decoys."""
    tests = result.layer_decoys
    return {
        name: (sentences, [] if tests is None else [_decoy_sentence(tests, name, name, "layers", "layers")])
        for name, sentences in describe_layers(result).items()
    }


def describe_loci(result: Findings) -> str | None:
    """Say how many independent loci the data are worth, where the model allows for that."""
    if result.effective_loci is None:
        return None
    return (
        f"Allowing for linkage, missing calls and rare alleles, the {result.study.counts.n_loci:,} loci are "
        f"worth about {number(result.effective_loci, 2)} effective loci."
    )


def effect_caveats(result: Findings) -> list[str]:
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


def highest_f_k(result: Findings) -> pd.DataFrame:
    """The rows of `result.populations` with the highest F_k, highest first; none under the binomial."""
    return result.populations.dropna(subset="F_k").nlargest(N_HIGHEST, "F_k")


def describe_f_k(result: Findings) -> str | None:
    """Name the populations with the highest F_k, if the model has F_k."""
    top = highest_f_k(result)
    if top.empty:
        return None
    named = (f"{name} ({number(f_k, 2)})" for name, f_k in zip(top["population"], top["F_k"], strict=True))
    return "Highest F_k: " + ", ".join(named)


def describe_fit(result: Findings) -> str:
    """Say how well simulations from the fitted model match the observed F_ST."""
    correlations = result.predictive["correlation"].to_numpy()
    correlations = correlations[np.isfinite(correlations)]
    if not correlations.size:
        return "Fit: too few pairs have an F_ST to correlate predicted with observed values"
    sentence = f"Fit: the mean correlation of predicted with observed F_ST is {correlations.mean():.2f}"
    if correlations.mean() < POOR_CORRELATION:
        sentence += ". That is low: check the predictive plots before you rely on these estimates."
    return sentence


def describe_convergence(result: Findings) -> str:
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


def summary_lines(result: Findings) -> list[str]:
    """The closing summary of a run, as plain text. The warnings in `result.notes` are not repeated."""
    lines = [] if result.converged else ["NOT CONVERGED: the numbers below are provisional."]
    for sentences, checks in describe_surface(result).values():
        lines += [*sentences, *(f"  {check}" for check in checks)]
    for effect, checks in zip(describe_effects(result), describe_checks(result), strict=True):
        lines += [effect, *(f"  {check}" for check in checks)]
    lines += effect_caveats(result)
    lines += filter(None, (describe_f_k(result), describe_loci(result)))
    lines.append(describe_fit(result))
    if result.comparison is not None:
        lines += list(result.comparison["verdict"]) + describe_mantel(result.comparison)
    return lines
