"""A random walk on the surrogate posterior of `sampler.surrogate`, at about a microsecond a step.

It repeats the coordinates of `sampler.ridge` in compiled form. A slip here would cost speed and not
exactness, since the walk's own density is divided out when its end is accepted.
"""

import math
from typing import NamedTuple

import numpy as np

from terrakin.likelihoods.counts.compiled.cell_likelihood import Doubles
from terrakin.likelihoods.counts.compiled.jit import inline, kernel, reduction
from terrakin.likelihoods.counts.compiled.vector_math import exp64, log1p64, log64


class WalkTables(NamedTuple):
    """All that the walk reads. There are d coordinates, m probed pairs and r features.

    Attributes
    ----------
    constants : alpha_2's lower bound, its range in bend widths, the covariance's power, and delta.
    bend_widths, typical, priors : those of `Coordinates`.
    probes : (distances, m) each distance at the probed pairs; -1 on the diagonal.
    linear : (r + walls, m + 2) from Omega at those pairs, 1 / beta and 1, to the features and then to
        quantities that are positive where Omega is positive definite.
    curvature : (r, r) of the log likelihood, by the features.
    order, shifts : each coordinate follows those before it in `order`, by (d, 2 d) slopes on their bounded
        values and the squares of those.
    steps : (d,) each coordinate's usual step.
    """

    constants: Doubles
    bend_widths: Doubles
    typical: Doubles
    priors: Doubles
    probes: Doubles
    linear: Doubles
    curvature: Doubles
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


@reduction
def _multiply(matrix: Doubles, vector: Doubles, out: Doubles) -> None:
    for i in range(len(out)):
        row, total = matrix[i], 0.0
        for j in range(len(vector)):
            total += row[j] * vector[j]
        out[i] = total


@kernel
def _log_density(t: WalkTables, u: Doubles, y: Doubles, gradient: Doubles, scratch: Doubles) -> float:
    """At coordinates `u`, whose bounded values are `y`."""
    low, top, power, delta = t.constants[0], t.constants[1], t.constants[2], t.constants[3]
    alpha_2, priors, probes, m = low + y[2], t.priors, t.probes, t.probes.shape[1]
    alphas, raw, out = scratch[0, : len(y) - 3], scratch[1, : m + 2], scratch[2, : len(t.linear)]
    total = -_softplus(-u[2]) - _softplus(u[2] - top) + math.log((2 - u[3] / math.hypot(u[3], 1)) / alpha_2)
    for i in range(3, len(y)):
        alphas[i - 3] = math.expm1(y[i])
        total += y[i] - _softplus(-_unfold(i, u[i])) - math.log(alphas[i - 3])
    shared, weight = math.exp(y[1] - y[3]), 0.0
    of_mu, variance, alphas[0] = shared * alphas[0], math.exp(y[0]) + shared, 1.0
    for j in range(len(alphas)):
        weight += alphas[j] * t.typical[j]
    scale = math.exp((y[0] - y[1] + y[3]) * power / alpha_2) / weight
    total += _log_prior(priors, 0, 1 / variance) + _log_prior(priors, 1, 1 / of_mu)
    for i in range(m):
        raw[i] = 0
    for j in range(len(alphas)):
        total += _log_prior(priors, 2 + j, alphas[j] * scale)
        for i in range(m):
            raw[i] += alphas[j] * scale * probes[j, i]
    for i in range(m):
        h = raw[i]
        exponent = exp64(min(max(alpha_2 / power * log64(max(h, 1e-100)), -600.0), 6.0))
        raw[i] = variance * (1.0 if h < 0 else exp64(-(exponent if h > 0 else 0.0) - delta))
    raw[m], raw[m + 1] = of_mu, 1.0
    _multiply(t.linear, raw, out)
    for i in range(len(out)):
        if i >= len(gradient):
            total = total if out[i] > 0 else -np.inf
        else:
            total += out[i] * gradient[i]
            for j in range(len(gradient)):
                total -= out[i] * t.curvature[i, j] * out[j] / 2
    return total


@kernel
def walk(t: WalkTables, start: Doubles, gradient: Doubles, noise: Doubles, path: Doubles) -> float:
    """Take a Metropolis step for each row of `noise`, and return the rise in log density.

    A row is the coordinate to move, the step in its usual steps, and the log of a uniform number. The
    coordinates are chosen at random, so the whole walk is reversible. The rows of `path` are filled at even
    intervals, the last with the end. The rise is not finite if the start has no density.
    """
    d, top, order, shifts = len(start), t.constants[1], t.order, t.shifts
    u, new_u, y, new_y = start.copy(), np.empty(d), np.empty(d), np.empty(d)
    scratch = np.empty((3, d + len(t.linear) + t.linear.shape[1]))
    for i in range(d):
        y[i] = _bounded(i, u[i], t.bend_widths, top)
    value = first = _log_density(t, u, y, gradient, scratch)
    for n in range(len(noise)):
        j = int(noise[n, 0])
        for place in range(d):
            i = order[place]
            new_u[i] = u[i] + (noise[n, 1] * t.steps[j] if i == j else 0.0)
            for earlier in range(place):
                e = order[earlier]
                new_u[i] += (new_y[e] - y[e]) * (shifts[i, e] + shifts[i, d + e] * (new_y[e] + y[e]))
            new_y[i] = _bounded(i, new_u[i], t.bend_widths, top)
        new_value = _log_density(t, new_u, new_y, gradient, scratch)
        if noise[n, 2] < new_value - value < np.inf:
            u, new_u, y, new_y, value = new_u, u, new_y, y, new_value
        for i in range(d):
            path[n * len(path) // len(noise), i] = u[i]
    return value - first
