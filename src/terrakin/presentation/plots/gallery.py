"""Every plot of a result, and saving them all."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from itertools import combinations
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import matplotlib as mpl
from matplotlib.figure import Figure

from terrakin.errors import InputError, OutputError
from terrakin.presentation.plots import ancestry, estimates, maps, predictive, robustness, traces
from terrakin.presentation.plots.canvas import svg_with_text
from terrakin.presentation.plots.map_frame import map_shape
from terrakin.presentation.rasters import current_maps
from terrakin.presentation.sentences import highest_f_k
from terrakin.runtime.files import atomic
from terrakin.text.names import distinct, slug

if TYPE_CHECKING:
    from terrakin.analysis.result import Result

_FORMATS = ("png", "pdf", "svg")


class _Plot(NamedTuple):
    name: str
    draw: Callable[..., object]
    size: tuple[float, float] = (6, 4)


def alphas(result: Result) -> list[str]:
    """The names of the parameters of the covariance."""
    of_effects = (f"alpha_E[{effect.label}]" for effect in result.study._effects)
    return ["alpha_D", *of_effects, "alpha_2", "alpha_0"]


def _surface_plots(result: Result) -> Iterator[_Plot]:
    size = (8, 1 + 6.4 * map_shape(result.study))
    if surface := result.study.distance._surface:
        yield _Plot("resistance", maps.plot_resistance, size)
        yield _Plot("resistance_uncertainty", partial(maps.plot_resistance, uncertainty=True), size)
        for name in surface.layers if result.layer_decoys is not None else ():
            yield _Plot(f"decoys {name}", partial(robustness.plot_decoys, term=name))
    for name in current_maps(result):
        yield _Plot(f"current {name}", partial(maps.plot_current, term=name), size)


def _plots(result: Result) -> Iterator[_Plot]:
    terms = [term.name for term in result.study.terms]
    highest = [f"F_k[{name}]" for name in highest_f_k(result)["population"]]
    yield _Plot("map", maps.plot_map, (8, 1 + 6.4 * map_shape(result.study)))
    if highest:
        yield _Plot("f_k", estimates.plot_f_k, (6, estimates.f_k_height(result)))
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


def save_plots(result: Result, folder: str | Path, *, format: str = "png") -> list[Path]:
    """Save every kind of plot, one a file. Files of the same names are replaced.

    Traces and marginals cover all parameters, but of the F_k only the five highest.

    Parameters
    ----------
    folder : path
        Where to write; it is created if need be.
    format : str, default "png"
        "png", "pdf" or "svg".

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
    folder = Path(folder)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise OutputError(f"Cannot create the folder {folder}: {error.strerror or error}.") from error
    plots = list(_plots(result))
    paths = [folder / f"{name}.{format}" for name in distinct(slug(plot.name) for plot in plots)]
    # Journals ask for TrueType fonts in PDF, and matplotlib's default is Type 3.
    with svg_with_text() if format == "svg" else mpl.rc_context({"svg.fonttype": "path", "pdf.fonttype": 42}):
        for plot, path in zip(plots, paths, strict=True):
            figure = Figure(figsize=plot.size, layout="compressed")
            plot.draw(result, ax=figure.add_subplot())
            with atomic(path) as scratch:
                figure.savefig(scratch, format=format, dpi=200)
    return paths
