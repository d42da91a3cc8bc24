"""The maps that a run computes, with the colours that the report and QGIS both give them."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from terrakin.landscape.surface import LOG_LIMIT
from terrakin.presentation import symbols
from terrakin.presentation.findings import unsupported
from terrakin.presentation.layer_sentences import widened_draws
from terrakin.runtime.notes import name_some

if TYPE_CHECKING:
    from terrakin.analysis.result import Result
    from terrakin.landscape.distance import Distance
    from terrakin.landscape.raster_map import RasterMap

_CURRENT_STEMS = ("current", *(f"current_{n}" for n in range(2, 10)))
RASTER_STEMS = ("resistance", "resistance_uncertainty", *_CURRENT_STEMS)
_NORMAL_95 = 1.96


class StyledMap(NamedTuple):
    """A map for the file `stem`.tif, by band. `stops` are rising values of the first, with their colours.

    A `stamp` says that the data do not support the map, or some of its layers, wherever it is shown.
    """

    stem: str
    title: str
    bands: dict[str, RasterMap]
    stops: list[tuple[float, str]]
    stamp: str = ""

    @property
    def is_unsupported(self) -> bool:
        """Whether nothing that went into it is supported."""
        return self.stamp == symbols.NOT_SUPPORTED

    @property
    def first(self) -> RasterMap:
        """The band that is drawn."""
        return next(iter(self.bands.values()))


def _stops(values: np.ndarray, colours: tuple[str, ...]) -> list[tuple[float, str]]:
    return [(float(f"{value:.4g}"), colour) for value, colour in zip(values, colours, strict=True)]


def _stamp(result: Result, distance: Distance) -> str:
    """For the maps of a term or of a learned surface, whichever of its layers the data do not support."""
    names = list(distance._surface.layers) if distance._surface else [distance.name]
    failed = sorted(unsupported(result).intersection(names))
    if 0 < len(failed) < len(names):
        return f"{name_some(failed, 3)} {'is' if len(failed) == 1 else 'are'} {symbols.NOT_SUPPORTED}"
    return symbols.NOT_SUPPORTED if failed else ""


def surface_maps(result: Result) -> list[StyledMap]:
    """The learned resistance and its uncertainty; nothing if no surface was learned."""
    if (surface := result.study.distance._surface) is None:
        return []
    draws, stamp = widened_draws(result), _stamp(result, result.study.distance)
    logs = np.tensordot(np.median(draws, axis=0), surface.fields, 1)
    covariance = np.atleast_2d(np.cov(draws.T))
    sds = np.sqrt(np.abs((np.tensordot(covariance, surface.fields, 1) * surface.fields).sum(axis=0)))
    ends = {"resistance": 0, "resistance, 2.5%": -_NORMAL_95, "resistance, 97.5%": _NORMAL_95}
    bands = {
        name: surface.grid.showing(np.exp((logs + z * sds).clip(-LOG_LIMIT, LOG_LIMIT)))
        for name, z in ends.items()
    }
    reach = np.clip(np.nanquantile(np.abs(logs), 0.99), 0.05, LOG_LIMIT) * np.linspace(
        -1, 1, len(symbols.DIVERGING)
    )
    widths = np.linspace(0, max(np.nanquantile(sds, 0.99), 1e-3), len(symbols.UNCERTAINTY))
    title = "SD of log resistance"
    return [
        StyledMap(
            RASTER_STEMS[0],
            "Resistance (average terrain: 1)",
            bands,
            _stops(np.exp(reach), symbols.DIVERGING),
            stamp,
        ),
        StyledMap(
            RASTER_STEMS[1],
            title,
            {title: surface.grid.showing(sds)},
            _stops(widths, symbols.UNCERTAINTY),
            stamp,
        ),
    ]


def current_maps(result: Result) -> dict[str, StyledMap]:
    """The current over each resistance surface, by its term's name."""
    found = [(d, d._current) for d in (result.study.distance, *result.study.terms) if d._current]
    maps = {}
    for stem, (distance, current) in zip(_CURRENT_STEMS, found, strict=False):
        low, high = np.nanquantile(current.values, (0.02, 0.99))
        values = np.linspace(low, max(high, 1.1 * low, 1e-9), len(symbols.CURRENT))
        title = f"Current over {distance.name}"
        maps[distance.name] = StyledMap(
            stem, title, {title: current}, _stops(values, symbols.CURRENT), _stamp(result, distance)
        )
    return maps


def rasters_of(result: Result) -> list[StyledMap]:
    """All the maps of a result, topmost first."""
    return [*surface_maps(result), *current_maps(result).values()]
