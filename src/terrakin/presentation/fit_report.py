"""A fit's sections of the report, with their pictures."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import pandas as pd

from terrakin.gaussian.decoys import LEVEL, N_EXAMPLES
from terrakin.model.likelihood import LEAST_LOG10_BAYES_FACTOR, LEAST_STANDARD_ERRORS
from terrakin.model.parameters import COEFFICIENTS
from terrakin.presentation import findings, sentences
from terrakin.presentation.lineage_output import ancestry_pictures
from terrakin.presentation.methods import REFERENCES, methods_paragraph
from terrakin.presentation.plots import estimates, maps, predictive, robustness, traces
from terrakin.presentation.plots.canvas import MOST_NAMES, shorten, width_in_letters
from terrakin.presentation.plots.gallery import alphas
from terrakin.presentation.plots.map_frame import map_shape
from terrakin.presentation.rasters import current_maps, rasters_of
from terrakin.presentation.report import Page, Picture, draw_picture, render_sections
from terrakin.presentation.standouts import site_table, standout_lines
from terrakin.presentation.symbols import poorly_called
from terrakin.presentation.web_map import map_content
from terrakin.results import FitResult

if TYPE_CHECKING:
    from terrakin.landscape.distance import Distance

# Sizes and margins (left, bottom, right, top) are in inches.
_SMALL, _MEDIUM = (3.4, 2.3), (4.6, 3.2)
_WITH_TICKS = (0.85, 0.5, 0.2, 0.28)
_WITH_BAR = (0.85, 0.5, 0.9, 0.28)
_HISTOGRAM = (0.6, 0.5, 0.3, 0.28)
_DENSITY = (0.3, 0.5, 0.2, 0.28)
_INCHES_PER_LETTER = 0.075
_WORST_PAIRS = 5


def _picture(
    result: FitResult, draw: Callable[..., object], size: tuple[float, float], margins: tuple[float, ...]
) -> Picture:
    return draw_picture(partial(draw, result), size, margins)


def _map(result: FitResult, draw: Callable[..., object]) -> Picture:
    top = 0.1 + 0.2 * poorly_called(result.populations).any()
    height = min(5.0, 6.22 * map_shape(result.study))
    return _picture(result, draw, (8, 0.3 + height + top), (0.62, 0.3, 1.16, top))


def _name_margin(result: FitResult, most: int) -> float:
    """Room for the populations' names along an axis."""
    if len(result.populations) > MOST_NAMES:
        return 0.7
    widths = (width_in_letters(shorten(name, most)) for name in result.populations["population"])
    return 0.25 + _INCHES_PER_LETTER * min(max(widths), 1.6 * most)


def _has_fst(result: FitResult) -> bool:
    """Single haploids have none."""
    return bool(result.pairs["fst_observed"].notna().any())


def _about_term(result: FitResult, term: Distance) -> dict[str, Any]:
    """Draw a whole term: the data, its curve, and its place among its decoys."""

    def picture(
        draw: Callable[..., object], size: tuple[float, float], margins: tuple[float, ...], **more: int
    ) -> Picture:
        return _picture(result, partial(draw, term=term.name, **more), size, margins)

    drawn: dict[str, Any] = {}
    if _has_fst(result):
        drawn["data"] = picture(
            predictive.plot_fst_by_term, _MEDIUM, _WITH_TICKS if term.is_binary else _WITH_BAR
        )
    if term._split and term._split.breaks:
        drawn["curve"] = picture(estimates.plot_curve, _MEDIUM, _WITH_TICKS)
    if result.decoys is not None:
        small_map = (2.2, 0.4 + 2.1 * map_shape(result.study))
        drawn["scores"] = picture(robustness.plot_decoys, _MEDIUM, _HISTOGRAM)
        drawn["maps"] = [
            picture(robustness.plot_decoy_map, small_map, (0.05, 0.35, 0.05, 0.05), decoy=decoy)
            for decoy in range(1 + N_EXAMPLES)
        ]
    return drawn


def _about_effect(result: FitResult, label: str) -> dict[str, Picture]:
    drawn = {
        "posterior": _picture(
            result, partial(estimates.plot_effect, term=label), _MEDIUM, (0.3, 0.68, 0.3, 0.28)
        )
    }
    if "without_one_site_low" in result.effects and result.effects["without_one_site_low"].notna().any():
        drawn["influence"] = _picture(
            result, partial(robustness.plot_influence, term=label), _MEDIUM, (1.45, 0.68, 0.25, 0.28)
        )
    return drawn


def _surfaces(result: FitResult) -> dict[str, Any]:
    currents = {name: _map(result, partial(maps.plot_current, term=name)) for name in current_maps(result)}
    drawn: dict[str, Any] = {"currents": currents}
    if surface := result.study.distance._surface:
        drawn["resistance"] = _map(result, maps.plot_resistance)
        drawn["uncertainty"] = _map(result, partial(maps.plot_resistance, uncertainty=True))
        drawn["layer_scores"] = {
            name: _picture(result, partial(robustness.plot_decoys, term=name), _MEDIUM, _HISTOGRAM)
            for name in (() if result.layer_decoys is None else surface.layers)
        }
    return drawn


def _pictures(result: FitResult) -> dict[str, Any]:
    picture, labels = partial(_picture, result), [effect.label for effect in result.study._effects]
    layers = [name for name in result.parameters.index if name.startswith(COEFFICIENTS)]
    traced = [*(f"km_per_unit[{label}]" for label in labels), *layers, *alphas(result)]
    names = _name_margin(result, 18)
    pictures: dict[str, Any] = {
        "effects": {f"km_per_unit[{label}]": _about_effect(result, label) for label in labels},
        "terms": {term.name: _about_term(result, term) for term in result.study.terms},
        **_surfaces(result),
        "traces": {
            name: picture(partial(traces.plot_trace, parameter=name), _SMALL, _WITH_TICKS) for name in traced
        },
        "marginals": {
            name: picture(partial(estimates.plot_marginal, parameter=name), _SMALL, _DENSITY)
            for name in (*layers, *alphas(result))
        },
    }
    if result.ancestry is not None:
        pictures |= ancestry_pictures(result, result.study)
    if _has_fst(result):
        pictures["fst"] = picture(predictive.plot_fst, _MEDIUM, _WITH_TICKS)
        pictures["p_values"] = picture(
            predictive.plot_p_values, (names + 5.2, names + 4.4), (names, names, 0.9, 0.1)
        )
    if "F_k" in result.posterior:
        size = (5.2, estimates.f_k_height(result))
        pictures["f_k"] = picture(estimates.plot_f_k, size, (_name_margin(result, 22), 0.5, 0.2, 0.1))
    return pictures


def _rule_of_support(comparison: pd.DataFrame) -> str:
    decoys = f"its decoy p is at most {LEVEL}, " if "decoy_p" in comparison else ""
    return (
        f"A term is supported when {decoys}its log10 Bayes factor is at least {LEAST_LOG10_BAYES_FACTOR:g} "
        f"and its gain in score is more than {LEAST_STANDARD_ERRORS:g} standard errors."
        + " Overdispersion is judged by the score alone."
        * bool((comparison["kind"] == "overdispersion").any())
    )


def _content(result: FitResult, is_part: bool) -> dict[str, Any]:
    pairs = result.pairs.dropna(subset="misfit")
    worst = pairs.loc[pairs["misfit"].abs().nlargest(_WORST_PAIRS).index]
    parameters = result.parameters.rename_axis("name").reset_index().to_dict("records")
    has_f_k = "F_k" in result.posterior
    ranked = result.populations.sort_values("F_k" if has_f_k else "mean_misfit", ascending=False)
    return {
        "result": result,
        "study": result.study,
        "has_f_k": has_f_k,
        "pictures": _pictures(result),
        "headings": findings.HEADINGS,
        "findings": findings.findings(result),
        "key": findings.table_key(result),
        "isolation": sentences.describe_isolation(result),
        "is_unsupported": all(each.is_unsupported for each in rasters_of(result)),
        "loci": sentences.describe_loci(result),
        "map": None if is_part else map_content(result),
        "standouts": [] if is_part else list(standout_lines(site_table(result))),
        "fit": sentences.describe_fit(result),
        "convergence": sentences.describe_convergence(result),
        "run_warnings": [n for n in result.notes[0 if result.converged else 1 :] if n.level == "warning"],
        "comparison": None if result.comparison is None else result.comparison.to_dict("records"),
        "rule": None if result.comparison is None else _rule_of_support(result.comparison),
        "worst_pairs": worst.to_dict("records"),
        "share_rejected": (result.pairs["p_value"].dropna() < 0.05).mean(),
        # Of the many F_k, only those that did not converge need a row.
        "parameters": [
            row for row in parameters if not (row["name"].startswith("F_k[") and row["converged"])
        ],
        "populations": ranked.to_dict("records"),
    }


def page_of(result: FitResult, *, is_part: bool = False) -> Page:
    """The fit's page. As a part of a whole study it has no first map, since the study opens with that."""
    settings, is_preview = result.settings, "preview_of" in result.provenance
    return Page(
        "Preview: what isolates these populations?" if is_preview else "What isolates these populations?",
        f"{settings.model} model, {settings.covariance} covariance",
        render_sections("fit.html.jinja", _content(result, is_part)),
        methods_paragraph(result),
        REFERENCES,
        "" if result.converged else "NOT CONVERGED",
    )
