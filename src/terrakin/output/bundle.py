"""The output folder as a whole."""

import importlib
import json
import shutil
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from terrakin.display.sentences import summary_lines
from terrakin.display.styled_maps import RASTER_STEMS
from terrakin.errors import InputError, OutputError
from terrakin.findings import Findings
from terrakin.landscape.distance import Distance
from terrakin.likelihoods.registry import likelihood_class
from terrakin.mcmc.ensemble import ChainHistory
from terrakin.output.draws_file import write_draws
from terrakin.storage import store
from terrakin.storage.archive import FORMAT_VERSION
from terrakin.storage.atomic import PARTIAL_PREFIX, atomic
from terrakin.storage.csv_file import write_csv
from terrakin.storage.folder import claim

_RESULT_FILES = (
    store.RESULT,
    "posterior.nc",
    "effects.csv",
    "populations.csv",
    "pairs.csv",
    "comparison.csv",
    "resistance.csv",
    *(f"{stem}.{suffix}" for stem in RASTER_STEMS for suffix in ("tif", "qml")),
    "results.gpkg",
    "results.qgs",
    "report.html",
    "summary.json",
)
FILES = (store.CHECKPOINT, *_RESULT_FILES)


def _records(table: pd.DataFrame) -> list[dict[Any, Any]]:
    """Rows for JSON, which has no NaN or infinity."""
    finite = table.replace([np.inf, -np.inf], np.nan)
    return finite.astype(object).where(finite.notna(), None).to_dict("records")


def _recipe(term: Distance) -> dict[str, Any]:
    return {"name": term.name} | term.recipe


def _summary(result: Findings) -> dict[str, Any]:
    study, table = result.study, result.parameters
    notes = (*result.notes, *study.notes)
    correlation = result.predictive["correlation"].to_series().mean()
    return {
        "format_version": FORMAT_VERSION,
        "converged": result.converged,
        "n_populations": len(study.sites),
        "n_loci": study.counts.n_loci,
        "effective_loci": result.effective_loci,
        "planar_unit": study.planar_unit,
        "n_chains": result.posterior.sizes["chain"],
        "n_draws": result.posterior.sizes["draw"],
        "summary": summary_lines(result),
        "effects": _records(result.effects),
        "resistance": None if result.resistance is None else _records(result.resistance),
        "comparison": None if result.comparison is None else _records(result.comparison),
        "parameters": dict(zip(table.index, _records(table), strict=True)),
        "not_converged": list(table.index[~table["converged"]]),
        "predictive_correlation": None if np.isnan(correlation) else float(correlation),
        "wall_rejections": int(result.sample_stats["wall_rejections"].sum()),
        "dropped": study.counts.dropped,
        "warnings": [note.text for note in notes if note.level == "warning"],
        "notes": [note.text for note in notes if note.level == "info"],
        "provenance": result.provenance
        | {
            "settings": result.settings.to_dict(),
            "recipe": {
                "filters": study.counts.filters,
                "distance": _recipe(study.distance),
                "terms": [_recipe(term) for term in study.terms],
            },
            "seed": result.settings.seed,
            "inputs": [asdict(source) for source in study.sources],
        },
    }


def load_writers() -> None:
    """Import what `write_results` needs, which is slow, at a moment that suits."""
    for name in ("geopackage", "geotiff", "project", "report"):
        importlib.import_module(f"{__package__}.{name}")


def write_results(result: Findings, folder: Path) -> None:
    """Write all results in a locked folder. Old ones stay until every new one is ready."""
    from terrakin.output.geopackage import write_geopackage
    from terrakin.output.geotiff import write_rasters
    from terrakin.output.project import write_project
    from terrakin.output.report import write_report

    stage = folder / f"{PARTIAL_PREFIX}results"
    try:
        stage.mkdir()
        store.write_result(result, stage)
        write_draws(result, stage / "posterior.nc")
        write_csv(result.effects, stage / "effects.csv")
        write_csv(
            result.populations.drop(columns=result.populations.geometry.name), stage / "populations.csv"
        )
        write_csv(result.pairs, stage / "pairs.csv")
        if result.comparison is not None:
            write_csv(result.comparison, stage / "comparison.csv")
        if result.resistance is not None:
            write_csv(result.resistance, stage / "resistance.csv")
        write_rasters(result, stage)
        write_geopackage(result, stage / "results.gpkg")
        write_project(result, stage)
        write_report(result, stage / "report.html")
        with atomic(stage / "summary.json") as scratch:
            scratch.write_text(json.dumps(_summary(result), indent=2, allow_nan=False) + "\n")
        # summary.json goes first and comes back last, so that its presence marks a matching set.
        _remove(folder, ("summary.json", *(name for name in _RESULT_FILES if not (stage / name).exists())))
        for name in _RESULT_FILES:
            if (stage / name).exists():
                (stage / name).replace(folder / name)
    except OSError as error:
        raise OutputError(f"Cannot write the results in {folder}: {error.strerror or error}.") from error
    finally:
        shutil.rmtree(stage, ignore_errors=True)


def _remove(folder: Path, names: tuple[str, ...]) -> None:
    # SQLite would apply the journal of a GeoPackage that QGIS had open to its successor.
    # And GDAL would apply the statistics that it kept beside a raster.
    statistics = (f"{stem}.tif.aux.xml" for stem in RASTER_STEMS)
    for name in (*names, "results.gpkg-wal", "results.gpkg-shm", *statistics):
        try:
            (folder / name).unlink(missing_ok=True)
        except OSError as error:
            raise OutputError(f"Cannot replace {folder / name}: {error.strerror}. Is it open?") from error


def remove_results(folder: Path) -> None:
    """Remove an earlier run's results, so that none is taken for the new run's."""
    _remove(folder, _RESULT_FILES[::-1])


def _histories_behind(result: Findings, folder: Path) -> list[ChainHistory] | None:
    """The chains in a folder's checkpoint, if this result came from them."""
    try:
        histories = store.read_checkpoint(folder).histories
    except InputError:
        return None
    drawn = result.posterior[likelihood_class(result.settings.model).columns[0]].to_numpy()
    stored = [[row[0] for row in history.draws[: drawn.shape[1]]] for history in histories]
    return histories if stored == drawn.tolist() else None


def save(result: Findings, folder: Path, *, overwrite: bool) -> None:
    """Write the whole output folder."""
    with claim(folder, FILES, overwrite=overwrite, inputs=result.study.sources):
        stored = _histories_behind(result, folder)
        if stored is None:
            _remove(folder, (store.CHECKPOINT,))
        write_results(result, folder)
        if histories := result._histories or stored:
            outcome = (result.posterior.sizes["draw"], result.converged)
            commands = [result.provenance["command"], *result.provenance.get("resumed_by", ())]
            compare = result.comparison is not None
            run = store.Run(result.study, result.settings, histories, compare, outcome, commands)
            store.write_checkpoint(run, folder)
