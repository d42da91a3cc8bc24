"""The sampler's compiled loops. `whitening` explains the quantities.

Arrays over cells are one batch, (K, width). With them, `psi` and `weights` are (K,). The likelihood sees each
logit multiplied by `stretch`.
"""

import numpy as np
from numpy import float32
from numpy.typing import NDArray

from terrakin.counts.compiled.cell_likelihood import Doubles, Float32s, add_values, slopes
from terrakin.runtime.jit import kernel, reduction
from terrakin.runtime.vector_math import cos_sin, log64, unit_interval

Flags = NDArray[np.bool_]


@kernel
def _add(part: NDArray[np.floating], total: Float32s) -> None:
    for k in range(len(total)):
        row, addend = total[k], part[k]
        for i in range(len(row)):
            row[i] += addend[i]


@kernel
def residual_values(
    counted: Float32s,
    other: Float32s,
    diploid: Flags,
    psi: Doubles,
    stretch: float,
    weights: Doubles,
    pseudo: Float32s,
    means: Doubles,
    root: Doubles,
    noise: Doubles,
) -> Doubles:
    """(width,) each locus's log likelihood minus its log pseudo-likelihood, at means + root @ noise."""
    size, width = counted.shape
    deviations = np.dot(root, noise)
    total, logits = np.zeros(width), np.empty(width)
    for k in range(size):
        mean, deviation, y, half_weight = means[k], deviations[k], pseudo[k], weights[k] / 2
        for i in range(width):
            logit = mean[i] + deviation[i]
            total[i] += half_weight * (y[i] - logit) ** 2
            logits[i] = stretch * logit
        add_values(logits, counted[k], other[k], psi[k], diploid[k], total)
    return total


@reduction
def _stretch_slope(logits: Float32s, stretch: float32, slope: Float32s) -> float32:
    by_log_stretch = float32(0)
    for i in range(len(logits)):
        slope[i] *= stretch
        by_log_stretch += slope[i] * logits[i]
    return by_log_stretch


@reduction
def _subtract_pseudo_slope(
    logits: Float32s, pseudo: Float32s, weight: float32, slope: Float32s, by_log_psi: Float32s
) -> tuple[float32, float32]:
    by_scale, by_psi = float32(0), float32(0)
    for i in range(len(logits)):
        gap = pseudo[i] - logits[i]
        slope[i] -= weight * gap
        by_scale += weight * gap * gap - slope[i] * logits[i]
        by_psi += by_log_psi[i]
    return by_scale, by_psi


@kernel
def residual_slopes(
    counted: Float32s,
    other: Float32s,
    diploid: Flags,
    psi: Doubles,
    stretch: float,
    weights: Doubles,
    pseudo: Float32s,
    logits: Float32s,
    sums: Doubles,
) -> Float32s:
    """The residual's derivatives by the logits.

    Those by each population's log scale, log psi and log stretch are added to the three rows of `sums`.
    """
    by_logit = np.empty(counted.shape, float32)
    by_cell_psi, stretched = np.zeros(counted.shape[1], float32), np.empty(counted.shape[1], float32)
    for k in range(len(counted)):
        plain = logits[k]
        for i in range(len(plain)):
            stretched[i] = float32(stretch) * plain[i]
        slopes(stretched, counted[k], other[k], psi[k], diploid[k], by_logit[k], by_cell_psi)
        sums[2, k] += _stretch_slope(plain, float32(stretch), by_logit[k])
        row = _subtract_pseudo_slope(logits[k], pseudo[k], float32(weights[k]), by_logit[k], by_cell_psi)
        sums[0, k] += row[0]
        sums[1, k] += row[1]
    return by_logit


@kernel
def add_residual_adjoints(
    counted: Float32s,
    other: Float32s,
    diploid: Flags,
    psi: Doubles,
    stretch: float,
    weights: Doubles,
    maps: Float32s,
    stacked: Float32s,
    transposed: Float32s,
    by_maps: Float32s,
    sums: Doubles,
) -> None:
    """Add the residual's derivatives by the (K, 2K) `maps`, where logits = maps @ stacked, and to `sums`."""
    pseudo, logits = stacked[: len(counted)], np.dot(maps, stacked)
    by_logit = residual_slopes(counted, other, diploid, psi, stretch, weights, pseudo, logits, sums)
    _add(np.dot(by_logit, transposed), by_maps)


@kernel
def add_marginal_adjoints(
    weights: Doubles, scatter: Doubles, maps: Float32s, by_maps: Float32s, by_scale: Doubles
) -> None:
    """Add what the marginal likelihood of y contributes, and what a population's scale does through y.

    `maps` is (groups, K, 2K), each smoother beside its root.
    """
    for g in range(len(maps)):
        for k in range(len(by_scale)):
            smoother, by_smoother, row, weight = maps[g, k], by_maps[g, k], scatter[g, k], weights[g, k]
            through_marginal = -row[k]
            for j in range(len(by_scale)):
                through_marginal += smoother[j] * row[j]
            for j in range(len(by_scale)):
                by_scale[j] += smoother[j] * by_smoother[j]
                by_smoother[j] += 0.5 * weight * row[j]
            by_scale[k] += weight * through_marginal


@kernel
def divided_differences(
    by_smoothers: Float32s, by_roots: Float32s, group_weights: Doubles, shrink: Doubles, spread: Doubles
) -> Doubles:
    """In the eigenbasis, turn derivatives by all groups' smoothers and roots into those by scaled Sigma.

    A matrix function's derivative there is its divided differences, entry by entry. They are written so
    that equal eigenvalues need no care.
    """
    total = np.zeros(by_roots.shape[1:])
    for g in range(len(by_roots)):
        t, r = shrink[g], spread[g]
        for i in range(len(t)):
            out, of_mean, of_noise = total[i], by_smoothers[g, i], by_roots[g, i]
            for j in range(len(t)):
                out[j] += t[i] * t[j] * (group_weights[g] * of_mean[j] + of_noise[j] / (r[i] + r[j]))
    return total


@kernel
def refresh(momentum: Doubles, kept: float, bits: NDArray[np.int64]) -> Doubles:
    """`kept` times the momentum plus fresh normal noise, by the Box-Muller transform.

    Each 64 random bits give two normal numbers: 40 for their radius, 23 for their angle, and one for a sign.
    """
    half = len(bits)
    fresh = np.empty(2 * half)
    first, second = fresh[:half], fresh[half:]
    for i in range(half):
        radius = np.sqrt(-2 * (1 - kept**2) * log64(unit_interval(bits[i] >> 24, 40)))
        cos, sin = cos_sin(np.pi * (unit_interval(bits[i] >> 1, 23) - 0.5))
        first[i], second[i] = radius * (cos if bits[i] & 1 else -cos), radius * sin
    old = momentum.reshape(momentum.size)
    for i in range(len(old)):
        fresh[i] += kept * old[i]
    return fresh[: len(old)].reshape(momentum.shape)


@kernel
def _kick_and_turn(
    noise: Doubles, momentum: Doubles, force: Float32s, step: Doubles, cos: Doubles, sin: Doubles
) -> Float32s:
    """Apply the residual's force, then the standard normal's own motion, which is a rotation.

    Works in place, with a step and an angle for each locus, and returns the new noise as float32.
    """
    singles = np.empty(noise.shape, float32)
    for k in range(len(noise)):
        z, p, f, single = noise[k], momentum[k], force[k], singles[k]
        for i in range(len(z)):
            kicked = p[i] + step[i] * f[i]
            p[i] = cos[i] * kicked - sin[i] * z[i]
            z[i] = cos[i] * z[i] + sin[i] * kicked
        for i in range(len(z)):
            single[i] = z[i]
    return singles


@kernel
def noise_trajectories(
    counted: Float32s,
    other: Float32s,
    diploid: Flags,
    psi: Doubles,
    stretch: float,
    weights: Doubles,
    pseudo: Float32s,
    means: Doubles,
    roots: Float32s,
    turns: Doubles,
    n_steps: int,
    noise: Doubles,
    momentum: Doubles,
) -> None:
    """Move the noise and momentum of every locus in place.

    `roots` is the root and its transpose. `turns` is (5, width): each locus's step, its cosine and sine,
    and those of half a step.
    """
    unused = np.zeros((3, len(counted)))
    single = _kick_and_turn(noise, momentum, np.zeros(noise.shape, float32), turns[0], turns[3], turns[4])
    for step in range(n_steps):
        logits = np.dot(roots[0], single)
        _add(means, logits)
        by_logit = residual_slopes(counted, other, diploid, psi, stretch, weights, pseudo, logits, unused)
        force = np.dot(roots[1], by_logit)
        angle = 1 if step < n_steps - 1 else 3
        single = _kick_and_turn(noise, momentum, force, turns[0], turns[angle], turns[angle + 1])


@kernel
def accept_loci(
    thresholds: Doubles,
    old: tuple[Doubles, Doubles, Doubles],
    new: tuple[Doubles, Doubles, Doubles],
) -> Doubles:
    """Decide each locus, and return its log Metropolis ratio. Both tuples are (noise, momentum, residuals).

    Unless the ratio is finite and above the threshold, `new` gets the old state, with momentum reversed.
    """
    (old_noise, old_momentum, old_residuals), (noise, momentum, residuals) = old, new
    ratios = np.zeros(len(thresholds))
    for k in range(len(noise)):
        z0, p0, z, p = old_noise[k], old_momentum[k], noise[k], momentum[k]
        for i in range(len(z)):
            ratios[i] += 0.5 * ((z0[i] * z0[i] + p0[i] * p0[i]) - (z[i] * z[i] + p[i] * p[i]))
    for i in range(len(ratios)):
        ratios[i] += residuals[i] - old_residuals[i]
        if not thresholds[i] < ratios[i] < np.inf:
            residuals[i] = old_residuals[i]
            for k in range(len(noise)):
                noise[k, i], momentum[k, i] = old_noise[k, i], -old_momentum[k, i]
    return ratios
