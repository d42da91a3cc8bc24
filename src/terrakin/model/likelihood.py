"""What fitting, prediction and comparison need of a likelihood. Nothing else asks which one it has."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from terrakin.model.covariance import Array
from terrakin.model.mcmc import Advance
from terrakin.model.parameters import Layout, ParameterBlock
from terrakin.model.priors import Priors
from terrakin.runtime.executor import Workers
from terrakin.runtime.notes import Note

if TYPE_CHECKING:
    from terrakin.genotypes.counts import AlleleCounts
    from terrakin.genotypes.summary import GenotypeSummary

# Support needs a Bayes factor of 100, and a held-out gain of two standard errors.
LEAST_LOG10_BAYES_FACTOR = 2.0
LEAST_STANDARD_ERRORS = 2.0
FOLDS = 3
"""The held-out score cuts the genome into this many stretches, and predicts each from the others."""
RunAll = Callable[[list[Callable[[], Any]]], Iterable[Any]]
"""Runs tasks, and gives their results in order. Those must be arrays or tuples of them, for checkpoints."""


@dataclass(frozen=True)
class BayesFactor:
    """The logarithm to base 10, its Monte Carlo error, and whether it is only a lower bound.

    It depends on the prior of alpha_E: one ten times as wide makes the factor about ten times smaller.
    """

    log10: float
    se: float
    is_bound: bool


@dataclass(frozen=True)
class Evidence:
    """The log score gained on all held-out loci, and a Bayes factor."""

    score_gain: float
    score_gain_se: float
    bayes_factor: BayesFactor | None = None

    @property
    def predicts_better(self) -> bool:
        """Whether the gain stands clear of the variation between loci."""
        return self.score_gain > LEAST_STANDARD_ERRORS * self.score_gain_se

    @property
    def holds_across_loci(self) -> bool:
        """Whether both kinds of evidence are strong."""
        factor = self.bayes_factor
        return bool(self.predicts_better and (factor is None or factor.log10 >= LEAST_LOG10_BAYES_FACTOR))


LEVELS = (0.5, 0.025, 0.975)
"""Every estimate is a median with the ends of the central 95%."""


class Prediction(NamedTuple):
    """Observed F_ST beside that of data sets drawn from the posterior.

    `observed` and `p_values` are (K, K), and `replicates` is (replicates, K, K). `quantiles` is (3, pairs):
    the median and the ends of the central 95%, for the pairs of the upper triangle.
    """

    observed: Array
    replicates: NDArray[np.float32]
    quantiles: Array
    p_values: Array


class Likelihood(ABC):
    """A posterior to sample, made from the `FittedModel` that holds the data, covariance and priors.

    A draw is a row of numbers: the blocks named in `columns`, then any others, then what `as_sampled` needs,
    then the acceptance of each of `moves`, then whether the positive-definite boundary was met.
    """

    columns: ClassVar[tuple[str, ...]]
    moves: ClassVar[tuple[str, ...]]
    warm_up: ClassVar[int]
    """Iterations before the first draw."""
    sampler_words: ClassVar[str]
    """How it is sampled, to follow "We sampled the posterior by" in the methods paragraph."""

    needs_every_locus: ClassVar[bool] = True
    """False if a summary will do, so that the genotypes can be streamed."""

    @classmethod
    @abstractmethod
    def keep(cls, genotypes: AlleleCounts | GenotypeSummary) -> AlleleCounts | GenotypeSummary:
        """As much of the genotypes as it needs, which is what a checkpoint holds. Refuses too little."""

    @classmethod  # noqa: B027
    def check_settings(cls, priors: Priors, delta: float) -> None:
        """Refuse, by name, a setting that has no meaning here."""

    @property
    @abstractmethod
    def blocks(self) -> tuple[ParameterBlock, ...]:
        """All its parameters, in the order in which they are reported."""

    @cached_property
    def layout(self) -> Layout:
        """Where each block of parameters lies in a draw."""
        sizes = {block.name: len(block.priors) for block in self.blocks}
        return Layout({name: sizes[name] for name in (*self.columns, *sizes)})

    def as_sampled(self, draws: Array) -> Array:
        """The draws by which convergence is judged: without any independent noise that was added to them."""
        return draws

    @abstractmethod
    def describe(self, effective_loci: float | None) -> str:
        """Its sentences in the methods paragraph."""

    @abstractmethod
    def matrix(self, draw: Array) -> Array:
        """(K, K) the covariance that it gives the populations, at one draw's parameters."""

    @abstractmethod
    def check(self) -> None:
        """Raise an `InputError` if no chain could start."""

    @property
    def effective_loci(self) -> float | None:
        """How many independent loci the data count as; None if each counts as one."""
        return None

    def notes(self) -> list[Note]:
        """What its results should say of these data."""
        return []

    @abstractmethod
    def seconds_a_chain(self, n_coefficients: int) -> float:
        """Roughly how long a usual chain takes on one core, given how many coefficients are learned."""

    def slowness(self) -> float:
        """How many times as long as a usual one a chain will take on these data, by a short pilot."""
        return 1

    @abstractmethod
    def bytes_a_chain(self) -> int:
        """Roughly how much memory a chain needs."""

    @property
    def suits_threads(self) -> bool:
        """Whether its chains are compiled code, which threads can run side by side in this process."""
        return False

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

    def compare(
        self, posterior: Mapping[Any, Any], terms: Sequence[int], seed: int, run_all: RunAll
    ) -> tuple[dict[int, Evidence], Evidence | None]:
        """The evidence for those of the `terms` that it weighs itself, and for overdispersion if it has that.

        Terms count from 1. The Gaussian limit weighs every other hypothesis, such as a layer or a split.
        """
        return {}, None
