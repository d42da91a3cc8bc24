"""A compiled random walk on the surrogate posterior of `surrogate`, at a few microseconds a step.

It repeats the spatial component and the priors in compiled form. A slip here would cost speed and not
exactness, since the walk's own density is divided out when its end is accepted.

Each population's variance given all the others is `drift` + `rest`, in units of its value at the anchor.
`drift` is the part that psi adds. With t = 1 - 1 / variance, and f the features of the shared parameters,

    log likelihood = sum((slopes - cross f) t - loci / 2 log variance) - t' coupling t / 2
                     + gradient f - f' curvature f / 2,        where rest = rest at the anchor + shifts f.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from terrakin.model.covariance import Array
from terrakin.runtime.jit import inline, kernel, reduction
from terrakin.runtime.vector_math import exp64, log64

# In standard deviations: the interval from which slice sampling starts.
_WINDOW = 10.0
# In variances. While the shared parameters move, a drift that is far above the root of this makes up for
# them, and one that is far below stays put. That is nearly how the quantiles of a truncated normal move.
KNEE = 0.7


class WalkTables(NamedTuple):
    """All that the walk reads, for d shared coordinates, m probed pairs, r features and K populations.

    Attributes
    ----------
    constants : the number of loci, alpha_2's lower bound, its range, the covariance's power, the logit scale.
    typical : (1 + effects,) each distance between neighbours.
    priors : (3, positive parameters + 1) the `PriorShape` of the shared ones, and last that of each psi.
    probes : (1 + effects, m) each distance at the probed pairs.
    to_features : (r, m + 2) from the spatial covariance at those pairs, the sampling noise and 1.
    gradient, curvature : (r,) and (r, r).
    shifts, cross : (r, K).
    rest, slopes, psi_per_drift : (K,).
    coupling : (K, K), symmetric, with 0 on the diagonal.
    bound : the few populations whose coupling matters most when their drift cannot make up for a shift.
    archive : (n, d) draws, whose differences are the steps (ter Braak & Vrugt 2008).
    """

    constants: Array
    typical: Array
    priors: Array
    probes: Array
    to_features: Array
    gradient: Array
    curvature: Array
    shifts: Array
    cross: Array
    rest: Array
    slopes: Array
    psi_per_drift: Array
    coupling: NDArray[np.float32]
    bound: NDArray[np.intp]
    archive: Array


@inline
def _log_prior(priors: Array, j: int, value: float) -> float:
    log_value = math.log(value)
    return (priors[0, j] + priors[2, j] * log_value) * log_value + priors[1, j] * value


@reduction
def _multiply(matrix: Array, vector: Array, out: Array) -> None:
    for i in range(len(matrix)):
        row, total = matrix[i], 0.0
        for j in range(len(row)):
            total += row[j] * vector[j]
        out[i] = total


@kernel
def _add_rows(weights: Array, matrix: Array, out: Array) -> None:
    for a in range(len(matrix)):
        row, weight = matrix[a], weights[a]
        for k in range(len(row)):
            out[k] += weight * row[k]


@kernel
def _place(t: WalkTables, shared: Array, raw: Array, features: Array) -> float:
    """The log prior of the shared coordinates, whose features are written; minus infinity out of bounds."""
    low, span, power, logit_scale = t.constants[1], t.constants[2], t.constants[3], t.constants[4]
    n_alphas, m, total = len(t.typical), t.probes.shape[1], 0.0
    for i in range(1, len(shared)):
        if not 0 < shared[i] < (span if i == 2 else 50.0):
            features[:] = np.nan
            return -np.inf
        total -= 0.0 if i == 2 else math.log(-math.expm1(-shared[i]))
    x, alpha_2, weight = math.expm1(shared[1]), low + shared[2], t.typical[0]
    sill = math.exp(shared[0] + shared[1]) / x
    for j in range(1, n_alphas):
        weight += math.expm1(shared[2 + j]) * t.typical[j]
    total += _log_prior(t.priors, 0, logit_scale / sill) - math.log(alpha_2)
    for i in range(m):
        raw[i] = 0
    for j in range(n_alphas):
        share, probes = (math.expm1(shared[2 + j]) if j else 1.0) / weight, t.probes[j]
        total += _log_prior(t.priors, 1 + j, share * x ** (power / alpha_2))
        for i in range(m):
            raw[i] += share * probes[i]
    for i in range(m):
        exponent = x * exp64(min(max(alpha_2 / power * log64(max(raw[i], 1e-100)), -600.0), 100.0))
        raw[i] = sill * (exp64(-min(exponent, 600.0)) - 1) if raw[i] > 0 else 0.0
    raw[m], raw[m + 1] = 0.0, 1.0
    if len(shared) > 2 + n_alphas:
        raw[m] = math.expm1(shared[-1])
        total += _log_prior(t.priors, 1 + n_alphas, raw[m])
    _multiply(t.to_features, raw, features)
    return total


@inline
def _drift(gap: float, knee: float) -> tuple[float, float]:
    """The positive solution of drift - knee / drift = gap, and its slope by the gap."""
    root = math.sqrt(gap * gap + 4 * knee)
    drift = (gap + root) / 2 if gap > 0 else 2 * knee / (root - gap)
    return drift, drift / root


@reduction
def _follow(t: WalkTables, levels: Array, rest: Array, slopes: Array, drift: Array) -> tuple[float, float]:
    """Write the drift that keeps each level. Gives the populations' log density, and the log Jacobian."""
    half, a, b, c = t.constants[0] / 2, t.priors[0, -1] - 1, t.priors[1, -1], t.priors[2, -1]
    total, jacobian, n_invalid, psi_per_drift = 0.0, 0.0, 0, t.psi_per_drift
    for k in range(len(levels)):
        drift[k], slope = _drift(levels[k] - rest[k], KNEE / half)
        variance = drift[k] + rest[k]
        n_invalid += variance <= 0
        total += slopes[k] * (1 - 1 / variance) - half * log64(variance) + b * drift[k] * psi_per_drift[k]
        jacobian += log64(slope)
    if a or c:
        for k in range(len(levels)):
            log_psi = log64(drift[k] * psi_per_drift[k])
            total += (a + c * log_psi) * log_psi
    return (-np.inf if n_invalid else total), jacobian


@reduction
def _add_coupling(row: NDArray[np.float32], change: float, slopes: Array) -> None:
    for j in range(len(row)):
        slopes[j] -= change * row[j]


@kernel
def _given_features(t: WalkTables, features: Array, base: Array, rest: Array, slopes: Array) -> None:
    for k in range(len(rest)):
        rest[k], slopes[k] = t.rest[k], -base[k]
    _add_rows(features, t.shifts, rest)
    _add_rows(features, t.cross, slopes)
    for k in range(len(rest)):
        slopes[k] = -slopes[k]


@kernel
def _move_shared(t: WalkTables, shared: Array, drift: Array, n_steps: int, rng: np.random.Generator) -> float:
    """Take Metropolis steps in place, and return the rise in log density; NaN if the start has none."""
    size, d, knee = len(drift), len(shared), 2 * KNEE / t.constants[0]
    work, features, bent = np.empty((6, size)), np.empty(len(t.gradient)), np.empty(len(t.gradient))
    levels, rest, slopes, base, fixed, new_drift = work[0], work[1], work[2], work[3], work[4], work[5]
    raw, new = np.empty(t.to_features.shape[1]), shared.copy()
    _place(t, shared, raw, features)
    _given_features(t, features, t.slopes, rest, slopes)
    for k in range(size):
        levels[k], base[k] = drift[k] - knee / drift[k] + rest[k], t.slopes[k]
    # Most of the coupling is made linear, about a state that these steps cannot change, so they stay
    # reversible.
    for k in range(size):
        fixed[k] = 1 - 1 / max(_drift(levels[k] - t.rest[k], knee)[0] + t.rest[k], 0.1)
        _add_coupling(t.coupling[k], fixed[k], base)
    bound, changes, pulls = t.bound, np.empty(len(t.bound)), np.empty(len(t.bound))
    among = np.empty((len(bound), len(bound)))
    for i in range(len(bound)):
        for j in range(len(bound)):
            among[i, j] = t.coupling[bound[i], bound[j]]
    first, value, log_jacobian = np.nan, np.nan, 0.0
    for n in range(-1, n_steps):  # the first turn only finds the density at the start
        one, other = int(rng.random() * len(t.archive)), int(rng.random() * len(t.archive))
        # Mostly the best length for a normal posterior, but short enough at times for a curved ridge.
        length = 0.0 if n < 0 else 2.2 / math.sqrt(2 * d) * min(2 * rng.random(), 1.2)
        for i in range(d):
            new[i] = shared[i] + length * (t.archive[one, i] - t.archive[other, i])
        new_value = _place(t, new, raw, features)
        if not new_value > -np.inf:
            continue
        _multiply(t.curvature, features, bent)
        for a in range(len(features)):
            new_value += features[a] * (t.gradient[a] - bent[a] / 2)
        _given_features(t, features, base, rest, slopes)
        of_populations, new_jacobian = _follow(t, levels, rest, slopes, new_drift)
        for i, k in enumerate(bound):
            changes[i] = 1 - 1 / (new_drift[k] + rest[k]) - fixed[k]
        _multiply(among, changes, pulls)
        new_value += of_populations
        for i in range(len(bound)):
            new_value -= changes[i] * pulls[i] / 2
        if n < 0 or math.log(rng.random()) < new_value + new_jacobian - value - log_jacobian:
            first, value, log_jacobian = new_value if n < 0 else first, new_value, new_jacobian
            for i in range(d):
                shared[i] = new[i]
            for k in range(size):
                drift[k] = new_drift[k]
    return value - first


@inline
def _own_density(t: WalkTables, k: int, drift: float, rest: float, slope: float) -> float:
    psi = drift * t.psi_per_drift[k]
    of_prior = _log_prior(t.priors, t.priors.shape[1] - 1, psi) - math.log(psi)
    return slope * (1 - 1 / (drift + rest)) - t.constants[0] / 2 * math.log(drift + rest) + of_prior


@kernel
def _move_drift(t: WalkTables, shared: Array, drift: Array, way: int, rng: np.random.Generator) -> float:
    """Slice sample each drift in turn (Neal 2003), and return the rise in log density."""
    size, width = len(drift), _WINDOW * math.sqrt(2 / t.constants[0])
    features, rest, slopes, rise = np.empty(len(t.gradient)), np.empty(size), np.empty(size), 0.0
    _place(t, shared, np.empty(t.to_features.shape[1]), features)
    _given_features(t, features, t.slopes, rest, slopes)
    for k in range(size):
        _add_coupling(t.coupling[k], 1 - 1 / (drift[k] + rest[k]), slopes)
    for n in range(size):
        k = n if way > 0 else size - 1 - n
        old = drift[k]
        value = _own_density(t, k, old, rest[k], slopes[k])
        if not math.isfinite(value):
            return np.nan
        level, low = value + math.log(rng.random()), old - width * rng.random()
        low, high = max(low, max(0.0, -rest[k])), low + width
        new, new_value = old, -np.inf
        while not new_value >= level:
            new = low + (high - low) * rng.random()
            new_value = _own_density(t, k, new, rest[k], slopes[k])
            low, high = (new, high) if new < old else (low, new)
        drift[k], rise = new, rise + new_value - value
        _add_coupling(t.coupling[k], 1 / (old + rest[k]) - 1 / (new + rest[k]), slopes)
    return rise


def walk(tables: WalkTables, shared: Array, drift: Array, n_steps: int, rng: np.random.Generator) -> float:
    """Move in place, and return the log of how much likelier the way there is than the way back.

    The order of the moves reads the same backwards, which makes the whole reversible.
    """
    rise = _move_drift(tables, shared, drift, 1, rng) + _move_shared(tables, shared, drift, n_steps, rng)
    return rise + _move_drift(tables, shared, drift, -1, rng)


def features_at(tables: WalkTables, shared: Array) -> Array:
    """(r,) those of some shared coordinates; NaN out of bounds."""
    _place(tables, shared, np.empty(tables.to_features.shape[1]), features := np.empty(len(tables.gradient)))
    return features
