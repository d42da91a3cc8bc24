"""The two likelihoods of Bradburd, Ralph & Coop (2013), sampled exactly."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import ClassVar

import numpy as np

from terrakin.errors import InputError
from terrakin.events import Status, emit
from terrakin.executor import Workers
from terrakin.gaussian_fit.scoring import Estimate
from terrakin.genotypes.counts import AlleleCounts
from terrakin.likelihoods.counts.model_choice import Comparison
from terrakin.likelihoods.counts.problem import Guess, Loci, Problem
from terrakin.likelihoods.counts.replicates import predict_fst
from terrakin.likelihoods.counts.sampler import warmup
from terrakin.likelihoods.counts.sampler.advance import advance
from terrakin.likelihoods.counts.sampler.compilation import compile_kernels, load_kernels
from terrakin.likelihoods.counts.sampler.start import dispersed_parameters
from terrakin.likelihoods.evidence import FOLDS, Evidence, RunAll
from terrakin.likelihoods.interface import Genotypes, Likelihood
from terrakin.likelihoods.prediction import Prediction
from terrakin.limits import memory_needed
from terrakin.mcmc.ensemble import Advance
from terrakin.model.covariance import Array, Covariance
from terrakin.model.parameters import ParameterBlock, f_k_block
from terrakin.model.priors import Priors

_FEWEST_LOCI_TO_COMPARE = 10 * FOLDS
_LOGITS = "Frequencies were Gaussian on the logit scale, with covariances scaled by exp(-{delta:g})."
_COMPILING = "Compiling the sampler for this processor. This happens once, and takes some seconds."


def _guess_from(mode: Estimate, loci: Loci) -> Guess:
    """Carry the Gaussian limit's mode over to the logit scale."""
    values, scales = mode.at.values, mode.problem.scales
    shared = values.sill / scales.logit_scale / (1 + values.typical_exponent)
    slopes = (values.psi + scales.psi_scale) / (values.psi + 1 / loci.typical_sizes)
    of_psi = mode.covariance[scales.n_shared :, scales.n_shared :] * np.outer(slopes, slopes)
    local = shared * values.typical_exponent
    return Guess(
        local,
        shared,
        values.alpha_2,
        values.weights,
        np.sqrt(mode.covariance.diagonal()[2 : scales.first_coefficient]),
        values.psi,
        of_psi,
        values.coefficients,
    )


class Binomial(Likelihood):
    """Counts are binomial samples of frequencies whose logits have the model's covariance."""

    columns: ClassVar[tuple[str, ...]] = ("alpha_0", "beta", "alpha_2", "alpha_D", "alpha_E")
    moves = ("allele frequencies", "parameters")
    warm_up = warmup.USUAL_ITERATIONS
    description = "Counts were modelled as binomial. " + _LOGITS

    def __init__(self, genotypes: Genotypes, covariance: Covariance, priors: Priors, terms: Sequence[str]):
        super().__init__(genotypes, covariance, priors, terms)
        counts = self.keep(genotypes)
        self._counts, self._sizes = counts.allele_counts, counts.sample_sizes

    @cached_property
    def problem(self) -> Problem:
        """The posterior to sample."""
        loci, priors = Loci.of(self._counts, self._sizes), self._priors
        try:
            guess = _guess_from(self.gaussian_limit.estimate, loci)
        except InputError:
            guess = None
        alphas = (priors.alpha_D, *map(priors.of_term, self._terms))
        inverse_phi = priors.inverse_phi if "F_k" in self.columns else None
        return Problem(
            loci, self._covariance, priors.alpha_0, priors.beta, priors.alpha_2, alphas, inverse_phi, guess
        )

    @classmethod
    def keep(cls, genotypes: Genotypes) -> AlleleCounts:
        if isinstance(genotypes, AlleleCounts) and genotypes.multiallelic:
            raise InputError(
                "These loci have more than two alleles, which the binomial and beta-binomial models cannot "
                'describe. Use --model gaussian (in Python, model="gaussian").'
            )
        if not isinstance(genotypes, AlleleCounts):
            raise InputError(
                "The binomial and beta-binomial models need each locus's counts, which a summary lacks. Read "
                'them with read_counts, or use model="gaussian".'
            )
        return genotypes

    @classmethod
    def blocks(cls, priors: Priors, populations: Sequence[str]) -> tuple[ParameterBlock, ...]:
        return (ParameterBlock("beta", (priors.beta,)),)

    def check(self) -> None:
        dispersed_parameters(self.problem, np.random.default_rng(0))

    def load(self, workers: Workers) -> None:
        loading = workers.run_all([load_kernels] * workers.count)
        _ = self.problem  # meanwhile
        if not all(list(loading)):
            emit(Status(_COMPILING))
            workers.executor.submit(compile_kernels).result()

    @property
    def advance(self) -> Advance:
        return partial(advance, self.problem)

    def predict(self, draws: Array, seed: int, workers: Workers) -> Callable[[], Prediction]:
        return predict_fst(self.problem.covariance, self._counts, self._sizes, draws, seed, workers)

    def seconds_a_chain(self) -> float:
        size, n_loci = self._counts.shape
        # Fitted to the benchmarks' runs. One individual at a site takes about three times the draws.
        each = 2e-3 + size * n_loci * (1.5e-7 + 1.2e-9 * size) + 3e-9 * size**3
        return each * (self.warm_up + (1_000 if np.median(self._sizes) <= 2 else 300))

    def bytes_a_chain(self) -> int:
        return memory_needed(*self._counts.shape)

    def comparison_tasks(self) -> int:
        if (n_loci := self._counts.shape[1]) < _FEWEST_LOCI_TO_COMPARE:
            raise InputError(
                f"A comparison holds loci out, so it needs {_FEWEST_LOCI_TO_COMPARE} or more. "
                f"There are {n_loci}."
            )
        return max(FOLDS, 2 * (len(self.problem.alphas) - 1))

    def compare(
        self, alphas: Array, effects: Sequence[int], seed: int, run_all: RunAll
    ) -> tuple[list[Evidence], Evidence | None]:
        comparison = Comparison(self.problem, alphas, seed, run_all, effects)
        *of_terms, of_model = comparison.evidence(self._counts, self._sizes, self._priors.inverse_phi)
        return of_terms, of_model


class BetaBinomial(Binomial):
    """Each population also drifts from its frequency by its own F_k."""

    columns = (*Binomial.columns, "F_k")
    description = (
        "Counts were modelled as beta-binomial, with an overdispersion parameter F_k for each population. "
        + _LOGITS
    )

    @classmethod
    def blocks(cls, priors: Priors, populations: Sequence[str]) -> tuple[ParameterBlock, ...]:
        return (*super().blocks(priors, populations), f_k_block(priors, populations))
