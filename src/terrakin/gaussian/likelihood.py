"""The likelihood behind `--model gaussian`."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import TYPE_CHECKING

from terrakin.errors import InputError, TooLittleData
from terrakin.gaussian import sampler
from terrakin.gaussian.effective_loci import pair_noise
from terrakin.gaussian.fitted import FittedModel
from terrakin.gaussian.geometry import Geometry
from terrakin.gaussian.mode import Estimate
from terrakin.gaussian.prediction import predict_pairs
from terrakin.genotypes.counts import AlleleCounts
from terrakin.genotypes.summary import GenotypeSummary, summarised
from terrakin.model.covariance import Array
from terrakin.model.likelihood import FOLDS, Likelihood, Prediction
from terrakin.model.mcmc import Advance, Stream, generator, sampling_numerics
from terrakin.model.parameters import ParameterBlock
from terrakin.model.priors import DEFAULT_DELTA, Priors
from terrakin.runtime.executor import Workers
from terrakin.runtime.limits import BYTES_PER_PAIR, MOST_CORRECTED
from terrakin.runtime.notes import Note, count, emit, info, name_some, warn

if TYPE_CHECKING:
    from terrakin.gaussian.surrogate import Surrogate

_FEWEST_BLOCKS_TO_COMPARE = 2 * FOLDS
_FEW_BLOCKS = 10


class Gaussian(Likelihood):
    """Contrasts between sample frequencies are Gaussian, so their scatter over loci is Wishart."""

    columns = ("alpha_2", "alpha_0", "alpha_D", "alpha_E", "F_k")
    moves = ("parameters",)
    warm_up = sampler.WARM_UP
    sampler_words = (
        "Markov chain Monte Carlo, with Metropolis-Hastings proposals from a fitted surrogate or from "
        "Hamiltonian trajectories"
    )
    needs_every_locus = False

    def __init__(self, fitted: FittedModel) -> None:
        self._fitted, self._size = fitted, len(fitted.genotypes.populations)

    @cached_property
    def _mode(self) -> Estimate:
        with sampling_numerics():
            return self._fitted.mode.with_lineages_fixed()

    @classmethod
    def keep(cls, genotypes: AlleleCounts | GenotypeSummary) -> GenotypeSummary:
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

    @property
    def blocks(self) -> tuple[ParameterBlock, ...]:
        return tuple(block for each in self._fitted.problem.components for block in each.blocks)

    def as_sampled(self, draws: Array) -> Array:
        sampled = draws.copy()
        sampled[..., self.layout["F_k"]] = draws[..., self.layout.size : self.layout.size + self._size]
        return sampled

    def describe(self, effective_loci: float | None) -> str:
        components = " ".join(each.description for each in self._fitted.problem.components)
        return (
            f"{components} The likelihood was tempered to {effective_loci:,.0f} effective loci, estimated "
            "from the variation between blocks of the genome, which allows for linkage, missing calls and "
            "rare alleles."
        )

    def matrix(self, draw: Array) -> Array:
        return self._mode.problem.sigma(self.layout.split(draw))

    @cached_property
    def _surrogate(self) -> "Surrogate | None":
        from terrakin.gaussian.surrogate import fit_surrogate
        from terrakin.runtime.jit import COMPILING, before_compiling

        with sampling_numerics(), before_compiling(partial(emit, COMPILING)):
            return fit_surrogate(self._mode)

    def check(self) -> None:
        _ = self._fitted.calibration

    def seconds_a_chain(self, n_coefficients: int) -> float:
        size, exact = self._size, 3e-8 * self._size**2 + 3e-11 * self._size**3
        if n_coefficients:
            return 1_500 * (1 + n_coefficients / 3) * (1e-4 + 2 * exact)
        return 450 * (6e-4 + 3e-6 * size + 2e-9 * size**2 + (exact if size <= MOST_CORRECTED else 0))

    def bytes_a_chain(self) -> int:
        return BYTES_PER_PAIR * self._size**2 // 4  # the usual four chains share most of it

    @property
    def suits_threads(self) -> bool:
        return self._surrogate is not None

    @property
    def effective_loci(self) -> float:
        return float(self._fitted.mode.problem.n_loci)

    def notes(self) -> list[Note]:
        moments, names = self._fitted.problem.moments, self._fitted.summary.populations
        notes = []
        if (n_blocks := self._fitted.calibration.n_blocks) < _FEW_BLOCKS:
            notes.append(
                warn(
                    f"The loci fall in only {n_blocks} independent blocks of the genome, so the "
                    "width of each interval is itself uncertain. Add loci from other parts of the genome."
                )
            )
        if n_unknown := int((~moments.is_known).sum()) // 2:
            worst = [names[k] for k in moments.is_known.sum(axis=1).argsort(kind="stable")[:3]]
            notes.append(
                warn(
                    f"No called locus is shared by {count(n_unknown, 'pair')} of populations, above all "
                    f"those with {name_some(worst)}. Their differences were filled in from the other pairs; "
                    "--max-sample-missing drops the gappiest samples."
                )
            )
        if self._fitted.allows_noise and (text := self._fitted.describe_lone_individuals()):
            notes.append(warn(f"{text} The noise of such sampling has a term of its own in the model."))
        if self._size > MOST_CORRECTED and (surrogate := self._surrogate) and surrogate.stands_in:
            notes.append(
                info(
                    "The draws follow an expansion of the likelihood. Across the posterior, its logarithm "
                    f"differs from exact values by about {surrogate.error:.2f}."
                )
            )
        return notes

    @cached_property
    def advance(self) -> Advance:
        with sampling_numerics():
            geometry = Geometry.around(self._mode, self.layout, self._fitted.calibration.extra_spread)
        return partial(sampler.advance, geometry, surrogate=self._surrogate)

    def predict(self, draws: Array, seed: int, workers: Workers) -> Callable[[], Prediction]:
        problem = self._mode.problem
        with sampling_numerics():
            noise = pair_noise(self._fitted.calibration, self._fitted.summary, problem.moments.differences)
            found = predict_pairs(problem, noise, self.layout, draws, generator(seed, Stream.PREDICTIVE))
        return lambda: found

    def comparison_tasks(self) -> int:
        if (n_blocks := self._fitted.calibration.n_blocks) < _FEWEST_BLOCKS_TO_COMPARE:
            raise TooLittleData(
                f"A comparison holds blocks of the genome out, so it needs {_FEWEST_BLOCKS_TO_COMPARE} or "
                f"more. These loci fall in {n_blocks}."
            )
        return 1
