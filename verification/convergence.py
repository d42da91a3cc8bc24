"""Convergence with nothing tuned, from many seeds: on HGDP, and on simulated cases that are awkward."""

from functools import partial

import numpy as np
from scipy.spatial.distance import cdist

import terrakin as tk
from terrakin.assembly import Model
from terrakin.counts.omega import Omega, Parameters, draw_counts
from terrakin.model.covariance import Covariance
from terrakin.model.settings import Settings
from verification.harness import Harness, default_model, default_run, differences, print_table, read_hgdp

_SEEDS, _LOCI, _ALLELES = 20, 500, 20
# Populations, and the true alphas: distance, a barrier, then continuous terms.
_AWKWARD = {
    "zero-effect": (20, (0.3, 0.0)),
    "strong-barrier": (20, (0.05, 8.0)),
    "five-terms": (20, (0.3, 0.3, 0.0, 0.1, 0.0, 0.3)),
    "four-populations": (4, (0.3, 0.3)),
    "at-the-boundary": (20, (0.2, 0.1, 0.1)),
}


def simulated(name, rng):
    size, alphas = _AWKWARD[name]
    places = rng.random((size, 2))
    values = [places[:, 0] > np.median(places[:, 0]), *rng.normal(places[:, 1], 0.5, (len(alphas) - 2, size))]
    matrices = [cdist(places, places), *map(differences, values)]
    # For the boundary, the truth has the highest alpha_2 that gives a valid covariance.
    for alpha_2 in np.arange(2 if name == "at-the-boundary" else 1, 0.1, -0.002):
        omega = Omega(
            Covariance.of(matrices), Parameters(1, 0.5, alpha_2, np.array(alphas), np.full(size, 0.02))
        )
        if omega.is_positive_definite():
            break
    counts = draw_counts(omega, np.full((size, _LOCI), _ALLELES), rng)
    return default_model(counts, _ALLELES, matrices, "beta-binomial")


def _one(name, seed, model=None):
    rows, converged = default_run(model or simulated(name, np.random.default_rng(seed)), seed)
    return {"case": name, "converged": converged, "draws": rows.shape[1], "boundary": rows[..., -1].mean()}


def run(harness: Harness, options) -> None:
    """Print how many runs of each case converged. Each seed of an awkward case has its own data."""
    models = {"hgdp": Model.of(tk.prepare(*read_hgdp(options.data)), Settings())} | dict.fromkeys(_AWKWARD)
    seeds = range(options.seed, options.seed + _SEEDS)
    table = harness.run(
        {
            f"convergence-{name}-{seed}": partial(_one, name, seed, model)
            for name, model in models.items()
            for seed in seeds[:: options.every]
        }
    )
    print_table(
        [
            {
                "Case": name,
                "Converged": f"{part['converged'].sum()} of {len(part)}",
                "Draws a chain, median": f"{part['draws'].median():,.0f}",
                "Most": f"{part['draws'].max():,}",
                "Proposals that met the boundary": f"{part['boundary'].mean():.0%}",
            }
            for name, part in table.groupby("case", sort=False)
        ]
    )
