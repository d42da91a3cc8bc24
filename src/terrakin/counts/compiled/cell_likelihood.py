"""The binomial and beta-binomial likelihoods, one population's row of loci at a time.

With f the allele frequency, c and d the counts of the two alleles, and psi = 1 / phi, a cell's
likelihood is its binomial coefficient times

    prod_{j<c} (f + j psi)  prod_{j<d} (1 - f + j psi)  /  prod_{j<c+d} (1 + j psi).

The rows give the two products above the line, and `log_denominators` the one below. psi = 0 is the
binomial. Values decide acceptance and are float64. Slopes only steer proposals, so float32 costs no
exactness.
"""

import numpy as np
from numpy import float32, float64
from numpy.typing import NDArray

from terrakin.runtime.jit import inline, kernel
from terrakin.runtime.vector_math import (
    ONE,
    TWO,
    ZERO,
    exp32,
    exp64,
    log1p32,
    log1p64,
    log64,
)

Float32s = NDArray[float32]
Doubles = NDArray[float64]

# Beyond this logit the likelihood is linear in it to within rounding.
_FAR = 100.0
_FAR_32 = float32(40)
_SHIFT = 8
# Up to this many factors, multiplying them out is quicker than Stirling's series.
_MOST_FACTORS = 96


@inline
def _frequencies(logit: float) -> tuple[float, float]:
    odds = exp64(min(max(logit, -_FAR), _FAR))
    other = 1 / (1 + odds)
    return odds * other, other


@inline
def _beyond(logit: float, c: float, d: float) -> float:
    """What clipping the logit at `_FAR` left out. It also lets a NaN through."""
    excess = logit - min(max(logit, -_FAR), _FAR)
    return excess * ((1.0 if c > 0 else 0.0) if logit < 0 else (-1.0 if d > 0 else 0.0))


@inline
def _eight_factors(x: float) -> float:
    """x (x + 1) ... (x + 7), with the factors paired from both ends."""
    y = x * (x + 7)
    return (y * (y + 6)) * ((y + 10) * (y + 12))


@inline
def _stirling_tail(r: float) -> float:
    """The correction to Stirling's log Gamma(1 / r); its error is below 1e-13 for 1 / r >= 8."""
    s = r * r
    high = 1 / 1188 - s * (691 / 360360)
    return r * (1 / 12 - s * (1 / 360 - s * (1 / 1260 - s * (1 / 1680 - s * high))))


@inline
def _rising(a: float, count: float, psi: float) -> tuple[float, float, float]:
    """prod_{j<count} (a + j) psi as (x, top, bottom), where it equals exp(x) top / bottom.

    Written with log1p, since a difference of two log-gammas loses all its digits as phi grows.
    """
    low = a + _SHIFT
    high = low + count
    both = 1 / (low * high)
    stirling = (low - 0.5) * log1p64(count * high * both) + count * (log64(high * psi) - 1)
    tails = _stirling_tail(low * both) - _stirling_tail(high * both)
    return stirling + tails, _eight_factors(a), _eight_factors(a + count)


@inline
def _most(counts: Float32s) -> int:
    most = np.int32(0)
    for i in range(len(counts)):
        most = max(most, np.int32(counts[i]))
    return int(most)


@inline
def _can_multiply(most_c: int, most_d: int, psi: float) -> bool:
    """Whether there are few factors, and no product of them can leave the range of a float64."""
    n = most_c + most_d
    return n <= _MOST_FACTORS and n * max(-log64(psi), log1p64(n * psi)) < 580


@inline
def _factor(frequency: float, j: int, count: float, psi: float) -> float:
    return frequency + j * psi if j < count else 1.0


@kernel
def _multiply(frequencies: Doubles, counts: Float32s, most: int, psi: float, product: Doubles) -> None:
    for j in range(0, most, 4):
        for i in range(len(product)):
            f, count = frequencies[i], float64(counts[i])
            first = _factor(f, j, count, psi) * _factor(f, j + 1, count, psi)
            product[i] *= first * (_factor(f, j + 2, count, psi) * _factor(f, j + 3, count, psi))


@kernel
def add_values(logits: Doubles, c: Float32s, d: Float32s, psi: float, diploid: bool, total: Doubles) -> None:
    """Add each cell's log numerator to `total`. `diploid` promises that c + d <= 2 throughout."""
    if psi == 0:
        for i in range(len(logits)):
            x = logits[i]
            softplus = log1p64(exp64(max(-abs(x), -_FAR)))
            total[i] += x * (c[i] if x < 0 else -d[i]) - (c[i] + d[i]) * softplus
    elif diploid:
        for i in range(len(logits)):
            f, g = _frequencies(logits[i])
            first = (f if c[i] > 0 else 1.0) * (f + psi if c[i] > 1 else 1.0)
            second = (g if d[i] > 0 else 1.0) * (g + psi if d[i] > 1 else 1.0)
            total[i] += log64(first * second) + _beyond(logits[i], c[i], d[i])
    else:
        # Short loops keep their values in registers and overlap better than one long loop.
        parts = np.empty((3, len(logits)))
        a, b, ratio = parts[0], parts[1], parts[2]
        for i in range(len(logits)):
            a[i], b[i] = _frequencies(logits[i])
            ratio[i] = 1.0
        most_c, most_d, phi = _most(c), _most(d), 1 / psi
        if _can_multiply(most_c, most_d, psi):
            _multiply(a, c, most_c, psi, ratio)
            _multiply(b, d, most_d, psi, ratio)
        else:
            for frequencies, counts in ((a, c), (b, d)):
                for i in range(len(logits)):
                    x, top, bottom = _rising(frequencies[i] * phi, float64(counts[i]), psi)
                    total[i] += x
                    ratio[i] *= top / bottom
        for i in range(len(logits)):
            total[i] += log64(ratio[i]) + _beyond(logits[i], c[i], d[i])


@inline
def _frequencies32(logit: float32) -> tuple[float32, float32]:
    odds = exp32(min(max(logit, -_FAR_32), _FAR_32))
    other = ONE / (ONE + odds)
    return odds * other, other


@inline
def _first_two_shares(a: float32, count: float32) -> float32:
    return (ONE if count > ZERO else ZERO) + (a / (a + ONE) if count > ONE else ZERO)


@inline
def _shares(a: float32, count: float32) -> float32:
    """sum_{j<count} a / (a + j), using digamma(x + 1/2) ~ log x + 1 / (24 x^2 + 3.75) from j = 2 on."""
    rest = max(count - TWO, ZERO)
    x = a + float32(1.5)
    y = x + rest
    product = (float32(24) * x * x + float32(3.75)) * (float32(24) * y * y + float32(3.75))
    return _first_two_shares(a, count) + a * (log1p32(rest / x) - float32(24) * rest * (x + y) / product)


@kernel
def slopes(
    logits: Float32s,
    c: Float32s,
    d: Float32s,
    psi: float,
    diploid: bool,
    by_logit: Float32s,
    by_log_psi: Float32s,
) -> None:
    """Write the derivatives of each cell's log numerator. The binomial leaves `by_log_psi` alone."""
    if psi == 0:
        for i in range(len(logits)):
            f, g = _frequencies32(logits[i])
            by_logit[i] = g * c[i] - f * d[i]
        return
    phi = float32(1 / psi)
    if diploid:
        for i in range(len(logits)):
            f, g = _frequencies32(logits[i])
            first, second = _first_two_shares(f * phi, c[i]), _first_two_shares(g * phi, d[i])
            by_logit[i] = g * first - f * second
            by_log_psi[i] = (c[i] - first) + (d[i] - second)
    else:
        # The outputs hold the two frequencies until the second loop needs them.
        for i in range(len(logits)):
            by_logit[i], by_log_psi[i] = _frequencies32(logits[i])
        for i in range(len(logits)):
            f, g = by_logit[i], by_log_psi[i]
            first, second = _shares(f * phi, c[i]), _shares(g * phi, d[i])
            by_logit[i] = g * first - f * second
            by_log_psi[i] = (c[i] - first) + (d[i] - second)


@kernel
def log_denominators(sizes: Doubles, psi: Doubles) -> Doubles:
    """log prod_{j<size} (1 + j psi), element by element, for psi > 0."""
    values = np.empty(len(sizes))
    for i in range(len(sizes)):
        x, top, bottom = _rising(1 / psi[i], sizes[i], psi[i])
        values[i] = x + log64(top / bottom)
    return values
