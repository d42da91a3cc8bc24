"""How often the Gaussian model's 95% intervals hold the truth, for data that are not Gaussian."""

from functools import partial

import numpy as np
from scipy.spatial.distance import cdist

from terrakin.analysis.checks import check_hypotheses
from terrakin.counts.omega import Omega, Parameters, draw_counts
from terrakin.model.covariance import Covariance
from verification.harness import (
    Harness,
    default_model,
    default_run,
    differences,
    print_table,
    share,
)
from verification.lattices import lattice, simulate_genome, stepping_stones

_SETS, _SITES, _LOCI, _RATIO = 100, 30, 1000, 0.5
# Diploids a site, alpha_0, beta, and the share of calls that are missing.
DESIGNS = {
    "ordinary": (10, 1.0, 0.5, 0.0),
    "one diploid a site": (1, 1.0, 0.5, 0.0),
    "strong drift": (10, 0.15, 0.5, 0.0),
    "rare alleles": (10, 1.0, 0.05, 0.0),
    "45% missing": (1, 1.0, 0.5, 0.45),
    "one haploid a site": (0.5, 1.0, 0.5, 0.0),
    "one selfer a site": (1, 1.0, 0.5, 0.0),
    "one partial selfer a site": (1, 1.0, 0.5, 0.0),
}
# The range of the individuals' inbreeding coefficients.
_INBREEDING = {"one selfer a site": (0.95, 1.0), "one partial selfer a site": (0.3, 0.9)}
LINKED = "linked loci"
# A design's place here chooses its random numbers.
_ORDER = [*list(DESIGNS)[:5], LINKED, *list(DESIGNS)[5:]]
_CHROMOSOMES, _LONGER = 5, 50


def under_model(design, rng, n_sites=_SITES, n_loci=_LOCI):
    """Counts, sizes and distances at loci that vary, with the true effect and F_k."""
    diploids, alpha_0, beta, missing = DESIGNS[design]
    places = rng.random((n_sites, 2))
    distance = cdist(places, places)
    matrices = [
        distance,
        differences(np.linalg.cholesky(np.exp(-distance / 0.7)) @ rng.standard_normal(n_sites)),
    ]
    covariance, alphas = Covariance.of(matrices), 0.2 * np.array([1, _RATIO])
    psi = rng.exponential(0.05, n_sites)
    sizes = np.ones((n_sites, 3 * n_loci), int)
    if diploids >= 1:
        sizes = 2 * rng.binomial(diploids, 1 - missing, sizes.shape)
    counts = draw_counts(Omega(covariance, Parameters(alpha_0, beta, 1.0, alphas, psi)), sizes, rng)
    if design in _INBREEDING:
        # Where its alleles are identical by descent, an individual has one of them twice.
        is_same = rng.random(sizes.shape) < rng.uniform(*_INBREEDING[design], (n_sites, 1))
        counts = np.where(is_same, 2 * rng.binomial(1, counts / 2), counts)
    kept = np.flatnonzero(counts.any(axis=0) & (sizes - counts).any(axis=0))[:n_loci]
    return counts[:, kept], sizes[:, kept], matrices, covariance.distance_per_unit(alphas)[0], psi / (1 + psi)


def linked(rng, chromosomes=_CHROMOSOMES):
    """A 4 x 4 lattice with a barrier, and recombining chromosomes with about 40 SNPs to each crossover."""
    demes = lattice(4)
    across = differences(demes[:, 0] > 1)
    demography = stepping_stones(demes, slowing=1 + 4 * across)
    counts = simulate_genome(demography, range(len(demes)), 3, chromosomes, 12.0, rng, recombination_rate=3.0)
    return counts, 6, [cdist(demes, demes), across]


def _one(design, replicate, seed):
    rng = np.random.default_rng([seed, _ORDER.index(design), replicate])
    *data, truth, f_k = (*linked(rng), np.nan, np.nan) if design == LINKED else under_model(design, rng)
    model = default_model(*data, "gaussian")
    draws, converged = default_run(model, int(rng.integers(2**31)))
    low, median, high = np.quantile(model.quantities(draws), (0.025, 0.5, 0.975), axis=(1, 2))
    size, checks = len(data[0]), check_hypotheses(model, replicate)
    (robust_low,), (robust_high,) = checks.intervals(np.array((median, low, high))[:, :1])
    return {
        "design": design,
        "converged": converged,
        "truth": truth,
        "low": low[0],
        "median": median[0],
        "high": high[0],
        "robust_low": robust_low,
        "robust_high": robust_high,
        "f_k_covered": np.mean((low[-size:] <= f_k) & (f_k <= high[-size:])),
        "loci": data[0].shape[1],
        "effective": model.likelihood.effective_loci,
    }


def _long_genome(seed):
    model = default_model(*linked(np.random.default_rng([seed, 99]), _LONGER * _CHROMOSOMES), "gaussian")
    return {"truth": model.fitted.mode.effects[0]}


def run(harness: Harness, options) -> None:
    """Print the coverage and bias of the effect in each design."""
    seed, replicates = options.seed, range(0, _SETS, options.every)
    truth = harness.run({f"coverage-long-{seed}": partial(_long_genome, seed)})["truth"].iloc[0]
    table = harness.run(
        {
            f"coverage-{seed}-{d}-{i}": partial(_one, design, i, seed)
            for i in replicates
            for d, design in enumerate(_ORDER)
        }
    ).fillna({"truth": truth})
    print_table(
        [
            {
                "Design": design,
                "Converged": f"{part['converged'].sum()} of {len(part)}",
                "Loci": f"{part['loci'].median():,.0f}",
                "Effective": f"{part['effective'].median():,.0f}",
                "Bias": f"{(part['median'] / part['truth']).median() - 1:+.0%}",
                "Coverage of the effect": share(part["truth"].between(part["low"], part["high"])),
                "Robust": share(part["truth"].between(part["robust_low"], part["robust_high"])),
                "Times as wide": f"{part.eval('(robust_high - robust_low) / (high - low)').median():.2f}",
                "Of F_k": "" if design in _ORDER[5:] else f"{part['f_k_covered'].mean():.0%}",
            }
            for design, part in table.groupby("design", sort=False)
        ]
    )
