"""What the QGIS styles and the plots share, so that both maps read alike: colours, and what stands out."""

import math
from collections.abc import Iterator, Sequence
from itertools import cycle, pairwise
from typing import NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import ndtri

from terrakin.genotypes.counts import AlleleCounts
from terrakin.genotypes.summary import GenotypeSummary
from terrakin.landscape.distance import Distance
from terrakin.landscape.terms.kinds import traits
from terrakin.study import AnyStudy

# All are safe for colour-blind readers: viridis reversed, ColorBrewer's RdBu, and Okabe and Ito's set.
SEQUENTIAL = ("#fde725", "#7ad151", "#22a884", "#2a788e", "#414487", "#440154")
DIVERGING = ("#2166ac", "#92c5de", "#f0f0f0", "#f4a582", "#b2182b")
CATEGORIES = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#f0e442")
# After Okabe and Ito's colours come five of Paul Tol's.
LINEAGES = (*CATEGORIES, "#332288", "#882255", "#999933", "#44aa99", "#777777")
BARRIERS = ("#000000", "#d55e00", "#cc79a7", "#0072b2")
# Inferno, in which corridors glow, and ColorBrewer's Purples.
CURRENT = ("#000004", "#420a68", "#932667", "#dd513a", "#fca50a", "#fcffa4")
# ColorBrewer's BrBG, from low to high.
MIGRATION = ("#8c510a", "#dfc27d", "#f5f5f5", "#80cdc1", "#01665e")
LOW_MIGRATION = "#bf812d"
# ColorBrewer's YlOrRd.
OFFSET = ("#ffffcc", "#fed976", "#fd8d3c", "#e31a1c", "#800026")
UNCERTAINTY = ("#fcfbfd", "#bcbddc", "#807dba", "#3f007d")
GREYS = ("#ffffff", "#e2e2e2", "#bdbdbd", "#7d7d7d")
ABOVE_THE_REST = "#e6380d"
SHORE, LAND, SEA = "#4f87a6", "#f7f4ec", "#d9e8f2"
RIVER = "#3b8bc4"
PATHS = "#8c6d31"
ALARM = "#b2182b"
NOT_SUPPORTED = "NOT SUPPORTED"
SINGLE, CLEARLY_HIGH, NO_VALUE = "a single individual", "clearly above the rest", "#999999"
POORLY_CALLED = "lacks many calls"
NOT_CONVERGED = "NOT CONVERGED: provisional results"

_GOLDEN_ANGLE = 2.39996


def in_drawing_order(terms: Sequence[Distance]) -> list[tuple[Distance, str]]:
    """Terms with barriers last, so that they are drawn on top, each with the colour of its outlines."""
    others = [(term, BARRIERS[0]) for term in terms if traits(term).layer != "barrier"]
    return others + list(zip((term for term in terms if traits(term).layer == "barrier"), cycle(BARRIERS)))


def shapes_by_role(term: Distance) -> Iterator[tuple[str, gpd.GeoDataFrame]]:
    """A term's shapes, grouped by what they are: "regions", "paths", "barrier", "extension", ..."""
    if term.geometry is None:
        return
    shapes = term.geometry[~(term.geometry.geometry.isna() | term.geometry.is_empty)]
    if "role" in shapes:
        yield from shapes.groupby("role", sort=False)
    else:
        yield traits(term).layer or "barrier", shapes


def grey_range(values: NDArray[np.floating], term: Distance) -> tuple[float, float]:
    """The values of a raster that are drawn lightest and darkest.

    The scale starts no lower than the lowest site, or else the depths of the sea would take most of it.
    """
    kept = values
    if term.kind == "raster" and term.site_values is not None:
        kept = values[values >= term.site_values.min()]
    low, high = np.quantile(kept if kept.size else [0, 0], (0.01, 0.99))
    return (float(low), float(high)) if low < high else (float(values.min()), float(values.max()))


def round_below(length: float) -> float:
    """The longest scale bar that fits: 1, 2 or 5 times a power of ten."""
    power = 10.0 ** math.floor(math.log10(length))
    return max(factor * power for factor in (1, 2, 5) if factor * power <= length * 1.001)


def region_colour(position: int) -> str:
    """The tint of the `position`-th region; the colours repeat."""
    return CATEGORIES[position % len(CATEGORIES)]


def path_opacity(n_paths: int) -> float:
    """Fainter for many paths, so that the corridors that they share stand out."""
    return 0.8 if n_paths <= 50 else 0.4 if n_paths <= 300 else 0.15


def nudges(places: NDArray[np.float64]) -> NDArray[np.float64]:
    """(K, 2) offsets, in marker widths, that fan out the populations of one site so that each is seen."""
    order = pd.DataFrame(places).groupby([0, 1], sort=False).cumcount().to_numpy()
    angle = _GOLDEN_ANGLE * (order - 1)
    return 0.9 * np.sqrt(order)[:, None] * np.column_stack([np.cos(angle), np.sin(angle)])


LARGE_F_K = 0.25
_LEVEL = 0.05
# F_k follows missing calls from this correlation, and a site is gappy this far above the median share.
_FOLLOWS, _MORE_MISSING = 0.5, 0.15
_NORMAL_95 = 1.96
MISFIT_Z = (
    f'{_NORMAL_95} * "misfit" / nullif(abs("fst_predicted" - '
    'CASE WHEN "misfit" > 0 THEN "fst_predicted_high" ELSE "fst_predicted_low" END), 0)'
)
"""`misfit_z` as a QGIS expression."""


def misfit_z(pairs: pd.DataFrame) -> pd.Series:
    """Each pair's misfit in standard deviations of the prediction, on the side where it lies."""
    end = pairs["fst_predicted_high"].where(pairs["misfit"] > 0, pairs["fst_predicted_low"])
    return _NORMAL_95 * pairs["misfit"] / (pairs["fst_predicted"] - end).abs().replace(0, np.nan)


def least_z(n_pairs: int) -> float:
    """If the model fits, any of so many pairs goes beyond this in 1 run of 20 (Bonferroni)."""
    return float(-ndtri(_LEVEL / 2 / max(n_pairs, 1)))


def high_f_k(populations: pd.DataFrame) -> float:
    """An F_k is clearly above the rest if its whole interval is above this.

    It is the upper fence of a box plot of the estimates. Where those vary widely, a large F_k of four times
    the median is enough. It is never below the usual top of an interval.
    """
    lower, median, upper = populations["F_k"].quantile([0.25, 0.5, 0.75])
    fence = min(upper + 1.5 * (upper - lower), max(LARGE_F_K, 4 * median))
    return float(f"{max(fence, populations['F_k_high'].median()):.2g}")


def are_single(study: AnyStudy) -> NDArray[np.bool_]:
    """(K,) whether each site has only one individual. In a table of counts, that is two alleles or one."""
    if (counts := study.counts).samples is not None:
        return study.sites["n_samples"].to_numpy() == 1
    if isinstance(counts, AlleleCounts):
        return counts.sample_sizes.max(axis=1) <= 2
    if isinstance(counts, GenotypeSummary):
        return counts.weights.sum(axis=0) < 2.01 * counts.inverse_sizes.sum(axis=0)
    return np.zeros(len(study.sites), bool)


def ramp(share: float, colours: Sequence[str] = SEQUENTIAL) -> str:
    """The colour at some share of the way along a scale."""
    stops, at = np.array([list(bytes.fromhex(x[1:])) for x in colours]), np.linspace(0, 1, len(colours))
    return "#" + bytes(round(np.interp(share, at, channel)) for channel in stops.T).hex()


class ColourClass(NamedTuple):
    """The values above `low` and up to `high`. `share` is its place among the classes, from 0 to 1."""

    low: float
    high: float
    label: str
    share: float


def colour_classes(values: pd.Series, name: str, most: int = 5, top: float = math.inf) -> list[ColourClass]:
    """Classes between round numbers, with about as many values in each. One more holds any above `top`."""
    usual, bounds = values[values <= top], [top]
    if len(usual):
        digits = 1 - math.floor(math.log10(max(np.ptp(usual.to_numpy()) or abs(usual.max()), 1e-9)))
        low, *inner, high = usual.quantile(np.linspace(0, 1, most + 1)) * 10**digits
        ends = sorted({math.ceil(low) - 1, *map(round, inner), math.ceil(high)})
        bounds = [x / 10**digits for x in ends]
        bounds = bounds if math.isinf(top) else [*(x for x in bounds[:-1] if x < top), top]
    labels = [f"{low:g} < {name} \u2264 {high:g}" for low, high in pairwise(bounds)]
    labels[:1] = [f"{name} \u2264 {bounds[1]:g}"] if labels else []
    if len(usual) < len(values):
        bounds, labels = [*bounds, float(values.max())], [*labels, f"{name} > {top:g}"]
    shares = np.linspace(0, 1, len(labels))
    return [ColourClass(*each) for each in zip(bounds, bounds[1:], labels, shares, strict=False)]


def f_k_classes(values: pd.Series, name: str, fence: float) -> list[ColourClass]:
    """Those of the F_k that are not clearly above the `fence`. Any that lie above it are uncertain."""
    classes = colour_classes(values, name, top=fence)
    return [x._replace(label=f"{x.label}, but uncertain") if x.high > fence else x for x in classes]


def poorly_called(populations: pd.DataFrame) -> NDArray[np.bool_]:
    """(K,) the sites that lack clearly more calls than most, if F_k follows missing calls; otherwise none."""
    table = populations.reindex(columns=["F_k", "missing"]).astype(float)
    is_gappy = (table["missing"] > table["missing"].median() + _MORE_MISSING).to_numpy()
    if not is_gappy.any() or not table["F_k"].std() > 0:
        return np.zeros(len(table), bool)
    # The ranks must agree too, beyond chance, so that one odd site cannot make the correlation.
    follows = table.corr().iloc[0, 1] >= _FOLLOWS and table.rank().corr().iloc[0, 1] > 2.3 / np.sqrt(
        len(table) - 1
    )
    return is_gappy & follows


ORIGIN, ORIGIN_OPACITY = "#2166ac", {0.5: 0.5, 0.95: 0.2}
"""The regions that a sample may have come from, by their level."""
