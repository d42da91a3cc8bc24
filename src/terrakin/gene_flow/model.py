"""The model of EEMS and FEEMS: demes differ in proportion to the resistance between them.

With R the resistance distance over the habitat, and E each term's distance,

    Sigma = -(scale R + the sum of effect E) / 2,   plus the nuggets.

Log migration is a sum of the habitat's smooth patterns, under a Matern 3/2 prior (Borovitskiy et al. 2021).
A position holds their coefficients, one for each crossing between islands, and then the logarithms of the
scale, the effects and the nuggets.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import cholesky, solve_triangular
from scipy.optimize import minimize
from scipy.sparse import csr_array

from terrakin.gaussian.mode import Estimate, inverse
from terrakin.gaussian.problem import contrast_precision
from terrakin.landscape.circuit import Circuit
from terrakin.landscape.habitat import Habitat
from terrakin.model.covariance import Array
from terrakin.model.parameters import Layout
from terrakin.runtime.threads import product

# Standard deviations of the priors: of the log flow over a crossing, and of the logarithms that follow.
_CROSSING_SD, _LOG_SD = 3.0, 2.0
# Beyond this, log migration is squeezed so that the circuit can still be solved accurately.
_LOG_LIMIT = 9.0
_STEPS_A_ROUND = 10


class Smoothness(NamedTuple):
    """The prior of log migration: its range in km, and its standard deviation."""

    range_km: float
    sd: float


def _worth(precision: Array, residual: Array, most_loci: float) -> float:
    """How many loci would give as much misfit by sampling alone."""
    half = product(precision, residual)
    return min(len(half) ** 2 / max(float(np.einsum("ij,ji->", half, half)), 1e-9), most_loci)


@dataclass(frozen=True, eq=False)
class Demes:
    """The K cells that hold sites, each with the mean of its sites' frequencies. Nothing finer can show.

    Attributes
    ----------
    nodes : (K,) where they lie, in rising order.
    scatter, terms : (K, K) S, and (effects, K, K) distances.
    sigma : (K, K) as the Gaussian model of plain distance has it, with the terms.
    nuggets : (K,) that model's.
    n_loci, most_loci : how many loci that model's misfit is worth, and how many there are.
    """

    habitat: Habitat
    nodes: NDArray[np.intp]
    scatter: Array
    terms: Array
    sigma: Array
    nuggets: Array
    n_loci: float
    most_loci: float

    @classmethod
    def of(cls, habitat: Habitat, mode: Estimate, most_loci: float) -> "Demes":
        """Pool the sites of each cell, weighted by the precision of their frequencies."""
        nodes, deme_of = np.unique(habitat.site_nodes, return_inverse=True)
        own = mode.at.shared.diagonal() - mode.at.spatial.matrix.diagonal() + mode.at.nugget.matrix
        totals = np.bincount(deme_of, 1 / own)
        mean = csr_array((1 / own / totals[deme_of], (deme_of, np.arange(len(own)))))
        covariance = mode.problem.covariance
        terms = covariance.distances[1:] ** (1 / covariance.power)
        scatter, sigma, *pooled = (mean @ (mean @ x).T for x in (mode.problem.scatter, mode.at.sigma, *terms))
        found = contrast_precision(sigma, np.zeros(len(nodes)))
        assert found, "means of sites have a valid covariance if the sites do"
        n_loci = _worth(found[0], scatter - sigma, most_loci)
        return cls(
            habitat,
            nodes,
            scatter,
            np.reshape(pooled, (-1, *sigma.shape)),
            sigma,
            1 / totals,
            n_loci,
            most_loci,
        )

    def take(self, keep: NDArray[np.bool_]) -> "Demes":
        """Keep some demes."""
        both = np.ix_(keep, keep)
        taken = replace(
            self,
            nodes=self.nodes[keep],
            scatter=self.scatter[both],
            terms=self.terms[:, keep][:, :, keep],
            sigma=self.sigma[both],
            nuggets=self.nuggets[keep],
        )
        vars(taken)["basis"] = self.basis
        return taken

    @cached_property
    def circuit(self) -> Circuit:
        """The habitat's circuit, with a terminal at each deme."""
        return self.habitat.circuit(self.nodes)

    @cached_property
    def basis(self) -> Array:
        """(edges, coefficients) what each coefficient adds to each edge's log migration."""
        habitat, patterns = self.habitat, self.habitat.patterns[1]
        crossings = np.eye(
            len(habitat.starts), habitat.n_crossings, habitat.n_crossings - len(habitat.starts)
        )
        return np.hstack(((patterns[habitat.starts] + patterns[habitat.stops]) / 2, crossings))

    @cached_property
    def layout(self) -> Layout:
        """Where each block lies in a position."""
        sizes = {"patterns": len(self.habitat.patterns[0]), "crossings": self.habitat.n_crossings}
        return Layout(sizes | {"scales": 1 + len(self.terms), "nuggets": len(self.nodes)})

    def prior_sds(self, smoothness: Smoothness) -> Array:
        """The standard deviation of each coordinate's normal prior."""
        spectrum = (3 / smoothness.range_km**2 + self.habitat.patterns[0]) ** -2.5
        sds = smoothness.sd * np.sqrt(spectrum / spectrum.sum() * len(self.habitat.cells))
        return np.r_[
            sds,
            np.full(self.habitat.n_crossings, _CROSSING_SD),
            np.full(1 + len(self.terms) + len(self.nodes), _LOG_SD),
        ]


class Fit:
    """The log likelihood of one locus at a position. `value` is minus infinity where that is invalid."""

    def __init__(self, demes: Demes, position: Array) -> None:
        self.demes, self.position, parts = demes, position, demes.layout.split(position)
        self._squeezed = np.tanh(demes.basis @ position[: demes.basis.shape[1]] / _LOG_LIMIT)
        self.flow = demes.circuit.solve(np.exp(-_LOG_LIMIT * self._squeezed) / demes.habitat.widths)
        self.scales, self.nuggets = np.exp(parts["scales"]), np.exp(parts["nuggets"])
        self.parts = -0.5 * self.scales[:, None, None] * np.array([self.flow.distances, *demes.terms])
        self.shared, self.value = self.parts.sum(axis=0), -np.inf
        if found := contrast_precision(self.shared, self.nuggets):
            self.precision, half_log_determinant = found
            # With missing calls S need not be a covariance, and the likelihood then has a false spike.
            if (spread := np.vdot(self.precision, demes.scatter)) > 0:
                self.value = -half_log_determinant - spread / 2

    @property
    def sigma(self) -> Array:
        """(K, K) Sigma, up to a constant."""
        return self.shared + np.diag(self.nuggets)

    @property
    def log_migration(self) -> Array:
        """(nodes,) against the habitat's average."""
        values = self.demes.habitat.patterns[1] @ self.position[self.demes.layout["patterns"]]
        return _LOG_LIMIT * np.tanh(values / _LOG_LIMIT)

    @cached_property
    def _drops(self) -> NDArray[np.float32]:
        """(edges, K) a rise in an edge's log migration takes its row's outer product from Sigma."""
        habitat, potentials = self.demes.habitat, self.flow.potentials
        potentials = (potentials - potentials.mean(axis=1, keepdims=True)).astype(np.float32)
        factors = np.sqrt(self.scales[0] * (1 - self._squeezed**2) / self.flow.resistances).astype(np.float32)
        return (potentials[habitat.starts] - potentials[habitat.stops]) * factors[:, None]

    def gradient(self) -> Array:
        """The gradient of `value`."""
        residual = (product(product(self.precision, self.demes.scatter - self.sigma), self.precision)) / 2
        by_edge = np.einsum("ek,ek->e", self._drops @ residual.astype(np.float32), self._drops)
        return np.r_[
            -by_edge @ self.demes.basis,
            np.tensordot(self.parts, residual, 2),
            residual.diagonal() * self.nuggets,
        ]

    def information(self) -> Array:
        """The expected information of one locus."""
        p, basis = self.precision.astype(np.float32), self.demes.basis.astype(np.float32)
        pulled, parts = self._drops @ p, self.parts.astype(np.float32)
        between, halves = pulled @ self._drops.T, p @ parts
        by_edge = np.hstack((((pulled @ parts) * pulled).sum(axis=2).T, pulled**2 * self.nuggets))
        across, of_nuggets = -basis.T @ by_edge, np.einsum("aij,ij->ai", halves, p) * self.nuggets
        rest = np.block(
            [
                [np.einsum("aij,bji->ab", halves, halves), of_nuggets],
                [of_nuggets.T, p**2 * np.outer(self.nuggets, self.nuggets)],
            ]
        )
        return np.block([[basis.T @ np.square(between, out=between) @ basis, across], [across.T, rest]]) / 2


def _precision(fit: Fit, sds: Array, n_loci: float) -> Array:
    """The posterior precision of the position in units of `sds`, with a ridge that absorbs rounding."""
    scaled = n_loci * fit.information() * np.outer(sds, sds)
    return scaled + np.diag(1 + 1e-4 * scaled.diagonal())


def _round(first: Fit, centre: Array, sds: Array, tolerance: float) -> tuple[Fit, bool]:
    """Some steps of L-BFGS, in coordinates made independent by the information; and whether it is done."""
    demes, best, lowest, is_done = first.demes, first, np.inf, False
    root = cholesky(_precision(first, sds, demes.n_loci), lower=True, check_finite=False)

    def objective(step: Array) -> tuple[float, Array]:
        nonlocal best, lowest, is_done
        move = sds * solve_triangular(root, step, lower=True, trans="T", check_finite=False)
        if (fit := Fit(demes, first.position + move) if step.any() else first).value == -np.inf:
            return 1e12, 0 * step
        away = (fit.position - centre) / sds
        gradient = solve_triangular(
            root, away - demes.n_loci * sds * fit.gradient(), lower=True, check_finite=False
        )
        if (value := float(away @ away / 2 - demes.n_loci * (fit.value - first.value))) < lowest:
            # Half the squared gradient is about what is left to gain.
            best, lowest, is_done = fit, value, gradient @ gradient < 2 * tolerance
        return value, gradient * (not is_done)

    options = {"maxfun": _STEPS_A_ROUND, "maxiter": _STEPS_A_ROUND, "ftol": 0}
    minimize(objective, 0 * centre, jac=True, method="L-BFGS-B", options=options)
    return best, is_done or best is first


def climb(fit: Fit, centre: Array, smoothness: Smoothness, *, roughly: bool = False) -> Fit:
    """Go to the mode. The priors are normal around `centre`, which has even migration."""
    sds = fit.demes.prior_sds(smoothness)
    rounds, tolerance = (3, 1.0) if roughly else (10, 0.05)
    for _ in range(rounds if fit.value > -np.inf else 0):
        fit, is_done = _round(fit, centre, sds, tolerance)
        if is_done:
            break
    return fit


def laplace_errors(fit: Fit, smoothness: Smoothness) -> Array:
    """(nodes,) the standard deviation of log migration, for as many loci as the fit's misfit is worth."""
    demes, own, sds = fit.demes, fit.demes.layout["patterns"], fit.demes.prior_sds(smoothness)
    n_loci = _worth(fit.precision, demes.scatter - fit.sigma, demes.most_loci)
    patterns = demes.habitat.patterns[1] * sds[own]
    return np.sqrt(((patterns @ inverse(_precision(fit, sds, n_loci))[own, own]) * patterns).sum(axis=1))


def even_migration(demes: Demes) -> Fit:
    """The best fit in which migration is the same everywhere."""
    layout, size = demes.layout, len(demes.nodes)
    position = np.zeros(layout.size)
    position[layout["nuggets"]] = np.log(demes.nuggets)
    own = demes.sigma.diagonal() - demes.nuggets
    typical = max(
        float(own.mean() - (demes.sigma.sum() - demes.nuggets.sum()) / size**2), 1e-4 * demes.nuggets.mean()
    )
    sizes = np.maximum(-Fit(demes, position).parts.mean(axis=(1, 2)), 1e-12)
    position[layout["scales"]] = np.log(typical / sizes * np.r_[0.5, np.full(len(demes.terms), 0.1)])
    return climb(Fit(demes, position), position, Smoothness(1, 1e-6))
