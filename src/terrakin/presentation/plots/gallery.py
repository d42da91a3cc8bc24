"""Every plot of a result, and saving them all."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from itertools import combinations
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib as mpl
from matplotlib.figure import Figure

from terrakin.errors import InputError
from terrakin.presentation.explore_sentences import main_statistic
from terrakin.presentation.plots import (
    ancestry,
    estimates,
    exploration,
    loci,
    maps,
    offset,
    origins,
    predictive,
    robustness,
    traces,
)
from terrakin.presentation.plots.canvas import marker_scale, svg_with_text
from terrakin.presentation.plots.map_frame import map_shape
from terrakin.presentation.plots.migration import plot_migration
from terrakin.presentation.rasters import current_maps
from terrakin.presentation.sentences import highest_f_k
from terrakin.presentation.story import TITLES
from terrakin.results import FitResult
from terrakin.runtime.files import claim, staging
from terrakin.selection.tables import DIFFERENTIATION
from terrakin.text.names import distinct, slug

_FORMATS = ("png", "pdf", "svg")
_FOR_A_PAPER = ("map", "f_k", "forest", "resistance", "current", "curve", "fst_by", "decoys", "fst")


class _Plot(NamedTuple):
    name: str
    draw: Callable[..., object]
    size: tuple[float, float] = (6, 4)


def alphas(result: FitResult) -> list[str]:
    """The names of the parameters of the covariance."""
    of_effects = (f"alpha_E[{effect.label}]" for effect in result.study._effects)
    return ["alpha_D", *of_effects, "alpha_2", "alpha_0"]


def _surface_plots(result: FitResult) -> Iterator[_Plot]:
    size = (8, 1 + 6.4 * map_shape(result.study))
    if surface := result.study.distance._surface:
        yield _Plot("resistance", maps.plot_resistance, size)
        yield _Plot("resistance_uncertainty", partial(maps.plot_resistance, uncertainty=True), size)
        for name in surface.layers if result.layer_decoys is not None else ():
            yield _Plot(f"decoys {name}", partial(robustness.plot_decoys, term=name))
    for name in current_maps(result):
        yield _Plot(f"current {name}", partial(maps.plot_current, term=name), size)


def _plots(result: FitResult) -> Iterator[_Plot]:
    terms = [term.name for term in result.study.terms]
    highest = [f"F_k[{name}]" for name in highest_f_k(result)["population"]]
    yield _Plot("map", maps.plot_map, (8, 1 + 6.4 * map_shape(result.study)))
    if highest:
        yield _Plot("f_k", estimates.plot_f_k, (6, estimates.f_k_height(result)))
    if terms:
        yield _Plot("forest", estimates.plot_forest, (6, 1 + 0.45 * len(result.study._effects)))
    yield from _surface_plots(result)
    if result.ancestry is not None:
        yield _Plot("ancestry", ancestry.plot_ancestry, (8, 3))
        yield _Plot("ancestry_map", ancestry.plot_ancestry_map, (8, 1 + 6.4 * map_shape(result.study)))
    for label in (effect.label for effect in result.study._effects):
        yield _Plot(f"effect {label}", partial(estimates.plot_effect, term=label))
        if "without_one_site_low" in result.effects:
            yield _Plot(f"influence {label}", partial(robustness.plot_influence, term=label))
    for term in (term.name for term in result.study.terms if term._split and term._split.breaks):
        yield _Plot(f"curve {term}", partial(estimates.plot_curve, term=term))
    for term in terms:
        yield _Plot(f"fst_by {term}", partial(predictive.plot_fst_by_term, term=term))
        if result.decoys is not None:
            yield _Plot(f"decoys {term}", partial(robustness.plot_decoys, term=term))
            yield _Plot(f"decoy_map {term}", partial(robustness.plot_decoy_map, term=term))
    yield _Plot("fst", predictive.plot_fst)
    yield _Plot("correlation", predictive.plot_correlation)
    yield _Plot("p_values", predictive.plot_p_values, (7, 6))
    yield _Plot("acceptance", traces.plot_acceptance)
    shared = [name for name in result.parameters.index if not name.startswith("F_k[")]
    for name in (*shared, *highest):
        yield _Plot(f"trace {name}", partial(traces.plot_trace, parameter=name))
        yield _Plot(f"marginal {name}", partial(estimates.plot_marginal, parameter=name))
    for x, y in combinations(alphas(result), 2):
        yield _Plot(f"joint {x} {y}", partial(traces.plot_joint, x=x, y=y))


def _of_analysis(found: Any) -> Iterator[_Plot]:
    """Of any analysis but a run or a whole study."""
    size = (8, 1 + 6.4 * map_shape(found._survey))
    if found._NAME == "explore":
        yield _Plot("samples", exploration.plot_samples, size)
        yield from [_Plot("pca", exploration.plot_pca, (5, 4.5))] * (len(found.variance_explained) > 1)
        yield from [_Plot("diversity", exploration.plot_diversity, size)] * bool(main_statistic(found))
        yield from [_Plot("isolation", exploration.plot_isolation)] * (len(found.fst) > 1)
    elif found._NAME == "lineages":
        yield _Plot("lineage_evidence", ancestry.plot_lineage_evidence)
        if found.n_lineages > 1:
            yield from (
                _Plot("ancestry", ancestry.plot_ancestry, (8, 3.2)),
                _Plot("ancestry_map", ancestry.plot_ancestry_map, size),
            )
    elif found._NAME == "migration":
        for show in ("supported", "estimate", "error", "current")[: 4 if found.reaches is None else 3]:
            yield _Plot(f"migration {show}", partial(plot_migration, show=show), size)
    elif found._NAME == "locate":
        yield _Plot("origins", origins.plot_origins, size)
        yield from [_Plot("placement_errors", origins.plot_placement_errors)] * bool(len(found.validation))
    elif found._NAME == "offset":
        for name in found.offsets["scenario"].unique():
            yield _Plot(f"offset {name}", partial(offset.plot_offset, scenario=name), size)
            yield _Plot(f"climate_distance {name}", partial(offset.plot_climate_distance, scenario=name))
            if found._moves() is not None:
                yield _Plot(f"sources {name}", partial(offset.plot_sources, scenario=name), size)
    else:
        for term in (term for term, table in found._drawn.items() if len(table)):
            yield _Plot(f"manhattan {term}", partial(loci.plot_manhattan, term=term), (8, 3.2))
            yield _Plot(f"quantiles {term}", partial(loci.plot_quantiles, term=term), (4, 4))
            for locus in loci.best_loci(found, term)[: 3 * (term != DIFFERENTIATION)]:
                yield _Plot(f"locus {locus} {term}", partial(loci.plot_locus, locus=locus, term=term), (4, 3))


def _every_plot(result: Any) -> Iterator[tuple[Any, _Plot]]:
    """Each with the result that it is drawn from."""
    if not hasattr(result, "_NAME"):
        yield from ((result, plot) for plot in _plots(result))
    elif result._NAME == "analyse":
        for part in filter(None, (getattr(result, name) for name in TITLES)):
            # Of the fit, only what a paper shows. Its lineages have plots of their own.
            yield from (
                x
                for x in _every_plot(part)
                if part is not result.compare or x[1].name.split()[0] in _FOR_A_PAPER
            )
    else:
        yield from ((result, plot) for plot in _of_analysis(result))


def save_plots(
    result: Any,
    folder: str | Path,
    *,
    format: str = "png",
    width_mm: float | None = None,
    font_size: float | None = None,
) -> list[Path]:
    """Save every kind of plot, one a file. Files of the same names are replaced.

    Traces and marginals cover all parameters, but of the F_k only the five highest.

    Parameters
    ----------
    result : Result, or that of another analysis
        Of a whole `Analysis`, the plots that check the sampler are left out.
    folder : path
        Where to write; it is created if need be.
    format : str, default "png"
        "png", "pdf" or "svg".
    width_mm : float, optional
        The width of every figure, such as a journal's 85 or 169.
    font_size : float, optional
        In points; 7 by default where `width_mm` is given.

    Returns
    -------
    list of pathlib.Path
        The files written.

    Examples
    --------
    >>> tk.plots.save_plots(result, "figures", format="svg")[0].name
    'map.svg'
    """
    if format not in _FORMATS:
        raise InputError(f"Cannot save plots as {format!r}. Choose one of {', '.join(_FORMATS)}.")
    if not (width_mm is None or width_mm >= 40) or not (font_size is None or font_size >= 3):
        raise InputError("A figure needs a width_mm of 40 or more, and a font_size of 3 or more.")
    folder, size = Path(folder), font_size or (width_mm and 7)
    owners, plots = zip(*_every_plot(result), strict=True)
    names = [f"{name}.{format}" for name in distinct(slug(plot.name) for plot in plots)]
    # Journals ask for TrueType fonts in PDF, and matplotlib's default is Type 3.
    fonts = (
        svg_with_text() if format == "svg" else mpl.rc_context({"svg.fonttype": "path", "pdf.fonttype": 42})
    )
    with claim(folder, names, overwrite=True), staging(folder, names) as stage, fonts:
        mpl.rcParams.update({"font.size": size, "lines.linewidth": 1, "lines.markersize": 4} if size else {})
        for owner, plot, name in zip(owners, plots, names, strict=True):
            width = plot.size[0] if width_mm is None else width_mm / 25.4
            # A list of names needs its height, however narrow it is.
            scale = marker_scale() if plot.name in ("f_k", "forest") else min(width / plot.size[0], 1.2)
            figure = Figure(figsize=(width, plot.size[1] * scale + 0.3 * (scale < 0.6)), layout="compressed")
            plot.draw(owner, ax=figure.add_subplot())
            figure.savefig(stage / name, format=format, dpi=200 if width_mm is None else 600)
    return [folder / name for name in names]
