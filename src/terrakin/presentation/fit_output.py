"""What a fit hands over for its output folder: tables, layers, rasters, draws and its page of the report."""

from __future__ import annotations

import io
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from terrakin.presentation import qml
from terrakin.presentation.findings import summary_lines, unsupported
from terrakin.presentation.fit_report import page_of
from terrakin.presentation.geopackage import Layer, sites_layer
from terrakin.presentation.lineage_output import pies_layer
from terrakin.presentation.lines import pair_lines
from terrakin.presentation.output import Output, records
from terrakin.presentation.rasters import rasters_of
from terrakin.presentation.sentences import describe_convergence
from terrakin.presentation.symbols import NOT_CONVERGED, are_single, misfit_z, poorly_called
from terrakin.results import FitResult
from terrakin.runtime.files import atomic
from terrakin.text.names import printable

MOST_PAIRS, _MOST_ROUTES = 50_000, 3_000
# Beyond 2,000 populations, all pairs would make a CSV file of gigabytes.
MOST_PAIRS_IN_TABLE = 2_000_000


def write_draws(result: FitResult, path: Path) -> None:
    """Write the posterior and the sampler's statistics as NetCDF that ArviZ and xarray read."""
    # Not through xarray, whose writer loads all of Dask where that is installed.
    import h5netcdf
    import h5py

    # NetCDF has no dimension of length 0, and no text with a NUL in it.
    posterior = result.posterior if result.study._effects else result.posterior.drop_dims("term")
    # Made in memory, because HDF5 can crash where a plain write reports a full disk.
    content = io.BytesIO()
    with h5netcdf.File(content, "w") as file:
        for title, dataset in (("posterior", posterior), ("sample_stats", result.sample_stats)):
            group = file.create_group(title)
            group.dimensions = dict(dataset.sizes)
            for name, variable in dataset.variables.items():
                values = variable.to_numpy()
                if values.dtype.kind in "OU":
                    values = np.array([printable(text) for text in values], h5py.string_dtype())
                group.create_variable(name, variable.dims, data=values)
    with atomic(path) as scratch:
        scratch.write_bytes(content.getbuffer())


def _worst(pairs: pd.DataFrame, most: int) -> pd.DataFrame:
    return pairs.loc[misfit_z(pairs).abs().nlargest(most).index.sort_values()] if len(pairs) > most else pairs


def _pairs(result: FitResult) -> gpd.GeoDataFrame:
    places = result.populations.set_index("population").get_coordinates()
    pairs = _worst(result.pairs, _MOST_ROUTES if result.study.distance._habitat else MOST_PAIRS)
    first, second = pairs["population_1"], pairs["population_2"]
    lines = pair_lines(
        result.study, places.loc[first].to_numpy(float), places.loc[second].to_numpy(float), first, second
    )
    return gpd.GeoDataFrame(pairs, geometry=lines, crs=result.populations.crs)


def _layers(result: FitResult) -> list[Layer]:
    """The populations and the pairs, with any crosses for poor DNA and any banner for no convergence."""
    converged, cautions = result.converged, "".join(f" {note.text}" for note in result.notes)
    pairs, n_pairs = _pairs(result), len(result.pairs)
    thinned = f"The layer pairs holds the {len(pairs):,} that fit worst; "
    if n_pairs > MOST_PAIRS_IN_TABLE:
        thinned += (
            f"pairs.csv has the worst {MOST_PAIRS_IN_TABLE:,}, and result.pairs in Python all {n_pairs:,}."
        )
    else:
        thinned += f"pairs.csv has all {n_pairs:,}."
    layers = [
        sites_layer(
            result.study,
            result.populations,
            "Populations. F_k is how far each departs from what the landscape predicts." + cautions,
            qml.populations_style(result.populations, are_single(result.study), converged=converged),
        ),
        Layer(
            "pairs",
            pairs,
            "Pairs of populations. Misfit is observed minus predicted F_ST." + cautions,
            qml.pairs_style(result.pairs, converged=converged),
            [thinned] if len(pairs) < n_pairs else [],
            # Within a habitat the pairs share their ways, and would hide each other and the river.
            is_shown=not result.study.distance._habitat,
        ),
    ]
    if result.ancestry is not None:
        layers.append(pies_layer("lineages", result.ancestry, result.populations)._replace(is_shown=False))
    if (marked := poorly_called(result.populations)).any():
        sites = result.populations.loc[marked, ["population", "missing", "F_k", "geometry"]]
        text = "Sites that lack many calls. F_k follows missing calls, so theirs may only show poor DNA."
        layers.append(Layer("many_missing_calls", sites, text, qml.crosses_style(len(marked))))
    if not converged:
        layers.append(_banner(result, "NOT_CONVERGED", NOT_CONVERGED, describe_convergence(result)))
    elif "preview_of" in result.provenance:
        layers.append(_banner(result, "PREVIEW", "PREVIEW", result.notes[-1].text))
    return layers


def _banner(result: FitResult, name: str, words: str, text: str) -> Layer:
    """A layer that writes some `words` above the sites. `text` explains them."""
    west, _, east, north = result.populations.total_bounds
    top = shapely.Point((west + east) / 2, north)
    banner = gpd.GeoDataFrame({"warning": [text]}, geometry=[top], crs=result.populations.crs)
    return Layer(name, banner, text, qml.banner_style(words))


def _finite(value: float | None) -> float | None:
    return None if value is None or not np.isfinite(value) else float(value)


def _summary(result: FitResult) -> dict[str, Any]:
    table, correlation = result.parameters, result.predictive["correlation"].to_series().mean()
    return {
        "converged": result.converged,
        "effective_loci": result.effective_loci,
        **{
            name: _finite(getattr(result, name))
            for name in ("explained_by_distance", "explained_by_model", "excess_misfit")
        },
        "n_lineages": result.n_lineages,
        "n_chains": result.posterior.sizes["chain"],
        "n_draws": result.posterior.sizes["draw"],
        "effects": records(result.effects),
        "resistance": None if result.resistance is None else records(result.resistance),
        "comparison": None if result.comparison is None else records(result.comparison),
        "parameters": dict(zip(table.index, records(table), strict=True)),
        "not_converged": list(table.index[~table["converged"]]),
        "predictive_correlation": _finite(correlation),
        "wall_rejections": int(result.sample_stats["wall_rejections"].sum()),
    }


def output_of(
    result: FitResult,
    stored: dict[str, Callable[[Path], None]],
    format_version: int,
    *,
    is_part: bool = False,
) -> Output:
    """`stored` writes the files that `load` reads, which have that format. It may be part of a study."""
    tables = {
        name: getattr(result, name) for name in ("effects", "pairs", "comparison", "resistance", "ancestry")
    }
    tables["pairs"] = _worst(result.pairs, MOST_PAIRS_IN_TABLE)
    tables["populations"] = result.populations.drop(columns=result.populations.geometry.name)
    return Output(
        result.study,
        result.notes,
        result.provenance | {"settings": result.settings.to_dict(), "seed": result.settings.seed},
        summary_lines(result),
        {"format_version": format_version} | _summary(result),
        {name: table for name, table in tables.items() if table is not None},
        _layers(result),
        page_of(result, is_part=is_part),
        rasters_of(result),
        unsupported(result),
        stored | {"posterior.nc": partial(write_draws, result)},
    )
