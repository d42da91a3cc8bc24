"""Simulation-based calibration (Talts et al. 2018) of the whole sampler, warm-up included.

With the truth drawn from the prior, its rank among the posterior's draws is uniform if the sampler is exact.
"""

from functools import partial

import numpy as np
from scipy import stats

from terrakin.counts.sampler.advance import N_STATS
from tests import twin
from verification.harness import Harness, default_model, print_table

_REPLICATES, _DRAWS, _THINNING = 200, 19, 10
MODELS = ("beta-binomial", "binomial")
_NAMES = ("alpha_0", "beta", "alpha_2", "alpha_D", "alpha_E 1", "alpha_E 2", "F_k 1")


def _one(model, replicate, seed):
    rng, overdispersed = np.random.default_rng([seed, MODELS.index(model), replicate]), model != "binomial"
    matrices, sizes = twin.landscape(10, rng), rng.integers(0, 16, (10, 300))
    truth = twin.draw_parameters(matrices, twin.PRIORS, overdispersed, rng)
    counts = twin.draw_data(matrices, truth, sizes, rng)[1]
    segment = default_model(
        counts, sizes, matrices, model, priors=twin.PRIORS, lineages=1
    ).likelihood.advance(rng, _DRAWS * _THINNING, np.inf, 0)
    ranks = (np.array(segment.draws)[::_THINNING, :-N_STATS] < np.hstack(truth)).sum(axis=0)
    return dict(zip(_NAMES, ranks, strict=False)) | {"surrogate": bool(segment.state["surrogate"])}


def run(harness: Harness, options) -> None:
    """Print the chi-squared p-value of uniform ranks, in ten bins, for each parameter."""
    rows = []
    for model in MODELS:
        replicates = range(0, _REPLICATES, options.every)
        ranks = harness.run(
            {
                f"calibration-{model}-{options.seed}-{i}": partial(_one, model, i, options.seed)
                for i in replicates
            }
        )
        used = {"Runs with a surrogate": ranks.pop("surrogate").sum()}
        p = {
            name: f"{stats.chisquare(np.bincount(ranks[name] // 2, minlength=10)).pvalue:.2f}"
            for name in ranks
        }
        rows.append({"Model": model} | dict.fromkeys(_NAMES, "") | p | used)
    print_table(rows)
