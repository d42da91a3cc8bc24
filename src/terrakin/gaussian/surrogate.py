"""A stand-in for the Gaussian likelihood that costs K^2 instead of K^3, on which a chain finds its proposals.

The posterior may wander far in the parameters, but the data hold Sigma itself within narrow limits. There the
likelihood is nearly quadratic in Sigma, and the shared components stay near a space of few dimensions, whose
coordinates, the features, follow from a few of their entries. The part of a feature that the nuggets can
mimic is handed to those, and the likelihood of each nugget given the others is exact. `walk` has the formula.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import cho_factor, cho_solve, qr
from scipy.linalg.lapack import dpstrf

from terrakin.gaussian.components import SamplingNoise, Value
from terrakin.gaussian.mode import Estimate, start_with
from terrakin.gaussian.problem import Evaluation, Problem
from terrakin.gaussian.small_matrices import ROW_MULTIPLE
from terrakin.gaussian.walk import KNEE, WalkTables, features_at, walk
from terrakin.model.covariance import NONE, Array
from terrakin.runtime.limits import MOST_CORRECTED
from terrakin.runtime.threads import product

# Features are chosen on this many populations, from a cloud of this many parameters in each round.
_MOST_SAMPLED, _CLOUD_SIZE = 90, 100
_MOST_FEATURES, _MOST_VALUES, _SPARE_PROBES = 60, 300_000_000, 16
# In posterior standard deviations: a change too small to be a feature, and one beyond which weights fall.
_NEGLIGIBLE, _FAR = 0.02, 20
_MOST_BOUND = 32
# Up to this many populations the walk is exact, and up to twice as many if the expansion is poor.
_MOST_FOR_EXACT = 32
# Short walks look for other modes from these decays, as `start_with` takes them.
_OTHER_DECAYS, _DRAWS_ELSEWHERE = ((0.5, 0.02), (20, 0.5), (0.01, 0.9)), 5
# Up to so many populations, the error is measured at so many draws.
_CHECKS = {MOST_CORRECTED: 80, 700: 36, math.inf: 8}
_MOST_ROUNDS, _PILOTS, _PILOT_DRAWS = 4, 3, 40
# For each shared coordinate, the steps that a draw takes, and the most by which a pilot multiplies them.
_STEPS, _MOST_LENGTHENING = 35, 4
# A pilot turns back where the surrogate's error has grown by about this much, in logs.
_SUSPECT = 1.5
# The correlation between successive draws of the walk at which it has taken enough steps.
_CORRELATION = 0.15
# Standard deviations of the log likelihood's error: one worth no further round, and one too large to use.
_GOOD, _USELESS = 0.2, 1.0
# Each place from which a pilot turned back counts as this much more error.
_PER_REFUSAL = 0.02
# With many populations, a surrogate whose error is no larger than this stands in for the likelihood.
_MOST_ERROR = 0.25
# It does so only where the features lie within this many times the pilot's farthest from their middle, and
# where its log likelihood is no more than so many standard deviations above the pilot's mean.
_TRUSTED, _HIGHEST = 2.0, 5.0


class _Checked(NamedTuple):
    """Where a surrogate was compared with exact values, which exceed its own by `offset` on average.

    Far from there it can rate the shared parameters much too highly, and a chain that believed it would stay.
    """

    middle: Array
    reach: float
    ceiling: float
    offset: float

    def covers(self, features: Array, log_likelihood: float) -> bool:
        return bool(np.linalg.norm(features - self.middle) < self.reach and log_likelihood < self.ceiling)


@dataclass(frozen=True)
class Surrogate:
    """Its walk takes `n_steps` a draw. `error` is the standard deviation of its log likelihood's error."""

    problem: Problem
    tables: WalkTables
    n_steps: int
    error: float = math.inf
    checked: _Checked | None = None
    mode: Array | None = None

    @cached_property
    def exact(self) -> "Surrogate | None":
        """The walk on the likelihood itself, for a chain that finds this one wanting; None if too slow."""
        if self.mode is None or len(self.problem.scatter) > 2 * _MOST_FOR_EXACT:
            return None
        return _exact_walk(Estimate(self.problem, self.mode), self.tables.archive, np.random.default_rng(0))

    @property
    def is_exact(self) -> bool:
        """Whether its walk follows the likelihood itself."""
        return bool(self.tables.exact.size)

    @property
    def stands_in(self) -> bool:
        """Whether draws are judged by it alone, as exact values are slow and would change next to nothing."""
        return len(self.problem.scatter) > MOST_CORRECTED and self.error <= _MOST_ERROR

    def _drift(self, position: Array) -> Array:
        psi = np.expm1(position[self.problem.n_shared :]) * self.problem.nugget.psi_scale
        return psi / self.tables.psi_per_drift

    def log_likelihood(self, position: Array) -> float:
        """The surrogate's log likelihood of all loci, up to a constant."""
        t = self.tables
        f = features_at(t, position[: self.problem.n_shared])
        variances = self._drift(position) + t.rest + f @ t.shifts
        shares = 1 - 1 / variances
        coupled = t.coupling @ shares.astype(np.float32)
        of_nuggets = (t.slopes - f @ t.cross - coupled / 2) @ shares
        of_nuggets -= t.constants[0] / 2 * np.log(variances).sum()
        return float(of_nuggets + f @ (t.gradient - t.curvature @ f / 2))

    def followed(self, position: Array, values: list[Value]) -> float:
        """The log likelihood that a chain follows: the exact one, but where the surrogate stands in."""
        if not (self.is_exact or math.isfinite(own := self.log_likelihood(position))):
            return -np.inf
        checked = self.checked if self.stands_in else None
        if checked and checked.covers(features_at(self.tables, position[: self.problem.n_shared]), own):
            return own + checked.offset
        at = Evaluation(self.problem, position, values)
        return self.problem.n_loci * at.value if at.is_valid else -np.inf

    def propose(self, position: Array, rng: np.random.Generator) -> tuple[Array, float]:
        """A new position, and the log of how much likelier the way there is than the way back."""
        n = self.problem.n_shared
        shared, drift = position[:n].copy(), self._drift(position)
        rise = walk(self.tables, shared, drift, self.n_steps, rng)
        own = np.log1p(drift * self.tables.psi_per_drift / self.problem.nugget.psi_scale)
        # The walk's density is over psi, and a position's over these logarithms.
        return np.concatenate((shared, own)), rise + own.sum() - position[n:].sum()


def _sampled(problem: Problem) -> NDArray[np.bool_]:
    """(K,) some populations that show every scale of each distance: extremes, and others with a neighbour."""
    distances = problem.covariance.distances
    if (size := len(problem.scatter)) <= _MOST_SAMPLED:
        return np.ones(size, bool)
    geography = problem.covariance.whole(0)
    nearest = np.where(geography > 0, geography, np.inf).argmin(axis=1)
    by_isolation = np.argsort(geography[np.arange(size), nearest], kind="stable")
    spread = by_isolation[np.linspace(0, size - 1, _MOST_SAMPLED // 2).astype(int)]
    extremes = np.ravel([np.unravel_index(each.argmax(), each.shape) for each in distances])
    return np.isin(np.arange(size), np.r_[spread, nearest[spread], extremes])


def _spatial_matrix(problem: Problem, shared: Array) -> Array:
    return problem.spatial.at(problem.layout.split(shared), problem.moments).matrix * problem.overlap


def _cloud(problem: Problem, draws: Array, rng: np.random.Generator) -> Array:
    """(n, shared coordinates) around some draws, and well beyond: the walk is blind to what features miss."""
    start, one, other = draws[rng.integers(len(draws), size=(3, _CLOUD_SIZE))]
    cloud = start + (one - other) * rng.uniform(0, 1.5, (_CLOUD_SIZE, 1))
    return _within_bounds(problem, cloud)


def _within_bounds(problem: Problem, shared: Array) -> Array:
    """Reflect (n, shared coordinates) at their bounds."""
    upper = problem.bounds.upper[: problem.n_shared]
    reflected = np.abs(np.minimum(np.abs(shared), 2 * upper - np.abs(shared))).clip(1e-9, upper * (1 - 1e-9))
    return np.where(np.isin(np.arange(len(upper)), problem.bounds.signed), shared, reflected)


class _Features(NamedTuple):
    """Each feature is a `mixing` of the changes from the anchor to a few `members` of the cloud."""

    members: Array
    mixing: Array
    probes: Array
    from_probes: Array
    at_anchor: Array

    @classmethod
    def of(cls, problem: Problem, anchor: Array, cloud: Array) -> "_Features | None":
        keep, n = _sampled(problem), problem.n_shared
        few = problem.take(keep)
        at = Evaluation(few, np.r_[anchor[:n], anchor[n:][keep]])
        if not hasattr(at, "precision"):
            return None
        sizes, directions = np.linalg.eigh(at.precision)
        root, upper = directions * np.sqrt(sizes.clip(0)), np.triu_indices(len(sizes), 1)
        changes = np.array([_spatial_matrix(few, shared) for shared in cloud]) - _spatial_matrix(few, anchor)
        per_sd = math.sqrt(problem.n_loci / 2 / keep.mean())
        scaled = (root.T @ changes @ root).reshape(len(cloud), -1) * per_sd
        gram = scaled @ scaled.T
        weights = _FAR / np.maximum(np.sqrt(gram.diagonal()), _FAR)
        factor, order, r, _ = dpstrf(gram * np.outer(weights, weights), _NEGLIGIBLE**2, lower=True)
        r = max(1, min(r, _MOST_FEATURES, _MOST_VALUES // problem.scatter.size))
        chosen = order[:r] - 1
        mixing = np.linalg.inv(np.tril(factor[:r, :r])) * weights[chosen]
        entries = changes[:, *upper] * weights[:, None]
        # Pivoting on a random sketch picks as well, and is far quicker.
        sketch = np.random.default_rng(0).standard_normal((r + _SPARE_PROBES, len(cloud))) @ entries
        pairs = qr(sketch, mode="r", pivoting=True)[1][: r + _SPARE_PROBES]
        wanted = gram[:, chosen] @ mixing.T * weights[:, None]
        from_probes = np.linalg.lstsq(entries[:, pairs], wanted, rcond=1e-10)[0].T
        rows, columns = upper[0][pairs], upper[1][pairs]
        probes = np.ascontiguousarray(few.covariance.distances[:, rows, columns])
        # The walk computes the spatial component without the lineages.
        from_probes *= np.broadcast_to(few.overlap, at.precision.shape)[rows, columns]
        return cls(cloud[chosen], mixing, probes, from_probes, at.spatial.matrix[rows, columns])


def _expansion(at: Evaluation, features: _Features) -> tuple[Array, Array, Array, Array]:
    """For each feature's change of Sigma, and one locus: the gradient, and the observed information with each
    other feature and each nugget; and last the nuggets that mimic it best.
    """
    problem, precision, r = at.problem, at.precision, len(features.members)
    basis, anchor = np.empty((r, *precision.shape)), _spatial_matrix(problem, at.position)
    for a, shared in enumerate(features.members):
        basis[a] = _spatial_matrix(problem, shared) - anchor
    flat, observed = basis.reshape(r, -1), 2 * at.residual + precision
    for a in reversed(range(r)):  # in place, which the triangular mixing allows
        flat[a] = features.mixing[a, : a + 1] @ flat[: a + 1]
    among, with_nuggets, expected = np.empty((r, r)), *np.empty((2, r, len(precision)))
    for a, change in enumerate(basis):
        half = product(precision, change)
        expected[a], whole = np.einsum("ij,ij->i", half, precision), product(half, observed)
        among[a], with_nuggets[a] = flat @ whole.ravel() / 2, whole.diagonal() / 2
    mimics = cho_solve(cho_factor(precision**2, overwrite_a=True), expected.T).T
    return flat @ at.residual.ravel() / 2, (among + among.T) / 2, with_nuggets, mimics


def _tables(at: Evaluation, features: _Features, archive: Array, expansion: tuple[Array, ...]) -> WalkTables:
    problem, n_loci, own = at.problem, at.problem.n_loci, at.precision.diagonal()
    gradient, among, with_nuggets, mimics = expansion
    coupling = at.precision * (at.residual + at.precision / 2)
    mimicked = mimics @ coupling
    gradient -= mimics @ at.residual.diagonal() / 2
    among = among + mimicked @ mimics.T - with_nuggets @ mimics.T - mimics @ with_nuggets.T
    sizes, directions = np.linalg.eigh((among + among.T) / 2)
    # Sampling noise is the last feature. The nuggets mimic all of it.
    noise = problem.sampling_noise
    at_anchor = np.r_[features.at_anchor, at.values[-2].positive if noise else 0]
    linear = np.pad(features.from_probes, ((0, 1), (0, 1)))
    linear[-1, -1] = 1
    shifts = np.vstack((mimics, noise.shares if noise else 0 * own)) * own
    curvature = np.pad(n_loci * (directions * np.abs(sizes)) @ directions.T, (0, 1))
    coupling *= n_loci / np.outer(own, own)
    np.fill_diagonal(coupling, 0)
    psi_per_drift = 1 / (problem.nugget.drift_scale(problem.moments) * own)
    drift = at.nugget.positive / psi_per_drift
    stuck = 1 / (1 + drift**2 * n_loci / (2 * KNEE))
    spatial = problem.spatial
    low, high = spatial.given.alpha_2.bounds
    constants = n_loci, low, high - low, spatial.covariance.power, spatial.logit_scale
    tables = (
        np.array(constants, float),
        spatial.typical,
        np.array(problem.prior_shapes)[:, : len(problem.prior_shapes.a) - len(own) + 1].copy(),
        features.probes,
        np.column_stack((linear, -linear @ at_anchor)),
        np.r_[n_loci * gradient, 0],
        curvature,
        shifts,
        np.vstack((n_loci * (with_nuggets - mimicked) / own, 0 * own)),
        shifts @ shifts[-1] / (shifts[-1] @ shifts[-1] or 1),
        1 - drift,
        n_loci / 2 * (1 + at.residual.diagonal() / own),
        psi_per_drift,
        coupling.astype(np.float32),
        np.argsort(-stuck * (np.abs(coupling) @ stuck))[:_MOST_BOUND],
        archive,
        np.empty((0, 0, 0)),
        np.empty((0, 0)),
    )
    # Another layout in memory would be compiled afresh.
    return WalkTables(*(np.array(each, order="C") for each in tables))


def _exact_tables(at: Evaluation, archive: Array) -> WalkTables:
    """For a walk on the exact likelihood. Its features are the nuggets that best mimic Sigma."""
    problem, precision, size = at.problem, at.precision, len(at.precision)
    (rows, columns), own, noise = np.triu_indices(size, 1), precision.diagonal(), problem.sampling_noise
    overlap, shares = np.broadcast_to(problem.overlap, precision.shape), noise.shares if noise else 0 * own
    by_pair = 2 * precision[:, rows] * precision[:, columns] * overlap[rows, columns]
    mimics = np.linalg.lstsq(precision**2, by_pair)[0]
    probes = np.ascontiguousarray(problem.covariance.distances[:, rows, columns])
    features = _Features(NONE, NONE, probes, mimics, at.spatial.matrix[rows, columns])
    none, padding = np.zeros((size, size)), ((0, 0), (0, -size % ROW_MULTIPLE))
    of_sites = np.pad([problem.moments.sampling_variance, shares, 1 / own], ((0, size - 3), (0, 0)))
    tables = _tables(at, features, archive, (0 * own, none, none, np.eye(size)))
    return tables._replace(
        coupling=none.astype(np.float32),
        exact=np.pad((problem.scatter, overlap, of_sites), ((0, 0), *padding)).copy(order="C"),
        left_out=np.pad(problem.left_out.T, padding).copy(order="C"),
    )


def _error_at(surrogate: Surrogate, position: Array) -> float:
    """The exact log likelihood less the surrogate's; minus infinity where the covariance is not valid."""
    at = Evaluation(surrogate.problem, position)
    return (
        surrogate.problem.n_loci * at.value - surrogate.log_likelihood(position) if at.is_valid else -np.inf
    )


def _pilot(
    surrogate: Surrogate, position: Array, rng: np.random.Generator, elsewhere: Sequence[Array] = ()
) -> tuple[Surrogate, Array, Array]:
    """Tune the walk's steps and their number, and return (draws, coordinates) from it.

    Where exact values are cheap, they keep it out of places that the surrogate rates far too highly. The
    shared coordinates of those are returned too. The steps may always lead to those that lie `elsewhere`.
    """
    n, draws, refused = surrogate.problem.n_shared, list[Array](), list[Array]()
    is_watched = len(surrogate.problem.scatter) <= MOST_CORRECTED and not surrogate.is_exact
    error = _error_at(surrogate, position) if is_watched else 0.0
    for _ in range(_PILOTS):
        for _ in range(_PILOT_DRAWS):
            new, rise = surrogate.propose(position, rng)
            new_error = _error_at(surrogate, new) if is_watched and math.isfinite(rise) else 0.0
            if math.isfinite(rise) and new_error > error - _SUSPECT * (1 + rng.exponential()):
                position, error = new, new_error
            elif math.isfinite(new_error):
                refused.append(new[:n])
            draws.append(position)
        shared = np.array(draws)[:, :n]
        if len(distinct := np.unique(shared[len(shared) // 5 :], axis=0)) > 3 * n:
            surrogate = replace(
                surrogate, tables=surrogate.tables._replace(archive=np.vstack((distinct, *elsewhere)))
            )
    # Half the mean squared jump, over the variance, is 1 less the correlation between successive draws.
    latest = shared[_PILOT_DRAWS:]
    moved = (np.diff(latest, axis=0) ** 2).mean(axis=0) / (2 * latest.var(axis=0) + 1e-300)
    more = math.log(_CORRELATION) / math.log(np.clip(1 - np.sort(moved)[:2].mean(), _CORRELATION, 0.99))
    n_steps = int(surrogate.n_steps * min(more, _MOST_LENGTHENING))
    return replace(surrogate, n_steps=n_steps), np.array(draws[_PILOT_DRAWS:]), np.reshape(refused, (-1, n))


def _checked(surrogate: Surrogate, draws: Array) -> Surrogate:
    """Measure its error against exact values at some draws, and take out the part that is linear in features.

    That part comes from the nuggets' spread around the anchor, and would shift the shared parameters.
    """
    problem, tables = surrogate.problem, surrogate.tables
    count = next(count for most, count in _CHECKS.items() if len(problem.scatter) <= most)
    features = _features_of(surrogate, draws)
    scores, sizes, directions = np.linalg.svd(features - features.mean(axis=0), full_matrices=False)
    chosen, rank = np.linspace(0, len(draws) - 1, count).astype(int), min(count // 6, len(sizes) - 1)
    errors = np.array([_error_at(surrogate, position) for position in draws[chosen]])
    if not np.isfinite(errors).all():
        return surrogate
    design = np.column_stack((np.ones(count), scores[chosen, :rank]))
    fitted = np.linalg.lstsq(design, errors)[0]
    # The error of the fitted slopes is part of what is left.
    error = np.std(errors - design @ fitted, ddof=rank + 1) * math.sqrt(1 + rank / count)
    exact = errors + [surrogate.log_likelihood(position) for position in draws[chosen]]
    if error < (plain := np.nan_to_num(np.std(errors, ddof=1), nan=np.inf)):
        gradient = tables.gradient + fitted[1:] / sizes[:rank] @ directions[:rank]
        surrogate = replace(surrogate, tables=tables._replace(gradient=gradient))
    own = np.array([surrogate.log_likelihood(position) for position in draws[chosen]])
    middle = features.mean(axis=0)
    reach = _TRUSTED * np.linalg.norm(features - middle, axis=1).max()
    # Among the draws, the log likelihood varies as half a chi-squared with a degree for each coordinate.
    ceiling = own.mean() + _HIGHEST * math.sqrt(draws.shape[1] / 2)
    checked = _Checked(middle, reach, ceiling, (exact - own).mean())
    return replace(surrogate, error=float(np.fmin(error, plain)), checked=checked)


def _features_of(surrogate: Surrogate, draws: Array) -> Array:
    shared = draws[:, : surrogate.problem.n_shared].copy()
    return np.array([features_at(surrogate.tables, row) for row in shared])


def _middle(surrogate: Surrogate, draws: Array) -> Array:
    """The most central shared coordinates, as their mean may lie off a ridge, with the mean nuggets."""
    problem, n = surrogate.problem, surrogate.problem.n_shared
    features = _features_of(surrogate, draws)
    offsets = features - features.mean(axis=0)
    middle = int(((offsets @ surrogate.tables.curvature) * offsets).sum(axis=1).argmin())
    psi = np.expm1(draws[:, n:]).mean(axis=0) * problem.nugget.psi_scale
    moved = psi - offsets[middle] @ surrogate.tables.shifts * surrogate.tables.psi_per_drift
    return np.r_[draws[middle, :n], np.log1p(np.maximum(moved, psi / 2) / problem.nugget.psi_scale)]


def _exact_walk(mode: Estimate, archive: Array, rng: np.random.Generator) -> Surrogate:
    """Tune a walk on the likelihood itself, with steps between all its modes.

    A decay that is nearly flat, or over at once, mimics the nuggets. So data with little spatial pattern have
    modes there, as well as where the pattern is weak.
    """
    problem, n, elsewhere = mode.problem, mode.problem.n_shared, []
    surrogate = Surrogate(problem, _exact_tables(mode.at, archive), _STEPS * n, 0)
    for shape in _OTHER_DECAYS:
        position = start_with(problem, *shape)
        for turn in range(2 * _DRAWS_ELSEWHERE):
            position, rise = surrogate.propose(position, rng)
            elsewhere += [position[:n]] * (turn >= _DRAWS_ELSEWHERE and math.isfinite(rise))
    return _pilot(surrogate, mode.position, rng, elsewhere)[0]


def fit_surrogate(mode: Estimate) -> Surrogate | None:
    """The best of a few surrogates, each fitted where the last one's draws lay; None if none will do.

    It depends on no seed, so that all chains of a run, and of its resumption, have the same.
    """
    problem, n, rng = mode.problem, mode.problem.n_shared, np.random.default_rng(0)
    if problem.covariance.learned or not all(isinstance(each, SamplingNoise) for each in problem.others):
        return None
    spread = rng.multivariate_normal(np.zeros(n), mode.covariance[:n, :n], _CLOUD_SIZE, check_valid="ignore")
    archive, at, found = _within_bounds(problem, mode.position[:n] + spread), mode.at, []
    if len(problem.scatter) <= _MOST_FOR_EXACT:
        return _exact_walk(mode, archive, rng)
    cloud = refused = np.empty((0, n))
    for _ in range(_MOST_ROUNDS):
        cloud = np.vstack((cloud[::2], refused, _cloud(problem, archive, rng)))
        if not (at.is_valid and (features := _Features.of(problem, at.position, cloud))):
            break
        surrogate, draws, refused = _pilot(
            Surrogate(problem, _tables(at, features, archive, _expansion(at, features)), _STEPS * n),
            at.position,
            rng,
        )
        at = mode.at  # this frees the matrices of any other anchor
        surrogate = _checked(surrogate, draws)
        found.append((surrogate.error + _PER_REFUSAL * len(refused), surrogate))
        if found[-1][0] < _GOOD:
            break
        archive, at = surrogate.tables.archive, Evaluation(problem, _middle(surrogate, draws))
    fault, best = min(found, key=lambda each: each[0], default=(math.inf, None))
    if fault > 2 * _GOOD and len(problem.scatter) <= 2 * _MOST_FOR_EXACT:
        return _exact_walk(mode, archive, rng)
    return replace(best, mode=mode.position) if best and best.error < _USELESS else None
