"""Summarise draws into the tables of a result."""

import platform
import shlex
import sys
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import xarray as xr

from terrakin import __version__
from terrakin.assembly import Model
from terrakin.diagnostics.cautions import cautions, not_converged
from terrakin.diagnostics.fit_check import correlations
from terrakin.executor import Workers
from terrakin.landscape.terms.kinds import traits
from terrakin.likelihoods.interface import LEVELS, Prediction
from terrakin.mcmc.convergence import diagnose, passes
from terrakin.model.covariance import Array
from terrakin.notes import warn
from terrakin.result import Result
from terrakin.settings import Settings
from terrakin.study import Study
from terrakin.text.safe_names import distinct

_ENDS = ("", "_low", "_high")
_PACKAGES = ("numpy", "scipy", "numba", "pandas", "arviz-stats", "geopandas", "shapely", "pyproj", "rasterio")


def _parameters(posterior: xr.Dataset) -> pd.DataFrame:
    rows = {}
    for name, variable in posterior.items():
        values = variable.to_numpy()
        labels = [f"[{x}]" for x in variable[variable.dims[2]].values] if values.ndim == 3 else [""]
        for suffix, draws in zip(labels, np.moveaxis(np.atleast_3d(values), -1, 0), strict=True):
            diagnostics = diagnose(draws)
            rows[f"{name}{suffix}"] = (*np.quantile(draws, LEVELS), *diagnostics, passes(*diagnostics))
    columns = ["median", "low", "high", "ess_bulk", "ess_tail", "r_hat", "converged"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("parameter")


def _estimates(parameters: pd.DataFrame, variable: str, labels: list[str]) -> list[Array]:
    """Median, low, high, the smaller ESS, and R-hat; NaN for a variable that the model lacks."""
    rows = parameters.reindex([f"{variable}[{name}]" for name in labels])
    rows["ess"] = rows[["ess_bulk", "ess_tail"]].min(axis=1, skipna=False)
    return [rows[column].to_numpy(float) for column in ("median", "low", "high", "ess", "r_hat")]


def _effects(study: Study, parameters: pd.DataFrame) -> pd.DataFrame:
    names = [term.name for term in study.terms]
    columns = [*(f"km_per_unit{end}" for end in _ENDS), "ess", "r_hat"]
    estimates = dict(zip(columns, _estimates(parameters, "km_per_unit", names), strict=True))
    labels = pd.DataFrame({"term": names, "unit": [term.unit for term in study.terms]}, dtype=str)
    return labels.assign(**estimates, distance_unit=study.distance.unit)


def _predictive(study: Study, prediction: Prediction) -> xr.Dataset:
    pair, (observed, predicted, _, p_values) = ("population", "other"), prediction
    return xr.Dataset(
        {
            "fst_observed": (pair, observed),
            "fst_predicted": (("replicate", *pair), predicted),
            "correlation": ("replicate", correlations(observed, predicted)),
            "p_value": (pair, p_values),
        },
        dict.fromkeys(pair, np.array(study.counts.populations, object)),
    )


def _pairs(study: Study, prediction: Prediction) -> pd.DataFrame:
    first, second = np.triu_indices(len(study.sites), 1)
    observed, quantiles = prediction.observed[first, second], prediction.quantiles
    return pd.DataFrame(
        {
            "population_1": study.sites.index[first],
            "population_2": study.sites.index[second],
            "distance": study.distance.matrix.to_numpy()[first, second],
            "fst_observed": observed,
            **{f"fst_predicted{end}": values for end, values in zip(_ENDS, quantiles, strict=True)},
            "misfit": observed - quantiles[0],
            "p_value": prediction.p_values[first, second],
            **{f"distance_{term.name}": term.matrix.to_numpy()[first, second] for term in study.terms},
        }
    )


def _populations(
    study: Study, parameters: pd.DataFrame, pairs: pd.DataFrame, heterozygosity: Array
) -> gpd.GeoDataFrame:
    sites, names = study.sites, list(study.sites.index)
    misfits = pairs.melt("misfit", ["population_1", "population_2"]).groupby("value")["misfit"].mean()
    f_k_columns = [*(f"F_k{end}" for end in _ENDS), "F_k_ess", "F_k_r_hat"]
    own = sites.iloc[:, :3].assign(
        **dict(zip(f_k_columns, _estimates(parameters, "F_k", names), strict=True)),
        converged=bool(parameters["converged"].all()),
        heterozygosity=heterozygosity,
        mean_misfit=misfits,
    )
    measured = [d for d in (*study.terms, study.distance) if d.site_values is not None]
    from_sheet = {d.name.casefold() for d in measured if traits(d).is_from_sheet}
    extra = [(d.name, d.site_values) for d in measured]
    extra += [
        (name, cells) for name, cells in sites.iloc[:, 3:].items() if str(name).casefold() not in from_sheet
    ]
    taken = ["population", *own.columns, "geometry"]
    free = distinct([*taken, *(str(name) for name, _ in extra)])[len(taken) :]
    others = pd.DataFrame({name: cells for name, (_, cells) in zip(free, extra, strict=True)}, sites.index)
    table = pd.concat([own, others], axis=1).rename_axis("population").reset_index()
    points = gpd.points_from_xy(sites.iloc[:, 0], sites.iloc[:, 1])
    return gpd.GeoDataFrame(table, geometry=points, crs=None if study.planar_unit else "EPSG:4326")


def _provenance() -> dict[str, Any]:
    versions = {"terrakin": __version__, "python": platform.python_version()}
    return {
        "versions": versions | {name: metadata.version(name) for name in _PACKAGES},
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
        "command": shlex.join([Path(sys.argv[0]).name, *sys.argv[1:]]),
    }


def tabulate(study: Study, settings: Settings, model: Model, draws: Array, workers: Workers) -> Result:
    """Diagnose, check and summarise (chains, draws, columns)."""
    posterior, stats = model.label(draws)
    prediction = model.likelihood.predict(
        np.vstack(list(draws))[:, : model.n_parameters], settings.seed, workers
    )
    parameters, pairs = _parameters(posterior), _pairs(study, prediction)
    converged = bool(parameters["converged"].all())
    texts = [] if converged else [not_converged(parameters, draws.shape[1])]
    texts += cautions(posterior, model.blocks.values(), float(stats["wall_rejections"].mean()))
    return Result(
        study=study,
        settings=settings,
        posterior=posterior,
        sample_stats=stats,
        predictive=_predictive(study, prediction),
        effects=_effects(study, parameters),
        parameters=parameters,
        populations=_populations(study, parameters, pairs, model.likelihood.heterozygosity()),
        pairs=pairs,
        converged=converged,
        notes=tuple(map(warn, texts)),
        provenance=_provenance(),
    )
