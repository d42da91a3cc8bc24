"""The Gaussian model against a simpler one: Bayes factor and held-out score."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from terrakin.gaussian.effective_loci import join_blocks
from terrakin.gaussian.fitted import FittedModel
from terrakin.gaussian.mode import Estimate, find_mode
from terrakin.gaussian.moments import Moments, pair_deviations
from terrakin.model.covariance import Array
from terrakin.model.likelihood import FOLDS, BayesFactor, Evidence
from terrakin.model.priors import Distribution


def _log_constant(prior: Distribution) -> float:
    (a, b, c), middle = prior._coefficients(), prior._quantiles(0.5)
    return math.log(prior._density(middle)) - (a + c * math.log(middle)) * math.log(middle) - b * middle


def _log_marginal(mode: Estimate) -> float:
    """The log marginal likelihood, by Laplace's approximation in the logarithms, up to a shared constant."""
    priors = (
        prior for each in mode.problem.components if each is not mode.problem.nugget for prior in each.priors
    )
    log_volume = np.log(mode.log_slopes).sum() - np.linalg.slogdet(mode.precision / (2 * np.pi))[1] / 2
    of_normal = np.log(mode.problem.bounds.sds * math.sqrt(2 * math.pi)).sum()
    return mode.log_density + log_volume + sum(map(_log_constant, priors)) - of_normal


def log10_bayes_factor(full: Estimate, simpler: Estimate) -> float:
    """By Laplace's approximation, whose errors cancel for the parameters that both models have."""
    return (_log_marginal(full) - _log_marginal(simpler)) / math.log(10)


def _held_out_gains(model: FittedModel, models: Sequence[Estimate]) -> Array:
    """(blocks, models) what each block gains over each simpler model, as fitted to the other folds."""
    mode, calibration, summary = model.mode, model.calibration, model.summary
    problem, shares = mode.problem, summary.block_sizes / summary.block_sizes.sum()
    joined = np.arange(len(shares)) // calibration.joined
    fold_of, upper = joined * FOLDS // (joined[-1] + 1), np.triu_indices(len(problem.scatter), 1)
    gains, deviations = [], pair_deviations(summary)
    for fold in range(FOLDS):
        fitted = fold_of != fold
        moments, n_loci = Moments.of(summary, fitted), problem.n_loci * shares[fitted].sum()
        full, *simpler = (
            find_mode(replace(each.problem, moments=moments, n_loci=n_loci), each.coordinates).at
            for each in (mode, *models)
        )
        by_determinant = np.array([each.half_log_determinant for each in simpler]) - full.half_log_determinant
        by_pair = np.array([(full.precision - each.precision)[upper] / 2 for each in simpler])
        for share in shares[~fitted]:
            differences = share * problem.moments.differences[upper] + next(deviations)
            gains.append(problem.n_loci * (share * by_determinant + by_pair @ differences))
    return np.array(gains)


def weigh(model: FittedModel, models: Sequence[Estimate]) -> list[Evidence]:
    """The evidence for the full model against each simpler one.

    The held-out score is scaled to the effective loci, and its standard error is that between blocks.
    """
    if not models:
        return []
    calibration, summary = model.calibration, model.summary
    gains = join_blocks(_held_out_gains(model, models), calibration.joined)
    shares = join_blocks(summary.block_sizes / summary.block_sizes.sum(), calibration.joined)
    totals = gains.sum(axis=0)
    errors = np.sqrt(((gains - np.outer(shares, totals)) ** 2).sum(axis=0) / (1 - shares @ shares))
    factors = (log10_bayes_factor(model.mode, simpler) for simpler in models)
    return [
        Evidence(total, error, BayesFactor(factor, math.nan, False))
        for total, error, factor in zip(totals, errors, factors, strict=True)
    ]
