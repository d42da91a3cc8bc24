"""Each site's shares in the lineages, and how far they could be out."""

import numpy as np
import pandas as pd
from scipy.linalg import qr
from scipy.optimize import linear_sum_assignment
from scipy.special import stdtrit

from terrakin.gaussian.admixture import lineage_contrasts
from terrakin.gaussian.effective_loci import independent_deviations
from terrakin.gaussian.fitted import FittedModel
from terrakin.gaussian.moments import square
from terrakin.model.covariance import Array
from terrakin.model.mcmc import Stream, generator

# The sites that have this much of the purest one's share count as pure, since noise alone sets them apart.
_PURE = 0.95
_REPLICATES = 100
# No site is known to be pure, so the true shares may all lie nearer their mean, by this much of the way.
_INWARDS = 0.15
# A weak split between lineages is hard to tell from a broad spatial pattern. In coalescent simulations,
# shares are out by up to this over the root of the factor by which the lineages divide the misfit.
_CONFOUNDED = 0.38


def shares_along(axes: Array) -> Array:
    """(K, G) shares that vary along (K, G - 1) axes. Those of the purest sites are about 1.

    The purest sites are those that span the largest simplex (Winter 1999).
    """
    points = np.linalg.qr(np.column_stack((np.ones(len(axes)), axes)))[0]
    corners = qr(points.T, mode="r", pivoting=True)[1][: points.shape[1]]
    while np.abs(shares := points @ np.linalg.inv(points[corners])).max() > 1 + 1e-6:
        site, lineage = np.unravel_index(np.abs(shares).argmax(), shares.shape)
        corners[lineage] = site  # which enlarges the simplex by that factor
    is_pure = shares > _PURE
    return shares @ np.linalg.inv(is_pure.T @ shares / is_pure.sum(axis=0)[:, None])


def in_order_of(known: Array, shares: Array) -> Array:
    """Put the lineages of (K, G) `shares` in the order of the `known` ones that they are most like."""
    return shares[:, linear_sum_assignment(known.T @ shares, maximize=True)[1]]


def _as_shares(shares: Array) -> Array:
    shares = shares.clip(0)
    return shares / shares.sum(axis=1, keepdims=True)


def shares_of(model: FittedModel) -> Array:
    """(K, G) from 0 to 1, as they are reported. The lineage with most ancestry comes first."""
    return _as_shares(model.admixture.shares) if model.admixture else np.ones((len(model.problem.scatter), 1))


def ancestry_table(model: FittedModel) -> pd.DataFrame:
    """The `shares_of` a model, as `population, lineage_1`, ..."""
    names = [f"lineage_{g + 1}" for g in range(model.n_lineages)]
    table = pd.DataFrame(shares_of(model).round(6), list(model.summary.populations), names)
    return table.reset_index(names="population")


def share_intervals(model: FittedModel, seed: int) -> Array:
    """(2, K, G) 95% intervals, from data whose stretches of the genome are weighted at random.

    The data depart from the model by more than sampling, so the stretches' departures are scaled up to match.
    """
    shares, at, n_blocks = shares_of(model), model.mode.at, model.calibration.n_blocks
    if model.admixture is None or n_blocks < 2:
        return np.array([shares if model.admixture is None else np.nan * shares] * 2)
    weights = lineage_contrasts(axes := model.admixture.axes, at.within, at.precision)
    regression = weights.T @ np.linalg.pinv(weights @ at.problem.scatter @ weights.T, hermitian=True)
    deviations = independent_deviations(model.calibration, model.summary)
    moves = np.array([square(-0.5 * each, len(shares)) @ regression for each in deviations])
    scale = np.sqrt(max(model.misfit, 1) / (1 - 1 / n_blocks))
    signs = generator(seed, Stream.LINEAGES).choice((-scale, scale), (_REPLICATES, n_blocks))
    again = [in_order_of(shares, shares_along(axes + move)) for move in np.tensordot(signs, moves, 1)]
    errors = np.sqrt(np.mean((again - model.admixture.shares) ** 2, axis=0))
    assert model.evidence is not None
    n_axes = axes.shape[1]
    reach = stdtrit(n_blocks - 1, 0.975) * errors
    reach += _CONFOUNDED / np.sqrt(model.evidence["total_improvement"][n_axes]) / n_axes
    ends = np.sort((shares, shares - _INWARDS * (shares - shares.mean(axis=0))), axis=0)
    return (ends + np.array((-reach, reach))).clip(0, 1)
