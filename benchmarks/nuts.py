"""Effective samples of the effect per CPU-second on binomial HGDP, after warm-up, against NumPyro's NUTS."""

import os
import time
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import terrakin as tk
from benchmarks.measure import in_new_process
from terrakin.assembly import Model
from terrakin.counts.sampler.advance import draw, warmed_chain
from terrakin.model.convergence import LEAST_ESS, diagnose
from terrakin.model.mcmc import generator, sampling_numerics
from terrakin.model.settings import Settings
from verification.harness import read_hgdp


def _nuts(problem, start, logits, n_warmup, n_draws, least_ess):
    """Non-centred, with mu integrated out, in float32 on one core, and started inside the posterior."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    import jax
    import jax.numpy as jnp
    import numpyro
    from numpyro import distributions as dist

    # JAX factorises with SciPy's BLAS, whose idle threads would spin and double the CPU time.
    threadpool_limits(1)
    counted, other = (np.hstack([batch[i] for batch in problem.loci.batches]) for i in (0, 1))
    sizes, diagonal = counted + other, np.eye(len(counted), dtype=bool)
    distances = problem.covariance.distances.astype(np.float32)
    apart = distances.sum(axis=0) > 0

    def model():
        alpha_0 = numpyro.sample("alpha_0", dist.Gamma(1, 1))
        alphas = numpyro.sample("alphas", dist.Exponential(1).expand([2]))
        alpha_2 = numpyro.sample("alpha_2", dist.Uniform(0.1, 2))
        beta = numpyro.sample("beta", dist.Gamma(0.001, 0.001))
        noise = numpyro.sample("noise", dist.Normal().expand(counted.shape))
        decay = jnp.where(apart, jnp.tensordot(alphas, distances, 1), 1) ** alpha_2 * apart
        omega = jnp.where(diagonal, 1, jnp.exp(-decay - problem.covariance.delta)) / alpha_0
        eta = jnp.linalg.cholesky(omega + 1 / beta) @ noise
        numpyro.factor("counts", (counted * eta - sizes * jax.nn.softplus(eta)).sum())

    values = {name: getattr(start.parameters, name) for name in ("alpha_0", "alphas", "alpha_2", "beta")}
    values["noise"] = np.linalg.solve(np.linalg.cholesky(start.sigma), logits)
    kernel = numpyro.infer.NUTS(
        model,
        init_strategy=numpyro.infer.init_to_value(values={k: jnp.asarray(v) for k, v in values.items()}),
        dense_mass=[("alpha_0", "alphas", "alpha_2", "beta")],
        max_tree_depth=(8, 10),
    )
    state = kernel.init(jax.random.key(0), n_warmup)
    step = jax.jit(lambda state: kernel.sample(state, (), {}))
    for _ in range(n_warmup):
        state = jax.block_until_ready(step(state))
    begin, ratios, steps = time.process_time(), [], []
    while not ratios or diagnose(np.array(ratios)[None])[0] < least_ess:
        for _ in range(n_draws):
            state = step(state)
            ratios.append(np.exp(np.diff(state.z["alphas"]).item()))
            steps.append(int(state.num_steps))
    return np.array(ratios), time.process_time() - begin, np.mean(steps)


def _problem(data):
    return Model.of(tk.prepare(*read_hgdp(data)), Settings(model="binomial")).likelihood.problem


def _terrakin(data, n_draws):
    with sampling_numerics():
        chain = warmed_chain(_problem(data), generator(0, 0))
        begin = time.process_time()
        rows = np.array([draw(chain) for _ in range(n_draws)])
        return rows[:, 4] / rows[:, 3], time.process_time() - begin


def run(data: Path, quick: bool = False) -> dict[str, float]:
    """One chain of each. That of NUTS goes on until its ESS is 400."""
    problem = _problem(data)
    with sampling_numerics():
        start = warmed_chain(problem, generator(0, 1)).point
    logits = np.hstack(start.latents.whitening.logits(start.latents.noise))
    lengths = (3, 10, 0) if quick else (300, 200, LEAST_ESS)
    theirs, their_seconds, steps = in_new_process(_nuts, problem, start.omega, logits, *lengths)
    sides = {
        "nuts": (theirs, their_seconds),
        "terrakin": in_new_process(_terrakin, data, 100 if quick else 3000),
    }
    km = problem.covariance.spreads[0] / problem.covariance.spreads[1]
    figures = {"nuts_steps_per_draw": steps}
    for side, (ratios, seconds) in sides.items():
        ess = diagnose(ratios[None])[0]
        figures |= {f"{side}_draws": len(ratios), f"{side}_ess": ess, f"{side}_km": km * np.median(ratios)}
        figures[f"{side}_ess_per_cpu_second"] = ess / seconds
    return figures | {"ratio": figures["terrakin_ess_per_cpu_second"] / figures["nuts_ess_per_cpu_second"]}
