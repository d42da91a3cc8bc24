"""A whole study in ten paragraphs or so, with what matters most first."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator

import pandas as pd

from terrakin.presentation import (
    explore_sentences,
    lineage_sentences,
    migration_sentences,
    offset_sentences,
    scan_sentences,
)
from terrakin.presentation.conservation_sentences import describe_conservation
from terrakin.presentation.findings import (
    LIKE_HISTORY,
    NO_EVIDENCE,
    TOO_FEW_SITES,
    UNSETTLED,
    Finding,
    findings,
    within_lineages,
)
from terrakin.presentation.sentences import capitalised, in_a_list, samples_and_sites, share_explained
from terrakin.presentation.standouts import Line, site_table, standout_lines
from terrakin.results import ExplorationResult, FitResult, StudyResult
from terrakin.runtime.notes import doubts, name_some

TITLES = {
    "explore": "A first look",
    "lineages": "Lineages",
    "compare": "Distance and the variables",
    "migration": "Barriers",
    "scan": "Loci",
    "offset": "A changing climate",
}
"""The parts, in the order of the report's sections."""
# The pattern itself is a main finding outside these median F_ST, or these shares that the model explains.
_LITTLE_STRUCTURE, _MUCH_STRUCTURE, _LITTLE_EXPLAINED, _MUCH_EXPLAINED = 0.01, 0.25, 0.03, 0.7
# The median F_IS is worth telling beyond this, and duplicates from this many pairs for each sample.
_ODD_F_IS, _MANY_CLONES = 0.1, 0.1
# Lineages differ in diversity if one has less than this share of another's.
_LESS_DIVERSE = 0.75
_MOST_LIMITS, _MANY_MISSING = 3, 0.2
_FAILURES = {
    NO_EVIDENCE: "There is no evidence that {subject} isolates populations{p}.",
    TOO_FEW_SITES: "There are too few sites to tell whether {subject} isolates populations.",
    LIKE_HISTORY: "An effect of {subject} cannot be told from the history of the lineages{p}.",
    UNSETTLED: (
        "The evidence that {subject} isolates populations is too weak to count. Few random maps explain the "
        "data as well{p}, but the loci do not agree on an effect."
    ),
}
# Warnings with these words change how every finding must be read, so the story tells them too.
_CAUTIONS = ("look like a panel of candidates", "F_k follows missing calls", "organisms travel by water")


def _left_out(whole: StudyResult) -> pd.Index:
    """The sites of the first look that the models could not use."""
    seen = (whole.explore or whole)._survey.sites.index
    return seen.difference(whole._survey.sites.index, sort=False)


def _samples(whole: StudyResult, found: ExplorationResult) -> Iterator[Line]:
    told = [explore_sentences.describe_samples(found)]
    if (missing := found.populations["missing"].median()) > _MANY_MISSING:
        told.append(f"A typical site lacks {missing:.0%} of its calls.")
    if len(left_out := _left_out(whole)):
        told.append(
            f"Diversity and F_ST use them all. Everything else rests on {samples_and_sites(whole._survey)}, "
            f"because a variable or the habitat gives no value for {name_some(left_out, 5)}."
        )
    told += explore_sentences.describe_checks(found)
    n_duplicates = (found.relatives["relation"] == "duplicate").sum()
    has_clones = n_duplicates >= _MANY_CLONES * len(explore_sentences.units(found))
    yield Line(82 if has_clones else 10, "Samples", " ".join(told))
    f_is = found.populations["F_IS"].dropna()
    if len(f_is) >= len(found.populations) / 2 and abs(median := f_is.median()) > _ODD_F_IS:
        causes = (
            "too few heterozygotes. Inbreeding, mixed populations and alleles missed in genotyping"
            if median > 0
            else "too many heterozygotes. Clonal growth, polyploidy and paralogous loci"
        )
        text = f"The median F_IS is {median:.2f}, so most sites have {causes} can all cause that."
        yield Line(60 if median > 0 else 86, "Heterozygotes", text)


def _distance(whole: StudyResult) -> Iterator[Line]:
    told, rank = list[str](), 50
    if found := whole.explore:
        told += explore_sentences.describe_differences(found)
        median = fst.median() if (fst := explore_sentences.pairwise(found.fst)).notna().any() else math.nan
        if median < _LITTLE_STRUCTURE:
            told, rank = ["Most sites hardly differ from each other.", *told], 80
        elif median > _MUCH_STRUCTURE:
            told, rank = ["Most sites differ strongly from each other.", *told], 75
    if whole.compare and (clause := share_explained(whole.compare)):
        if (whole.compare.explained_by_model or 0) < _LITTLE_EXPLAINED:
            clause, rank = f"there is little spatial pattern, as {clause}", max(rank, 75)
        elif (whole.compare.explained_by_distance or 0) > _MUCH_EXPLAINED:
            rank = max(rank, 79)
        told.append(f"{capitalised(clause)}.")
    if found:
        told += explore_sentences.describe_correlation(found, only_if_misleading=whole.compare is not None)
    if told:
        yield Line(rank, "Distance", " ".join(told))


def _lineages(whole: StudyResult, sites: pd.DataFrame) -> Iterator[Line]:
    if not (found := whole.lineages):
        return
    if found.n_lineages == 1:
        yield Line(15, "Lineages", lineage_sentences.describe_number(found))
        return
    told = [lineage_sentences.describe_number(found), *lineage_sentences.describe_membership(found)]
    diversity = sites["diversity"].groupby(sites["lineage"]).median().dropna()
    if len(diversity) > 1 and (share := diversity.min() / diversity.max()) < _LESS_DIVERSE:
        told.append(
            f"Sites of lineage {diversity.idxmin():.0f} have {1 - share:.0%} less diversity than those of "
            f"lineage {diversity.idxmax():.0f}."
        )
    yield Line(90, "Lineages", " ".join(told))


def _p(result: FitResult, finding: Finding) -> str:
    if (test := result._test_of(finding.hypothesis)) is None:
        return "not tested"
    text, within = f"p = {float(test['p']):.2g}", within_lineages(test)
    if finding.holds and (n_tested := test.attrs["n_tested"]) > 1:
        text += f", or {float(test['family_wise_p']):.2g} allowing for {n_tested} tests"
    return text + f"; {within:.2g} within lineages" * (result._ignores_lineages and not math.isnan(within))


def _passed(result: FitResult, verdict: str, group: list[Finding]) -> Line:
    """One paragraph for all the variables that passed in the same way."""
    effects = "".join(f"{effect}. " for each in group for effect in each.effects)
    subject, them = ("Each of these", "them") if len(group) > 1 else ("This", "it")
    figures = "; ".join(f"{x.hypothesis.title}: " * (len(group) > 1) + _p(result, x) for x in group)
    return Line(
        85,
        group[0].hypothesis.title if len(group) == 1 else "Variables",
        f"{effects}{subject} {'is ' * verdict.startswith('supported')}{verdict}, as few random maps like "
        f"{them} explain the data as well ({figures}).",
    )


def _failed(result: FitResult, verdict: str, group: list[Finding]) -> Line:
    """One paragraph for all the variables that failed in the same way."""
    heading, subject, p = "Other variables", "", ""
    if len(group) == 1:
        heading, subject, p = group[0].hypothesis.title, "it", f" ({_p(result, group[0])})"
    subject = subject or in_a_list([f"{x.hypothesis.title} ({_p(result, x)})" for x in group], "or")
    text = _FAILURES.get(verdict, "The verdict on {subject} is: {verdict}{p}.")
    # A size is worth telling only where it rules something out, or the variables matter together.
    effects = [f"{x}." for each in group for x in each.effects if verdict not in (TOO_FEW_SITES, UNSETTLED)]
    effects = effects if len(effects) <= _MOST_LIMITS else []
    return Line(45, heading, " ".join((text.format(subject=subject, verdict=verdict, p=p), *effects)))


def _terms(whole: StudyResult, result: FitResult) -> Iterator[Line]:
    if not result.converged:
        yield Line(101, "NOT CONVERGED", "The effects and F_k below are provisional.")
    basis = f" This rests on {samples_and_sites(whole._survey)}." * bool(len(_left_out(whole)))
    by_verdict = defaultdict[tuple[bool, str], list[Finding]](list)
    for each in findings(result):
        by_verdict[bool(each.holds), each.verdict].append(each)
    for (holds, verdict), group in by_verdict.items():
        line = (_passed if holds else _failed)(result, verdict, group)
        yield line._replace(text=line.text + basis)


def _barriers(whole: StudyResult) -> Iterator[Line]:
    if not (found := whole.migration):
        return
    told = [migration_sentences.describe_verdict(found)]
    if found.beats_distance:
        told.append(migration_sentences.describe_barriers(found))
    has_barriers = found.beats_distance and len(found.barriers) > 0
    if has_barriers and whole.lineages and whole.lineages.n_lineages > 1:
        told.append("Where lineages meet, the map shows a barrier too.")
    elif not has_barriers and whole.compare:
        barriers = {x.name for x in whole._survey.terms if x.kind in ("barrier", "dams", "regions")}
        held = [x.hypothesis.name for x in findings(whole.compare) if x.holds]
        if held := [name for name in held if name in barriers]:
            told.append(
                f"That does not count against {in_a_list(held)}: a search of the whole map can miss a "
                "barrier that a direct test finds."
            )
    yield Line(70 if has_barriers else 20, "Barriers", " ".join(told))


def _lines(whole: StudyResult) -> Iterator[Line]:
    if whole.compare or whole.explore:
        yield from standout_lines(sites := site_table(whole.compare, whole.explore))
        yield from _lineages(whole, sites)
    yield from _terms(whole, whole.compare) if whole.compare else ()
    yield from _distance(whole)
    yield from _barriers(whole)
    if whole.scan:
        rank = 76 if whole.scan.terms["hits"].any() else 32 if scan_sentences.has_hits(whole.scan) else 18
        yield Line(rank, "Loci", scan_sentences.describe_hits(whole.scan))
    if found := whole.offset:
        told = *offset_sentences.describe_offsets(found), offset_sentences.describe_verdict(found)
        yield Line(95, TITLES["offset"], " ".join((*told, offset_sentences.describe_sources(found))))
    if whole.explore:
        if text := " ".join(describe_conservation(whole.explore)):
            yield Line(28, "Conservation", text)
        yield from _samples(whole, whole.explore)
    notes = dict.fromkeys(x.text for x in (*whole._survey.notes, *whole.notes) if x.level == "warning")
    if cautions := [text for text in notes if any(words in text for words in _CAUTIONS)]:
        yield Line(92, "Caution", " ".join(cautions))
    by_reason = defaultdict[str, list[str]](list)
    for name, reason in whole.skipped.items():
        by_reason[reason].append(TITLES[name])
    for reason, titles in by_reason.items():
        yield Line(0, ", ".join(titles), f"Skipped. {reason}")


def headed_story(whole: StudyResult) -> list[tuple[str, str]]:
    """A heading and a few sentences for each finding."""
    return [(x.heading, x.text) for x in sorted(_lines(whole), key=lambda x: -x.rank)]


def story(whole: StudyResult) -> list[str]:
    """The same as plain text, after any doubt about the input."""
    lines = (f"{heading}: {text}" for heading, text in headed_story(whole))
    return [*doubts((*whole._survey.notes, *whole.notes)), *lines]
