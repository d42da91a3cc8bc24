"""Effective resistance (McRae and Beier 2007), with one sparse factorisation for all pairs."""

import numpy as np
from scipy.sparse import csr_array, diags_array
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from terrakin.landscape.sites import Floats, Integers

_SOLVED_AT_ONCE = 8


def effective_resistances(resistors: csr_array, nodes: Integers) -> Floats:
    """Give the (K, K) resistances between K connected nodes of a symmetric graph of resistors."""
    terminals, which = np.unique(nodes, return_inverse=True)
    if len(terminals) == 1:
        return np.zeros((len(nodes), len(nodes)))
    conductances = resistors.copy()
    conductances.data = 1 / conductances.data
    laplacian = diags_array(conductances.sum(axis=1), format="csr") - conductances
    # Grounding one terminal, and leaving out what it cannot reach, makes the matrix positive definite.
    _, part = connected_components(resistors, directed=False)
    live = part == part[terminals[0]]
    live[terminals[0]] = False
    factor = splu(
        laplacian[live][:, live].tocsc(),
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0,
        options={"SymmetricMode": True},
    )
    places = (np.cumsum(live) - 1)[terminals[1:]]
    voltages = np.zeros((len(terminals), len(terminals)))
    for first in range(0, len(places), _SOLVED_AT_ONCE):
        batch = places[first : first + _SOLVED_AT_ONCE]
        currents = np.zeros((factor.shape[0], len(batch)), order="F")
        currents[batch, np.arange(len(batch))] = 1
        voltages[1:, 1 + first : 1 + first + len(batch)] = factor.solve(currents)[places]
    own = voltages.diagonal()
    return ((own[:, None] + own) - (voltages + voltages.T))[np.ix_(which, which)]
