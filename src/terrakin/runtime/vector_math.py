"""Elementary functions without branches or library calls, so that loops over loci use vector instructions.

The float64 exp and log are accurate to a few units in the last place; the float32 ones to about 1e-6.
"""

import math

import numpy as np
from numpy import float32, float64, int32, int64

from terrakin.runtime.jit import inline

_LN2 = math.log(2)
_LN2_HIGH = float(float32(_LN2))
_LN2_LOW = -1.904654299957768e-09  # ln 2 - _LN2_HIGH
_ROOT_HALF_64 = int(float64(math.sqrt(0.5)).view(int64))
_ROOT_HALF_32 = int(float32(math.sqrt(0.5)).view(int32))
# Adding these rounds to a whole number, which then sits in the low bits.
_ROUND_64 = 1.5 * 2.0**52
_ROUND_32 = float32(1.5 * 2.0**23)
_TWO_52_BITS = int(float64(2.0**52).view(int64))

ZERO, HALF, ONE, TWO = (np.float32(x) for x in (0, 0.5, 1, 2))


@inline
def exp64(x: float) -> float:
    """exp(x) for |x| < 700."""
    shifted = x * (1 / _LN2) + _ROUND_64
    k = shifted - _ROUND_64
    r = (x - k * _LN2_HIGH) - k * _LN2_LOW
    s = r * r
    even = 1 / 2 + s * (1 / 24 + s * (1 / 720 + s * (1 / 40320 + s * (1 / 3628800 + s * (1 / 479001600)))))
    odd = 1 + s * (1 / 6 + s * (1 / 120 + s * (1 / 5040 + s * (1 / 362880 + s * (1 / 39916800)))))
    power = int64((float64(shifted).view(int64) + 1023) << 52).view(float64)
    return (1 + (r * odd + s * even)) * power


@inline
def _log64(x: float, x_minus_1: float) -> float:
    bits = float64(x).view(int64)
    # The biased exponent, such that x / 2^k lies between sqrt(1/2) and sqrt(2).
    biased = (bits + ((1023 << 52) - _ROOT_HALF_64)) >> 52
    mantissa = int64(bits - ((biased - 1023) << 52)).view(float64)
    # Converted through the bits, since only AVX-512 has a vector int64-to-float instruction.
    k = int64(biased | _TWO_52_BITS).view(float64) - (2.0**52 + 1023)
    d = x_minus_1 if k == 0 else mantissa - 1
    t = d / (2 + d)
    s = t * t
    q = s * s
    even = 2 + q * (2 / 5 + q * (2 / 9 + q * (2 / 13 + q * (2 / 17))))
    odd = 2 / 3 + q * (2 / 7 + q * (2 / 11 + q * (2 / 15 + q * (2 / 19))))
    return k * _LN2 + t * (even + s * odd)


@inline
def log64(x: float) -> float:
    """log(x) for normal, positive x."""
    return _log64(x, x - 1)


@inline
def log1p64(x: float) -> float:
    """log(1 + x) for x >= 0."""
    return _log64(1 + x, x)


@inline
def cos_sin(x: float) -> tuple[float, float]:
    """For |x| <= pi / 2, to about 1e-9."""
    s = x * x
    cos = 1 / 24 - s * (
        1 / 720 - s * (1 / 40320 - s * (1 / 3628800 - s * (1 / 479001600 - s * (1 / 87178291200))))
    )
    sin = 1 / 120 - s * (1 / 5040 - s * (1 / 362880 - s * (1 / 39916800 - s * (1 / 6227020800))))
    return 1 - s * (1 / 2 - s * cos), x * (1 - s * (1 / 6 - s * sin))


@inline
def unit_interval(bits: int, count: int) -> float:
    """The lowest `count` bits, as the middle of one of 2^count equal parts of (0, 1)."""
    whole = int64((bits & ((1 << count) - 1)) | _TWO_52_BITS).view(float64) - 2.0**52
    return (whole + 0.5) * (1 / (1 << count))


@inline
def exp32(x: float32) -> float32:
    """exp(x) for |x| < 80."""
    shifted = x * float32(1 / _LN2) + _ROUND_32
    r = x - (shifted - _ROUND_32) * float32(_LN2)
    tail = float32(1 / 24) + r * (float32(1 / 120) + r * float32(1 / 720))
    series = ONE + r * (ONE + r * (HALF + r * (float32(1 / 6) + r * tail)))
    return series * int32((float32(shifted).view(int32) + 127) << 23).view(float32)


@inline
def log1p32(x: float32) -> float32:
    """log(1 + x) for x >= 0."""
    bits = float32(ONE + x).view(int32)
    k = int32(int32(bits - _ROOT_HALF_32) >> 23)
    d = x if k == 0 else int32(bits - (k << 23)).view(float32) - ONE
    t = d / (TWO + d)
    s = t * t
    series = TWO + s * (float32(2 / 3) + s * (float32(2 / 5) + s * float32(2 / 7)))
    return float32(k) * float32(_LN2) + t * series
