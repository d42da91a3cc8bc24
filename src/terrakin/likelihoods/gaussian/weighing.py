"""The Gaussian model with a term against the same without it: Bayes factor and held-out score."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from terrakin.gaussian_fit.moments import Moments, pair_deviations
from terrakin.gaussian_fit.sandwich import Calibration, join_blocks
from terrakin.gaussian_fit.scoring import Estimate, find_mode
from terrakin.genotypes.summaries.summary import GenotypeSummary
from terrakin.likelihoods.evidence import FOLDS, BayesFactor, Evidence
from terrakin.model.covariance import Array


def _log_marginal(mode: Estimate) -> float:
    """By Laplace's approximation in the logarithms, without the priors' constants."""
    log_volume = np.log(mode.log_slopes).sum() - np.linalg.slogdet(mode.precision / (2 * np.pi))[1] / 2
    return mode.log_density + log_volume


def log10_bayes_factor(full: Estimate, simpler: Estimate, term: int) -> float:
    """Terms count from 1. The approximation's errors for the parameters that both models have cancel."""
    prior = full.problem.scales.priors[1 + term]
    (a, b, c), middle = prior._coefficients(), prior._quantiles(0.5)
    constant = math.log(prior._density(middle)) - (a + c * math.log(middle)) * math.log(middle) - b * middle
    return (_log_marginal(full) + constant - _log_marginal(simpler)) / math.log(10)


def _held_out_gains(calibration: Calibration, summary: GenotypeSummary, terms: Sequence[int]) -> Array:
    """(blocks, terms) what each block gains from a term, at parameters fitted to the other folds."""
    mode = calibration.estimate
    problem, shares = mode.problem, summary.block_sizes / summary.block_sizes.sum()
    joined = np.arange(len(shares)) // calibration.joined
    fold_of, upper = joined * FOLDS // (joined[-1] + 1), np.triu_indices(len(problem.scatter), 1)
    gains, deviations = [], pair_deviations(summary)
    for fold in range(FOLDS):
        fitted = fold_of != fold
        rest = replace(
            problem, moments=Moments.of(summary, fitted), n_loci=problem.n_loci * shares[fitted].sum()
        )
        full = find_mode(rest, mode.position)
        simpler = [full.without_term(term).at for term in terms]
        by_determinant = (
            np.array([each.half_log_determinant for each in simpler]) - full.at.half_log_determinant
        )
        by_pair = np.array([(full.at.precision - each.precision)[upper] / 2 for each in simpler])
        for share in shares[~fitted]:
            differences = share * problem.moments.differences[upper] + next(deviations)
            gains.append(problem.n_loci * (share * by_determinant + by_pair @ differences))
    return np.array(gains)


def weigh_terms(calibration: Calibration, summary: GenotypeSummary, terms: Sequence[int]) -> list[Evidence]:
    """The evidence for each of `terms`, counting from 1, with all the others in the model."""
    mode = calibration.estimate
    if not terms:
        return []
    gains = join_blocks(_held_out_gains(calibration, summary, terms), calibration.joined)
    shares = join_blocks(summary.block_sizes / summary.block_sizes.sum(), calibration.joined)
    totals = gains.sum(axis=0)
    errors = np.sqrt(((gains - np.outer(shares, totals)) ** 2).sum(axis=0) / (1 - shares @ shares))
    factors = (log10_bayes_factor(mode, mode.without_term(term), term) for term in terms)
    return [
        Evidence(total, error, BayesFactor(factor, math.nan, False))
        for total, error, factor in zip(totals, errors, factors, strict=True)
    ]
