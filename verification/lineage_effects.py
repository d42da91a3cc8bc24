"""The bias and coverage of an effect where there are lineages, on data from none of terrakin's code."""

import itertools
import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist
from scipy.special import expit, softmax

import terrakin as tk
from terrakin.analysis.checks import check_hypotheses
from terrakin.analysis.model_fit import fit_model
from terrakin.model.settings import Settings
from verification.harness import Harness, differences, print_table, share
from verification.maps import random_field

TRUTH = 100
_REPLICATES, _FOR_COUNTS, _LOCI = 40, 3, 2_000


def simulate(rng, n_lineages, is_admixed, size=None):
    """The first arguments of a verb. One standard deviation of the term acts like `TRUTH` km.

    The lineages have anything from none to all of their spatial pattern in common.
    """
    size = size or int(rng.integers(30, 60))
    places, nearest = 600 * rng.random((size, 2)), np.zeros(size, int)
    km = np.zeros((size, 1))
    while np.bincount(nearest, minlength=n_lineages).min() < 5:
        nearest = (km := cdist(places, 600 * rng.random((n_lineages, 2)))).argmin(axis=1)
    shares = softmax(-km / 30, axis=1) if is_admixed else np.eye(n_lineages)[nearest]
    z = random_field(places, rng, smooth=False) if rng.random() < 0.5 else rng.standard_normal(size)
    h = cdist(places, places) + TRUTH * differences(z := z / z.std())
    root = np.linalg.cholesky(0.3 * np.exp(-h / rng.uniform(1_500, 4_000)))
    common, *own = root @ rng.standard_normal((1 + n_lineages, size, _LOCI))
    angle, drift = rng.uniform(0, np.pi / 2), rng.normal(0, rng.uniform(0.4, 0.8), (n_lineages, 1, _LOCI))
    logits = rng.normal(0, 0.8, _LOCI) + drift + np.cos(angle) * common + np.sin(angle) * np.array(own)
    frequencies = np.einsum("kg,gkl->kl", shares, expit(logits + rng.normal(0, 0.1, (size, _LOCI))))
    sizes, names = np.full(frequencies.shape, 2 * rng.integers(5, 13)), [f"p{k}" for k in range(size)]
    sheet = pd.DataFrame(places, columns=["x_km", "y_km"]).assign(population=names, z=z)
    return (
        tk.AlleleCounts(names, range(_LOCI), rng.binomial(sizes, frequencies), sizes),
        sheet,
        [tk.column_term("z")],
    )


def _one(model, n_lineages, is_admixed, index, seed) -> dict:
    warnings.simplefilter("ignore", tk.TerrakinWarning)
    inputs = simulate(np.random.default_rng([seed, n_lineages, is_admixed, index]), n_lineages, is_admixed)
    if model == "gaussian":  # whose mode stands for its median
        found = fit_model(tk.prepare(*inputs), Settings(model=model))
        (low,), (high,) = check_hypotheses(found, index).intervals()
        row = (
            found.fitted.n_lineages,
            found.fitted.mode.effects[0],
            found.fitted.one_lineage_effects[0],
            low,
            high,
            True,
        )
    else:
        result = tk.fit(*inputs, model=model, jobs=1, progress=False)
        columns = ["km_per_unit", "km_per_unit_one_lineage", "robust_low", "robust_high"]
        row = result.n_lineages, *result.effects.loc[0, columns], result.converged
    names = ("found", "estimate", "one", "low", "high", "converged")
    return {"model": model, "true": n_lineages, "admixed": is_admixed} | dict(zip(names, row, strict=True))


def run(harness: Harness, options) -> None:
    """Print a row for each design under the Gaussian model, and then a few runs of the default one."""
    designs = [(1, False), *itertools.product((2, 3, 4), (False, True))]
    for model, count, by in (
        ("gaussian", _REPLICATES, ["true", "admixed"]),
        ("beta-binomial", _FOR_COUNTS, "model"),
    ):
        table = harness.run(
            {
                f"effects-{options.seed}-{model}-{n}-{mixed}-{i}": partial(
                    _one, model, n, mixed, i, options.seed
                )
                for i in range(0, count, options.every)
                for n, mixed in designs[model != "gaussian" :]
            }
        )
        print_table(
            [
                {
                    "Design": key,
                    "Right number": share(x["found"] == x["true"]),
                    "Median bias": f"{x['estimate'].median() / TRUTH - 1:+.1%}",
                    "As one lineage": f"{x['one'].median() / TRUTH - 1:+.0%}",
                    "Interval holds": share((x["low"] <= TRUTH) & (x["high"] >= TRUTH)),
                    "Median width": f"{(x['high'] - x['low']).median():.0f}",
                    "Converged": int(x["converged"].sum()),
                }
                for key, x in table.groupby(by)
            ]
        )
