"""What a result says of each hypothesis: the rows of the table that opens the report and the summary."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from terrakin.gaussian.decoys import LEVEL
from terrakin.gaussian.hypotheses import Hypothesis, LayerHypothesis, SplitHypothesis, hypotheses_of
from terrakin.landscape.distance import Effect
from terrakin.model.parameters import COEFFICIENTS
from terrakin.presentation.layer_sentences import describe_layers, rule_out_layer
from terrakin.presentation.sentences import (
    describe_f_k,
    describe_fit,
    describe_isolation,
    describe_loci,
    distance_units,
    effect_step,
    effect_subject,
    interval_of,
)
from terrakin.results import FitResult
from terrakin.runtime.notes import doubts
from terrakin.text.numbers import number, round_up, with_interval

if TYPE_CHECKING:
    import xarray as xr


NO_EVIDENCE, TOO_FEW_SITES = "no evidence", "too few sites to tell"
LIKE_HISTORY = "indistinguishable from the lineages' history"
UNSETTLED = "not supported: it beats its decoys, but the loci do not settle it"
HEADINGS = ("Term", "Verdict", "Decoy p", "Effect")
# A limit of this many times the largest distance between sites rules nothing out.
_USELESS_MULTIPLE = 100
WITHIN_LINEAGES = "km_per_unit_within_lineages"
_SHARES = {"a tenth": 0.1, "a seventh": 1 / 7, "a fifth": 0.2, "a quarter": 0.25, "a third": 1 / 3}
_SHARES |= {"half": 0.5, "two thirds": 2 / 3, "three quarters": 0.75, "nine tenths": 0.9, "nearly all": 1}


class Finding(NamedTuple):
    """A hypothesis in words.

    Attributes
    ----------
    verdict, decoy_p : the cells of the table.
    holds : whether it passed every test that was made; None if it met none.
    effects : a sentence for each of its estimates or, without evidence, what the data rule out.
    details : the rest, for those who look further.
    """

    hypothesis: Hypothesis
    verdict: str
    decoy_p: str
    holds: bool | None
    effects: list[str]
    details: list[str]


def _share_in_words(share: float) -> str:
    if share < 0.085:
        return f"1 in {1 / share:.0f}"
    return min(_SHARES.items(), key=lambda item: abs(math.log(item[1] / share)))[0] + " of the"


def repeats(test: xr.Dataset) -> str:
    """The terms that stand in for one that fails only beside them; "" if there are none."""
    return str(test["repeats"].item()) if "repeats" in test else ""


def within_lineages(test: xr.Dataset | None) -> float:
    """A term's decoy p within lineages; NaN where there is one lineage."""
    return float(test["p_within_lineages"]) if test is not None and "p_within_lineages" in test else math.nan


def follows_history(test: xr.Dataset) -> bool:
    """Tell whether a term fails within the lineages, where it mostly differs between them."""
    # Release 0.3 showed that by a second test, without the lineages.
    return within_lineages(test) > LEVEL and bool(test["p"] <= LEVEL or test.get("between_lineages", 0) > 0.5)


def decoy_figures(test: xr.Dataset) -> str:
    """A test's p-values for a sentence, which has no key to explain them as the table has."""
    figures = f"decoy p = {float(test['p']):.2g}"
    if (n_tested := test.attrs["n_tested"]) > 1:
        figures += f"; {float(test['family_wise_p']):.2g} allowing for all {n_tested} tested"
    return figures


def against_decoys(test: xr.Dataset, like: str) -> str:
    """A clause on how one hypothesis of a result fares among random maps, with its p-values."""
    p, count, figures = float(test["p"]), test.sizes["map"] - 1, decoy_figures(test)
    if test["least_p"] > LEVEL:
        return (
            f"with these sites, too few random {like} differ from it for any test to reach p = {LEVEL} "
            f"({figures})"
        )
    if p > LEVEL:
        return f"{_share_in_words(p)} random {like} like it do as well ({figures})"
    own, *others = test["score"].to_numpy()
    beaten = sum(own > score for score in others)
    floor = "; these sites allow no lower" if p > (count - beaten + 1.5) / (count + 1) else ""
    return f"it does better than {beaten} of {count} random {like} like it ({figures}{floor})"


def _verdict(
    hypothesis: Hypothesis, test: xr.Dataset | None, row: dict[Any, Any] | None
) -> tuple[str, bool | None]:
    if test is None:
        return "not tested against decoys", None
    if other := repeats(test):
        return f"repeats {other}; together they matter", False
    if test["least_p"] > LEVEL:
        return TOO_FEW_SITES, False
    if follows_history(test):
        return LIKE_HISTORY, False
    if test["p"] > LEVEL:
        return NO_EVIDENCE, False
    if row and not row["supported"]:
        return UNSETTLED, False
    verdict = "supported" if row else "beats its decoys"
    if test["family_wise_p"] > LEVEL:
        verdict += f", but not once all {test.attrs['n_tested']} {hypothesis.kind}s are allowed for"
    return verdict, True


def describe_effect(result: FitResult, effect: Effect, row: dict[Any, Any]) -> str:
    """State one effect with its interval."""
    step, subject = effect_subject(effect)
    verb = "on its own acts like" if result.settings.covariance == "euclidean" else "acts like"
    low, high, label = interval_of(row, "km_per_unit")
    estimate = with_interval(
        step * row["km_per_unit"], step * low, step * high, distance_units(result.study.distance), label=label
    )
    # An interval is made to reach 0 where the evidence is weak, so that end is no finding.
    estimate = estimate.replace(f"({label}: 0 to ", f"({label}: at most ")
    if not result._ignores_lineages or math.isnan(within := row.get(WITHIN_LINEAGES, math.nan)):
        return f"{subject} {verb} {estimate}"
    return f"{subject} {verb} {estimate}, or about {number(step * within, 2)} within the lineages"


def _rule_out_effect(result: FitResult, effect: Effect, row: dict[Any, Any]) -> str:
    """Say how large an effect that lacks evidence could still be."""
    (step, subject), high = effect_subject(effect), interval_of(row, "km_per_unit")[1]
    if step * high > _USELESS_MULTIPLE * result.study.distance.matrix.to_numpy().max():
        return f"{subject} could have an effect of any size, as the data set no useful limit"
    limit = f"{number(round_up(step * high), 2)} {distance_units(result.study.distance)}"
    return f"{subject} is unlikely to act like more than about {limit}"


def _checks_of(row: dict[Any, Any], column: str, step: float, name: str) -> str:
    """The posterior's interval, and the estimates that test it."""
    text = (
        f"{name}: given the model, the 95% interval is {number(step * row[f'{column}_low'])} to "
        f"{number(step * row[f'{column}_high'])}."
    )
    if np.isfinite(row.get("without_one_site_low", np.nan)):
        low, high = (number(step * row[f"without_one_site_{end}"]) for end in ("low", "high"))
        text += (
            f" Without any one site the estimate is {low} to {high}; {row['most_influential_site']} matters "
            "most."
        )
    return text


def _ratios(hypothesis: SplitHypothesis, rows: list[dict[Any, Any]]) -> list[str]:
    first, *others = (f"{'in ' * bool(hypothesis.split.column)}{label}" for label in hypothesis.split.labels)
    ratios = [row["ratio_to_first_part"] for row in rows if row["term"] == hypothesis.name][1:]
    return [
        f"The effect {part} is about {number(x, 2)} times that {first}"
        for part, x in zip(others, ratios, strict=True)
    ]


def _statements(
    result: FitResult, hypothesis: Hypothesis, *, lacks_evidence: bool
) -> tuple[list[str], list[str]]:
    """The sentences for the table, and the details."""
    if isinstance(hypothesis, LayerHypothesis):
        assert result.resistance is not None
        rows = [row for row in result.resistance.to_dict("records") if row["layer"] == hypothesis.name]
        stated = describe_layers(result)[hypothesis.name]
        details = [
            _checks_of(row, COEFFICIENTS, 1, f"Log resistance per SD of {row['part'] or row['layer']}")
            for row in rows
        ]
        if lacks_evidence:
            each_part = [f"{text}." for text in stated] if len(rows) > 1 else []
            return [rule_out_layer(result, hypothesis.name)], each_part + details
        return stated, details
    rows = result.effects.to_dict("records")
    if not hypothesis.quantities:
        assert isinstance(hypothesis, SplitHypothesis)
        if lacks_evidence:
            return [f"The data do not show that the effect differs {hypothesis.split.how}"], []
        return _ratios(hypothesis, rows), []
    own = [
        (e, row)
        for e, row in zip(result.study._effects, rows, strict=False)
        if f"km_per_unit[{e.label}]" in hypothesis.quantities
    ]
    state = _rule_out_effect if lacks_evidence and not hypothesis.no_effect else describe_effect
    details = []
    for effect, row in own:
        step = effect_step(effect.term)[0]
        details.append(
            _checks_of(
                row,
                "km_per_unit",
                step,
                f"{effect_subject(effect)[1]}, in {distance_units(result.study.distance)}",
            )
        )
        if result.effective_loci is None and np.isfinite(row.get("gaussian_km_per_unit", np.nan)):
            details[-1] += f" In the Gaussian model it is {number(step * row['gaussian_km_per_unit'])}."
    return [state(result, effect, row) for effect, row in own], details


def _rows(result: FitResult) -> dict[tuple[str, str], dict[Any, Any]]:
    """Those of the comparison, if it is one that used decoys."""
    table = result.comparison
    rows = () if table is None or "decoy_p" not in table else table.to_dict("records")
    return {(row["kind"], row["term"]): row for row in rows}


def findings(result: FitResult) -> list[Finding]:
    """One for each hypothesis."""
    rows, found = _rows(result), []
    for each in hypotheses_of(result.study):
        test, p = result._test_of(each), "n/a"
        if test is not None:
            p = f"{float(test['p']):.2g}" + f" ({float(test['family_wise_p']):.2g})" * (
                test.attrs["n_tested"] > 1
            )
        if result._ignores_lineages and not math.isnan(within := within_lineages(test)):
            p += f"; {within:.2g} within lineages"
        verdict, holds = _verdict(each, test, rows.get((each.kind, each.title)))
        # Only an interval that allows for misfit can rule anything out.
        lacks_evidence = (
            test is not None
            and bool(test["p"] > LEVEL)
            and not repeats(test)
            and "robust_low" in result.effects
        )
        found.append(
            Finding(each, verdict, p, holds, *_statements(result, each, lacks_evidence=lacks_evidence))
        )
    return found


def unsupported(result: FitResult) -> set[str]:
    """The names of the terms and layers that were tested and failed, which no map may present as findings."""
    rows = _rows(result)
    maps = (each for each in hypotheses_of(result.study) if not isinstance(each, SplitHypothesis))
    return {x.name for x in maps if _verdict(x, result._test_of(x), rows.get((x.kind, x.title)))[1] is False}


def table_key(result: FitResult) -> list[str]:
    """What a reader must know beside the table."""
    found, lines = findings(result), list[str]()
    if not found:
        return lines
    if any(each.holds is not None for each in found):
        several = ", and in brackets it allows for testing several" * any(
            "(" in each.decoy_p for each in found
        )
        lines.append(f"Decoy p is the share of random maps like a term that do as well{several}.")
    if "robust_low" not in result.effects:
        old = " Its verdicts are those of release 0.1, which supports many maps that have no effect." * (
            result.comparison is not None and not _rows(result)
        )
        lines.append(
            f"This result is from an earlier release, whose intervals are too narrow on real data.{old} "
            "`terrakin compare DIR` makes them again."
        )
    elif result.effects["robust_low"].notna().any() or result.resistance is not None:
        lines[-1] += " The intervals allow for the model being wrong."
    if result._ignores_lineages:
        lines.append(
            "These estimates are from an earlier release, which took all sites as one lineage. That can "
            "make an effect several times too small, so run these data again."
        )
    elif result.ancestry is not None:
        lines[0] += " Every effect and test is within the lineages."
    if result.comparison is None and any(each.holds for each in found):
        lines.append("For the full verdict, which also asks whether the loci agree, use `terrakin compare`.")
    if result.settings.covariance == "euclidean" and result.study.terms:
        lines.append(
            "Under the euclidean covariance, effects and distance do not add up: they combine like the "
            "sides of a right triangle, so that 300 and 400 together act like 500."
        )
    return lines


def table_lines(result: FitResult) -> list[str]:
    """The table as plain text, with a line for each of a hypothesis's effects."""
    rows = [
        (*(("", "", "") if number else (each.hypothesis.title, each.verdict, each.decoy_p)), effect)
        for each in findings(result)
        for number, effect in enumerate(each.effects)
    ]
    widths = [max(map(len, column)) for column in zip(HEADINGS, *rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in (HEADINGS, *rows)] if rows else []


def summary_lines(result: FitResult) -> list[str]:
    """The closing summary of a run, as plain text. The warnings in `result.notes` are not repeated."""
    lines = doubts(result.study.notes)
    if exact := result.provenance.get("preview_of"):
        lines.append(f"PREVIEW from the Gaussian model. The {exact} model's results can differ somewhat.")
    lines += [] if result.converged else ["NOT CONVERGED: the numbers below are provisional."]
    lines += table_lines(result) + table_key(result)
    if result.ancestry is not None:
        lines.append(f"Lineages: {result.n_lineages}. Each site's shares are in ancestry.csv.")
    lines += filter(
        None,
        (describe(result) for describe in (describe_isolation, describe_fit, describe_f_k, describe_loci)),
    )
    if result.comparison is not None:
        lines += list(result.comparison.query("kind == 'overdispersion'")["verdict"])
    return lines
