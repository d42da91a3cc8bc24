"""A whole study in ten lines or so."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from terrakin.landscape.sites import count
from terrakin.presentation import explore_sentences, lineage_sentences, migration_sentences, scan_sentences
from terrakin.presentation.findings import findings
from terrakin.presentation.sentences import describe_fit
from terrakin.selection.discoveries import RATE

if TYPE_CHECKING:
    from terrakin.analysis.exploring import Exploration
    from terrakin.analysis.locus_scan import LocusScan
    from terrakin.analysis.result import Result
    from terrakin.analysis.whole_study import Analysis

TITLES = {
    "explore": "A first look",
    "lineages": "Lineages",
    "compare": "Distance and the terms",
    "migration": "Barriers",
    "scan": "Loci",
}
"""The parts, in the order in which they are told."""


def _samples(found: Exploration) -> Iterator[tuple[str, str]]:
    text = explore_sentences.summary_lines(found)[0]
    if n_close := int((found.relatives["relation"] != "second").sum()):
        text += f" The samples include {count(n_close, 'pair')} of duplicates or first-degree relatives."
    n_flagged = int((explore_sentences.units(found)["flag"] != "").sum())
    yield "Samples", f"{text} The checks flag {n_flagged or 'none'} as suspect."
    if structure := " ".join(explore_sentences.describe_structure(found)):
        yield "Structure", structure


def _terms(result: Result) -> Iterator[tuple[str, str]]:
    if not result.converged:
        yield "NOT CONVERGED", "The effects below are provisional."
    if fit := describe_fit(result):
        yield "Distance", fit.removeprefix("Fit: ")[0].upper() + fit.removeprefix("Fit: ")[1:]
    for each in findings(result):
        yield (
            each.hypothesis.title,
            f"{each.verdict[0].upper()}{each.verdict[1:]} (decoy p = {each.decoy_p}). "
            f"{'. '.join(each.effects)}.",
        )


def _loci(found: LocusScan) -> str:
    hits = [f"{count(row['hits'], 'hit')} for {row['term']}" for row in found.terms.to_dict("records")]
    n_outliers = int((found.differentiation["q"] <= RATE).sum())
    hits.append(f"{count(n_outliers, 'hit')} for high differentiation alone")
    text = f"At a false discovery rate of {RATE:.0%}, the scan has {' and '.join(hits)}."
    return text + " They are candidates, not proof." * (
        scan_sentences.CANDIDATE in scan_sentences.summary_lines(found)
    )


def headed_story(whole: Analysis) -> list[tuple[str, str]]:
    """A heading and a sentence or two for each thing that was asked."""
    lines = list(_samples(whole.explore)) if whole.explore else []
    if whole.lineages:
        lines.append(("Lineages", lineage_sentences.summary_lines(whole.lineages)[0]))
    lines += _terms(whole.compare) if whole.compare else ()
    if whole.migration:
        lines.append(("Barriers", " ".join(migration_sentences.summary_lines(whole.migration)[:2])))
    if whole.scan:
        lines.append(("Loci", _loci(whole.scan)))
    return lines + [(TITLES[name], f"Skipped. {reason}") for name, reason in whole.skipped.items()]


def story(whole: Analysis) -> list[str]:
    """The same, as plain text."""
    return [f"{heading}: {text}" for heading, text in headed_story(whole)]
