"""How many independent loci the data are worth.

Linkage, missing calls and rare alleles all make the estimates vary more than the likelihood says. Each
block's share of the gradient shows by how much (the sandwich variance). The likelihood is then tempered to
the number of loci that would give the least certain effect that variance, so the intervals of alpha_0 and
alpha_2 are only roughly right. This does not allow for the model being wrong: `decoys` and `intervals` do.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import reduce
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri, stdtrit

from terrakin.gaussian.mode import Estimate, find_mode
from terrakin.gaussian.moments import diversity_deviations, pair_deviations, square
from terrakin.gaussian.problem import Evaluation
from terrakin.genotypes.summary import GenotypeSummary
from terrakin.model.covariance import Array
from terrakin.runtime.threads import inner_products, product, threaded

_FEWEST_BLOCKS = 8
# Neighbouring blocks are joined while their correlation is clearly above this.
_LINKED = 0.04
# A coordinate's own variance counts as much as the pooled one when it rests on this many blocks.
_POOLING = 20


@dataclass(frozen=True, eq=False)
class Calibration:
    """The mode of the tempered posterior, and what went into the tempering.

    Attributes
    ----------
    position, n_loci : the mode, and the effective number of loci.
    joined, n_blocks : how many neighbouring blocks count as one, and how many that leaves.
    extra_spread : (K,) the standard deviation that each population's coordinate has beyond the posterior's,
        since rare alleles weigh more on a nugget than on an effect.
    """

    position: Array
    n_loci: float
    joined: int
    n_blocks: int
    extra_spread: Array


def join_blocks(by_block: NDArray[Any], joined: int) -> NDArray[Any]:
    """Sum neighbours along the first axis."""
    return np.add.reduceat(by_block, np.arange(0, len(by_block), joined))


def _block_gradients(at: Evaluation, summary: GenotypeSummary) -> Array:
    """(blocks, coordinates) what each block's deviation adds to the gradient of one locus."""
    whitened, size = at.whitened_slopes.reshape(-1, at.precision.size), len(at.precision)
    precision = at.precision.astype(whitened.dtype)

    def gradient(pairs: Array) -> Array:
        change = square(-0.5 * pairs, size).astype(whitened.dtype, copy=False)
        of_nuggets = np.einsum("ij,ij->i", product(precision, change), precision) * at.nugget_slopes
        return 0.5 * np.r_[inner_products(change.reshape(1, -1), whitened)[0], of_nuggets]

    return np.array(list(threaded(gradient, pair_deviations(summary), size)))


def _how_many_to_join(gradients: Array) -> tuple[int, float]:
    """How many neighbouring blocks to count as one, and the lag-1 correlation that may remain after that."""
    joined = 1
    while len(by_block := join_blocks(gradients, joined)) > 2:
        scaled = by_block / np.maximum(np.linalg.norm(by_block, axis=0), 1e-300)
        products = (scaled[1:] * scaled[:-1]).mean(axis=1)
        # Deviations sum to 0, which alone gives neighbours a correlation of -1 / blocks.
        correlation = products.sum() + 1 / len(by_block)
        error = products.std(ddof=1) * np.sqrt(len(products))
        if correlation < _LINKED + 1.5 * error or len(by_block) < 2 * _FEWEST_BLOCKS:
            # Where linkage has shown itself, a few blocks cannot show that it has ended.
            return joined, max(correlation, 0) + (error if joined > 1 else 0)
        joined *= 2
    return joined, 0


def _degrees_of_freedom(sizes: Array) -> float:
    return max(sizes.sum() ** 2 / (sizes**2).sum() - 1, 1)


def _shrink(own: Array, pooled: float | np.floating, degrees_of_freedom: float) -> Array:
    return (degrees_of_freedom * own + _POOLING * pooled) / (degrees_of_freedom + _POOLING)


def _pool(ratios: Array, degrees_of_freedom: float) -> Array:
    return _shrink(ratios, np.nanmean(ratios[ratios <= 3 * np.nanmedian(ratios)]), degrees_of_freedom)


def temper(estimate: Estimate, summary: GenotypeSummary) -> tuple[Estimate, Calibration]:
    """Temper a likelihood, given the mode at which every locus counts as one."""
    problem, n = estimate.problem, estimate.problem.n_shared
    information, gradients = estimate.at.information, _block_gradients(estimate.at, summary)
    joined, correlation = _how_many_to_join(gradients)
    gradients, sizes = join_blocks(gradients, joined), join_blocks(summary.block_sizes.astype(float), joined)
    degrees_of_freedom = _degrees_of_freedom(sizes)
    # A variance from few blocks is itself uncertain, as Student's t allows for.
    inflation = (
        (1 + 2 * correlation)
        * (1 + 1 / degrees_of_freedom)
        * (stdtrit(degrees_of_freedom, 0.975) / ndtri(0.975)) ** 2
    )

    def claimed(directions: Array) -> Array:
        return (directions * (information @ directions)).sum(axis=0)

    def found_over_claimed(by_block: Array, directions: Array) -> Array:
        return inflation * ((by_block @ directions) ** 2).sum(axis=0) / claimed(directions)

    of_shared = found_over_claimed(gradients, estimate.covariance[:, :n])
    reported = problem.layout.indices("effects", "coefficients")
    per_locus = of_shared[reported].max() if reported.size else of_shared.mean()
    if joined > 1:
        # A few long blocks often agree on one effect by chance, but not on every population too.
        typical = np.median(found_over_claimed(gradients, estimate.covariance[:, n:]))
        per_locus = max(per_locus, _shrink(per_locus, typical, degrees_of_freedom))
    n_loci = problem.n_loci / max(1, per_locus * problem.n_loci) if len(sizes) > 1 else 1.0
    estimate.release()
    tempered = find_mode(replace(problem, n_loci=n_loci), estimate.coordinates)

    # Drift is the nugget less the sampling variance, so the error of that moves it too.
    of_sampling = join_blocks(diversity_deviations(summary), joined) * problem.moments.inverse_sizes
    gradients = gradients - (of_sampling / estimate.at.nugget_slopes) @ information[n:]
    directions = tempered.covariance[:, n:]
    excess = np.maximum(_pool(n_loci * found_over_claimed(gradients, directions), degrees_of_freedom) - 1, 0)
    spread = np.sqrt(n_loci * claimed(directions) * excess)
    return tempered, Calibration(tempered.position, float(n_loci), joined, len(sizes), spread)


def independent_deviations(calibration: Calibration, summary: GenotypeSummary) -> Iterator[Array]:
    """(pairs,) what each independent stretch of the genome adds to the squared differences. They sum to 0."""
    deviations = pair_deviations(summary)
    return (reduce(np.add, islice(deviations, calibration.joined)) for _ in range(calibration.n_blocks))


def pair_noise(calibration: Calibration, summary: GenotypeSummary, differences: Array) -> Array:
    """(pairs,) the variance of each pair's mean squared difference, over its square."""
    differences = differences[np.triu_indices(len(differences), 1)]
    variance = sum(each**2 for each in independent_deviations(calibration, summary))
    sizes = join_blocks(summary.block_sizes.astype(float), calibration.joined)
    degrees_of_freedom = _degrees_of_freedom(sizes)
    ratios = variance * (1 + 1 / degrees_of_freedom) / np.maximum(differences, 1e-9) ** 2
    noise = _pool(ratios, degrees_of_freedom)
    # No pair is known better than from as many normal loci as there are.
    return np.clip(noise, 0.5 / summary.block_sizes.sum(), 2)
