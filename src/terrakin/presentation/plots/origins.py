"""The map of where samples came from, and how well the references were placed."""

from __future__ import annotations

import numpy as np
import shapely
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.patches import Patch

from terrakin.errors import InputError
from terrakin.landscape.sites import near_meridian
from terrakin.presentation import symbols
from terrakin.presentation.origin_sentences import FITS_NOWHERE
from terrakin.presentation.plots.canvas import axes, label_axes, legend_above, marker_scale
from terrakin.presentation.plots.labels import label_points
from terrakin.presentation.plots.map_frame import (
    draw_frame,
    draw_plain_sites,
    draw_shapes,
    in_view,
    longitudes,
    view_of,
)
from terrakin.results import OriginResult
from terrakin.runtime.notes import name_some

_MOST_NAMED = 10


def plot_origins(found: OriginResult, sample: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Map one sample's 50% and 95% regions, or the most likely places of all that are placed.

    Parameters
    ----------
    found : Origins
        From `locate` or `load`.
    sample : str, optional
        Its name.

    Examples
    --------
    >>> import pandas as pd
    >>> found = tk.locate("genotypes.vcf", pd.read_csv("samples.csv")[1:], lineages=1)
    >>> ax = tk.plots.plot_origins(found, found.origins["sample"][0])
    """
    study, table = found._survey, found.origins.dropna(subset="longitude")
    if sample is not None and sample not in set(table["sample"]):
        raise InputError(f"No sample called {sample!r} was placed. There are {name_some(table['sample'])}.")
    table = table[table["flag"] != FITS_NOWHERE] if sample is None else table[table["sample"] == sample]
    places = table[["longitude", "latitude"]].to_numpy(float, copy=True)
    if not study.planar_unit:
        places[:, 0] = near_meridian(places[:, 0], longitudes(study).mean())
    regions = found.regions[found.regions["sample"] == sample][::-1]
    view = view_of(study, np.vstack((places, shapely.get_coordinates(regions.geometry.to_numpy()))))
    ax, keys = axes(ax, (8, 1 + 6.4 * view.shape)), []
    for level, shape in zip(regions["level"], regions.geometry, strict=True):
        fill = to_rgba(symbols.ORIGIN, symbols.ORIGIN_OPACITY[level])
        draw_shapes(ax, in_view(np.array([shape]), view), symbols.ORIGIN, 0.4, fill)
        keys.append(Patch(facecolor=fill, label=f"{level:.0%} region"))
    draw_plain_sites(ax, study)
    size = marker_scale() * (11 if len(places) <= _MOST_NAMED else 6)
    stars = ax.plot(*places.T, "*", color=symbols.ALARM, mec="black", mew=0.4, ms=size, zorder=5)
    stars[0].set_label("most likely place")
    draw_frame(ax, study, view)
    names = dict(enumerate(table["sample"])) if len(places) <= _MOST_NAMED else {}
    key = label_points(ax, names, places, 0 * places) if names else ""
    legend_above(ax, handles=[*stars, *keys])
    return label_axes(ax, key, "")


def plot_placement_errors(found: OriginResult, *, ax: Axes | None = None) -> Axes:
    """Plot the share of the references that were placed within each distance of their left-out sites.

    Parameters
    ----------
    found : Origins
        From `locate` or `load`.

    Examples
    --------
    >>> import pandas as pd
    >>> found = tk.locate("genotypes.vcf", pd.read_csv("samples.csv")[1:], lineages=1)
    >>> ax = tk.plots.plot_placement_errors(found)
    """
    if found.validation.empty:
        raise InputError("There were too few sites to place the references, so there are no errors to plot.")
    ax = axes(ax)
    for calls, own in found.validation.groupby("calls", sort=False):
        label = "all calls" if calls == 1 else f"{100 * own['calls'].iloc[0]:.2g}% of calls"
        ax.plot(np.sort(own["error_km"]), np.linspace(0, 100, len(own)), label=label)
    ax.set(xlim=(0, None), ylim=(0, 101))
    ax.legend(loc="lower right", frameon=False)
    return label_axes(ax, "Error of the most likely place (km)", "References placed as well (%)")
