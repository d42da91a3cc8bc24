"""The result of a run, how it came to be, and its way to and from an output folder."""

import platform
import shlex
import sys
from dataclasses import dataclass, fields
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path
from typing import Any

from terrakin import __version__
from terrakin.analysis import storage
from terrakin.errors import InputError
from terrakin.model.mcmc import ChainHistory
from terrakin.model.settings import likelihood_class
from terrakin.presentation.findings import summary_lines
from terrakin.presentation.rasters import RASTER_STEMS
from terrakin.results import FitResult
from terrakin.runtime.files import claim, remove, write_config

RESULT_FILES = (
    *(storage.RESULT, "posterior.nc"),
    *(
        f"{table}.csv"
        for table in ("effects", "populations", "pairs", "comparison", "resistance", "ancestry")
    ),
    *(f"{stem}.{suffix}" for stem in RASTER_STEMS for suffix in ("tif", "qml")),
    *("results.gpkg", "results.qgs", "report.html", "summary.json"),
)
FILES = (storage.CHECKPOINT, *RESULT_FILES)
# arviz-stats is not used, but scripts written for 0.1 and 0.2 may read its key in summary.json.
_PACKAGES = ("numpy", "scipy", "numba", "pandas", "arviz-stats", "geopandas", "shapely", "pyproj", "rasterio")


@dataclass(frozen=True, eq=False, repr=False)
class Result(FitResult):
    """The outcome of a run. Estimates are posterior medians.

    `robust_low` and `robust_high` bound the 95% interval to quote, which allows for the model being wrong.
    `_low` and `_high` bound the central 95% of the posterior, which takes the model for true.

    Attributes
    ----------
    study : Study
        The data that was analysed.
    settings : Settings
        The model, priors and seed.
    posterior : xarray.Dataset
        Draws over (chain, draw): `alpha_0`, `alpha_D`, `alpha_2` and, in the count models, `beta`; `alpha_E`
        and `km_per_unit` also over `term` (of length 0 with no terms); `F_k` also over `population` (absent
        under the binomial model).
    sample_stats : xarray.Dataset
        `acceptance` over (chain, draw, move); `wall_rejections`, the proposals that met the positive-definite
        boundary, over (chain, draw).
    predictive : xarray.Dataset
        `fst_observed` and `p_value` over (population, other); `fst_predicted` over (replicate, population,
        other); `correlation` over (replicate). F_ST is NaN for a pair with no locus in common.
    effects : pandas.DataFrame
        A row per term: `term, unit, km_per_unit, km_per_unit_low, km_per_unit_high, ess, r_hat,
        distance_unit, decoy_p, decoy_p_family_wise, without_one_site_low, without_one_site_high,
        most_influential_site, gaussian_km_per_unit, robust_low, robust_high`. Effects are in `distance_unit`,
        which is km unless another distance replaced D. A term that is split has a row per `part`, with
        `ratio_to_first_part` and its `_low` and `_high`; the posterior calls it "TERM: PART". Effects
        allow for any lineages, and `km_per_unit_one_lineage` is the estimate that does not. With several,
        `km_per_unit_within_lineages` repeats `km_per_unit`.
    parameters : pandas.DataFrame
        A row per quantity, indexed by names such as "alpha_0" and "F_k[Kalash]": `median, low, high,
        ess_bulk, ess_tail, r_hat, converged`.
    populations : geopandas.GeoDataFrame
        A point per population, in EPSG:4326: `population, longitude, latitude, n_samples, F_k, F_k_low,
        F_k_high, missing, F_k_ess, F_k_r_hat, converged, heterozygosity, mean_misfit`, then each term's value
        at the site under the term's name, the sheet's own columns, and `influence_NAME` per term. F_k columns
        are NaN under the binomial model. `converged` is that of the whole run. Planar sites have `x, y` in
        place of `longitude, latitude`, and no CRS.
    pairs : pandas.DataFrame
        A row per pair: `population_1, population_2, distance, fst_observed, fst_predicted, fst_predicted_low,
        fst_predicted_high, misfit, p_value`, then `distance_NAME` per term. `misfit` is observed minus
        predicted F_ST.
    converged : bool
        Whether every quantity has R-hat <= 1.01 and bulk and tail ESS >= 400.
    notes : tuple of Note
        The run's own warnings, each with its next step; no convergence always comes first. Those of the
        inputs are in `study.notes`.
    provenance : dict
        `versions` (by package), `created` (ISO time), `command` and `resumed_by`.
    comparison : pandas.DataFrame or None
        From `compare`, a row per term and, in the count models, one for overdispersion: `term, kind` ("term",
        "layer", "split" or "overdispersion"), `supported, verdict` (a plain sentence), `log10_bayes_factor,
        log10_bayes_factor_se, bayes_factor_is_bound, score_gain, score_gain_se, mantel_r, mantel_p,
        partial_mantel_r, partial_mantel_p, decoy_p, decoy_p_family_wise, decoy_p_within_lineages`
        (NaN where they do not apply).
    decoys : xarray.Dataset or None
        Over `term`: `p`, `family_wise_p` and `least_p`, the lowest that the design allows; `score` also over
        `map`, of which the first is the term itself; `repeats`, the terms that stand in for one that fails
        only beside them; `example`, the first few maps, also over (shown, population). None with no terms.
    effective_loci : float or None
        Under the Gaussian model, how many independent loci the data are worth.
    resistance : pandas.DataFrame or None
        With a learned surface, a row per coefficient: `layer, part` ("squared" or a class),
        `log_resistance_per_sd` with `_low` and `_high`, `mean, sd, unit, ess, r_hat`, and the checks of
        `effects`. The draws are `log_resistance_per_sd` in `posterior`, over `layer`.
    layer_decoys, split_decoys : xarray.Dataset or None
        `p`, `least_p` and `score` as in `decoys`, for each learned layer and for each term that is split.
    explained_by_distance, explained_by_model : float or None
        The share of the error in predicting each site from the others that distance alone removes, and that
        the whole model does. The noise of sampling is taken out first.
    excess_misfit : float or None
        How many times as far the data depart from the model as sampling alone would cause.
    fst_by_distance : pandas.Series or None
        The F_ST that distance alone gives, indexed by a few distances that span those between the sites.
    n_lineages : int or None
        How many lineages the sites belong to, beyond distance and the terms. With several, every
        estimate and test is made within them, so `F_k_within_lineages` in `populations` repeats `F_k`, and
        `p_within_lineages` in `decoys` repeats `p`.
    ancestry : pandas.DataFrame or None
        With several lineages, as in `Lineages`.
    """

    def __repr__(self) -> str:
        return "\n".join(summary_lines(self))

    def _repr_html_(self) -> str:
        from terrakin.presentation.notebook import notebook_html

        return notebook_html(self)

    def save(self, folder: str | Path, *, overwrite: bool = False) -> None:
        """Write the output folder: GeoPackage, tables, draws, report, and what `load` and `resume` need.

        A folder that holds anything is refused, unless `overwrite` lets terrakin replace its own files.
        """
        with claim(folder := Path(folder), FILES, overwrite=overwrite, inputs=self.study.sources):
            stored = _histories_behind(self, folder)
            if stored is None:
                remove(folder, [storage.CHECKPOINT])
            write_result(self, folder)
            write_config(folder)
            if histories := self._histories or stored:
                outcome = (self.posterior.sizes["draw"], self.converged)
                commands = [self.provenance["command"], *self.provenance.get("resumed_by", ())]
                compare = self.comparison is not None
                run = storage.Run(
                    self.study, self.settings, histories, compare, outcome, commands, fit=self._fit
                )
                storage.write_checkpoint(run, folder)


def write_result(result: Result, folder: Path) -> None:
    """Write a result's files in a locked folder."""
    from terrakin.presentation.fit_output import output_of
    from terrakin.presentation.output import write_output

    contents = {f.name: getattr(result, f.name) for f in fields(result) if f.name != "_histories"}
    stored = {storage.RESULT: lambda path: storage.write_archive(path, contents, compress=True)}
    write_output(output_of(result, stored, storage.FORMAT_VERSION), folder, RESULT_FILES)


def _histories_behind(result: Result, folder: Path) -> list[ChainHistory] | None:
    """The chains in a folder's checkpoint, if this result came from them."""
    try:
        histories = storage.read_checkpoint(folder).histories
    except InputError:
        return None
    drawn = result.posterior[likelihood_class(result.settings.model).columns[0]].to_numpy()
    stored = [[row[0] for row in history.draws[: drawn.shape[1]]] for history in histories]
    return histories if stored == drawn.tolist() else None


def load_fit(folder: str | Path) -> Result:
    """Open the result of a run, and refuse that of another analysis."""
    contents = storage.read_result(Path(folder))
    if "analysis" in contents:
        raise InputError(
            f"{folder} holds the result of `terrakin {contents['analysis']}`, and not that of a run."
        )
    return Result(**contents)


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "not installed"


def command_line() -> str:
    """The command that started this process."""
    return shlex.join([Path(sys.argv[0]).name, *sys.argv[1:]])


def provenance(commands: list[str]) -> dict[str, Any]:
    """The versions, the time, the command that began the run, and those that resumed it."""
    versions = {"terrakin": __version__, "python": platform.python_version()}
    return {
        "versions": versions | {name: _version(name) for name in _PACKAGES},
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
        "command": commands[0],
        "resumed_by": commands[1:],
    }
