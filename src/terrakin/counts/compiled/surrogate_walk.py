"""A random walk on the surrogate posterior of `sampler.surrogate`, at about a microsecond a step.

It repeats the coordinates of `sampler.ridge` in compiled form. A slip here would cost speed and not
exactness, since the walk's own density is divided out when its end is accepted.
"""

import math
from typing import NamedTuple

import numpy as np

from terrakin.counts.compiled.cell_likelihood import Doubles
from terrakin.runtime.jit import inline, kernel, reduction
from terrakin.runtime.vector_math import exp64, log1p64, log64


class WalkTables(NamedTuple):
    """All that the walk reads. The covariance has d coordinates, m probed pairs and r features.

    The log likelihood is a cubic in x: the features, and then each population's log(1 + psi times its sample
    size), less its `centre`.

    Attributes
    ----------
    constants : alpha_2's lower bound, its range in bend widths, the covariance's power, and delta.
    bend_widths, typical, priors, psi_scale : those of `Coordinates`.
    probes : (distances, m) each distance at the probed pairs; -1 on the diagonal.
    linear : (r + walls, m + 2) from Omega at those pairs, 1 / beta and 1, to the features and then to
        quantities that are positive where Omega is positive definite.
    curvature : (r + K, r + K) by x.
    cubic : (r + K, r + K) the coefficient of x[row]^2 x[column]. That of two different psi is not read.
    reach : (r + K,) the cubic terms see each x clipped to this, or they would outgrow the curvature.
    order, shifts : each coordinate follows those before it in `order`, by (d, 2 d) slopes on their bounded
        values and the squares of those.
    steps : (d + K,) each coordinate's usual step; for a psi, its speed.
    """

    constants: Doubles
    bend_widths: Doubles
    typical: Doubles
    priors: Doubles
    psi_scale: Doubles
    centre: Doubles
    probes: Doubles
    linear: Doubles
    curvature: Doubles
    cubic: Doubles
    reach: Doubles
    order: np.ndarray
    shifts: Doubles
    steps: Doubles


@inline
def _softplus(v: float) -> float:
    return max(v, 0.0) + log1p64(exp64(max(-abs(v), -600.0)))


@inline
def _log_prior(priors: Doubles, j: int, value: float) -> float:
    log_value = math.log(value)
    return (priors[0, j] + 1 + priors[2, j] * log_value) * log_value + priors[1, j] * value


@inline
def _unfold(i: int, u: float) -> float:
    return 2 * u - math.sqrt(u * u + 1) if i == 3 else u


@inline
def _bounded(i: int, u: float, bend_widths: Doubles, top: float) -> float:
    if i < 2:
        return u
    return bend_widths[i - 2] * (_softplus(_unfold(i, u)) - (_softplus(u - top) if i == 2 else 0.0))


@inline
def _clip(x: float, reach: float) -> float:
    return min(max(x, -reach), reach)


@reduction
def _multiply(matrix: Doubles, vector: Doubles, out: Doubles) -> None:
    for i in range(len(matrix)):
        row, total = matrix[i], 0.0
        for j in range(len(row)):
            total += row[j] * vector[j]
        out[i] = total


@kernel
def _place(t: WalkTables, u: Doubles, y: Doubles, out: Doubles, alphas: Doubles, raw: Doubles) -> float:
    """The log prior at coordinates `u`, whose bounded values are `y`. The features are written to `out`."""
    low, top, power, delta = t.constants[0], t.constants[1], t.constants[2], t.constants[3]
    alpha_2, priors, probes, m = low + y[2], t.priors, t.probes, t.probes.shape[1]
    n_alphas = len(t.typical)
    total = -_softplus(-u[2]) - _softplus(u[2] - top) + math.log((2 - u[3] / math.hypot(u[3], 1)) / alpha_2)
    for i in range(3, 3 + n_alphas):
        alphas[i - 3] = math.expm1(y[i])
        total += y[i] - _softplus(-_unfold(i, u[i])) - math.log(alphas[i - 3])
    shared, weight = math.exp(y[1] - y[3]), 0.0
    of_mu, variance, alphas[0] = shared * alphas[0], math.exp(y[0]) + shared, 1.0
    for j in range(n_alphas):
        weight += alphas[j] * t.typical[j]
    scale = math.exp((y[0] - y[1] + y[3]) * power / alpha_2) / weight
    total += _log_prior(priors, 0, 1 / variance) + _log_prior(priors, 1, 1 / of_mu)
    for i in range(m):
        raw[i] = 0
    for j in range(n_alphas):
        total += _log_prior(priors, 2 + j, alphas[j] * scale)
        for i in range(m):
            raw[i] += alphas[j] * scale * probes[j, i]
    for i in range(m):
        h = raw[i]
        exponent = exp64(min(max(alpha_2 / power * log64(max(h, 1e-100)), -600.0), 6.0))
        raw[i] = variance * (1.0 if h < 0 else exp64(-(exponent if h > 0 else 0.0) - delta))
    raw[m], raw[m + 1] = of_mu, 1.0
    _multiply(t.linear, raw, out)
    for i in range(len(t.curvature) - len(t.centre), len(t.linear)):
        total = total if out[i] > 0 else -np.inf
    return total


@inline
def _by_features(t: WalkTables, features: Doubles, by_psi: Doubles) -> float:
    """The part of the log likelihood that changes with the features."""
    total, r = 0.0, len(t.curvature) - len(t.centre)
    for a in range(r):
        first, second, near = by_psi[0, a], by_psi[2, a], _clip(features[a], t.reach[a])
        for b in range(r):
            first -= t.curvature[a, b] * features[b] / 2
            second += t.cubic[a, b] * _clip(features[b], t.reach[b])
        total += features[a] * first + near * (by_psi[1, a] + near * second)
    return total


@reduction
def _given_psi(t: WalkTables, gradient: Doubles, x: Doubles, by_psi: Doubles) -> None:
    """Write the coefficients that each feature, its clipped value and the square of that get from psi."""
    r = len(t.curvature) - len(t.centre)
    for a in range(r):
        plain, first, second = gradient[a], 0.0, 0.0
        for k in range(r, len(gradient)):
            plain -= x[0, k] * t.curvature[a, k]
            first += x[1, k] * x[1, k] * t.cubic[k, a]
            second += x[1, k] * t.cubic[a, k]
        by_psi[0, a], by_psi[1, a], by_psi[2, a] = plain, first, second


@kernel
def _sweep_covariance(
    t: WalkTables, u: Doubles, x: Doubles, steps: Doubles, levels: Doubles, way: int, scratch: Doubles
) -> float:
    """Try a step of each of the covariance's coordinates, and return the rise in log density."""
    d = len(t.order)
    r = len(t.curvature) - len(t.centre)
    top = t.constants[1]
    order = t.order
    shifts = t.shifts
    y, new_y, new_u, out = scratch[3], scratch[4], scratch[5], scratch[6]
    for i in range(d):
        y[i] = _bounded(i, u[i], t.bend_widths, top)
    value, total = 0.0, 0.0
    for n in range(-1, d):  # the first turn only finds the density at the start
        j = n if way > 0 else d - 1 - n
        for place in range(d):
            i = order[place]
            new_u[i] = u[i] + (steps[i] * t.steps[i] if i == j else 0.0)
            for earlier in range(place):
                e = order[earlier]
                new_u[i] += (new_y[e] - y[e]) * (shifts[i, e] + shifts[i, d + e] * (new_y[e] + y[e]))
            new_y[i] = _bounded(i, new_u[i], t.bend_widths, top)
        new_value = _place(t, new_u, new_y, out, scratch[7], scratch[8]) + _by_features(t, out, scratch)
        if n < 0 or levels[j] < new_value - value < np.inf:
            # At the start this adds 0, or NaN if there is no density.
            value, total = new_value, total + (new_value - value if n >= 0 else 0 * new_value)
            for i in range(d):
                u[i], y[i] = new_u[i], new_y[i]
            for a in range(r):
                x[0, a], x[1, a] = out[a], _clip(out[a], t.reach[a])
    return total


@kernel
def _place_psi(t: WalkTables, v: Doubles, x: Doubles) -> None:
    """At each psi's coordinate `v`, write its x, clipped x, the slope of x, and that of its log prior."""
    d, r = len(t.order), len(t.curvature) - len(t.centre)
    a, b, c = t.priors[0, d - 1 :], t.priors[1, d - 1 :], t.priors[2, d - 1 :]
    bend_widths, psi_scale, centre, reach = t.bend_widths[d - 2 :], t.psi_scale, t.centre, t.reach[r:]
    plain, near, slope, of_prior = x[0, r:], x[1, r:], x[2, r:], x[3, r:]
    for k in range(len(centre)):
        softplus = _softplus(v[k])
        y, share = min(bend_widths[k] * softplus, 600.0), exp64(max(v[k] - softplus, -600.0))
        ratio = max(exp64(y) - 1, y)
        psi = ratio / psi_scale[k]
        plain[k], near[k], slope[k] = y - centre[k], _clip(y - centre[k], reach[k]), bend_widths[k] * share
        by_y = 1 + (a[k] + b[k] * psi + 2 * c[k] * log64(psi)) * (1 + 1 / ratio)
        of_prior[k] = slope[k] * by_y + 1 - share


@reduction
def _kick_psi(t: WalkTables, x: Doubles, gradient: Doubles, steps: Doubles, momentum: Doubles) -> None:
    """Apply the force on each psi for half of its step."""
    r, plain, near = len(t.curvature) - len(t.centre), x[0], x[1]
    for k in range(len(momentum)):
        j = r + k
        by_x, row = gradient[j], t.curvature[j]
        for i in range(len(row)):
            by_x -= row[i] * plain[i]
        of_cubic = 3 * t.cubic[j, j] * near[j] * near[j]
        for a in range(r):
            of_cubic += near[a] * (t.cubic[a, j] * near[a] + 2 * t.cubic[j, a] * near[j])
        by_x += of_cubic if near[j] == plain[j] else 0.0
        momentum[k] += steps[k] / 2 * (x[2, j] * by_x + x[3, j])


@kernel
def walk(
    t: WalkTables,
    u: Doubles,
    gradient: Doubles,
    steps: Doubles,
    levels: Doubles,
    way: int,
    psi_steps: Doubles,
    momentum: Doubles,
    path: Doubles,
) -> float:
    """Move the position `u` by a sweep of Metropolis steps for each row of `steps`, and return their rise.

    `steps` are in each coordinate's usual steps, and `levels` are logs of uniform numbers. Between sweeps,
    the psi's and their `momentum` take a leapfrog step (Zhou 2022). A `way` of -1 takes all steps in the
    opposite order to 1, so a random one makes the walk reversible. `path` gets the end of each sweep. The
    rise is not finite if the start has no density.
    """
    v, rise = u[len(t.order) :], 0.0
    x, scratch = np.empty((4, len(gradient))), np.empty((9, len(u) + len(t.linear) + t.linear.shape[1]))
    _place_psi(t, v, x)
    for n in range(len(steps)):
        if n:
            _kick_psi(t, x, gradient, psi_steps, momentum)
            for k in range(len(v)):
                v[k] += psi_steps[k] * momentum[k]
            _place_psi(t, v, x)
            _kick_psi(t, x, gradient, psi_steps, momentum)
        _given_psi(t, gradient, x, scratch)
        rise += _sweep_covariance(t, u, x, steps[n], levels[n], way, scratch)
        for i in range(len(u)):
            path[n, i] = u[i]
    return rise
