"""The migration map: on coalescent lattices whose truth is known, and beside FEEMS's map of the wolves."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
import pyproj
from scipy.spatial import KDTree
from scipy.stats import spearmanr

import terrakin as tk
from verification import histories, migration_lattices, real_data
from verification.harness import Harness, print_table, share

_REPLICATES = dict(zip(migration_lattices.KINDS, (10, 20, 4, 4, 4), strict=True))
_NEAR_KM = 250
_REAL = ("quolls", "jays", "poplars", "bears", "hgdp", "bhutan", "one")


def at(found: tk.Migration, places, name: str = "log10_migration") -> np.ndarray:
    """A band's values at (n, 2) places in the map's own coordinates; NaN off the map."""
    band = found.surface[name]
    x, y = (
        band.indexes[axis].get_indexer(values, "nearest", tolerance=abs(band["x"][1] - band["x"][0]).item())
        for axis, values in zip("xy", places.T, strict=True)
    )
    return np.where((x < 0) | (y < 0), np.nan, band.to_numpy()[y, x])


def _simulated(kind, evenly, index, seed) -> dict:
    warnings.simplefilter("ignore", tk.TerrakinWarning)
    made, places, truth = migration_lattices.simulate(
        kind, evenly, np.random.default_rng([seed, migration_lattices.KINDS.index(kind), evenly, index])
    )
    found = tk.migration(made.counts, made.sheet, jobs=1, progress=False)
    values, errors = at(found, places), at(found, places, "standard_error")
    near = np.isfinite(values) & (KDTree(made.sheet[["x_km", "y_km"]]).query(places)[0] < 1.5 * histories.KM)
    values, truth = values[near], truth[near] / np.log(10)
    return {
        "kind": kind,
        "evenly": evenly,
        "beats": found.beats_distance,
        "barrier": len(found.barriers) > 0,
        "correlation": np.corrcoef(values, truth)[0, 1] if truth.std() else None,
        "held": (np.abs(values - values.mean() - truth + truth.mean()) < 1.96 * errors[near]).mean(),
    }


def _row(name, found) -> dict:
    return {
        "Data": name,
        "Error removed by distance": f"{found.error_removed_by_distance:.3f}",
        "By the map": f"{found.error_removed_by_map:.3f}",
        "p": f"{found.p:.2g}",
        "Barriers": len(found.barriers),
        "Corridors": len(found.corridors),
    }


def _real(name, data, seed) -> dict:
    return _row(name, tk.migration(*real_data.read(name, data)[:2], seed=seed, jobs=1, progress=False))


def _wolves(has_outline, data, seed) -> dict:
    outline = data / "wolves" / "wolvesadmix.outer" if has_outline else None
    found = tk.migration(
        *real_data.read("wolves", data)[:2], outline=outline, seed=seed, jobs=1, progress=False
    )
    project = pyproj.Transformer.from_crs("EPSG:4326", found.surface.attrs["crs"], always_xy=True).transform
    edges = pd.read_csv(data / "wolves" / "feems_edges.csv").to_numpy()
    middles = (np.transpose(project(*edges[:, :2].T)) + np.transpose(project(*edges[:, 2:4].T))) / 2
    values, sites = (
        at(found, middles),
        np.transpose(project(*found.populations.get_coordinates().to_numpy().T)),
    )
    near = np.isfinite(values) & (KDTree(sites).query(middles)[0] < 1000 * _NEAR_KM)
    name = f"wolves{', with their outline' * has_outline}, seed {seed}"
    return _row(name, found) | {
        "Rank correlation with FEEMS": f"{spearmanr(values[near], edges[near, 4])[0]:.2f}"
    }


def run(harness: Harness, options) -> None:
    """Print how well the map follows the truth, how often it draws a barrier, and its real results."""
    seed, data = options.seed, options.data.resolve()
    if data.is_dir():
        cases = {
            f"migration-wolves-{x}-{s}": partial(_wolves, x, data, s)
            for x in (False, True)
            for s in (seed, seed + 1)
        }
        print_table(harness.run(cases).to_dict("records"))
        print_table(
            harness.run({f"migration-{seed}-{x}": partial(_real, x, data, seed) for x in _REAL}).to_dict(
                "records"
            )
        )
    table = harness.run(
        {
            f"migration-{seed}-{kind}-{evenly}-{i}": partial(_simulated, kind, evenly, i, seed)
            for kind, count in _REPLICATES.items()
            for i in range(0, count, options.every)
            for evenly in (True, False)
        }
    )
    print_table(
        [
            {
                "Migration": kind,
                "Sampled evenly": evenly,
                "Beats distance": share(x["beats"]),
                "Draws a barrier": share(x["barrier"]),
                "Correlation, mean and least": "{:.2f}, {:.2f}".format(
                    *x["correlation"].astype(float).agg(["mean", "min"])
                ),
                "Truth within 1.96 errors": f"{x['held'].mean():.0%}",
            }
            for (kind, evenly), x in table.groupby(["kind", "evenly"], sort=False)
        ]
    )
