"""A network of lines through which genes may flow, as a circuit of its reaches with patterns along them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import eigh
from scipy.sparse import coo_array, diags_array

from terrakin.errors import TooLittleData
from terrakin.landscape.circuit import Circuit, Floats, Integers
from terrakin.landscape.habitat import Habitat

_MOST_REACHES, _PATTERNS = 4_000, 400


@dataclass(frozen=True, eq=False)
class Reaches:
    """It stands in for `Cells`, but migration has a value on each edge and not at each node."""

    habitat: Habitat

    n_crossings = 0
    # A dam is abrupt, so the prior is the roughest of Matern's, which is 1/2.
    spectrum_power = 1.0

    def __post_init__(self) -> None:
        if (n := len(self.habitat.reaches)) > _MOST_REACHES:
            raise TooLittleData(
                f"A migration map takes up to {_MOST_REACHES:,} reaches, and the ways between these sites "
                f"have {n:,}. Leave out minor channels with --select, or group sites with --pool-km."
            )

    @property
    def starts(self) -> Integers:
        """(E,) the node at which each reach starts."""
        return self.habitat.circuit.starts

    @property
    def stops(self) -> Integers:
        """(E,) the node at which it stops."""
        return self.habitat.circuit.stops

    @property
    def site_nodes(self) -> Integers:
        """(K,) where the sites lie."""
        return self.habitat.nodes

    @cached_property
    def widths(self) -> Floats:
        """(E,) each reach's conductance at the average migration."""
        km = self.habitat.reaches["km"].to_numpy()
        return km.mean() / np.maximum(km, 1e-3 * km.mean())

    @cached_property
    def width_km(self) -> float:
        """The length by which the range of the prior is chosen."""
        return float(self.habitat.between_sites().max()) / 2

    @cached_property
    def patterns(self) -> tuple[Floats, Floats]:
        """As for `Cells`, but (E, M). They are eigenvectors of diffusion between the middles of reaches."""
        n, km = len(self.widths), self.habitat.reaches["km"].mean() / self.widths
        ends = np.tile(np.arange(n), 2), np.r_[self.starts, self.stops]
        halves = coo_array((np.tile(2 / km, 2), ends)).tocsr()
        laplacian = np.diag(4 / km) - (halves @ diags_array(1 / halves.sum(axis=0)) @ halves.T).toarray()
        values, vectors = eigh(laplacian, np.diag(km), subset_by_index=(1, min(_PATTERNS, n - 1)))
        return values.clip(0), vectors * np.sqrt(km.sum())

    @property
    def basis(self) -> Floats:
        """(E, M) each pattern along each edge."""
        return self.patterns[1]

    def circuit(self, nodes: Integers) -> Circuit:
        """The network as a circuit, with terminals at some nodes."""
        return Circuit(self.starts, self.stops, self.habitat.circuit.n_nodes, nodes)

    def at_sites(self, values: Floats) -> Floats:
        """(K,) the mean of (E,) values over the reaches that meet at each site."""
        ends = np.r_[self.starts, self.stops]
        return (np.bincount(ends, np.tile(values, 2)) / np.bincount(ends))[self.site_nodes]
