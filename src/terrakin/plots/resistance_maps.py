"""Maps of resistance and current."""

from __future__ import annotations

from typing import TYPE_CHECKING

from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, LogNorm, Normalize

from terrakin.display.styled_maps import StyledMap, current_maps, surface_maps
from terrakin.errors import InputError
from terrakin.notes import name_some
from terrakin.plots.canvas import axes, colour_bar, finish
from terrakin.plots.lettering import shorten
from terrakin.plots.map_frame import draw_frame, longitudes, view_of

if TYPE_CHECKING:
    from terrakin.findings import Findings


def _draw(result: Findings, styled: StyledMap, ax: Axes | None, *, is_ratio: bool = False) -> Axes:
    view, (west, south, east, north) = view_of(result), styled.first.bounds
    ax, (values, colours) = axes(ax, (8, 1 + 6.4 * view.shape)), zip(*styled.stops, strict=True)
    image = ax.imshow(
        styled.first.picture(),
        LinearSegmentedColormap.from_list(styled.stem, colours),
        (LogNorm if is_ratio else Normalize)(values[0], values[-1]),
        extent=(west, east, south, north),
        interpolation="none",
    )
    ax.plot(
        longitudes(result),
        result.populations.geometry.y,
        "o",
        ms=3.5,
        mfc="white",
        mec="black",
        mew=0.6,
        zorder=4,
    )
    draw_frame(ax, result, view)
    rounded = (float(f"{value:.2g}") for value in values)
    colour_bar(
        ax, image, shorten(styled.title, 40), ticks=[x for x in rounded if values[0] <= x <= values[-1]]
    )
    ax.child_axes[-1].minorticks_off()
    return finish(ax, result, "", "")


def plot_resistance(result: Findings, *, uncertainty: bool = False, ax: Axes | None = None) -> Axes:
    """Map the learned resistance surface, with the sites.

    Parameters
    ----------
    result : Result
        From a fit with `learn_resistance`.
    uncertainty : bool
        Map the posterior standard deviation of log resistance instead.
    ax : matplotlib.axes.Axes, optional
        Where to draw; a new figure by default.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.

    Examples
    --------
    >>> files, layers = ("resistance/genotypes.vcf", "resistance/samples.csv"), {"a": "resistance/layer1.tif"}
    >>> learned = tk.fit(tk.read_summary(*files), files[1], learn_resistance=layers, model="gaussian")
    >>> ax = tk.plots.plot_resistance(learned)
    """
    if not (maps := surface_maps(result)):
        raise InputError("This result has no learned resistance surface. Fit one with learn_resistance.")
    return _draw(result, maps[bool(uncertainty)], ax, is_ratio=not uncertainty)


def plot_current(result: Findings, term: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Map the current between the sites, which shows the corridors.

    Parameters
    ----------
    result : Result
        From a fit with `learn_resistance`, or with a `resistance_term`.
    term : str, optional
        Which resistance term; by default the learned surface, or else the first.
    ax : matplotlib.axes.Axes, optional
        Where to draw; a new figure by default.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.

    Examples
    --------
    >>> flow = tk.resistance_term("flow", "elevation.tif", slope=5)
    >>> ax = tk.plots.plot_current(tk.fit(counts, "samples.csv", distance=flow, model="gaussian"))
    """
    maps = current_maps(result)
    if not maps or (term is not None and term not in maps):
        raise InputError(f"This result has maps of current for: {name_some(maps) or 'no term'}.")
    return _draw(result, maps[term or next(iter(maps))], ax)
