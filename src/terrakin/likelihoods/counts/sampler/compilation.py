"""Find out whether the kernels need compiling, so that the wait can be announced and paid only once."""

from typing import Any

import numpy as np
from numba.core import event

from terrakin.likelihoods.counts.compiled.surrogate_walk import WalkTables, walk
from terrakin.likelihoods.counts.problem import Loci, Problem
from terrakin.likelihoods.counts.sampler.warmup import WarmUp
from terrakin.mcmc.reproducibility import sampling_numerics
from terrakin.model.covariance import Covariance
from terrakin.model.priors import Priors


class _NotCached(Exception):
    pass


class _NoCompiling(event.Listener):
    def on_start(self, _: Any) -> None:
        raise _NotCached

    def on_end(self, _: Any) -> None:
        pass


def load_kernels() -> bool:
    """Load the kernels from the cache; False if some must be compiled first."""
    try:
        with event.install_listener("numba:compile", _NoCompiling()):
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
    tables = WalkTables(
        line,
        line,
        line[:1],
        square,
        none,
        none,
        square,
        np.ones((4, 6)),
        square,
        square,
        line,
        np.arange(4),
        np.ones((4, 8)),
        line,
    )
    walk(tables, line.copy(), line, square, square, 1, none, none, square.copy())
