"""What fitting, prediction and comparison need of a likelihood. Nothing else asks which one it has."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import ClassVar

from terrakin.executor import Workers
from terrakin.gaussian_fit.sandwich import Calibration, calibrate
from terrakin.genotypes.counts import AlleleCounts
from terrakin.genotypes.summaries.summary import GenotypeSummary
from terrakin.likelihoods.evidence import Evidence, RunAll
from terrakin.likelihoods.prediction import Prediction
from terrakin.mcmc.ensemble import Advance
from terrakin.model.covariance import Array, Covariance
from terrakin.model.parameters import ParameterBlock
from terrakin.model.priors import Priors
from terrakin.notes import Note

Genotypes = AlleleCounts | GenotypeSummary


def summarised(genotypes: Genotypes) -> GenotypeSummary:
    """The summary of counts, or a summary as it is."""
    return genotypes if isinstance(genotypes, GenotypeSummary) else GenotypeSummary.of(genotypes)


class Likelihood(ABC):
    """A likelihood with its data, the covariance and the priors, and so a posterior to sample.

    A draw is a row of numbers: the blocks named in `columns`, then the coefficients of a learned surface,
    then the acceptance of each of `moves`, then whether the positive-definite boundary was met.
    """

    columns: ClassVar[tuple[str, ...]]
    moves: ClassVar[tuple[str, ...]]
    warm_up: ClassVar[int]
    """Iterations before the first draw."""
    description: ClassVar[str]
    """Its sentences in the methods paragraph, which may name {delta} and {effective_loci}."""

    needs_every_locus: ClassVar[bool] = True
    """False if a summary will do, so that the genotypes can be streamed."""

    def __init__(self, genotypes: Genotypes, covariance: Covariance, priors: Priors, terms: Sequence[str]):
        self._genotypes, self._covariance, self._priors, self._terms = genotypes, covariance, priors, terms

    @classmethod
    @abstractmethod
    def keep(cls, genotypes: Genotypes) -> Genotypes:
        """As much of the genotypes as it needs, which is what a checkpoint holds. Refuses too little."""

    @classmethod  # noqa: B027
    def check_settings(cls, priors: Priors, delta: float) -> None:
        """Refuse, by name, a setting that has no meaning here."""

    @classmethod
    @abstractmethod
    def blocks(cls, priors: Priors, populations: Sequence[str]) -> tuple[ParameterBlock, ...]:
        """Its own parameters, beside those of the covariance."""

    @abstractmethod
    def check(self) -> None:
        """Raise an `InputError` if no chain could start."""

    @cached_property
    def summary(self) -> GenotypeSummary:
        """The genotypes as the Gaussian limit reads them."""
        return summarised(self._genotypes)

    @cached_property
    def gaussian_limit(self) -> Calibration:
        """The Gaussian model of the same data, on which the checks of every run stand."""
        return calibrate(self.summary, self._covariance, self._priors, self._terms)

    @property
    def effective_loci(self) -> float | None:
        """How many independent loci the data count as; None if each counts as one."""
        return None

    def notes(self) -> list[Note]:
        """What its results should say of these data."""
        return []

    @abstractmethod
    def seconds_a_chain(self) -> float:
        """Roughly how long a usual chain takes on one core."""

    @abstractmethod
    def bytes_a_chain(self) -> int:
        """Roughly how much memory a chain needs."""

    def load(self, workers: Workers) -> None:  # noqa: B027
        """Get the workers ready."""

    @property
    @abstractmethod
    def advance(self) -> Advance:
        """The task that takes one chain further."""

    @abstractmethod
    def predict(self, draws: Array, seed: int, workers: Workers) -> Callable[[], Prediction]:
        """Start to check the fit, from (draws, parameters), and give what waits for the outcome."""

    @abstractmethod
    def comparison_tasks(self) -> int:
        """How many parts of a comparison can run at once. Refuses data too small to compare on."""

    @abstractmethod
    def compare(
        self, alphas: Array, effects: Sequence[int], seed: int, run_all: RunAll
    ) -> tuple[list[Evidence], Evidence | None]:
        """The evidence for some whole terms, and for overdispersion if that is a question here.

        `alphas` is the (chains, draws, 1 + effects) posterior of alpha_D and each alpha_E, and `effects`
        says where those terms are in it.
        """
