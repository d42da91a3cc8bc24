"""Summarise draws into the tables of a result."""

from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import xarray as xr

from terrakin.analysis.cautions import cautions, not_converged
from terrakin.analysis.result import Result
from terrakin.assembly import Model
from terrakin.gaussian.moments import square
from terrakin.gaussian.prediction import correlations
from terrakin.genotypes.summary import missing_calls
from terrakin.landscape.distance import Effect
from terrakin.landscape.surface import Surface
from terrakin.landscape.terms.kinds import traits
from terrakin.model.convergence import diagnose_all, passes
from terrakin.model.covariance import Array
from terrakin.model.likelihood import LEVELS, Prediction
from terrakin.model.parameters import COEFFICIENTS
from terrakin.model.settings import Settings
from terrakin.runtime.notes import warn
from terrakin.study import Study
from terrakin.text.names import distinct

_ENDS = ("", "_low", "_high")


def _parameters(model: Model, draws: Array) -> pd.DataFrame:
    quantities, diagnostics = model.quantities(draws), diagnose_all(model.as_sampled(draws))
    values = np.hstack((np.quantile(quantities, LEVELS, axis=(1, 2)).T, diagnostics))
    columns = ["median", "low", "high", "ess_bulk", "ess_tail", "r_hat"]
    table = pd.DataFrame(values, pd.Index(model.names, name="parameter"), columns)
    return table.assign(converged=[passes(*found) for found in diagnostics])


def _estimates(parameters: pd.DataFrame, variable: str, labels: list[str]) -> list[Array]:
    """Median, low, high, the smaller ESS, and R-hat; NaN for a variable that the model lacks."""
    rows = parameters.reindex([f"{variable}[{name}]" for name in labels])
    rows["ess"] = rows[["ess_bulk", "ess_tail"]].min(axis=1, skipna=False)
    return [rows[column].to_numpy(float) for column in ("median", "low", "high", "ess", "r_hat")]


def _effects(study: Study, parameters: pd.DataFrame, posterior: xr.Dataset) -> pd.DataFrame:
    """A split D adds a last row for its first part, which is the unit of all effects."""
    effects, draws = study._effects, posterior["km_per_unit"].to_numpy()
    columns = [*(f"km_per_unit{end}" for end in _ENDS), "ess", "r_hat"]
    estimates = np.array(_estimates(parameters, "km_per_unit", [effect.label for effect in effects]))
    if study.distance._split:
        effects.append(Effect(study.distance, 0, 0))
        estimates = np.column_stack((estimates, (1, 1, 1, np.nan, np.nan)))
        draws = np.dstack((draws, np.ones(draws.shape[:2])))
    ratios = np.full((len(_ENDS), len(effects)), np.nan)
    for j, effect in enumerate(effects):
        if effect.part is not None:
            first = effects.index(effect._replace(part=0))
            ratios[:, j] = np.quantile(draws[..., j] / draws[..., first], LEVELS)
    labels = pd.DataFrame(
        {"term": [e.term.name for e in effects], "unit": [e.term.unit for e in effects]}, dtype=str
    )
    return labels.assign(
        **dict(zip(columns, estimates, strict=True)),
        distance_unit=study.distance.unit,
        part=pd.array([effect.part_name or "" for effect in effects], str),
        **{f"ratio_to_first_part{end}": values for end, values in zip(_ENDS, ratios, strict=True)},
    )


def _resistance(surface: Surface, parameters: pd.DataFrame) -> pd.DataFrame:
    features = surface.features
    *estimates, ess, r_hat = _estimates(parameters, COEFFICIENTS, [feature.label for feature in features])
    return pd.DataFrame(
        {
            "layer": [feature.layer for feature in features],
            **{COEFFICIENTS + end: values for end, values in zip(_ENDS, estimates, strict=True)},
            "part": [feature.part or "" for feature in features],
            "mean": [feature.mean for feature in features],
            "sd": [feature.sd for feature in features],
            "unit": [feature.unit if feature.kind == "amount" else "" for feature in features],
            "ess": ess,
            "r_hat": r_hat,
        }
    )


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
    by_pair = square(pairs["misfit"].to_numpy(), len(names))
    np.fill_diagonal(by_pair, np.nan)
    misfits = pd.DataFrame(by_pair, sites.index).mean(axis=1)
    f_k_columns = [*(f"F_k{end}" for end in _ENDS), "F_k_ess", "F_k_r_hat"]
    own = sites.iloc[:, :3].assign(
        **dict(zip(f_k_columns, _estimates(parameters, "F_k", names), strict=True)),
        converged=bool(parameters["converged"].all()),
        heterozygosity=heterozygosity,
        mean_misfit=misfits,
    )
    own.insert(own.columns.get_loc("F_k_high") + 1, "missing", missing_calls(study.counts))
    measured = [d for d in (*study.terms, study.distance) if d.site_values is not None]
    from_sheet = {d.name.casefold() for d in measured if traits(d).is_from_sheet}
    extra = [(d.name, d.site_values) for d in measured]
    extra += [
        (name, cells) for name, cells in sites.iloc[:, 3:].items() if str(name).casefold() not in from_sheet
    ]
    extra += [
        (f"{d.name}_class", pd.Series(d.site_values).map(d._class_names)) for d in measured if d._class_names
    ]
    taken = ["population", *own.columns, "F_k_within_lineages", "geometry"]
    free = distinct([*taken, *(str(name) for name, _ in extra)])[len(taken) :]
    others = pd.DataFrame({name: cells for name, (_, cells) in zip(free, extra, strict=True)}, sites.index)
    table = pd.concat([own, others], axis=1).rename_axis("population").reset_index()
    points = gpd.points_from_xy(sites.iloc[:, 0], sites.iloc[:, 1])
    return gpd.GeoDataFrame(table, geometry=points, crs=None if study.planar_unit else "EPSG:4326")


def tabulate(
    study: Study,
    settings: Settings,
    model: Model,
    draws: Array,
    prediction: Prediction,
    provenance: dict[str, Any],
) -> Result:
    """Diagnose, check and summarise (chains, draws, columns)."""
    posterior, stats = model.posterior(draws), model.sample_stats(draws)
    parameters, pairs = _parameters(model, draws), _pairs(study, prediction)
    converged = bool(parameters["converged"].all())
    texts = [] if converged else [not_converged(parameters, draws.shape[1])]
    texts += cautions(posterior, model.blocks.values(), float(stats["wall_rejections"].mean()))
    return Result(
        study=study,
        settings=settings,
        posterior=posterior,
        sample_stats=stats,
        predictive=_predictive(study, prediction),
        effects=_effects(study, parameters, posterior),
        parameters=parameters,
        populations=_populations(study, parameters, pairs, model.fitted.summary.heterozygosity),
        pairs=pairs,
        converged=converged,
        notes=(*map(warn, texts), *model.likelihood.notes()),
        provenance=provenance,
        effective_loci=model.likelihood.effective_loci,
        resistance=_resistance(surface, parameters) if (surface := study.distance._surface) else None,
    )
