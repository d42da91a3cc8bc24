"""The two likelihoods of Bradburd, Ralph & Coop (2013), sampled exactly."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np

from terrakin.counts.comparison import Comparison
from terrakin.counts.omega import Omega, Parameters
from terrakin.counts.prediction import predict_fst
from terrakin.counts.problem import Guess, Loci, Problem
from terrakin.counts.sampler import warmup
from terrakin.counts.sampler.advance import advance, compile_kernels, load_kernels
from terrakin.counts.sampler.surrogate_fit import MOST_FOR_SURROGATE
from terrakin.counts.sampler.warmup import WarmUp, dispersed_parameters
from terrakin.errors import InputError
from terrakin.gaussian.fitted import FittedModel
from terrakin.gaussian.mode import Estimate
from terrakin.genotypes.counts import AlleleCounts
from terrakin.genotypes.summary import GenotypeSummary
from terrakin.model.covariance import Array, Covariance
from terrakin.model.likelihood import FOLDS, Evidence, Likelihood, Prediction, RunAll
from terrakin.model.mcmc import Advance, sampling_numerics
from terrakin.model.parameters import ParameterBlock, f_k_block, spatial_blocks
from terrakin.runtime.executor import SERIAL, Workers
from terrakin.runtime.jit import COMPILING
from terrakin.runtime.limits import memory_needed
from terrakin.runtime.notes import Note, emit, name_some, warn

_FEWEST_LOCI_TO_COMPARE = 10 * FOLDS
_MOST_POPULATIONS = 2_000
_MOST_FOR_PILOT, _PILOT_LOCI = 300, 350


def _guess_from(mode: Estimate, loci: Loci) -> Guess:
    """Carry the Gaussian limit's mode over to the logit scale."""
    spatial, psi, problem = mode.at.spatial, mode.at.nugget.positive, mode.problem
    shared = spatial.sill / problem.spatial.logit_scale / (1 + spatial.typical_exponent)
    slopes = (psi + problem.nugget.psi_scale) / (psi + 1 / loci.typical_sizes)
    return Guess(
        shared * spatial.typical_exponent,
        shared,
        spatial.alpha_2,
        spatial.weights,
        np.sqrt(mode.covariance.diagonal()[problem.layout.indices("shape", "effects")]),
        psi,
        mode.covariance_of("drift") * np.outer(slopes, slopes),
        spatial.coefficients,
    )


def _with_lineages(mode: Estimate) -> Covariance:
    """Fix the lineages where the Gaussian fit has them, on the logit scale."""
    at, problem, axes = mode.at, mode.problem, mode.problem.left_out[:, 1:]
    # The Gaussian model counts the sill of each lineage's own pattern as a difference between lineages.
    between = at.sigma - at.within - at.spatial.sill * (overlap := at.values[1].matrix)
    sizes, directions = np.linalg.eigh(axes.T @ between @ axes)
    root = axes @ directions * np.sqrt(sizes.clip(0) / problem.spatial.logit_scale)
    return replace(problem.covariance, overlap=overlap, between_lineages=root @ root.T)


class Binomial(Likelihood):
    """Counts are binomial samples of frequencies whose logits have the model's covariance."""

    columns: ClassVar[tuple[str, ...]] = ("alpha_0", "beta", "alpha_2", "alpha_D", "alpha_E")
    moves = ("allele frequencies", "parameters")
    warm_up = warmup.USUAL_ITERATIONS
    sampler_words = (
        "exact Markov chain Monte Carlo, with Hamiltonian moves for the latent frequencies and, for the "
        "parameters, Metropolis-Hastings proposals from a fitted surrogate or from Hamiltonian trajectories"
    )
    _counts_are = "binomial"

    def __init__(self, fitted: FittedModel) -> None:
        counts = self.keep(fitted.genotypes)
        if unknown := [each.name for each in fitted.others]:
            raise InputError(
                f"The binomial and beta-binomial models have no place for {name_some(unknown)} in their "
                "covariance. Use --model gaussian."
            )
        self._fitted, self._covariance, self._priors = fitted, fitted.covariance, fitted.priors
        if fitted.admixture:
            with sampling_numerics():
                self._covariance = _with_lineages(fitted.mode)
        self._counts, self._sizes = counts.allele_counts, counts.sample_sizes

    @cached_property
    def problem(self) -> Problem:
        """The posterior to sample."""
        loci, priors = Loci.of(self._counts, self._sizes), self._priors
        try:
            with sampling_numerics():
                guess = _guess_from(self._fitted.mode, loci)
        except InputError:
            guess = None
        alphas = (priors.alpha_D, *priors.terms.values())
        inverse_phi = priors.inverse_phi if "F_k" in self.columns else None
        return Problem(
            loci, self._covariance, priors.alpha_0, priors.beta, priors.alpha_2, alphas, inverse_phi, guess
        )

    @classmethod
    def keep(cls, genotypes: AlleleCounts | GenotypeSummary) -> AlleleCounts:
        if isinstance(genotypes, AlleleCounts) and genotypes.multiallelic:
            raise InputError(
                "These loci have more than two alleles, which the binomial and beta-binomial models cannot "
                "describe. Use --model gaussian."
            )
        if not isinstance(genotypes, AlleleCounts):
            raise InputError(
                "The binomial and beta-binomial models need each locus's counts, which a summary lacks. Read "
                "them with read_counts, or use --model gaussian."
            )
        if (size := len(genotypes.populations)) > _MOST_POPULATIONS:
            raise InputError(
                f"{size:,} populations are more than the {_MOST_POPULATIONS:,} that the binomial and "
                "beta-binomial models take. Use --model gaussian, or group nearby samples with a "
                "population column."
            )
        return genotypes

    @property
    def blocks(self) -> tuple[ParameterBlock, ...]:
        return (*spatial_blocks(self._covariance, self._priors), ParameterBlock("beta", (self._priors.beta,)))

    def describe(self, effective_loci: float | None) -> str:
        return (
            f"Counts were modelled as {self._counts_are}. Frequencies were Gaussian on the logit scale, with "
            f"covariances scaled by exp(-{self._covariance.delta:g})."
        ) + " The covariance between lineages was fixed at its best fit in the Gaussian limit." * bool(
            self._fitted.admixture
        )

    def matrix(self, draw: Array) -> Array:
        return (
            Omega(self._covariance, Parameters.from_row(draw, self._covariance)).matrix
            + self._covariance.between_lineages
        )

    def check(self) -> None:
        dispersed_parameters(self.problem, np.random.default_rng(0))

    def notes(self) -> list[Note]:
        if (text := self._fitted.describe_lone_individuals()) is None:
            return []
        return [
            warn(
                f"{text} This model mixes slowly on such data, and can take inbreeding for a fast decay "
                "with distance. Use --model gaussian, which has a term for it."
            )
        ]

    def load(self, workers: Workers) -> None:
        loading = workers.run_all([load_kernels] * workers.count)
        _ = self.problem  # meanwhile
        if not all(list(loading)):
            emit(COMPILING)
            workers.executor.submit(compile_kernels).result()

    @property
    def advance(self) -> Advance:
        return partial(advance, self.problem)

    def predict(self, draws: Array, seed: int, workers: Workers) -> Callable[[], Prediction]:
        return predict_fst(self.problem.covariance, self._counts, self._sizes, draws, seed, workers)

    def seconds_a_chain(self, n_coefficients: int) -> float:
        size, n_loci = self._counts.shape
        # Fitted to the benchmarks' runs. One individual at a site takes more draws.
        each = 2e-3 + size * n_loci * (5e-8 + 3.5e-10 * size) + 3e-9 * size**3
        each *= 2 + n_coefficients / 3 if n_coefficients or size > MOST_FOR_SURROGATE else 1
        # Within lineages the decay is often barely known, and the chains need many more draws.
        each *= 3 if self._fitted.admixture else 1
        return each * (900 if np.median(self._sizes) <= 2 else 550)

    def slowness(self) -> float:
        size, n_loci = self._counts.shape
        if size > _MOST_FOR_PILOT:
            return 1
        self.load(SERIAL)
        some = slice(None, None, 1 + n_loci // _PILOT_LOCI)
        few = replace(self.problem, loci=Loci.of(self._counts[:, some], self._sizes[:, some]))
        with sampling_numerics():
            pilot = WarmUp.start(few, np.random.default_rng(0))
            while pilot.iteration < warmup.FIRST_CHANCE - 1:
                pilot.iterate()
        # The positive-definite boundary has a facet for each pattern among the populations.
        of_boundary = 1.5 + size / 20 if pilot.is_at_boundary else 1
        is_far = pilot.chain.n_noise_steps > 2 or self._fitted.describe_lone_individuals()
        return of_boundary * (3 if is_far else 1)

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
        self, posterior: Mapping[Any, Any], terms: Sequence[int], seed: int, run_all: RunAll
    ) -> tuple[dict[int, Evidence], Evidence | None]:
        alphas, parts = np.dstack((posterior["alpha_D"], posterior["alpha_E"])), self._covariance.parts_of
        whole = {term: parts(term)[0] for term in terms if len(parts(term)) == 1}
        comparison = Comparison(self.problem, alphas, seed, run_all, list(whole.values()))
        *of_terms, of_model = comparison.evidence(self._counts, self._sizes, self._priors.inverse_phi)
        return dict(zip(whole, of_terms, strict=True)), of_model


class BetaBinomial(Binomial):
    """Each population also drifts from its frequency by its own F_k."""

    columns = (*Binomial.columns, "F_k")
    _counts_are = "beta-binomial, with an overdispersion parameter F_k for each population"

    @property
    def blocks(self) -> tuple[ParameterBlock, ...]:
        return (*super().blocks, f_k_block(self._priors, self._fitted.genotypes.populations))
