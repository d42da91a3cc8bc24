"""The number of lineages, their shares, and the test within them: on simulations and on real data."""

import shutil
import subprocess
import warnings
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment
from scipy.spatial import KDTree

import terrakin as tk
from terrakin.analysis.model_fit import fit_model
from terrakin.gaussian.decoys import LEVEL
from terrakin.landscape.distance import Split
from terrakin.model.covariance import pair_spread
from terrakin.model.settings import Settings
from verification import histories, real_data
from verification.harness import Harness, differences, last_test, print_table, share
from verification.maps import random_field
from verification.planted import places_of, with_layer
from verification.planting import plant, with_distance

_SMOOTH, _ADMIXED = 100, 30
_REAL = ("one", "two", "poplars", "bears", "jays", "quolls", "wolves", "anoles", "hgdp")
_WITH_LINEAGES, _REAL_VARIABLES = ("poplars", "jays", "bears", "anoles"), 4
# A variable differs between lineages by this many of its standard deviations within them.
_GAPS, _KINDS = (2, 4), ("term", "split", "layer")
_IN_R = """
suppressMessages(library(adegenet))
set.seed(1)
x <- read.table(file("stdin"))
found <- find.clusters(x, n.pca = ncol(x), scale = FALSE, max.n.clust = 8, n.start = 3,
    choose.n.clust = FALSE, criterion = "min")
cat(length(found$size))
"""


def _non_spatial(dosages) -> int:
    """The number of clusters of individuals by adegenet's find.clusters, at its lowest BIC."""
    if not shutil.which("Rscript"):
        return 0
    centred = dosages - dosages.mean(axis=1, keepdims=True)
    values, vectors = np.linalg.eigh(centred.T @ centred)
    text = pd.DataFrame((vectors * np.sqrt(np.abs(values)))[:, 1:]).to_csv(sep=" ", header=False, index=False)
    return int(
        subprocess.run(
            ["Rscript", "-e", _IN_R], input=text, capture_output=True, text=True, check=True
        ).stdout
    )


def against_truth(found: tk.Lineages, truth) -> dict:
    """The RMSE of the shares, and how many intervals hold the truth, in the best order of lineages."""
    shares, low, high = (
        found.intervals[x].to_numpy().reshape(truth.shape) for x in ("share", "share_low", "share_high")
    )
    errors = ((shares[:, :, None] - truth[:, None]) ** 2).mean(axis=0)
    rows, columns = linear_sum_assignment(errors)
    truth = truth[:, columns].round(3)
    return {
        "rmse": np.sqrt(errors[rows, columns].mean()),
        "held": ((low <= truth) & (truth <= high)).mean(),
        "width": (high - low).mean(),
    }


def _with_variable(study, what, values, rng):
    """The study with a term, a split of distance, or a learned layer, that follows (K,) values."""
    if what == "term":
        return replace(study, terms=(tk.Distance("x", "matrix", "unit", pd.DataFrame(differences(values))),))
    if what == "split":
        split = Split(("low", "high"), 1.0 * (values > np.median(values)), "group")
        return replace(study, distance=replace(study.distance, _split=split))
    return with_layer(study, places_of(study), partial(_meeting_zone, places_of(study), values, rng))


def _meeting_zone(places, values, rng, centres) -> np.ndarray:
    """A layer that is high where the sites with high and low values meet, with some noise."""
    sides = (KDTree(places[x]).query(centres)[0] for x in (values > values.mean(), values <= values.mean()))
    gaps = np.abs(np.subtract(*sides)) / np.ptp(places, axis=0).max()
    return np.exp(-((gaps / 0.08) ** 2)) + 0.05 * rng.standard_normal(len(centres))


def _tests(study, lineage, rng, kinds=("term",)) -> list[dict]:
    """Of variables that differ between lineages: with no effect, and with one as strong as distance's."""
    gaussian, rows = Settings(model="gaussian"), []
    study = replace(study, counts=tk.GenotypeSummary.of(study.counts))
    mode = fit_model(study, gaussian).fitted.mode
    cases = [*(("term", gap, 0) for gap in _GAPS), ("term", _GAPS[0], 1)]
    for what, gap, size in cases + [(what, _GAPS[1], 0) for what in kinds[1:]]:
        smooth = random_field(places_of(study), rng, smooth=bool(rng.integers(2)))
        made = _with_variable(study, what, values := gap * lineage + smooth / smooth.std(), rng)
        extra = differences(values) / pair_spread(differences(values))
        if summary := plant(study.counts, mode, with_distance(mode, extra)) if size else made.counts:
            made, seed = replace(made, counts=summary), int(rng.integers(2**31))
            models = fit_model(made, replace(gaussian, lineages=1)), fit_model(made, gaussian)
            alone, p = (last_test(model, seed).p for model in models)
            rows.append(
                {"what": what, "size": size, "alone": alone, "p": p, "found": models[1].fitted.n_lineages}
            )
    return rows


def _simulated(n_lineages: int, index: int, seed: int) -> dict:
    warnings.simplefilter("ignore", tk.TerrakinWarning)
    rng, clustered = np.random.default_rng([seed, n_lineages, index]), n_lineages == 1 and index % 2 == 1
    made = histories.simulate(rng, n_lineages, clustered)
    found = tk.lineages(study := tk.prepare(made.counts, made.sheet), progress=False)
    row = {
        "true": n_lineages,
        "clustered": clustered,
        "found": found.n_lineages,
        "other": _non_spatial(made.dosages) if n_lineages == 1 else None,
        "tests": [],
    }
    if found.n_lineages == n_lineages > 1:
        row |= against_truth(found, made.shares)
    if n_lineages == 2:
        row["tests"] = _tests(study, made.shares[:, 0], rng, _KINDS)
    return row


def _study(name, data):
    return tk.prepare(*real_data.read(name, data)[:2])


def _real(name, data) -> dict:
    found = tk.lineages(_study(name, data), progress=False)
    misfits = ", ".join(f"{x:.3g}" for x in found.evidence["misfit"][:5])
    sizes = found.populations["lineage"].value_counts().sort_index()
    row = {
        "Data": name,
        "Lineages": found.n_lineages,
        "Sites in each": ", ".join(map(str, sizes)),
        "Misfit": misfits,
        "RMSE": "",
    }
    if name == "two":
        truth = (
            pd.read_csv(data / "lineages/two/truth.csv", index_col=0)
            .loc[found.ancestry["population"]]
            .iloc[:, 0]
        )
        row["RMSE"] = f"{against_truth(found, np.column_stack((truth, 1 - truth)))['rmse']:.3f}"
    return row


def _real_tests(name, data, seed) -> dict:
    study, rng = _study(name, data), np.random.default_rng([seed, _WITH_LINEAGES.index(name)])
    lineage = tk.lineages(study, lineages=2, progress=False).ancestry["lineage_1"].to_numpy()
    return {"tests": [x for _ in range(_REAL_VARIABLES) for x in _tests(study, lineage, rng, _KINDS)]}


def _print_tests(cases: pd.DataFrame) -> None:
    table = pd.DataFrame([row for rows in cases["tests"] for row in rows])
    print_table(
        [
            {
                "Variable": what,
                "Effect": size,
                "Lineages found": f"{(x['found'] > 1).mean():.0%}",
                "Beats its decoys as one lineage": share(x["alone"] <= LEVEL),
                "Beats them as a run tests it": share(x["p"] <= LEVEL),
            }
            for (what, size), x in table.groupby(["what", "size"])
        ]
    )


def run(harness: Harness, options) -> None:
    """Print the numbers chosen, the shares' errors, and the tests within lineages."""
    seed, data = options.seed, options.data.resolve()
    table = harness.run(
        {
            f"lineages-{seed}-{n}-{i}": partial(_simulated, n, i, seed)
            for n, count in ((1, _SMOOTH), (2, _ADMIXED), (3, _ADMIXED), (4, _ADMIXED))
            for i in range(0, count, options.every)
        }
    )
    print_table(
        [
            {
                "True": f"{n}{', clustered' * clustered}",
                "Right": share(x["found"] == n),
                "Too many": (x["found"] > n).sum(),
                "Without space, right": share(x["other"].dropna() == n) if n == 1 else "",
                **{name: f"{x[name].mean():.3f}" for name in ("rmse", "held", "width")},
            }
            for (n, clustered), x in table.groupby(["true", "clustered"])
        ]
    )
    _print_tests(table)
    if data.is_dir():
        print_table(harness.run({f"lineages-{x}": partial(_real, x, data) for x in _REAL}).to_dict("records"))
        _print_tests(
            harness.run(
                {f"lineages-{seed}-within-{x}": partial(_real_tests, x, data, seed) for x in _WITH_LINEAGES}
            )
        )
