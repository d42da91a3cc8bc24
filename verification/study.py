"""The paper's simulation study: 200 data sets under the model, and 100 under the coalescent."""

from functools import partial

import numpy as np
from scipy.spatial.distance import cdist

from terrakin.analysis.comparison import mantel_tests
from terrakin.counts.comparison import Comparison
from terrakin.counts.compiled.prediction import weir_hill_fst
from terrakin.counts.omega import Omega, Parameters, draw_polymorphic_counts
from terrakin.model.covariance import Covariance
from terrakin.model.likelihood import LEAST_LOG10_BAYES_FACTOR
from terrakin.runtime.executor import SERIAL
from terrakin.simulation.coalescent import BARRIER_X, SAMPLED, coalescent_counts
from verification.harness import (
    Harness,
    default_model,
    default_run,
    differences,
    last_test,
)
from verification.study_tables import print_tables

DESIGNS = ("continuous", "binary", "coalescent")
_RATIOS = (0,) * 50 + (0.2, 0.4, 0.6, 0.8, 1.0) * 10
EFFECTS = {"continuous": _RATIOS, "binary": _RATIOS, "coalescent": (1,) * 40 + (5, 10, 15) * 20}
_LOCI = 1000


def _under_model(design, ratio, n_loci, rng):
    places = rng.random((30, 2))
    distance = cdist(places, places)
    values = places[:, 1] > 0.5
    if design == "continuous":
        values = np.linalg.cholesky(np.exp(-distance / 0.7)) @ rng.standard_normal(30)
    matrices = [distance, differences(values)]
    while True:
        alphas = rng.uniform(0.2, 4) * np.array([1, ratio])
        omega = Omega(
            Covariance.of(matrices), Parameters(0.5, 0.09, rng.uniform(0.1, 2), alphas, np.empty(0))
        )
        if omega.is_positive_definite():
            return draw_polymorphic_counts(omega, np.full(30, 20), n_loci, rng), 20, matrices


def _under_coalescent(strength, n_loci, rng):
    matrices = [cdist(SAMPLED, SAMPLED), differences(SAMPLED[:, 0] > BARRIER_X)]
    return coalescent_counts(strength, 5, n_loci, rng), 10, matrices


def data_set(design, replicate, seed, n_loci=_LOCI):
    """The true effect, counts, sample size and distances of one data set, and the stream that made it."""
    rng = np.random.default_rng([seed, DESIGNS.index(design), replicate])
    effect, coalescent = EFFECTS[design][replicate], design == "coalescent"
    counts, size, matrices = (
        _under_coalescent(effect, n_loci, rng) if coalescent else _under_model(design, effect, n_loci, rng)
    )
    return effect, counts, size, matrices, rng


def analyse(design, replicate, seed, model, n_loci=_LOCI):
    """One data set's row of the table."""
    effect, counts, size, matrices, rng = data_set(design, replicate, seed, n_loci)
    sizes, run_seed = np.full_like(counts, size), int(rng.integers(2**31))
    fitted = default_model(counts, sizes, matrices, model)
    rows, converged = default_run(fitted, run_seed)
    alphas = rows[..., 3:5]
    comparison = Comparison(fitted.likelihood.problem, alphas, run_seed, SERIAL.run_all)
    (factor,) = comparison.bayes_factors()
    # Where the Bayes factor has already failed the rule, the held-out score cannot change the outcome.
    needed = factor.log10 >= LEAST_LOG10_BAYES_FACTOR
    gain, gain_se = comparison.score_gains(counts, sizes)[0] if needed else (np.nan, np.nan)
    low, median, high = np.quantile(alphas[..., 1] / alphas[..., 0], (0.025, 0.5, 0.975))
    return {
        "design": design,
        "effect": effect,
        "converged": converged,
        "draws": rows.shape[1],
        "low": low,
        "median": median,
        "high": high,
        "gain": gain,
        "gain_se": gain_se,
        **vars(factor),
        "decoy_p": last_test(fitted, run_seed).p,
        "mantel_p": mantel_tests(
            weir_hill_fst(counts, sizes), matrices[1], matrices[0], rng
        ).partial_mantel_p,
    }


def run(harness: Harness, options) -> None:
    """Run the study, and print its tables."""
    seed, model = options.seed, options.model
    cases = {
        f"study-{model}-{seed}-{design}-{replicate}": partial(analyse, design, replicate, seed, model)
        for replicate in range(0, 100, options.every)
        for design in DESIGNS[::-1]
    }
    print_tables(harness.run(cases))
