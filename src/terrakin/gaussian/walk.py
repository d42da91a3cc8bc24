"""A compiled random walk on the posterior of `surrogate`, at a few microseconds a step.

It repeats the spatial component and the priors in compiled form. A slip here would cost speed and not
exactness, since the walk's own density is divided out when its end is accepted.

Each population's variance given all the others is `drift` + `rest`, in units of its value at the anchor.
`drift` is the part that psi adds. With t = 1 - 1 / variance, and f the features of the shared parameters,

    log likelihood = sum((slopes - cross f) t - loci / 2 log variance) - t' coupling t / 2
                     + gradient f - f' curvature f / 2,        where rest = rest at the anchor + shifts f.

With few populations the walk follows the exact likelihood instead. It then probes every pair, and its
features serve only to let the drift make up for the shared parameters.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from terrakin.gaussian.small_matrices import add_outer, inner, invert_contrasts, multiply
from terrakin.model.covariance import Array
from terrakin.runtime.jit import helper, inline, kernel, reduction
from terrakin.runtime.vector_math import exp64, log64

# In standard deviations: the interval from which slice sampling starts.
_WINDOW = 10.0
_STEPS_A_TURN = 40
# In variances. While the shared parameters move, a drift that is far above the root of this makes up for
# them, and one that is far below stays put. That is nearly how the quantiles of a truncated normal move.
KNEE = 0.7
# Above this mean, the posterior is nothing but the expansion can rise without end.
_MOST_LOG_VARIANCE = 1.0
# The shares of the steps that move one coordinate alone, which crosses an effect's plateau, and of those that
# take a whole difference, which jumps between modes.
_SHARE_ALONE, _SHARE_OF_JUMPS = 0.25, 0.2
# In this share, any sampling noise makes up for the other coordinates.
_SHARE_MADE_UP = 0.75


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
    as_noise : (r,) the sampling noise that shifts the variances most as each feature does.
    rest, slopes, psi_per_drift : (K,).
    coupling : (K, K), symmetric, with 0 on the diagonal.
    bound : the few populations whose coupling matters most when their drift cannot make up for a shift.
    archive : (n, d) draws, whose differences are the steps (ter Braak & Vrugt 2008).
    exact : (3, K, K) S, the lineages' overlap, and as rows the sampling variance, the noise's shares and the
        variance that a unit of drift adds. It is empty unless the walk is exact. Here and below, rows are
        padded.
    left_out : (lineages, K) the patterns that do not enter the likelihood.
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
    as_noise: Array
    rest: Array
    slopes: Array
    psi_per_drift: Array
    coupling: NDArray[np.float32]
    bound: NDArray[np.intp]
    archive: Array
    exact: Array
    left_out: Array


@inline
def _log_prior(priors: Array, j: int, value: float) -> float:
    log_value = math.log(value)
    return (priors[0, j] + priors[2, j] * log_value) * log_value + priors[1, j] * value


@helper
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
    multiply(t.to_features, raw, features)
    return total


@helper
def _make_up_with_noise(
    t: WalkTables, shared: Array, before: Array, new: Array, features: Array, rng: np.random.Generator
) -> tuple[float, float]:
    """Let the sampling noise make up for what a step adds to the sites' own variance, more or less.

    `new` has the old noise so far, and `before` the old features. Gives the rise in the log prior, and the
    log of how much likelier the way back is.
    """
    old, of_noise = math.expm1(shared[-1]), t.shifts[-1]
    noise = (
        old + rng.standard_normal() * math.exp(-3 * rng.random()) / math.sqrt(t.constants[0]) / of_noise.max()
    )
    for a in range(len(features) - 1):
        noise -= (features[a] - before[a]) * t.as_noise[a]
    if not noise > 0:
        return -np.inf, 0.0
    new[-1], features[-1], j = math.log1p(noise), features[-1] + noise - old, 1 + len(t.typical)
    asymmetry = shared[-1] - new[-1]
    return _log_prior(t.priors, j, noise) - _log_prior(t.priors, j, old) - math.log(
        noise / old
    ) - asymmetry, asymmetry


@inline
def _drift(gap: float, knee: float) -> tuple[float, float]:
    """The positive solution of drift - knee / drift = gap, and its slope by the gap."""
    root = math.sqrt(gap * gap + 4 * knee)
    drift = (gap + root) / 2 if gap > 0 else 2 * knee / (root - gap)
    return drift, drift / root


@reduction
def _follow(t: WalkTables, levels: Array, rest: Array, drift: Array) -> tuple[float, float]:
    """Write the drift that keeps each level. Gives its log prior, and the log Jacobian."""
    knee, a, b, c = 2 * KNEE / t.constants[0], t.priors[0, -1] - 1, t.priors[1, -1], t.priors[2, -1]
    total, jacobian, psi_per_drift = 0.0, 0.0, t.psi_per_drift
    for k in range(len(levels)):
        drift[k], slope = _drift(levels[k] - rest[k], knee)
        total += b * drift[k] * psi_per_drift[k]
        jacobian += log64(slope)
    if a or c:
        for k in range(len(levels)):
            log_psi = log64(drift[k] * psi_per_drift[k])
            total += (a + c * log_psi) * log_psi
    return total, jacobian


@reduction
def _of_variances(half: float, drift: Array, rest: Array, slopes: Array) -> float:
    """The part of the expansion that is a sum over the populations. `half` is half the number of loci."""
    total, level, n_invalid = 0.0, 0.0, 0
    for k in range(len(drift)):
        variance = drift[k] + rest[k]
        n_invalid += variance <= 0
        total += slopes[k] * (1 - 1 / variance)
        level += log64(variance)
    return -np.inf if n_invalid or level > _MOST_LOG_VARIANCE * len(drift) else total - half * level


@helper
def _exactly(t: WalkTables, raw: Array, noise: float, drift: Array, precision: Array, work: Array) -> float:
    """The exact log likelihood, from the spatial covariance of every pair. It writes P."""
    own, pair = t.exact[2], 0
    for i in range(len(drift)):
        precision[i, i] = own[0, i] + noise * own[1, i] + drift[i] * own[2, i]
        for j in range(i + 1, len(drift)):
            precision[i, j] = precision[j, i] = raw[pair] * t.exact[1, i, j]
            pair += 1
    log_determinant = invert_contrasts(precision, t.left_out, work)
    misfit = inner(precision.ravel(), t.exact[0].ravel())
    if not log_determinant < np.inf:
        precision[:] = 0  # which clears the padding of anything infinite
    return (
        -t.constants[0] / 2 * (log_determinant + misfit)
        if misfit > 0 and log_determinant < np.inf
        else -np.inf
    )


@reduction
def _add_coupling(row: NDArray[np.float32], change: float, slopes: Array) -> None:
    for j in range(len(row)):
        slopes[j] -= change * row[j]


@helper
def _given_features(t: WalkTables, features: Array, base: Array, rest: Array, slopes: Array) -> None:
    for k in range(len(rest)):
        rest[k], slopes[k] = t.rest[k], -base[k]
    _add_rows(features, t.shifts, rest)
    _add_rows(features, t.cross, slopes)
    for k in range(len(rest)):
        slopes[k] = -slopes[k]


@helper
def _rescale(shared: Array, kind: int, low: float, out: Array) -> float:
    """Write shared coordinates on one of three scales, and give the log of the volume that a unit there has.

    The first is the model's own, which suits data that say much. The second has plain logarithms, for data
    that only bound the spatial pattern from above. The third is that on which the priors are independent.
    """
    log_volume = 0.0
    for i in range(len(shared)):
        out[i] = shared[i]
        if kind and i != 0 and i != 2:
            log_slope = math.log(-math.expm1(-shared[i]))
            out[i], log_volume = shared[i] + log_slope, log_volume + log_slope
    if kind == 2:
        out[0], out[1] = out[0] + shared[1] - out[1], out[1] / (low + out[2])
        log_volume += math.log(low + out[2])
    return log_volume


@helper
def _step(t: WalkTables, shared: Array, new: Array, work: Array, rng: np.random.Generator) -> float:
    """Write a `new` place, and give the log of how much likelier the way back is than the way there.

    `shared` and `new` may lack the last coordinates.
    """
    d, low, kind, one, other = len(shared), t.constants[1], int(3 * rng.random()), work[0], work[1]
    before = _rescale(shared, kind, low, new)
    _rescale(t.archive[int(rng.random() * len(t.archive)), :d], kind, low, one)
    _rescale(t.archive[int(rng.random() * len(t.archive)), :d], kind, low, other)
    alone = int(rng.random() * d / _SHARE_ALONE)
    # Mostly the best length for a normal posterior, but short enough at times for a curved ridge.
    length = 2.2 / math.sqrt(2 if alone < d else 2 * d) * min(2 * rng.random(), 1.2)
    length = 1.0 if rng.random() < _SHARE_OF_JUMPS else length
    for i in range(d):
        new[i] += length * (one[i] - other[i]) if alone >= d or alone == i else 0.0
    new[1] *= low + new[2] if kind == 2 else 1.0
    log_x = new[1]
    for i in range(d):
        if kind and i != 0 and i != 2:
            new[i] = math.log1p(math.exp(new[i]))
    new[0] += log_x - new[1] if kind == 2 else 0.0
    return _rescale(new, kind, low, one) - before


@helper
def _move_shared(t: WalkTables, shared: Array, drift: Array, n_steps: int, rng: np.random.Generator) -> float:
    """Take Metropolis steps in place, and return the rise in log density; NaN if the start has none."""
    size, d, knee = len(drift), len(shared), 2 * KNEE / t.constants[0]
    work, features, bent = np.empty((6, size)), np.empty(len(t.gradient)), np.empty(len(t.gradient))
    levels, rest, slopes, base, fixed, new_drift = work[0], work[1], work[2], work[3], work[4], work[5]
    raw, new, ends = np.empty(t.to_features.shape[1]), shared.copy(), np.empty((2, d))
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
    before, has_noise, precision = features.copy(), d > 2 + len(t.typical), np.zeros(t.exact.shape[1:])
    column = np.zeros(t.exact.shape[2])
    first, value, log_jacobian = np.nan, np.nan, 0.0
    for n in range(-1, n_steps):  # the first turn only finds the density at the start
        stepped, new[-1] = d - (has_noise and n >= 0 and rng.random() < _SHARE_MADE_UP), shared[-1]
        asymmetry = 0.0 if n < 0 else _step(t, shared[:stepped], new[:stepped], ends, rng)
        new_value = _place(t, new, raw, features)
        if stepped < d and new_value > -np.inf:
            rise, of_noise = _make_up_with_noise(t, shared, before, new, features, rng)
            new_value, asymmetry = new_value + rise, asymmetry + of_noise
        if not new_value > -np.inf:
            continue
        _given_features(t, features, base, rest, slopes)
        of_drift, new_jacobian = _follow(t, levels, rest, new_drift)
        new_value += of_drift
        if len(precision):
            new_value += _exactly(t, raw, math.expm1(new[-1]), new_drift, precision, column)
        else:
            multiply(t.curvature, features, bent)
            for i, k in enumerate(bound):
                changes[i] = 1 - 1 / (new_drift[k] + rest[k]) - fixed[k]
            multiply(among, changes, pulls)
            new_value += inner(features, t.gradient) - (inner(features, bent) + inner(changes, pulls)) / 2
            new_value += _of_variances(t.constants[0] / 2, new_drift, rest, slopes)
        if n < 0 or math.log(rng.random()) < new_value + new_jacobian + asymmetry - value - log_jacobian:
            first, value, log_jacobian = new_value if n < 0 else first, new_value, new_jacobian
            for i in range(d):
                shared[i] = new[i]
            for a in range(len(features)):
                before[a] = features[a]
            for k in range(size):
                drift[k] = new_drift[k]
    return value - first


@inline
def _own_density(t: WalkTables, k: int, drift: float, rest: float, slope: float) -> float:
    psi = drift * t.psi_per_drift[k]
    of_prior = _log_prior(t.priors, t.priors.shape[1] - 1, psi) - math.log(psi)
    return slope * (1 - 1 / (drift + rest)) - t.constants[0] / 2 * math.log(drift + rest) + of_prior


@helper
def _move_drift(t: WalkTables, shared: Array, drift: Array, way: int, rng: np.random.Generator) -> float:
    """Slice sample each drift in turn (Neal 2003), and return the rise in log density."""
    size, width = len(drift), _WINDOW * math.sqrt(2 / t.constants[0])
    features, rest, slopes, rise = np.empty(len(t.gradient)), np.empty(size), np.empty(size), 0.0
    raw, precision, column = (
        np.empty(t.to_features.shape[1]),
        np.zeros(t.exact.shape[1:]),
        np.zeros(t.exact.shape[2]),
    )
    _place(t, shared, raw, features)
    if len(precision) and not _exactly(t, raw, math.expm1(shared[-1]), drift, precision, column) > -np.inf:
        return np.nan
    _given_features(t, features, t.slopes, rest, slopes)
    for k in range(size):
        _add_coupling(t.coupling[k], 1 - 1 / (drift[k] + rest[k]), slopes)
    for n in range(size):
        k = n if way > 0 else size - 1 - n
        old = drift[k]
        if len(precision):
            multiply(t.exact[0], precision[k], column)
            variance = 1 / (precision[k, k] * t.exact[2, 2, k])
            rest[k] = variance - old
            slopes[k] = t.constants[0] / 2 * inner(column, precision[k]) * variance / precision[k, k]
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
        if len(precision):
            for j in range(size):
                column[j] = precision[k, j]
            add_outer(precision, (old - new) / (new + rest[k]) / column[k], column, column)
    return rise


@kernel
def walk(tables: WalkTables, shared: Array, drift: Array, n_steps: int, rng: np.random.Generator) -> float:
    """Move in place, and return the log of how much likelier the way there is than the way back.

    The order of the moves reads the same backwards, which makes the whole reversible.
    """
    rise, n_turns = 0.0, 1 + n_steps // _STEPS_A_TURN
    for _ in range(n_turns):
        rise += _move_drift(tables, shared, drift, 1, rng)
        rise += _move_shared(tables, shared, drift, n_steps // n_turns, rng)
        rise += _move_drift(tables, shared, drift, -1, rng)
    return rise


def features_at(tables: WalkTables, shared: Array) -> Array:
    """(r,) those of some shared coordinates; NaN out of bounds."""
    _place(tables, shared, np.empty(tables.to_features.shape[1]), features := np.empty(len(tables.gradient)))
    return features
