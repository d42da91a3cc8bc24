"""What a result shows in a notebook: its verdicts and its main map, with no script."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

from terrakin.presentation import findings
from terrakin.presentation.explore_sentences import main_statistic
from terrakin.presentation.plots import ancestry, exploration, maps, migration, offset, origins
from terrakin.presentation.plots.map_frame import map_shape
from terrakin.presentation.report import draw_picture, render
from terrakin.results import (
    ExplorationResult,
    FitResult,
    LineageResult,
    MigrationResult,
    OffsetResult,
    OriginResult,
    StudyResult,
    SurveyResult,
)


def _main_map(found: FitResult | SurveyResult | None) -> Callable[..., Any] | None:
    match found:
        case FitResult():
            return partial(maps.plot_map, found)
        case StudyResult():
            return _main_map(found.compare or found.explore)
        case ExplorationResult():
            return partial(
                exploration.plot_diversity if main_statistic(found) else exploration.plot_samples, found
            )
        case LineageResult() if found.n_lineages > 1:
            return partial(ancestry.plot_ancestry_map, found)
        case MigrationResult():
            return partial(migration.plot_migration, found)
        case OffsetResult():
            return partial(offset.plot_offset, found)
        case OriginResult():
            return partial(origins.plot_origins, found)
    return None


def notebook_html(found: FitResult | SurveyResult) -> str:
    """The lines that the result prints, with a fit's verdicts as a table, and then its map."""
    lines, verdicts, picture = repr(found).split("\n"), [], None
    study = found.study if isinstance(found, FitResult) else found._survey
    if isinstance(found, FitResult) and (table := findings.table_lines(found)):
        start, verdicts = lines.index(table[0]), findings.findings(found)
        before, lines = lines[:start], lines[start + len(table) :]
    else:
        before = []
    if draw := _main_map(found):
        picture = draw_picture(draw, (8, min(4.6, 6.2 * map_shape(study)) + 1), (0.62, 0.4, 1.15, 0.6))
    return render(
        "notebook.html.jinja",
        before=before,
        headings=findings.HEADINGS,
        verdicts=verdicts,
        lines=lines,
        picture=picture,
        n_warnings=len({note for note in (*found.notes, *study.notes) if note.level == "warning"}),
    )
