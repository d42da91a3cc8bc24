"""What all plots share: their axes, their finish, and finding things by name."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.ticker import Formatter, MaxNLocator
from numpy.typing import NDArray

from terrakin.display import symbols
from terrakin.errors import InputError
from terrakin.model.parameters import COEFFICIENTS
from terrakin.notes import name_some
from terrakin.plots.lettering import add_fallback_fonts, literal, shorten

if TYPE_CHECKING:
    from terrakin.findings import Findings
    from terrakin.landscape.distance import Distance
    from terrakin.landscape.effects import Effect

BLUE, ORANGE = symbols.CATEGORIES[:2]
MOST_NAMES = 60
# Above this many marks, a picture of them is smaller and quicker than their outlines.
MOST_VECTOR_MARKS = 1_500


class PlainNumbers(Formatter):
    """Tick labels with separators of thousands, and no offset or power of ten set apart."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return self.fix_minus(f"{round(x, 14) + 0.0:,.7g}")


def axes(ax: Axes | None, size: tuple[float, float] = (6, 4)) -> Axes:
    """The given axes, or those of a new pyplot figure of `size` inches."""
    if ax is None:
        # Only here: pyplot picks a backend, which those who pass axes may not want.
        from matplotlib import pyplot

        ax = pyplot.figure(figsize=size, layout="compressed").add_subplot()
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10], min_n_ticks=3))
        axis.set_major_formatter(PlainNumbers())
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def finish(ax: Axes, result: Findings, xlabel: str, ylabel: str) -> Axes:
    """Label the axes, and mark the plot of an unconverged run, since plots travel without their report."""
    ax.set_xlabel("\n".join(map(literal, xlabel.split("\n"))))
    ax.set_ylabel(literal(ylabel))
    if not result.converged:
        # Translucent, so that it hides no data.
        stamp: dict[str, Any] = {"color": symbols.ALARM, "alpha": 0.45, "size": "x-large", "weight": "bold"}
        ax.text(0.5, 0.93, "NOT CONVERGED", ha="center", va="top", transform=ax.transAxes, zorder=9, **stamp)
    add_fallback_fonts(ax)
    return ax


def legend_above(ax: Axes, *, columns: int = 4, **options: Any) -> None:
    """Put the legend over the plot, where it hides no data."""
    spacing = {"borderaxespad": 0, "handlelength": 1.2, "handletextpad": 0.4, "columnspacing": 1}
    options |= spacing | {"frameon": False, "fontsize": "small"}
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=columns, **options)


def colour_bar(ax: Axes, colours: ScalarMappable, label: str, *, ticks: Sequence[float] = ()) -> None:
    """Add a colour scale to the right of the axes, without moving them."""
    bar = ax.figure.colorbar(
        colours, cax=ax.inset_axes((1.025, 0, 0.03, 1)), ticks=ticks or MaxNLocator(4), format=PlainNumbers()
    )
    bar.set_label(literal(label))


def spread(count: int, most: int) -> NDArray[np.intp]:
    """The positions of at most `most` of `count` things, evenly spread."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(np.intp)


def find_term(result: Findings, name: str | None) -> Distance:
    """The term of that name, or the only term."""
    terms = {term.name: term for term in result.study.terms}
    if not terms:
        raise InputError("This result has no ecological term to plot.")
    if name is None and len(terms) == 1:
        return result.study.terms[0]
    if name is None or name not in terms:
        raise InputError(f"Give `term` one of the result's terms ({name_some(terms)}), not {name!r}.")
    return terms[name]


def find_effect(result: Findings, name: str | None) -> tuple[Effect, int]:
    """The effect of a term, or of a part such as "elevation: lowland", and its row; or the only one."""
    effects = result.study._effects
    labels = [effect.label for effect in effects]
    if not effects:
        raise InputError("This result has no ecological term to plot.")
    if name not in labels and not (name is None and len(labels) == 1):
        raise InputError(f"Give `term` one of the result's terms ({name_some(labels)}), not {name!r}.")
    row = 0 if name is None else labels.index(name)
    return effects[row], row


def split_name(parameter: str) -> tuple[str, str]:
    """Split "F_k[Kalash]" into "F_k" and "Kalash"."""
    variable, _, rest = parameter.partition("[")
    return variable, rest.removesuffix("]")


def short_name(parameter: str) -> str:
    """A parameter's name at a length that fits an axis."""
    variable, label = split_name(parameter)
    variable = "per SD" if variable == COEFFICIENTS else variable
    return f"{variable}[{shorten(label, 18)}]" if label else variable


def find_draws(result: Findings, parameter: str) -> NDArray[np.float64]:
    """(chains, draws) of a parameter such as "alpha_0" or "F_k[Kalash]"."""
    variable, label = split_name(parameter)
    if variable in result.posterior.data_vars:
        draws = result.posterior[variable].transpose("chain", "draw", ...)
        if draws.ndim == 2 and parameter == variable:
            return draws.to_numpy()
        if draws.ndim == 3 and label in (labels := list(draws[draws.dims[2]].to_numpy())):
            return draws.to_numpy()[:, :, labels.index(label)]
    raise InputError(f"No parameter is called {parameter!r}. There are {name_some(result.parameters.index)}.")
