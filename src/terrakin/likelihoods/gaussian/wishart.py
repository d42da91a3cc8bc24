"""The likelihood behind `--model gaussian`."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial

from terrakin.errors import InputError
from terrakin.executor import Workers
from terrakin.gaussian_fit.sandwich import pair_noise
from terrakin.genotypes.summaries.summary import GenotypeSummary
from terrakin.likelihoods.evidence import FOLDS, Evidence, RunAll
from terrakin.likelihoods.gaussian import hmc
from terrakin.likelihoods.gaussian.expected_fst import predict_pairs
from terrakin.likelihoods.gaussian.quadratic import Quadratic, expand
from terrakin.likelihoods.gaussian.weighing import weigh
from terrakin.likelihoods.interface import Genotypes, Likelihood, summarised
from terrakin.likelihoods.prediction import Prediction
from terrakin.mcmc.ensemble import Advance
from terrakin.mcmc.reproducibility import Stream, generator, sampling_numerics
from terrakin.model.covariance import Array
from terrakin.model.parameters import ParameterBlock, f_k_block
from terrakin.model.priors import DEFAULT_DELTA, Priors
from terrakin.notes import Note, info, name_some, warn

MOST_FOR_FULL_SAMPLING = 200
_FEWEST_BLOCKS_TO_COMPARE = 2 * FOLDS
_FEW_BLOCKS = 10


class Gaussian(Likelihood):
    """Contrasts between sample frequencies are Gaussian, so their scatter over loci is Wishart."""

    columns = ("alpha_2", "alpha_0", "alpha_D", "alpha_E", "F_k")
    moves = ("parameters",)
    warm_up = hmc.WARM_UP
    needs_every_locus = False
    description = (
        "Contrasts between sample allele frequencies were modelled as Gaussian, the limit of that model for "
        "moderate drift, with a variance of its own for each population, from which its F_k follows. The "
        "likelihood was tempered to {effective_loci:,.0f} effective loci, estimated from the variation "
        "between blocks of the genome, which allows for linkage, missing calls and rare alleles."
    )

    @classmethod
    def keep(cls, genotypes: Genotypes) -> GenotypeSummary:
        return summarised(genotypes)

    @classmethod
    def check_settings(cls, priors: Priors, delta: float) -> None:
        if priors.beta != Priors.beta:
            raise InputError(
                "The Gaussian model has no beta, as each locus's mean frequency drops out of it. Leave out "
                "the prior of beta, or use another --model."
            )
        if delta != DEFAULT_DELTA:
            raise InputError(
                "The Gaussian model has no delta, as each population's own variance keeps it apart from "
                "others at its site. Leave out --delta, or use another --model."
            )

    @classmethod
    def blocks(cls, priors: Priors, populations: Sequence[str]) -> tuple[ParameterBlock, ...]:
        return (f_k_block(priors, populations),)

    @cached_property
    def _quadratic(self) -> Quadratic | None:
        if len(self.summary.populations) <= MOST_FOR_FULL_SAMPLING:
            return None
        with sampling_numerics():
            return expand(self.gaussian_limit.estimate)

    def check(self) -> None:
        _ = self.gaussian_limit

    def seconds_a_chain(self) -> float:
        size = len(self.summary.populations)
        per_gradient = 3e-9 * size**2 if self._quadratic else 1.5e-8 * size**2 + 1e-10 * size**3
        return 1_500 * (1e-4 + per_gradient)

    def bytes_a_chain(self) -> int:
        return 30 * 8 * len(self.summary.populations) ** 2

    @property
    def effective_loci(self) -> float:
        return float(self.gaussian_limit.estimate.problem.n_loci)

    def notes(self) -> list[Note]:
        summary, limit = self.summary, self.gaussian_limit
        moments, names = limit.estimate.problem.moments, summary.populations
        notes = []
        if limit.n_blocks < _FEW_BLOCKS:
            notes.append(
                warn(
                    f"The loci fall in only {limit.n_blocks} independent blocks of the genome, so the "
                    "width of each interval is itself uncertain. Add loci from other parts of the genome."
                )
            )
        if n_unknown := int((~moments.is_known).sum()) // 2:
            worst = [names[k] for k in moments.is_known.sum(axis=1).argsort(kind="stable")[:3]]
            notes.append(
                warn(
                    f"{n_unknown:,} pairs of populations share no called locus, most of all those with "
                    f"{name_some(worst)}. Their differences were filled in from the other pairs; "
                    "--max-sample-missing drops the gappiest samples."
                )
            )
        if haploid := [name for name, m in zip(names, moments.inverse_sizes, strict=True) if m > 0.999]:
            notes.append(
                warn(
                    f"Only one allele a locus was sampled in {name_some(haploid)}, so F_k there includes the "
                    "noise of sampling, and does not measure drift. The effects are not harmed."
                )
            )
        if self._quadratic:
            notes.append(
                info("The draws follow a second-order expansion of the likelihood, checked at the extremes.")
            )
        return notes

    @cached_property
    def advance(self) -> Advance:
        mode = self.gaussian_limit.estimate
        with sampling_numerics():
            log_likelihood = self._quadratic or mode.problem.log_likelihood
            return partial(
                hmc.advance, hmc.Geometry.around(mode, log_likelihood, self.gaussian_limit.extra_spread)
            )

    def predict(self, draws: Array, seed: int, workers: Workers) -> Callable[[], Prediction]:
        limit = self.gaussian_limit
        with sampling_numerics():
            noise = pair_noise(limit, self.summary)
            found = predict_pairs(limit.estimate.problem, noise, draws, generator(seed, Stream.PREDICTIVE))
        return lambda: found

    def comparison_tasks(self) -> int:
        if (n_blocks := self.gaussian_limit.n_blocks) < _FEWEST_BLOCKS_TO_COMPARE:
            raise InputError(
                f"A comparison holds blocks of the genome out, so it needs {_FEWEST_BLOCKS_TO_COMPARE} or "
                f"more. These loci fall in {n_blocks}."
            )
        return 1

    def compare(
        self, alphas: Array, effects: Sequence[int], seed: int, run_all: RunAll
    ) -> tuple[list[Evidence], None]:
        with sampling_numerics():
            mode, owners = self.gaussian_limit.estimate, self._covariance.owners
            return weigh(
                self.gaussian_limit, self.summary, [mode.without_term(owners[j]) for j in effects]
            ), None
