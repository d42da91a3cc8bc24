"""The maps of effective migration."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from terrakin.errors import InputError
from terrakin.presentation import symbols
from terrakin.presentation.plots.canvas import axes, colour_bar, label_axes, legend_above, stamp
from terrakin.presentation.plots.map_frame import (
    draw_frame,
    draw_plain_sites,
    draw_raster,
    draw_shapes,
    in_view,
    view_of,
)
from terrakin.presentation.rasters import StyledMap, rasters_of
from terrakin.results import MigrationResult


def _chosen(found: MigrationResult, show: str) -> StyledMap:
    supported, current = rasters_of(found)
    estimate, errors, _ = supported.bands.values()
    stops = np.linspace(0, np.nanmax(errors.values), len(symbols.UNCERTAINTY))
    maps = {
        "supported": supported._replace(stamp=""),
        "estimate": supported._replace(bands={"": estimate}),
        "error": StyledMap(
            "",
            "Standard error of log10 migration",
            {"": errors},
            list(zip(stops, symbols.UNCERTAINTY, strict=True)),
        ),
        "current": current,
    }
    if show not in maps:
        raise InputError(f"`show` must be one of {', '.join(maps)}, not {show!r}.")
    return maps[show]


def plot_migration(found: MigrationResult, show: str = "supported", *, ax: Axes | None = None) -> Axes:
    """Map effective migration, with the sites and the habitat.

    Parameters
    ----------
    found : Migration
        From `migration` or `load`.
    show : str, default "supported"
        "supported", the barriers and corridors, fading far from the samples; the whole "estimate"; its
        standard "error"; or the "current" between the sites.

    Examples
    --------
    >>> ax = tk.plots.plot_migration(tk.migration(counts, "samples.csv"), "estimate")
    """
    study, styled = found._survey, _chosen(found, show)
    view = view_of(study)
    ax, keys = axes(ax, (8, 1 + 6.4 * view.shape)), []
    scale = draw_raster(ax, styled, view)
    draw_shapes(ax, in_view(found.habitat.geometry.to_numpy(), view), "#999999", 0.6, "none")
    for name, colour in (("barriers", symbols.MIGRATION[0]), ("corridors", symbols.MIGRATION[-1])):
        if show == "supported" and len(table := getattr(found, name)):
            draw_shapes(ax, in_view(table.geometry.to_numpy(), view), colour, 0.9, "none")
            keys.append(Line2D([], [], color=colour, label=name))
    draw_plain_sites(ax, study)
    draw_frame(ax, study, view)
    if show != "supported" or found.beats_distance:
        colour_bar(ax, scale, styled.title, ticks=[x for x, _ in styled.stops] if styled.labels else ())
        if styled.labels:
            ax.child_axes[-1].set_yticklabels(styled.labels)
    if keys:
        legend_above(ax, handles=keys)
    if styled.stamp:
        stamp(ax, styled.stamp, 0.97, bbox={"facecolor": "white", "edgecolor": "none", "alpha": 0.85})
    return label_axes(ax, "", "")
