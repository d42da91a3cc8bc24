"""A whole study in ten lines or so."""

from __future__ import annotations

import math
from collections.abc import Iterator

from terrakin.presentation import (
    explore_sentences,
    lineage_sentences,
    migration_sentences,
    offset_sentences,
    scan_sentences,
)
from terrakin.presentation.findings import decoy_figures, findings, within_lineages
from terrakin.presentation.sentences import share_explained
from terrakin.results import ExplorationResult, FitResult, MigrationResult, StudyResult
from terrakin.runtime.notes import doubts

TITLES = {
    "explore": "A first look",
    "lineages": "Lineages",
    "compare": "Distance and the terms",
    "migration": "Barriers",
    "scan": "Loci",
    "offset": "A changing climate",
}
"""The parts, in the order in which they are told."""


def _first_look(found: ExplorationResult) -> Iterator[tuple[str, str]]:
    yield (
        "Samples",
        " ".join((explore_sentences.describe_samples(found), *explore_sentences.describe_checks(found))),
    )
    if structure := " ".join(explore_sentences.describe_structure(found)):
        yield "Structure", structure


def _terms(result: FitResult) -> Iterator[tuple[str, str]]:
    if not result.converged:
        yield "NOT CONVERGED", "The effects below are provisional."
    if clause := share_explained(result):
        yield "Distance", f"In the fitted model, {clause}."
    for each in findings(result):
        verdict = f"{each.verdict[0].upper()}{each.verdict[1:]}"
        if (test := result._test_of(each.hypothesis)) is not None:
            within = within_lineages(test)
            more = (
                ""
                if math.isnan(within)
                else f"{f'; {within:.2g}' * result._ignores_lineages} within lineages"
            )
            verdict += f" ({decoy_figures(test)}{more})"
        yield each.hypothesis.title, ". ".join((verdict, *each.effects)) + "."


def _barriers(found: MigrationResult) -> str:
    verdict = migration_sentences.describe_verdict(found)
    if not found.beats_distance:
        return verdict
    return f"{verdict} {migration_sentences.describe_features(found.barriers, 'barrier')}"


def headed_story(whole: StudyResult) -> list[tuple[str, str]]:
    """A heading and a sentence or two for each thing that was asked."""
    lines = list(_first_look(whole.explore)) if whole.explore else []
    if whole.lineages:
        lines.append(("Lineages", lineage_sentences.describe_number(whole.lineages)))
    lines += _terms(whole.compare) if whole.compare else ()
    if whole.migration:
        lines.append(("Barriers", _barriers(whole.migration)))
    if whole.scan:
        lines.append(("Loci", scan_sentences.describe_hits(whole.scan)))
    if found := whole.offset:
        told = *offset_sentences.describe_offsets(found), offset_sentences.describe_verdict(found)
        lines.append((TITLES["offset"], " ".join((*told, offset_sentences.describe_sources(found)))))
    return lines + [(TITLES[name], f"Skipped. {reason}") for name, reason in whole.skipped.items()]


def story(whole: StudyResult) -> list[str]:
    """The same as plain text, after any doubt about the input."""
    lines = (f"{heading}: {text}" for heading, text in headed_story(whole))
    return [*doubts((*whole._survey.notes, *whole.notes)), *lines]
