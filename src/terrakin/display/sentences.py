"""A result in plain words and the user's units, for the terminal, the report and the plots."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from terrakin.diagnostics.decoys import LEVEL
from terrakin.diagnostics.fit_check import POOR_CORRELATION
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


def number(value: float, digits: int = 3) -> str:
    """Round to significant digits for reading: "12,300", "0.0604", "1.2e-07"."""
    if not math.isfinite(value):
        return "n/a" if math.isnan(value) else str(value)
    if value == 0:
        return "0"
    rounded = float(f"{value:.{digits}g}")
    if not 1e-5 <= abs(rounded) < 1e12:
        return f"{rounded:.{digits}g}"
    decimals = max(0, digits - 1 - math.floor(math.log10(abs(rounded))))
    return f"{rounded:,.{decimals}f}"


def duration(seconds: float) -> str:
    """A rough time in the unit that suits it."""
    for unit, length in (("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:.0f} {unit}"
    return f"{max(2, seconds):.0f} seconds"


def _units(unit: str, *, plural: bool = True) -> str:
    if unit in _NAMELESS_UNITS:
        return "units" if plural else "unit"
    return unit


def distance_units(distance: Distance) -> str:
    """The unit of effects, as it follows a number: "km of distance", "units of river distance"."""
    which = "" if distance.is_geographic else f"{distance.name} "
    return f"{_units(distance.unit)} of {which}distance"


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
    if term.is_binary and term.unit in _NAMELESS_UNITS:
        return 1.0, f"A difference in {term.name}"
    differences = term.matrix.to_numpy()
    differences = differences[differences > 0]
    power = min(round(math.log10(differences.mean())), math.floor(math.log10(differences.max())))
    step = 10.0**power
    return step, f"{number(step, 1)} {_units(term.unit, plural=power != 0)} of {term.name}"


def describe_effects(result: Findings) -> list[str]:
    """State each term's effect in a sentence, in the order of the terms."""
    effects = result.effects.set_index("term")
    amount, rest = distance_units(result.study.distance), "acts like"
    if result.settings.covariance == "euclidean":
        rest = "on its own acts like"
    sentences = []
    for term in result.study.terms:
        step, subject = effect_step(term)
        median, low, high = (
            number(step * effects.loc[term.name, "km_per_unit" + end]) for end in ("", "_low", "_high")
        )
        sentences.append(f"{subject} {rest} {median} {amount} (95%: {low} to {high})")
    return sentences


def _share_in_words(share: float) -> str:
    if share < 0.085:
        return f"1 in {1 / share:.0f}"
    return min(_SHARES.items(), key=lambda item: abs(math.log(item[1] / share)))[0] + " of"


def against_decoys(test: xr.Dataset, subject: str) -> str:
    """A clause on how one term of `Findings.decoys` fares among random maps."""
    p, count = float(test["p"]), test.sizes["map"] - 1
    if test["least_p"] > LEVEL:
        return (
            f"with these sites, too few random maps differ from {subject} for any test to reach p = {LEVEL} "
            f"(decoy p = {number(p, 2)})"
        )
    if p > LEVEL:
        return f"{_share_in_words(p)} random maps like {subject} do as well (decoy p = {number(p, 2)})"
    own, *others = test["score"].to_numpy()
    beaten = sum(own > score for score in others)
    floor = ", the least that these sites allow" if p > (count - beaten + 1.5) / (count + 1) else ""
    return f"{subject} does better than {beaten} of {count} random maps like it (decoy p = {p:.2g}{floor})"


def describe_checks(result: Findings) -> list[list[str]]:
    """For each term, what must stand beside its effect: the decoy test, and the estimates that test it."""
    if result.decoys is None:
        return [[] for _ in result.study.terms]
    checks = []
    for j, (term, row) in enumerate(zip(result.study.terms, result.effects.itertuples(), strict=True)):
        test, step = result.decoys.isel(term=j), effect_step(term)[0]
        decoys = against_decoys(test, term.name)
        if not decoys.startswith(f"{term.name} does"):
            decoys = decoys[0].upper() + decoys[1:]
        if len(result.study.terms) > 1:
            decoys = f"{decoys[:-1]}; {row.decoy_p_family_wise:.2g} allowing for {len(result.effects)} terms)"
        others = (
            f"Without any one site: {number(step * row.without_one_site_low)} to "
            f"{number(step * row.without_one_site_high)} ({row.most_influential_site} matters most)."
        )
        if result.effective_loci is None:
            others += f" In the Gaussian model: {number(step * row.gaussian_km_per_unit)}."
        checks.append([decoys + ("." if row.decoy_p <= LEVEL else ", so this may be chance."), others])
    return checks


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
    for effect, checks in zip(describe_effects(result), describe_checks(result), strict=True):
        lines += [effect, *(f"  {check}" for check in checks)]
    lines += effect_caveats(result)
    lines += filter(None, (describe_f_k(result), describe_loci(result)))
    lines.append(describe_fit(result))
    if result.comparison is not None:
        lines += list(result.comparison["verdict"]) + describe_mantel(result.comparison)
    return lines
