"""Whether the Gaussian model converges where the data say little: in small simulated studies with hardly any
spatial pattern, and in the real ones with each column of their sheets as the term.
"""

import time
import warnings
from contextlib import suppress
from functools import partial

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist
from scipy.special import expit

import terrakin as tk
from terrakin.analysis.model_fit import fit_model
from terrakin.model.settings import Settings
from verification import real_data
from verification.harness import Harness, default_run, print_table

STUDIES = 100


def simulate(seed, index):
    """The first arguments of a verb: 4 to 30 sites, 5 to 500 loci, and one term that has no effect."""
    rng = np.random.default_rng([seed, index])
    size, n_loci = int(rng.integers(4, 31)), round(5 * 100 ** rng.random())
    places, strength = 500 * rng.random((size, 2)), rng.choice((0, 0.03))
    pattern = np.linalg.cholesky(np.exp(-cdist(places, places) / 200)) @ rng.standard_normal((size, n_loci))
    drift = np.sqrt(rng.uniform(0.005, 0.3)) * rng.standard_normal((size, n_loci))
    frequencies = expit(rng.normal(0, 0.8, n_loci) + np.sqrt(strength) * pattern + drift)
    sizes, names = np.full(frequencies.shape, 2 * rng.integers(3, 21)), [f"p{k}" for k in range(size)]
    values = rng.standard_normal(size) if rng.random() < 0.7 else rng.permutation(size) % 2
    sheet = pd.DataFrame(places, columns=["x_km", "y_km"]).assign(population=names, z=values)
    counts = tk.AlleleCounts(names, range(n_loci), rng.binomial(sizes, frequencies), sizes)
    return counts, sheet, [tk.column_term("z")]


def _sampled(study, seed) -> dict:
    start = time.process_time()
    draws, converged = default_run(fit_model(study, Settings(model="gaussian")), seed)
    return {"converged": converged, "draws": draws.shape[1], "seconds": time.process_time() - start}


def _simulated(seed, index) -> dict:
    warnings.simplefilter("ignore", tk.TerrakinWarning)
    return _sampled(tk.prepare(*simulate(seed, index)), index)


def _own_columns(name, data, seed, every) -> dict:
    """Try as the term each column of a data set's sheet that has a value at every site."""
    counts, samples, _ = real_data.read(name, data)
    summary, rows = tk.GenotypeSummary.of(counts), []
    for column in list(samples.cells.columns)[::every]:
        for make in (tk.column_term, tk.category_term):
            with suppress(tk.InputError):
                study = tk.prepare(summary, samples, [make(column)])
                rows.append({"data": name, "column": column} | _sampled(study, seed))
                break
    return {"rows": rows}


def _row(title, table) -> dict:
    spans = table[["draws", "seconds"]].quantile([0.5, 1])
    row = {f"{name}, median (most)": "{:,.1f} ({:,.1f})".format(*x) for name, x in spans.items()}
    return {"Data": title, "Converged": f"{table['converged'].sum()} of {len(table)}"} | row


def run(harness: Harness, options) -> None:
    """Print how many converged, and the draws and CPU seconds that fitting and sampling took."""
    seed, data = options.seed, options.data.resolve()
    cases = range(0, STUDIES, options.every)
    rows = [_row("Simulated", harness.run({f"weak-{seed}-{i}": partial(_simulated, seed, i) for i in cases}))]
    names = [x for x in (*real_data.ALL_NAMES, *real_data.FURTHER_NAMES) if x != "hoverflies"]
    found = harness.run(
        {f"columns-{seed}-{x}": partial(_own_columns, x, data, seed, options.every) for x in names}
    )
    table = pd.DataFrame([row for each in found["rows"] for row in each])
    print_table(
        [*rows, *(_row(*each) for each in table.groupby("data", sort=False)), _row("All real", table)]
    )
