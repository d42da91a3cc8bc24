"""Summarise draws into the tables of a result."""

import platform
import shlex
import sys
import warnings
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import xarray as xr

from terrakin import __version__
from terrakin.analysis.posterior import label
from terrakin.diagnostics.cautions import cautions, not_converged
from terrakin.executor import Workers
from terrakin.likelihoods.counts import replicates as ppc
from terrakin.likelihoods.counts.compiled.fst import weir_hill_fst
from terrakin.likelihoods.counts.problem import Problem
from terrakin.likelihoods.counts.sampler.advance import N_STATS
from terrakin.mcmc.convergence import diagnose, passes
from terrakin.model.covariance import Array
from terrakin.notes import warn
from terrakin.result import Result
from terrakin.settings import Settings
from terrakin.study import Study
from terrakin.text.safe_names import distinct

_LEVELS = (0.5, 0.025, 0.975)
_ENDS = ("", "_low", "_high")
_PACKAGES = ("numpy", "scipy", "numba", "pandas", "arviz-stats", "geopandas", "shapely", "pyproj", "rasterio")


def _parameters(posterior: xr.Dataset) -> pd.DataFrame:
    rows = {}
    for name, variable in posterior.items():
        values = variable.to_numpy()
        labels = [f"[{x}]" for x in variable[variable.dims[2]].values] if values.ndim == 3 else [""]
        for suffix, draws in zip(labels, np.moveaxis(np.atleast_3d(values), -1, 0), strict=True):
            diagnostics = diagnose(draws)
            rows[f"{name}{suffix}"] = (*np.quantile(draws, _LEVELS), *diagnostics, passes(*diagnostics))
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


def _predictive(study: Study, observed: Array, predicted: Any) -> xr.Dataset:
    pair = ("population", "other")
    return xr.Dataset(
        {
            "fst_observed": (pair, observed),
            "fst_predicted": (("replicate", *pair), predicted),
            "correlation": ("replicate", ppc.correlations(observed, predicted)),
            "p_value": (pair, ppc.p_values(observed, predicted)),
        },
        dict.fromkeys(pair, np.array(study.counts.populations, object)),
    )


def _pairs(study: Study, predictive: xr.Dataset) -> pd.DataFrame:
    first, second = np.triu_indices(len(study.sites), 1)
    predicted = predictive["fst_predicted"].to_numpy()[:, first, second].astype(float)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # pairs with no locus in common
        quantiles = (np.nanquantile if np.isnan(predicted).any() else np.quantile)(predicted, _LEVELS, axis=0)
    observed = predictive["fst_observed"].to_numpy()[first, second]
    return pd.DataFrame(
        {
            "population_1": study.sites.index[first],
            "population_2": study.sites.index[second],
            "distance": study.distance.matrix.to_numpy()[first, second],
            "fst_observed": observed,
            **{f"fst_predicted{end}": values for end, values in zip(_ENDS, quantiles, strict=True)},
            "misfit": observed - quantiles[0],
            "p_value": predictive["p_value"].to_numpy()[first, second],
            **{f"distance_{term.name}": term.matrix.to_numpy()[first, second] for term in study.terms},
        }
    )


def _heterozygosity(study: Study) -> Array:
    """The chance that two alleles drawn from a population's sample differ, averaged over loci."""
    c, n = study.counts.allele_counts.astype(float), study.counts.sample_sizes.astype(float)
    with np.errstate(invalid="ignore"):
        return (2 * c * (n - c) / np.maximum(n * (n - 1), 1)).sum(axis=1) / (n > 1).sum(axis=1)


def _populations(study: Study, parameters: pd.DataFrame, pairs: pd.DataFrame) -> gpd.GeoDataFrame:
    sites, names = study.sites, list(study.sites.index)
    misfits = pairs.melt("misfit", ["population_1", "population_2"]).groupby("value")["misfit"].mean()
    f_k_columns = [*(f"F_k{end}" for end in _ENDS), "F_k_ess", "F_k_r_hat"]
    own = sites.iloc[:, :3].assign(
        **dict(zip(f_k_columns, _estimates(parameters, "F_k", names), strict=True)),
        converged=bool(parameters["converged"].all()),
        heterozygosity=_heterozygosity(study),
        mean_misfit=misfits,
    )
    measured = [d for d in (*study.terms, study.distance) if d.site_values is not None]
    from_sheet = {d.name.casefold() for d in measured if d.kind in ("column", "category")}
    extra = [(d.name, d.site_values) for d in measured]
    extra += [
        (name, cells) for name, cells in sites.iloc[:, 3:].items() if str(name).casefold() not in from_sheet
    ]
    taken = ["population", *own.columns, "geometry"]
    free = distinct([*taken, *(str(name) for name, _ in extra)])[len(taken) :]
    others = pd.DataFrame({name: cells for name, (_, cells) in zip(free, extra, strict=True)}, sites.index)
    table = pd.concat([own, others], axis=1).rename_axis("population").reset_index()
    return gpd.GeoDataFrame(
        table, geometry=gpd.points_from_xy(table.longitude, table.latitude), crs="EPSG:4326"
    )


def _provenance() -> dict[str, Any]:
    versions = {"terrakin": __version__, "python": platform.python_version()}
    return {
        "versions": versions | {name: metadata.version(name) for name in _PACKAGES},
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
        "command": shlex.join([Path(sys.argv[0]).name, *sys.argv[1:]]),
    }


def tabulate(study: Study, settings: Settings, problem: Problem, rows: Array, workers: Workers) -> Result:
    """Diagnose, check and summarise (chains, draws, columns)."""
    posterior, stats = label(rows, problem, study)
    draws = rows[..., :-N_STATS].reshape(-1, rows.shape[-1] - N_STATS)
    predicted = ppc.predict_fst(problem.covariance, study.counts.sample_sizes, draws, settings.seed, workers)
    # On a worker, which spares this process the half second that Numba takes to start.
    observed = workers.executor.submit(weir_hill_fst, study.counts.allele_counts, study.counts.sample_sizes)
    predictive, parameters = _predictive(study, observed.result(), predicted), _parameters(posterior)
    pairs, converged = _pairs(study, predictive), bool(parameters["converged"].all())
    texts = [] if converged else [not_converged(parameters, rows.shape[1])]
    texts += cautions(posterior, settings.priors, float(stats["wall_rejections"].mean()))
    return Result(
        study=study,
        settings=settings,
        posterior=posterior,
        sample_stats=stats,
        predictive=predictive,
        effects=_effects(study, parameters),
        parameters=parameters,
        populations=_populations(study, parameters, pairs),
        pairs=pairs,
        converged=converged,
        notes=tuple(map(warn, texts)),
        provenance=_provenance(),
    )
