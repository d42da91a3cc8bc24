"""The convergence rule: rank-normalised R-hat and effective sample sizes (Vehtari et al. 2021).

The values are ArviZ's, as the tests check. They are worked out here because ArviZ takes quantities one at a
time, and importing it takes longer than sampling the Gaussian model.
"""

import numpy as np
from scipy import fft
from scipy.special import ndtri

from terrakin.model.covariance import Array

MOST_R_HAT = 1.01
LEAST_ESS = 400
_VALUES_AT_ONCE = 100_000


def _split(draws: Array) -> Array:
    """Make each half of a chain a chain. Here and below, arrays are (quantities, chains, draws)."""
    half = draws.shape[2] // 2
    return np.concatenate((draws[..., :half], draws[..., -half:]), axis=1)


def _normal_scores(draws: Array) -> Array:
    """The normal scores of the ranks over all chains. Ties share their mean rank."""
    flat = draws.reshape(len(draws), -1)
    order, count = flat.argsort(axis=1), flat.shape[1]
    steps = np.diff(np.take_along_axis(flat, order, 1), prepend=np.nan, append=np.nan) != 0
    first = np.maximum.accumulate(steps[:, :-1] * np.arange(count), axis=1)
    last = count - 1 - np.maximum.accumulate(steps[:, :0:-1] * np.arange(count), axis=1)[:, ::-1]
    table, scores = ndtri((np.arange(2 * count) / 2 + 0.625) / (count + 0.25)), np.empty(flat.shape)
    np.put_along_axis(scores, order, table[first + last], 1)
    return scores.reshape(draws.shape)


def _r_hat(draws: Array) -> Array:
    length, within = draws.shape[2], draws.var(axis=2, ddof=1).mean(axis=1)
    return np.sqrt(draws.mean(axis=2).var(axis=1, ddof=1) / within + 1 - 1 / length)


def _ess(draws: Array) -> Array:
    """The effective sample size, by Geyer's initial monotone sequence of paired autocorrelations."""
    _, chains, length = draws.shape
    means, padded = draws.mean(axis=2, keepdims=True), fft.next_fast_len(2 * length)
    power = (np.abs(fft.rfft(draws - means, padded)) ** 2).mean(axis=1)
    covariances = fft.irfft(power, padded)[:, :length] / length
    total = covariances[:, :1] + means.var(axis=1, ddof=1)
    correlations = 1 - (covariances[:, :1] * length / (length - 1) - covariances) / total
    correlations[:, 0] = 1
    n_pairs = max((length - 1) // 2, 1)
    evens = correlations[:, : 2 * n_pairs : 2]
    pairs = evens + correlations[:, 1 : 2 * n_pairs : 2]
    counted = np.logical_and.accumulate(pairs > 0, axis=1)
    counted[:, -1] = False
    stop = (np.arange(len(pairs)), counted.sum(axis=1))
    rest = np.where((evens[stop] > 0) | (pairs[stop] >= 0), evens[stop], 0)
    time = 2 * np.where(counted, np.minimum.accumulate(pairs, axis=1), 0).sum(axis=1) - 1 + rest
    size = chains * length
    return np.where(total[:, 0] > 0, size / np.maximum(time, 1 / np.log10(size)), size)


def _diagnose(draws: Array) -> Array:
    # R-hat needs two chains, so a single one is compared with itself.
    rivals = draws if draws.shape[1] > 1 else _split(draws[..., : draws.shape[2] // 2 * 2])
    split, scores = _split(rivals), _normal_scores(_split(draws))
    folded = np.abs(split - np.median(split, axis=(1, 2), keepdims=True))
    r_hat = np.maximum(
        _r_hat(scores if rivals is draws else _normal_scores(split)), _r_hat(_normal_scores(folded))
    )
    tails = (
        _split(draws <= end).astype(float) for end in np.quantile(draws, (0.05, 0.95), (1, 2), keepdims=True)
    )
    found = np.stack((_ess(scores), np.minimum(*map(_ess, tails)), r_hat), axis=1)
    return np.where(np.isfinite(draws.sum(axis=(1, 2)))[:, None], found, np.nan)


def diagnose_all(quantities: Array) -> Array:
    """(quantities, 3) bulk ESS, tail ESS and R-hat, from (quantities, chains, draws)."""
    batches = np.array_split(quantities, min(len(quantities), 1 + quantities.size // _VALUES_AT_ONCE))
    with np.errstate(all="ignore"):
        return np.vstack([_diagnose(np.ascontiguousarray(batch)) for batch in batches])


def diagnose(draws: Array) -> tuple[float, float, float]:
    """Bulk ESS, tail ESS and R-hat of one quantity's (chains, draws)."""
    bulk, tail, r_hat = diagnose_all(draws[None])[0].tolist()
    return bulk, tail, r_hat


def passes(bulk: float, tail: float, r_hat: float) -> bool:
    """Whether diagnostics meet the rule. NaN, as from a chain that never moved, does not."""
    return bool(bulk >= LEAST_ESS and tail >= LEAST_ESS and r_hat <= MOST_R_HAT)


class Monitor:
    """Applies the rule again and again, starting each time with the quantity that failed last."""

    def __init__(self) -> None:
        self._first = 0
        self.failing: tuple[float, float, float] | None = None

    def has_converged(self, quantities: Array) -> bool:
        """Whether all of (quantities, chains, draws) pass. `failing` then describes one that does not."""
        order = np.roll(np.arange(len(quantities)), -self._first)
        for batch in np.split(order, [size for size in 4 ** np.arange(6) if size < len(order)]):
            for i, found in zip(batch, diagnose_all(quantities[batch]).tolist(), strict=True):
                if not passes(*found):
                    self._first, self.failing = int(i), (found[0], found[1], found[2])
                    return False
        return True
