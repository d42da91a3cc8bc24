"""Score loci against variables, and against decoy maps of those.

For a locus's standardised frequencies y, and the precision P of the neutral covariance, a variable x scores

    x' P y / root(x' P x).

That is generalised least squares, after Coop et al. (2010). A locus with fewer alleles called than usual has
its own P, which leaves out any site with none. Each map's score is then scaled to a variance of 1 over the
genome, and partly by the locus's own spread, as in a moderated t test (Smyth 2004).
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from terrakin.gaussian.decoys import other_values
from terrakin.gaussian.mode import Estimate
from terrakin.model.covariance import Array

Float32s = NDArray[np.float32]

FREQUENCIES = (0.02, 0.05, 0.1, 0.2, 0.3)
"""Loci are compared within the classes that these minor allele frequencies divide."""
STEP, N_BINS, TAIL = 0.025, 800, 80
"""Scores are counted in bins. From the bin `TAIL` up, each decoy is counted apart."""
FOR_THE_BULK = 12
"""Scores below the tail are so common that this many decoys are enough to count them."""
MOST_GIVEN = 0.5
"""Variables are tested given each other only if they are at most this share of the sites in number."""
_MOST_TAKEN_OUT = 1 / 3
_PRIOR_DEGREES = 20
_MANY_SITES = 300
_LEAST_SHARE = 0.1


class Neutral(NamedTuple):
    """(K, K) P and S.

    Sampling adds (K,) `diversity` over the alleles called, whose inverse averages `inverse_sizes`.
    """

    precision: NDArray[Any]
    scatter: NDArray[Any]
    diversity: NDArray[Any]
    inverse_sizes: NDArray[Any]

    @classmethod
    def of(cls, fit: Estimate) -> "Neutral":
        """Take those of a fit without the terms that are tested.

        The loci's own covariance would fit better, but it has absorbed the loci that are sought.
        """
        moments = fit.problem.moments
        diversity = np.maximum(fit.sampling_variance() / np.maximum(moments.inverse_sizes, 1e-9), 0.05)
        return cls(fit.at.whole[0], fit.problem.scatter, diversity, moments.inverse_sizes)


class Variable(NamedTuple):
    """(K,) amounts, or the numbers of classes."""

    values: Array
    has_classes: bool

    def columns(self, values: Array) -> Array:
        """(..., K, degrees of freedom) from (..., K) values like its own."""
        if not self.has_classes:
            return (values[..., None] - self.values.mean()) / self.values.std()
        return 1.0 * (values[..., None] == np.unique(self.values)[1:])


def _orthonormal(columns: Array, precision: Array, without: Array | None = None) -> Array:
    """(..., K, n) in the metric P, after taking out (K, m) such columns. What adds nothing becomes 0."""
    least = 1e-6 * np.einsum("...ki,...ki->...", columns, precision @ columns)[..., None]
    if without is not None:
        columns = columns - without @ (without.T @ precision @ columns)
    sizes, directions = np.linalg.eigh(columns.swapaxes(-1, -2) @ precision @ columns)
    signs = np.sign(directions[..., -1:, :] + 1e-300)
    lengths = np.sqrt(np.where(sizes > least + 1e-300, sizes, np.inf))[..., None, :]
    return columns @ directions * (signs / lengths)


def _decoys(variable: Variable, geography: Array, count: int, rng: np.random.Generator) -> Array:
    """(count, K, degrees of freedom) decoys of a variable, shuffled and moved in turn.

    They have the variable's own values, in other places.
    """
    kinds = [
        np.vstack([np.empty((0, len(geography))), *kind])
        for kind in other_values(*variable, geography, count, rng, regions=False)
    ]
    kinds = [x[(np.ptp(x, axis=1) > 0) & (x != variable.values).any(axis=1)] for x in kinds]
    order = np.argsort(np.concatenate([np.arange(len(x)) for x in kinds]), kind="stable")
    maps = np.vstack(kinds)[order] if order.size else variable.values[None]
    return variable.columns(np.resize(maps[:count], (count, len(geography))))


class Scored(NamedTuple):
    """For M loci, of which the first three fields have a row each.

    Attributes
    ----------
    scores : (M, variables, 1 or 2) alone, and given the other variables. They are NaN where a locus does not
        vary.
    differentiation : y' P y for each degree of freedom.
    classes : by minor allele frequency.
    bulk : (variables, classes, bins) counts of the first decoys' scores.
    tail : for each high score of a decoy, its flat index in (variables, decoys, classes, bins from `TAIL`).
    """

    scores: Float32s
    differentiation: Float32s
    classes: NDArray[np.int8]
    bulk: NDArray[np.int64]
    tail: NDArray[np.int32]


@dataclass(frozen=True, eq=False)
class LocusScorer:
    """Scores batches of loci. Each list has an entry for each variable.

    Attributes
    ----------
    maps : (K, own maps + decoys, degrees of freedom) orthonormal columns.
    pulled : the squares of P times those, which give what a map loses where calls are missing.
    inflations : (own maps + decoys,) each map's mean squared score over the genome, before scaling.
    n_own : 1 for the variable alone, or 2 if it is also tested given the others.
    """

    neutral: Neutral
    maps: list[Float32s]
    pulled: list[Float32s]
    inflations: list[Float32s]
    n_own: int
    n_decoys: int

    @classmethod
    def of(
        cls,
        neutral: Neutral,
        variables: list[Variable],
        geography: Array,
        count: int,
        rng: np.random.Generator,
    ) -> "LocusScorer":
        """The variables are taken out of each decoy, or their true loci would widen the null.

        Few sites leave few directions. So of many variables only the leading combinations are taken out, and
        none is tested given the others.
        """
        p, own = neutral.precision, [x.columns(x.values) for x in variables]
        maps, pulled, inflations = [], [], []
        n_directions, n_columns = len(p) - 1, sum(x.shape[1] for x in own)
        for j, variable in enumerate(variables):
            tested = [_orthonormal(own[j], p)]
            taken_out = own[j]
            if others := own[:j] + own[j + 1 :]:
                given = _orthonormal(own[j], p, _orthonormal(rest := np.hstack(others), p))
                tested.append(given * (n_columns <= MOST_GIVEN * n_directions))
                room = max(int(_MOST_TAKEN_OUT * n_directions) - own[j].shape[1], 0)
                leading = np.linalg.eigh(rest.T @ p @ rest)[1][:, ::-1][:, :room]
                taken_out = np.hstack((own[j], rest @ leading))
            decoys = _orthonormal(_decoys(variable, geography, count, rng), p, _orthonormal(taken_out, p))
            columns = np.concatenate((tested, decoys)).swapaxes(0, 1).astype(np.float32, order="C")
            weights = np.tensordot(p, columns, 1)
            maps.append(columns)
            pulled.append(np.square(weights, dtype=np.float32))
            spread = (np.tensordot(neutral.scatter, weights, 1) * weights).sum(axis=(0, 2))
            inflations.append(np.maximum(spread, _LEAST_SHARE * columns.shape[2]).astype(np.float32))
        single = Neutral(*(x.astype(np.float32) for x in neutral._replace(scatter=np.empty(0))))
        return cls(single, maps, pulled, inflations, 1 + (len(variables) > 1), count)

    def _whitened(self, y: Float32s, called: NDArray[Any]) -> tuple[Float32s, Float32s | None]:
        """(M, K) each locus's own P times y, and about what its P lacks on the diagonal, over P^2 there.

        With D its extra variances, y's expected error e solves (1 / D + P) e = P y, by conjugate gradients.
        """
        p, whitened = self.neutral.precision, y @ self.neutral.precision
        inverse_sizes = 1 / np.maximum(called, 1e-9, dtype=np.float32)
        extra = (inverse_sizes - self.neutral.inverse_sizes) * self.neutral.diversity
        if not (is_short := extra * p.diagonal() > 0.02).any():
            return whitened, None
        inverses = 1 / np.maximum(extra, 1e-9)
        scales = is_short / (inverses + p.diagonal())
        residual = whitened * is_short
        direction = residual * scales
        size = np.einsum("mk,mk->m", residual, direction)
        for _ in range(2 if len(p) > _MANY_SITES else 6):
            pulled = direction @ p
            change = (pulled + inverses * direction) * is_short
            length = (size / np.maximum(np.einsum("mk,mk->m", direction, change), 1e-30))[:, None]
            whitened -= length * pulled
            residual -= length * change
            before, size = size, np.einsum("mk,mk,mk->m", residual, residual, scales)
            direction = residual * scales + (size / np.maximum(before, 1e-30))[:, None] * direction
        return whitened * (called > 0), scales

    def __call__(self, counted: NDArray[Any], called: NDArray[Any]) -> Scored:
        """Score M loci from their (M, K) counts."""
        known, (n_loci, size) = called > 0, called.shape
        y, n_known = counted / np.maximum(called, 1, dtype=np.float32), known.sum(axis=1, dtype=np.float32)
        means = y.sum(axis=1, dtype=np.float32) / np.maximum(n_known, 1)
        spreads = np.sqrt(np.maximum(means * (1 - means), 1e-9))
        y = ((y - means[:, None]) * known / spreads[:, None]).astype(np.float32, copy=False)
        varies = (means > 0) & (means < 1) & (n_known > 2)
        classes = np.searchsorted(FREQUENCIES, np.minimum(means, 1 - means)).astype(np.int8)
        whitened, lacking = self._whitened(y, called)
        total, degrees = np.einsum("mk,mk->m", y, whitened).clip(0), np.maximum(n_known - 1, 1)
        n_classes, own, bulk, tail = len(FREQUENCIES) + 1, [], [], []
        for j, (maps, pulled, inflation) in enumerate(
            zip(self.maps, self.pulled, self.inflations, strict=True)
        ):
            sums = (whitened @ maps.reshape(size, -1)).reshape(n_loci, *maps.shape[1:])
            signs = np.sign(sums[:, : self.n_own, 0]) if maps.shape[2] == 1 else 1
            squares = np.square(sums, out=sums)
            if lacking is not None:
                # Among many sites, a locus loses about the same share of every map.
                by_site = pulled if size <= _MANY_SITES else pulled.mean(axis=(1, 2), keepdims=True)
                lost = (lacking @ by_site.reshape(size, -1)).reshape(n_loci, *by_site.shape[1:])
                squares /= np.maximum(1 - lost, _LEAST_SHARE)
            squares = squares[..., 0] if maps.shape[2] == 1 else squares.sum(axis=2)
            rest = np.maximum(total[:, None] - squares, 0) + _PRIOR_DEGREES
            squares *= (varies * (degrees + (_PRIOR_DEGREES - 1)))[:, None]
            squares /= np.multiply(rest, inflation, out=rest)
            is_tested = varies[:, None] & maps[:, : self.n_own].any(axis=(0, 2))
            own.append(np.where(is_tested, signs * np.sqrt(squares[:, : self.n_own]), np.nan))
            decoys = squares[:, self.n_own :]
            first = _bins(decoys[varies, :FOR_THE_BULK]) + N_BINS * classes[varies, None].astype(np.int32)
            bulk.append(np.bincount(first.ravel(), minlength=n_classes * N_BINS).reshape(n_classes, -1))
            loci, which = np.divmod(np.flatnonzero(decoys >= (TAIL * STEP) ** 2), self.n_decoys)
            cells = ((j * self.n_decoys + which) * n_classes + classes[loci]) * (N_BINS - TAIL)
            tail.append((cells + np.maximum(_bins(decoys[loci, which]) - TAIL, 0)).astype(np.int32))
        differentiation = np.where(varies, total / degrees, np.nan).astype(np.float32)
        scores = np.reshape(own, (len(own), n_loci, self.n_own)).swapaxes(0, 1).astype(np.float32)
        counts = np.reshape(bulk, (len(bulk), n_classes, N_BINS))
        return Scored(
            scores, differentiation, classes, counts, np.concatenate([np.empty(0, np.int32), *tail])
        )


def _bins(squares: Float32s) -> NDArray[np.int32]:
    return np.minimum(np.sqrt(squares) / STEP, N_BINS - 1).astype(np.int32)
