"""The convergence rule: rank-normalised R-hat and effective sample sizes (Vehtari et al. 2021)."""

import numpy as np
from arviz_stats.base import array_stats

from terrakin.model.covariance import Array

MOST_R_HAT = 1.01
LEAST_ESS = 400


def diagnose(draws: Array) -> tuple[float, float, float]:
    """Bulk ESS, tail ESS and R-hat of one quantity's (chains, draws)."""
    # R-hat needs two chains, so a single one is compared with itself.
    halves = draws if len(draws) > 1 else draws[0, : draws.size // 2 * 2].reshape(2, -1)
    with np.errstate(all="ignore"):
        return (
            float(array_stats.ess(draws, method="bulk")),
            float(array_stats.ess(draws, method="tail", prob=(0.05, 0.95))),
            float(array_stats.rhat(halves)),
        )


def passes(bulk: float, tail: float, r_hat: float) -> bool:
    """Whether diagnostics meet the rule. NaN, as from a chain that never moved, does not."""
    return bulk >= LEAST_ESS and tail >= LEAST_ESS and r_hat <= MOST_R_HAT


class Monitor:
    """Applies the rule again and again, starting each time with the quantity that failed last."""

    def __init__(self) -> None:
        self._first = 0
        self.failing: tuple[float, float, float] | None = None

    def has_converged(self, quantities: Array) -> bool:
        """Whether all of (quantities, chains, draws) pass. `failing` then describes one that does not."""
        for i in np.roll(np.arange(len(quantities)), -self._first):
            self.failing = diagnose(quantities[i])
            if not passes(*self.failing):
                self._first = int(i)
                return False
        return True
