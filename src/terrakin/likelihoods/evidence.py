"""The evidence that the loci give for one model against a simpler one."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

LEAST_LOG10_BAYES_FACTOR = 2.0
LEAST_STANDARD_ERRORS = 2.0
FOLDS = 3
RunAll = Callable[[list[Callable[[], Any]]], Iterable[Any]]
"""Runs tasks, and gives their results in order. Those must be arrays or tuples of them, for checkpoints."""


@dataclass(frozen=True)
class BayesFactor:
    """The logarithm to base 10, its Monte Carlo error, and whether it is only a lower bound."""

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
