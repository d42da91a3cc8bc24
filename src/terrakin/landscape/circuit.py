"""Effective resistance (McRae and Beier 2007), with one sparse factorisation for all pairs.

The solver is SciPy's SuperLU. Of the others that install from wheels, the only one as quick is CVXOPT, which
is under the GPL. `python -m benchmarks solvers` compares them.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array, csc_array, diags_array
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import SuperLU, splu

Floats = NDArray[np.float64]
Integers = NDArray[np.signedinteger]

_SOLVED_AT_ONCE = 8
_VALUES_AT_ONCE = 200_000


class Circuit:
    """Edges between numbered nodes, and the connected nodes at which K sites lie."""

    def __init__(self, starts: Integers, stops: Integers, n_nodes: int, site_nodes: Integers) -> None:
        self.starts, self.stops, self.n_nodes = starts, stops, n_nodes
        self.terminals, self.terminal_of = np.unique(site_nodes, return_inverse=True)
        links = coo_array((np.ones(len(starts), bool), (starts, stops)), shape=(n_nodes, n_nodes))
        _, part = connected_components(links, directed=False)
        self.reached = part == part[self.terminals[0]]
        # Grounding one terminal, and leaving out what it cannot reach, makes the matrix positive definite.
        self.live = self.reached & (np.arange(n_nodes) != self.terminals[0])

    def laplacian(self, resistances: Floats) -> csc_array:
        """Give the matrix from the potentials of the live nodes to the currents fed into them."""
        links = coo_array((1 / resistances, (self.starts, self.stops)), shape=(self.n_nodes,) * 2).tocsr()
        links = links + links.T
        return (diags_array(links.sum(axis=1), format="csr") - links)[self.live][:, self.live].tocsc()

    def _factorised(self, resistances: Floats) -> SuperLU:
        options = {"SymmetricMode": True}
        return splu(self.laplacian(resistances), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)

    def potentials_of(self, resistances: Floats, feeds: Floats) -> Floats:
        """(nodes,) when all terminals are fed these currents at once, and the first is grounded."""
        found = np.zeros(self.n_nodes)
        if len(self.terminals) > 1:
            currents = np.bincount(self.terminals, feeds, self.n_nodes)[self.live]
            found[self.live] = self._factorised(resistances).solve(currents)
        return found

    def solve(self, resistances: Floats, most_potentials: float = np.inf) -> "Flow":
        """Feed each terminal in turn. The potentials of as many are kept as `most_potentials` allows."""
        size = len(self.terminals)
        n_kept = int(min(size, max(2, most_potentials / self.n_nodes)))
        kept = np.linspace(0, size - 1, n_kept).round().astype(int)
        voltages, potentials = np.zeros((size, size)), np.zeros((n_kept, self.n_nodes))
        if size > 1:
            factor = self._factorised(resistances)
            places = (np.cumsum(self.live) - 1)[self.terminals]
            for batch in np.array_split(np.arange(1, size), -(-(size - 1) // _SOLVED_AT_ONCE)):
                currents = np.zeros((factor.shape[0], len(batch)), order="F")
                currents[places[batch], np.arange(len(batch))] = 1
                solved = factor.solve(currents)
                voltages[1:, batch] = solved[places[1:]]
                for row in np.flatnonzero(np.isin(kept, batch)):
                    potentials[row, self.live] = solved[:, kept[row] - batch[0]]
            del factor
        return Flow(self, resistances, self.between_sites(voltages), np.ascontiguousarray(potentials.T))

    def between_sites(self, products: Floats) -> Floats:
        """Turn inner products of the terminals into (K, K) squared distances."""
        own = products.diagonal()
        return ((own[:, None] + own) - (products + products.T))[np.ix_(self.terminal_of, self.terminal_of)]


@dataclass(frozen=True, eq=False)
class Flow:
    """A solved circuit: the (K, K) resistance `distances`, and the (nodes, terminals) `potentials`."""

    circuit: Circuit
    resistances: Floats
    distances: Floats
    potentials: Floats

    def _drops(self) -> Iterator[tuple[slice, Floats]]:
        """Give batches of edges, with the (edges, terminals) drop in potential along each."""
        step = _VALUES_AT_ONCE // self.potentials.shape[1]
        for start in range(0, len(self.resistances), step):
            edges = slice(start, start + step)
            starts, stops = self.circuit.starts[edges], self.circuit.stops[edges]
            yield edges, self.potentials[starts] - self.potentials[stops]

    def slopes(self, changes: Floats) -> Floats:
        """(n, K, K) the change in the distances for each of (n, edges) changes in log resistance."""
        size = len(self.circuit.terminals)
        # A class or a shape changes most edges alike, which only scales the distances. The rest are few.
        usual = np.median(changes[:, :: 1 + changes.shape[1] // 1_000], axis=1, keepdims=True)
        rest = changes - usual
        rest[np.abs(rest) <= 1e-7 * np.abs(usual)] = 0
        products = np.zeros((len(changes), size, size))
        for edges, drops in self._drops():
            for total, weights in zip(products, rest[:, edges] / self.resistances[edges], strict=True):
                some = slice(None) if weights.all() else np.flatnonzero(weights)
                chosen = drops[some]
                total += chosen.T @ (weights[some, None] * chosen)
        of_rest = np.array([self.circuit.between_sites(total) for total in products])
        return of_rest + usual[..., None] * self.distances

    def sensitivities(self, weights: Floats) -> NDArray[np.float32]:
        """(m, edges) slopes, by each edge's log resistance, of (m, K, K) weighted sums of distances."""
        onto = np.eye(len(self.circuit.terminals))[self.circuit.terminal_of]
        links = onto.T @ (weights + weights.swapaxes(1, 2)) @ onto
        forms = (links.sum(axis=2)[..., None] * np.eye(onto.shape[1]) - links).astype(np.float32)
        found = np.empty((len(weights), len(self.resistances)), np.float32)
        for edges, drops in self._drops():
            # Centred, since the forms ignore the mean and single precision would not.
            single = (drops - drops.mean(axis=1, keepdims=True)).astype(np.float32)
            for row, form in zip(found, forms, strict=True):
                row[edges] = np.einsum("ek,ek->e", single @ form, single) / self.resistances[edges]
        return found

    def current(self) -> Floats:
        """(nodes,) the share of a current between two terminals that passes each node, on average.

        It is NaN where no current can go.
        """
        circuit, size = self.circuit, self.potentials.shape[1]
        # These weights on sorted values give the mean absolute difference over all pairs of terminals.
        signs = (2 * np.arange(size) + 1 - size) / max(size * (size - 1) / 2, 1)
        along = np.concatenate([np.empty(0), *(np.sort(drops, axis=1) @ signs for _, drops in self._drops())])
        halves = along / self.resistances / 2
        total = sum(np.bincount(ends, halves, circuit.n_nodes) for ends in (circuit.starts, circuit.stops))
        return np.where(circuit.reached, total, np.nan)
