"""The covariance of sites whose ancestry comes from several lineages, and its best fit.

With w[i,g] the share of site i's ancestry in lineage g, and h the distance with its terms,

    Sigma[i,j] = common C[i,j] + sum over g of w[i,g] w[j,g] (sill[g] C[i,j] + drift[g]),   plus the nuggets

where C = exp(-x h^alpha_2). This is conStruct's model (Bradburd, Coop & Ralph 2018), with one shape of decay
for all lineages, and a spatial pattern that they have in common. Without that, lineages would have to differ
by at least their sills, which are huge where differences keep growing with distance. The likelihood is that
of the Gaussian model.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import Bounds, minimize

from terrakin.gaussian.mode import Estimate
from terrakin.gaussian.problem import contrast_precision
from terrakin.model.covariance import Array
from terrakin.runtime.threads import product

# The data can hardly tell mixed sites from pure ones of less distinct lineages. So the log prior rises with
# the spread of each lineage's shares, and with its logarithm, by these factors.
_SPREAD, _LOG_SPREAD = 1.0, 3.0
# Hybrids are more heterozygous than they are variable, so a site may vary less than sampling would make it.
_LEAST_NUGGET = -0.8
# More loci than this would only make the climb longer, and the prior too weak to steer it.
_MOST_LOCI = 2_000
_STEPS_A_ROUND, _ROUNDS, _TOLERANCE = 40, 8, 0.5
_LOG_X_RANGE = (-7, 3)


@dataclass(frozen=True)
class Data:
    """What is fitted, for K sites.

    Attributes
    ----------
    scatter, sampling : (K, K) S, and (K,) the variance of sampling few alleles.
    distances : (1 + effects, K, K), each 1 between neighbours, and raised to `power`.
    alpha_2 : its bounds.
    """

    scatter: Array
    sampling: Array
    distances: Array
    power: int
    n_loci: float
    alpha_2: tuple[float, float]


@dataclass(frozen=True)
class Parameters:
    """For G lineages and K sites.

    Attributes
    ----------
    decay : log x and alpha_2.
    effects : the weight of each further distance against the first.
    log_slopes : (G,) the log of sill x / (1 + x), which the data fix far better than the sill.
    common : (1,) the same for the pattern in common, but not as a logarithm.
    drifts, nuggets : (G,) and (K,).
    weights : (K, G) in proportion to the shares.
    """

    decay: Array
    effects: Array
    log_slopes: Array
    common: Array
    drifts: Array
    nuggets: Array
    weights: Array

    @property
    def shares(self) -> Array:
        """(K, G) each site's share in each lineage."""
        return self.weights / self.weights.sum(axis=1, keepdims=True)

    def flat(self) -> Array:
        """All in one row."""
        return np.concatenate([x.ravel() for x in vars(self).values()])

    def like(self, flat: Array) -> "Parameters":
        """The inverse of `flat`, in these shapes."""
        own = list(vars(self).values())
        parts = np.split(flat, np.cumsum([x.size for x in own[:-1]]))
        return Parameters(*(part.reshape(x.shape) for part, x in zip(parts, own, strict=True)))


def scaled_distances(mode: Estimate, rows: NDArray[np.intp], columns: NDArray[np.intp]) -> Array:
    """(1 + effects, rows, columns) the distances of a Gaussian fit, each 1 between neighbours."""
    distances = mode.at.spatial.decay.distances[:, rows[:, None], columns]
    return distances / mode.problem.spatial.typical[:, None, None]


def one_lineage(mode: Estimate, sites: NDArray[np.intp]) -> tuple[Data, Parameters]:
    """A Gaussian fit at some of its sites, as the case of one lineage."""
    spatial, problem, sampling = mode.at.spatial, mode.problem, mode.sampling_variance()
    prior, weights = problem.spatial.given.alpha_2, spatial.weights * problem.spatial.typical
    data = Data(
        problem.scatter[np.ix_(sites, sites)],
        sampling[sites],
        scaled_distances(mode, sites, sites),
        problem.covariance.power,
        min(problem.n_loci, _MOST_LOCI),
        (max(prior.low, 0.02), min(prior.high, 2)),
    )
    return data, Parameters(
        np.array([np.clip(np.log(spatial.typical_exponent), *_LOG_X_RANGE), spatial.alpha_2]),
        weights[1:] / weights[0],
        mode.coordinates["scale"].copy(),
        np.zeros(1),
        np.zeros(1),
        np.maximum(mode.at.shared.diagonal() + mode.at.nugget.matrix - sampling, 0)[sites],
        np.ones((len(sites), 1)),
    )


class Decay:
    """The `correlation` exp(-`exponent`) of some pairs.

    Their `combined` distance is 1 where it would be 0.
    """

    def __init__(self, distances: Array, power: int, at: Parameters) -> None:
        self.combined = (distances[0] + np.tensordot(at.effects, distances[1:], 1)) / (1 + at.effects.sum())
        self.is_together = self.combined <= 0
        self.combined[self.is_together] = 1
        self.log_h = np.log(self.combined) / power
        self.exponent = np.exp(at.decay[0] + at.decay[1] * self.log_h)
        self.exponent[self.is_together] = 0
        self.correlation = np.exp(-self.exponent)


class Fit:
    """The log likelihood of one locus at some parameters.

    `value` is minus infinity where they are invalid.
    """

    def __init__(self, data: Data, at: Parameters) -> None:
        self.data, self.at, self.shares = data, at, at.shares
        self._per_slope = 1 + np.exp(-at.decay[0])
        self.sills, self.common = np.exp(at.log_slopes) * self._per_slope, at.common[0] * self._per_slope
        self.decay = Decay(data.distances, data.power, at)
        self.overlap = (self.shares * self.sills) @ self.shares.T + self.common
        self.spatial = self.overlap * self.decay.correlation
        self.shared = self.spatial + (self.shares * at.drifts) @ self.shares.T
        self.value = -np.inf
        if found := contrast_precision(self.shared, data.sampling + at.nuggets):
            self.precision, half_log_determinant = found
            # With missing calls S need not be a covariance, and the likelihood then has a false spike.
            if (spread := np.vdot(self.precision, data.scatter)) > 0:
                self.value = -half_log_determinant - spread / 2

    @property
    def n_lineages(self) -> int:
        """G."""
        return self.shares.shape[1]

    @property
    def sigma(self) -> Array:
        """(K, K) Sigma."""
        return self.shared + np.diag(self.data.sampling + self.at.nuggets)

    @cached_property
    def misfit(self) -> float:
        """The sum of (w - 1)^2 over the eigenvalues w of P S."""
        half = self.precision @ (self.data.scatter - self.sigma)
        return float(np.einsum("ij,ji->", half, half))

    def decay_slopes(self) -> list[Array]:
        """The (K, K) derivatives of Sigma by log x, alpha_2 and each effect."""
        at, decay, by_log = self.at, self.decay, -self.spatial * self.decay.exponent
        of_effects = by_log * (at.decay[1] / self.data.power / (1 + at.effects.sum()))
        return [
            by_log - self.spatial / (1 + np.exp(at.decay[0])),
            by_log * decay.log_h,
            *(of_effects * (each / decay.combined - 1) for each in self.data.distances[1:]),
        ]

    def sill_slopes(self) -> list[Array]:
        """The (K, K) derivatives of Sigma by each of `log_slopes` and by `common`."""
        pairs = zip(self.shares.T, self.sills, strict=True)
        overlaps = (*(np.outer(share, share * sill) for share, sill in pairs), self._per_slope)
        return [each * self.decay.correlation for each in overlaps]

    def gradient(self) -> Parameters:
        """The gradient of `value`."""
        p, w = self.precision, self.shares
        residual = (p @ self.data.scatter @ p - p) / 2
        spatial, plain = (residual * self.decay.correlation) @ w, residual @ w
        by_share = 2 * (spatial * self.sills + plain * self.at.drifts)
        by_share -= (by_share * w).sum(axis=1, keepdims=True)
        of_decay = np.array([np.vdot(residual, each) for each in self.decay_slopes()])
        return Parameters(
            of_decay[:2],
            of_decay[2:],
            (spatial * w).sum(axis=0) * self.sills,
            np.array([spatial.sum() * self._per_slope]),
            (plain * w).sum(axis=0),
            residual.diagonal(),
            by_share / self.at.weights.sum(axis=1, keepdims=True),
        )

    def information(self) -> Parameters:
        """The diagonal of the expected information."""
        p, w, own, of_weights = self.precision, self.shares, self.precision.diagonal(), []

        def of(changes: list[Array]) -> Array:
            halves = p @ np.array(changes)
            return np.einsum("nij,nji->n", halves, halves) / 2

        of_lineages = self.shared - self.common * self.decay.correlation
        for share, sill, drift in zip(w.T, self.sills, self.at.drifts, strict=True):
            rows = share * (sill * self.decay.correlation + drift) - of_lineages
            pulled = product(rows, p)
            of_weights.append(own * (pulled * rows).sum(axis=1) + pulled.diagonal() ** 2)
        of_decay, of_drifts = of(self.decay_slopes()), ((p @ w) * w).sum(axis=0) ** 2 / 2
        of_sills = of(self.sill_slopes())
        return Parameters(
            of_decay[:2],
            of_decay[2:],
            of_sills[:-1],
            of_sills[-1:],
            of_drifts,
            own**2 / 2,
            np.transpose(of_weights),
        )


def log_posterior(fit: Fit) -> tuple[float, Array]:
    """The log posterior density of a fit, and its gradient.

    Priors keep the lineages' sills alike, their drift moderate, and each site's weights at a sum of 1.
    """
    at, w, n_loci = fit.at, fit.shares, fit.data.n_loci
    totals, spread = at.weights.sum(axis=1, keepdims=True), at.log_slopes - at.log_slopes.mean()
    centred = w - w.mean(axis=0)
    squares = (centred**2).sum(axis=0) + 0.01
    prior = _SPREAD * squares.sum() + _LOG_SPREAD * np.log(squares).sum()
    prior -= ((totals - 1) ** 2).sum() + (spread**2).sum() / 2 + (at.drifts**2).sum()
    by_share = 2 * centred * (_SPREAD + _LOG_SPREAD / squares)
    by_weight = (by_share - (by_share * w).sum(axis=1, keepdims=True)) / totals - 2 * (totals - 1)
    gradient = fit.gradient()
    gradient = replace(
        gradient,
        log_slopes=gradient.log_slopes - spread / n_loci,
        drifts=gradient.drifts - 2 * at.drifts / n_loci,
        weights=gradient.weights + by_weight / n_loci,
    )
    return n_loci * fit.value + prior, n_loci * gradient.flat()


def _round(fit: Fit, bounds: Bounds) -> tuple[Fit, float]:
    """Some steps of L-BFGS in units of each parameter's standard error, and what they gained."""
    scales, level = np.sqrt(fit.data.n_loci * np.abs(fit.information().flat()) + 2), log_posterior(fit)[0]

    def objective(scaled: Array) -> tuple[float, Array]:
        if (here := Fit(fit.data, fit.at.like(scaled / scales))).value == -np.inf:
            return 1e12, 0 * scaled
        value, gradient = log_posterior(here)
        return level - value, -gradient / scales

    found = minimize(
        objective,
        fit.at.flat().clip(bounds.lb, bounds.ub) * scales,
        jac=True,
        method="L-BFGS-B",
        bounds=Bounds(bounds.lb * scales, bounds.ub * scales),
        options={"maxfun": _STEPS_A_ROUND, "maxiter": _STEPS_A_ROUND, "ftol": 1e-12, "gtol": 0.01},
    )
    if not found.fun < 0:
        return fit, 0
    at = fit.at.like(found.x / scales)
    return Fit(fit.data, replace(at, weights=at.shares)), -found.fun


def climb(data: Data, start: Parameters, rounds: int = _ROUNDS) -> Fit:
    """Go towards the nearest mode. From invalid parameters, stay there."""
    fit, n = Fit(data, start), len(start.drifts)
    low = np.r_[_LOG_X_RANGE[0], data.alpha_2[0], 0 * start.effects, np.full(n, -20), np.zeros(1 + n)]
    low = np.r_[low, _LEAST_NUGGET * data.sampling, np.full(start.weights.size, 1e-9)]
    high = np.r_[
        _LOG_X_RANGE[1], data.alpha_2[1], np.full(len(start.effects), 1e9), np.full(n, 5), 1e3 * (n > 1)
    ]
    bounds = Bounds(low, np.r_[high, np.full(len(low) - len(high), np.inf)])
    for _ in range(rounds if fit.value > -np.inf else 0):
        fit, gain = _round(fit, bounds)
        if gain < _TOLERANCE:
            break
    return fit
