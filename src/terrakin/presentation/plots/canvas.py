"""What all plots share: their axes, their finish, users' names as plain text, and finding things by name."""

from __future__ import annotations

import functools
import re
import unicodedata
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import matplotlib as mpl
import numpy as np
from matplotlib import font_manager
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.text import Text
from matplotlib.ticker import Formatter, MaxNLocator
from numpy.typing import NDArray

from terrakin.errors import InputError, TerrakinWarning
from terrakin.model.parameters import COEFFICIENTS
from terrakin.presentation import symbols
from terrakin.results import FitResult
from terrakin.runtime.notes import name_some
from terrakin.text.names import printable
from terrakin.text.numbers import are_years

if TYPE_CHECKING:
    from terrakin.landscape.distance import Distance, Effect

# matplotlib's own symbol fonts claim characters that they draw as something else.
_NOT_FOR_TEXT = ("cm", "STIXNonUnicode", "STIXSize", "Last Resort")


@functools.cache
def _characters(path: str) -> frozenset[int]:
    try:
        font = font_manager.get_font(path)
    except (OSError, RuntimeError):
        return frozenset()
    return frozenset(font.get_charmap() if font.scalable else ())


@functools.cache
def _family_with(character: str) -> str | None:
    fonts = sorted(font_manager.fontManager.ttflist, key=lambda font: (font.name != "DejaVu Sans", font.name))
    for font in fonts:
        upright = font.style == "normal" and font.weight in (400, "normal")
        if upright and not font.name.startswith(_NOT_FOR_TEXT) and ord(character) in _characters(font.fname):
            return font.name
    return None


def _viewer_draws_text() -> bool:
    """Whether text is bound for SVG as text, which a browser draws with fonts of its own."""
    return mpl.rcParams["svg.fonttype"] == "none"


def shorten(name: object, most: int = 28) -> str:
    """Cut the middle out of a long name; names that share a beginning mostly differ at the end."""
    text = str(name)
    return text if len(text) <= most else f"{text[: most - 9]}\u2026{text[-8:]}"


def width_in_letters(text: str) -> int:
    """About how many Latin letters wide a text is; East Asian characters count twice."""
    return sum(1 + (unicodedata.east_asian_width(c) in "WF") for c in text)


def literal(text: str) -> str:
    """Prepare text so that matplotlib draws it as written. A character with no font becomes its code."""
    text = printable(text)
    if not text.isascii() and not _viewer_draws_text():
        missing = {ord(c): f"<{ord(c):04X}>" for c in text if not c.isascii() and not _family_with(c)}
        if missing:
            # One text from one place, so that Python shows it once.
            warnings.warn(
                "No installed font has some characters in the names, so plots show their Unicode numbers. "
                "Install a font such as Noto Sans and delete matplotlib's font cache, or save plots as SVG.",
                TerrakinWarning,
                stacklevel=1,
            )
            text = text.translate(missing)
    return text.replace("$", r"\$") if mpl.rcParams["text.parse_math"] else text


def add_fallback_fonts(ax: Axes) -> None:
    """Let each text on the axes fall back on installed fonts that have its characters."""
    if _viewer_draws_text():
        return
    for text in ax.findobj(Text):
        if families := {_family_with(c) for c in text.get_text() if not c.isascii()}:
            text.set_fontfamily([*text.get_fontfamily(), *sorted(filter(None, families))])


BLUE, ORANGE = symbols.CATEGORIES[:2]
MOST_NAMES = 60
# Above this many marks, a picture of them is smaller and quicker than their outlines.
MOST_VECTOR_MARKS = 1_500


class PlainNumbers(Formatter):
    """Tick labels with separators of thousands, and no offset or power of ten set apart."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        text = self.fix_minus(f"{round(x, 14) + 0.0:,.7g}")
        return (
            text.replace(",", "") if self.axis and are_years(*sorted(self.axis.get_view_interval())) else text
        )


class FittingTicks(MaxNLocator):
    """Up to about five round ticks, and fewer where their labels would overprint."""

    def tick_values(self, vmin: float, vmax: float) -> Any:
        axis: Any = self.axis
        for most in (5, 4, 3, 2, 1):
            self.set_params(nbins=most)
            ticks = super().tick_values(vmin, vmax)
            if axis is None or len(ticks) < 2 or not hasattr(axis, "axes"):
                break
            is_across = axis.axis_name == "x"
            size = axis.majorTicks[0].label1.get_size() if axis.majorTicks else 10
            length = (
                (axis.axes.bbox.width if is_across else axis.axes.bbox.height) * 72 / axis.axes.figure.dpi
            )
            letters = max(len(axis.get_major_formatter()(x)) for x in ticks) if is_across else 1
            if length * abs((ticks[1] - ticks[0]) / (vmax - vmin or 1)) > size * (0.62 * letters + 0.8):
                break
        return ticks


def with_subscripts(text: str) -> str:
    """As `literal`, but with F_k and its like set as symbols."""
    text = literal(text)
    if not mpl.rcParams["text.parse_math"]:
        return text
    text = re.sub(r"\bF_(k|ST|IS)\b", r"$F_\\mathrm{\1}$", text)
    return re.sub(r"\balpha_([02DE])\b", r"$\\alpha_\\mathrm{\1}$", text)


def marker_scale() -> float:
    """By how much markers shrink with the type, as in a figure for a journal."""
    return min(mpl.rcParams["font.size"] / 9.5, 1.0)


def axes(ax: Axes | None, size: tuple[float, float] = (6, 4)) -> Axes:
    """The given axes, or those of a new pyplot figure of `size` inches."""
    if ax is None:
        # Only here: pyplot picks a backend, which those who pass axes may not want.
        from matplotlib import pyplot

        ax = pyplot.figure(figsize=size, layout="compressed").add_subplot()
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(FittingTicks(steps=[1, 2, 5, 10], min_n_ticks=2))
        axis.set_major_formatter(PlainNumbers())
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def stamp(ax: Axes, text: str, height: float, **style: Any) -> None:
    """Write a warning across a plot, at a share of its height."""
    style |= {"color": symbols.ALARM, "size": "x-large", "weight": "bold", "ha": "center", "va": "top"}
    ax.text(0.5, height, literal(text), transform=ax.transAxes, zorder=9, **style)


def label_axes(ax: Axes, xlabel: str, ylabel: str) -> Axes:
    """Label the axes. Call it last, as it also finds fonts for all that has been written."""
    ax.set_xlabel("\n".join(map(with_subscripts, xlabel.split("\n"))))
    ax.set_ylabel(with_subscripts(ylabel))
    add_fallback_fonts(ax)
    return ax


def finish(ax: Axes, result: FitResult, xlabel: str, ylabel: str) -> Axes:
    """Label the axes, and mark the plot of an unconverged run, since plots travel without their report."""
    if not result.converged:
        # Translucent, so that it hides no data.
        stamp(ax, "NOT CONVERGED", 0.93, alpha=0.45)
    return label_axes(ax, xlabel, ylabel)


def legend_above(ax: Axes, *, columns: int = 4, handles: Sequence[Artist] | None = None) -> None:
    """Put the legend over the plot, where it hides no data, in as many `columns` as have room."""
    keys = ax.get_legend_handles_labels()[0] if handles is None else handles
    size = font_manager.FontProperties(size="small").get_size_in_points()
    widths = np.array([size * (0.53 * width_in_letters(str(key.get_label())) + 2.6) for key in keys])
    room = 1.15 * ax.get_position(original=True).width * ax.figure.bbox.width * 72 / ax.figure.dpi
    while columns > 1 and sum(x.max(initial=0) for x in np.array_split(widths, columns)) > room:
        columns -= 1
    ax.legend(
        handles=keys,
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=columns,
        frameon=False,
        fontsize=size,
        borderaxespad=0,
        handlelength=1.2,
        handletextpad=0.4,
        columnspacing=1,
    )


def colour_bar(ax: Axes, colours: ScalarMappable, label: str, *, ticks: Sequence[float] = ()) -> None:
    """Add a colour scale to the right of the axes, without moving them."""
    bar = ax.figure.colorbar(
        colours,
        cax=ax.inset_axes((1.025, 0, 0.03, 1)),
        ticks=ticks or MaxNLocator(4, steps=[1, 2, 5, 10]),
        format=PlainNumbers(),
    )
    bar.set_label(with_subscripts(label))


def spread(count: int, most: int) -> NDArray[np.intp]:
    """The positions of at most `most` of `count` things, evenly spread."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(np.intp)


def find_term(result: FitResult, name: str | None) -> Distance:
    """The term of that name, or the only term."""
    terms = {term.name: term for term in result.study.terms}
    if not terms:
        raise InputError("This result has no ecological term to plot.")
    if name is None and len(terms) == 1:
        return result.study.terms[0]
    if name is None or name not in terms:
        raise InputError(f"Give `term` one of the result's terms ({name_some(terms)}), not {name!r}.")
    return terms[name]


def find_effect(result: FitResult, name: str | None) -> tuple[Effect, int]:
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


def find_draws(result: FitResult, parameter: str) -> NDArray[np.float64]:
    """(chains, draws) of a parameter such as "alpha_0" or "F_k[Kalash]"."""
    variable, label = split_name(parameter)
    if variable in result.posterior.data_vars:
        draws = result.posterior[variable].transpose("chain", "draw", ...)
        if draws.ndim == 2 and parameter == variable:
            return draws.to_numpy()
        if draws.ndim == 3 and label in (labels := list(draws[draws.dims[2]].to_numpy())):
            return draws.to_numpy()[:, :, labels.index(label)]
    raise InputError(f"No parameter is called {parameter!r}. There are {name_some(result.parameters.index)}.")


@contextmanager
def svg_with_text() -> Iterator[None]:
    """Keep text in SVG as text, which the viewer draws with its own fonts, whatever the script."""
    with mpl.rc_context({"svg.fonttype": "none"}), warnings.catch_warnings():
        # matplotlib only measures the text, so a character that it lacks does no harm.
        warnings.filterwarnings("ignore", r"Glyph \d+ .*missing from|Matplotlib currently does not support")
        yield
