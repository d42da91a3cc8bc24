"""Distance as a free field, as in EEMS and FEEMS: demes differ in proportion to the resistance between them.

With R the resistance distance over the habitat, and E each term's distance, the component is

    -(scale R + the sum of effect E) / 2.

Log migration is a sum of the habitat's smooth patterns, under a Matern 3/2 prior (Borovitskiy et al. 2021).
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from terrakin.gaussian.components import Component, Coordinates, Named, Value
from terrakin.gaussian.moments import Moments
from terrakin.gene_flow.cells import Cells
from terrakin.gene_flow.reaches import Reaches
from terrakin.landscape.circuit import Circuit
from terrakin.model.covariance import NONE, Array

# Standard deviations of the priors: of the log flow over a crossing, and of the logarithms of the scales.
_CROSSING_SD, _LOG_SD = 3.0, 2.0
# Beyond this, log migration is squeezed so that the circuit can still be solved accurately.
_LOG_LIMIT = 9.0


class Smoothness(NamedTuple):
    """The prior of log migration: its range in km, and its standard deviation."""

    range_km: float
    sd: float


@dataclass(frozen=True, eq=False)
class Field(Component):
    """Its coordinates are the patterns' coefficients, the log flow between islands, and the log scales.

    Attributes
    ----------
    nodes : (K,) where the demes lie in the habitat.
    terms : (effects, K, K) distances.
    scales : (1 + effects,) the scale and the effects on which their priors are centred.
    smoothness : None for migration that is the same everywhere.
    """

    habitat: Cells | Reaches
    nodes: NDArray[np.intp]
    terms: Array
    scales: Array
    smoothness: Smoothness | None = None

    name = "migration"

    @cached_property
    def circuit(self) -> Circuit:
        """The habitat's circuit, with a terminal at each deme."""
        return self.habitat.circuit(self.nodes)

    @property
    def patterns(self) -> Array:
        """(nodes, n) each with a root mean square of 1."""
        return self.habitat.patterns[1][:, : None if self.smoothness else 0]

    @property
    def basis(self) -> Array:
        """(edges, n + crossings) what each coefficient adds to each edge's log migration."""
        basis = self.habitat.basis
        return basis if self.smoothness else basis[:, basis.shape[1] - self.habitat.n_crossings :]

    @cached_property
    def coordinates(self) -> dict[str, Coordinates]:
        sds = {"patterns": NONE, "crossings": np.full(self.habitat.n_crossings, _CROSSING_SD)}
        if self.smoothness:
            spectrum = (
                3 / self.smoothness.range_km**2 + self.habitat.patterns[0]
            ) ** -self.habitat.spectrum_power
            sds["patterns"] = self.smoothness.sd * np.sqrt(spectrum / spectrum.sum())
        sds["log_scales"] = np.full(len(self.scales), _LOG_SD)
        return {name: Coordinates(len(each), prior_sds=each) for name, each in sds.items()}

    def at(self, coordinates: Named, moments: Moments) -> "FieldValue":
        return FieldValue(self, coordinates)

    def start(self) -> Named:
        return {name: np.zeros(block.size) for name, block in self.coordinates.items()}

    def take(self, keep: NDArray[np.bool_]) -> Self:
        return replace(self, nodes=self.nodes[keep], terms=self.terms[:, keep][:, :, keep])


class FieldValue(Value):
    """`flow` is the solved circuit, and `parts` what it and each term add to the covariance."""

    positive = NONE

    def __init__(self, field: Field, coordinates: Named) -> None:
        self._field, self._coefficients = field, coordinates["patterns"]
        logs = field.basis @ np.r_[self._coefficients, coordinates["crossings"]]
        self._squeezed, self._scales = (
            np.tanh(logs / _LOG_LIMIT),
            field.scales * np.exp(coordinates["log_scales"]),
        )
        self.flow = field.circuit.solve(np.exp(-_LOG_LIMIT * self._squeezed) / field.habitat.widths)
        self.parts = -0.5 * self._scales[:, None, None] * np.array([self.flow.distances, *field.terms])

    @property
    def matrix(self) -> Array:
        return self.parts.sum(axis=0)

    @property
    def along_edges(self) -> Array:
        """(edges,) what each would add to the squared difference of two demes, if it were their only way."""
        return self._scales[0] * self.flow.resistances

    @property
    def log_migration(self) -> Array:
        """(nodes,) against the habitat's average."""
        return _LOG_LIMIT * np.tanh(self._field.patterns @ self._coefficients / _LOG_LIMIT)

    def slopes(self) -> Array:
        return self.parts.astype(np.float32)

    @cached_property
    def _drops(self) -> NDArray[np.float32]:
        """(edges, K) a rise in an edge's log migration takes its row's outer product from Sigma."""
        habitat, potentials = self._field.habitat, self.flow.potentials
        potentials = (potentials - potentials.mean(axis=1, keepdims=True)).astype(np.float32)
        factors = np.sqrt(self._scales[0] * (1 - self._squeezed**2) / self.flow.resistances).astype(
            np.float32
        )
        return (potentials[habitat.starts] - potentials[habitat.stops]) * factors[:, None]

    @property
    def outer_slopes(self) -> tuple[NDArray[np.float32], NDArray[np.float32]] | None:
        return (self._drops, -self._field.basis.astype(np.float32)) if self._field.basis.size else None

    def along(self, matrix: Array) -> Array:
        by_edge = np.einsum("ek,ek->e", self._drops @ matrix.astype(np.float32), self._drops)
        return np.r_[-by_edge @ self._field.basis, np.tensordot(self.parts, matrix, 2)]
