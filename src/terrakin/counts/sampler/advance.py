"""The work that goes to a worker: load or compile the kernels, and take a chain some iterations further."""

import numpy as np

from terrakin.counts.compiled.surrogate_walk import WalkTables, walk
from terrakin.counts.problem import Loci, Problem
from terrakin.counts.sampler import warmup
from terrakin.counts.sampler.chain import Chain
from terrakin.counts.sampler.warmup import WarmUp
from terrakin.model.covariance import Array, Covariance
from terrakin.model.mcmc import Segment, State, run_segment, sampling_numerics
from terrakin.model.priors import Priors
from terrakin.runtime.jit import before_compiling
from terrakin.runtime.limits import TUNING

N_STATS = 3
"""Each row of draws ends with the acceptance of both moves and whether the boundary was met."""


def warmed_chain(problem: Problem, rng: np.random.Generator) -> Chain:
    """A chain that is ready to sample."""
    tuning = warmup.WarmUp.start(problem, rng)
    while not tuning.is_over:
        tuning.iterate()
    return tuning.chain


def draw(chain: Chain, drawn: int = 0) -> Array:
    """Make the draw after `drawn` others: the parameters, followed by the `N_STATS` statistics."""
    if drawn >= TUNING.jumps_from:
        chain.explore()
    stats = chain.iterate()
    return np.concatenate((chain.point.omega.parameters.to_row(), stats))


def advance(
    problem: Problem,
    start: State | np.random.Generator,
    n_draws: int,
    seconds: float = np.inf,
    drawn: int = 0,
) -> Segment:
    """Finish the warm-up and add `n_draws` draws to the `drawn` so far, or stop after about `seconds`.

    Where a chain is cut into segments has no effect on its draws.
    """
    with sampling_numerics():
        if isinstance(start, np.random.Generator):
            tuning = warmup.WarmUp.start(problem, start)
        else:
            tuning = warmup.WarmUp.from_state(problem, start)

        def iterate(before: int) -> Array | None:
            if tuning.is_over:
                return draw(tuning.chain, before)
            tuning.iterate()
            return None

        return run_segment(iterate, tuning.to_state, n_draws, seconds, drawn)


class _NotCached(Exception):
    pass


def _refuse() -> None:
    raise _NotCached


def load_kernels() -> bool:
    """Load the kernels from the cache; False if some must be compiled first."""
    try:
        with before_compiling(_refuse):
            compile_kernels()
    except _NotCached:
        return False
    return True


def compile_kernels() -> None:
    """Take one step on a toy problem."""
    priors, line = Priors(), np.arange(3.0)
    loci = Loci.of(np.eye(3, dtype=int), np.full((3, 3), 4))
    covariance = Covariance.of([np.abs(line[:, None] - line)])
    toy = Problem(
        loci, covariance, priors.alpha_0, priors.beta, priors.alpha_2, (priors.alpha_D,), priors.inverse_phi
    )
    with sampling_numerics():
        tuning = WarmUp.start(toy, np.random.default_rng(0))
        tuning.iterate()
    line, square, none = np.ones(4), np.ones((4, 4)), np.empty(0)
    first = (line, line, line[:1], square, none, none, square, np.ones((4, 6)))
    tables = WalkTables(*first, square, square, line, np.arange(4), np.ones((4, 8)), line)
    walk(tables, line.copy(), line, square, square, 1, none, none, square.copy())
