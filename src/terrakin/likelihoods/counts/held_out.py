"""How much better one model predicts loci that it was not fitted to than another.

A held-out locus's probability is an integral over its K latent frequencies. Only the ratio of two such
integrals is needed, and annealing the locus from one model's parameters to the other's and back gives
that far more precisely than two separate estimates would.
"""

import numpy as np

from terrakin.likelihoods.counts.omega import Omega
from terrakin.likelihoods.counts.problem import Loci, Problem
from terrakin.likelihoods.counts.sampler import warmup
from terrakin.likelihoods.counts.sampler.advance import warmed_chain
from terrakin.likelihoods.counts.sampler.approximate import RunningSums, first_approximation
from terrakin.likelihoods.counts.sampler.moves import Latents
from terrakin.likelihoods.counts.sampler.whitening import Whitening
from terrakin.mcmc.reproducibility import sampling_numerics
from terrakin.model.covariance import Array

_DRAWS = 50
_STAGES, _REST, _ROUND_TRIPS = 16, 4, 3
_NOISE_STEPS = 3


def estimate(problem: Problem, effort: int, rng: np.random.Generator) -> Omega:
    """Parameters at the centre of the posterior."""
    with sampling_numerics():
        chain, positions = warmed_chain(problem, rng), list[Array]()
        while len(positions) < _DRAWS * effort:
            chain.iterate()
            positions.append(chain.point.position)
        centre = chain.target.omega(np.mean(positions, axis=0))
        return centre if centre.is_positive_definite() else chain.point.omega


def log_predictive_ratios(
    loci: Loci, fuller: Omega, simpler: Omega, effort: int, rng: np.random.Generator
) -> Array:
    """(L,) log P(locus | fuller) - log P(locus | simpler), in the order of the batches."""
    size, n_loci = loci.n_populations, loci.edges[-1]
    psis = [
        omega.parameters.psi if len(omega.parameters.psi) else np.zeros(size) for omega in (simpler, fuller)
    ]

    def blend(share: float) -> tuple[Array, Array]:
        # A mixture of two valid covariances is valid, which a path through the alphas need not be.
        return (1 - share) * simpler.sigma + share * fuller.sigma, (1 - share) * psis[0] + share * psis[1]

    with sampling_numerics():
        sigma, psi = blend(0.5)
        noise, momenta = (loci.split(part) for part in rng.standard_normal((2, size, n_loci)))
        latents = Latents(Whitening(first_approximation(loci, psi), sigma, psi), noise, momenta)
        steps, iteration = np.full(n_loci, 0.3), 0
        for window in (4, 4, 8, 16, 16):
            sums = RunningSums.none(loci)
            for _ in range(window):
                iteration += 1
                steps = warmup.adapt_noise_steps(
                    steps, _NOISE_STEPS, latents.move(steps, _NOISE_STEPS, rng), iteration
                )
                sums.add(latents)
            latents = sums.refit(latents)

        approximation = latents.whitening.approximation
        # Stages crowd at both ends, where a small variance or psi changes fastest in proportion.
        shares = (1 - np.cos(np.linspace(0, np.pi, _STAGES * effort + 1))) / 2
        latents = latents.under(Whitening(approximation, *blend(0)))
        total = np.zeros(n_loci)
        for sign in (1, -1) * _ROUND_TRIPS:
            for _ in range(_REST * effort):
                latents.move(steps, _NOISE_STEPS, rng)
            for share in shares[::sign][1:]:
                total -= sign * latents.residuals
                latents = latents.under(Whitening(approximation, *blend(share)))
                total += sign * latents.residuals
                latents.move(steps, _NOISE_STEPS, rng)
        ends = [Whitening(approximation, *blend(share)).log_marginal_by_locus() for share in (0, 1)]
    # Each direction lags behind by the same amount to first order, so the lag cancels in their mean.
    return ends[1] - ends[0] + total / (2 * _ROUND_TRIPS)
