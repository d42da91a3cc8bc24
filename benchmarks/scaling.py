"""How the cost of an effective sample grows with loci and populations, and the memory of a large chain."""

import pickle
import time

import numpy as np
from scipy.spatial.distance import cdist

from benchmarks.measure import in_new_process, peak_gb
from terrakin.counts.omega import Omega, Parameters, draw_counts
from terrakin.counts.sampler.advance import advance, draw, warmed_chain
from terrakin.model.convergence import diagnose
from terrakin.model.covariance import Covariance
from terrakin.model.mcmc import generator, sampling_numerics
from verification.harness import default_model, differences


def _model(size: int, n_loci: int):
    """Ten diploids at each random site, with a barrier, under the beta-binomial model."""
    rng = np.random.default_rng(0)
    places = rng.random((size, 2))
    matrices = [cdist(places, places), differences(places[:, 0] > 0.5)]
    omega = Omega(Covariance.of(matrices), Parameters(1, 0.5, 1, np.array([0.1, 0.1]), np.full(size, 0.02)))
    return default_model(draw_counts(omega, np.full((size, n_loci), 20), rng), 20, matrices, "beta-binomial")


def _cost(size: int, n_loci: int, n_draws: int) -> dict[str, float]:
    model = _model(size, n_loci)
    with sampling_numerics():
        chain = warmed_chain(model.likelihood.problem, generator(0, 0))
        start = time.process_time()
        rows = np.array([[draw(chain) for _ in range(n_draws)]])
        ms = 1000 * (time.process_time() - start)
    ess = [diagnose(x)[0] for x in model.quantities(rows)]
    return {
        "ms_per_iteration": ms / n_draws,
        "ms_per_ess_of_effect": ms / ess[0],
        "ms_per_ess_of_median": ms / np.median(ess),
    }


def _memory(n_loci: int) -> float:
    """Two segments of warm-up, which holds the most, with task and state copied as a worker gets them."""
    problem, state = _model(50, n_loci).likelihood.problem, generator(0, 0)
    for _ in range(2):
        state = pickle.loads(pickle.dumps(advance(*pickle.loads(pickle.dumps((problem, state))), 1, 0))).state
    return peak_gb()


def run(quick: bool = False) -> dict[str, float]:
    """One chain at each size, after warm-up."""
    loci, draws = (50, 20) if quick else (1000, 500)
    figures = {"gb_for_50_by_100000": in_new_process(_memory, 100 * loci)}
    for size, times in ((30, 1), (30, 10), (100, 1), (300, 1)):
        figures |= {f"{size}_by_{1000 * times}_{k}": v for k, v in _cost(size, loci * times, draws).items()}
    for key in ("ms_per_ess_of_effect", "ms_per_ess_of_median"):
        figures[f"ten_times_the_loci_{key[3:]}"] = (
            figures[f"30_by_10000_{key}"] / figures[f"30_by_1000_{key}"]
        )
    return figures
