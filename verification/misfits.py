"""False positives on coalescent data that the model fits badly."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from verification.harness import Harness, default_model, differences, print_table
from verification.lattices import lattice, simulate_genome, stepping_stones
from verification.maps import KINDS, invent
from verification.verdicts import judge, rates

HISTORIES = ("uneven deme sizes", "a range expansion", "a hidden barrier")
_SETS, _TERMS_OF_A_KIND, _SIDE, _GENEALOGIES = 10, 4, 6, 1500
_KINDS = [kind for kind in KINDS if kind != "relief"]


def _demography(history, demes, rng):
    if history == "uneven deme sizes":
        return stepping_stones(demes, sizes=np.exp(rng.standard_normal(len(demes))))
    if history == "a hidden barrier":
        along = demes @ rng.standard_normal(2)
        return stepping_stones(
            demes, slowing=1 + 9 * differences(along > np.quantile(along, rng.uniform(0.3, 0.7)))
        )
    # Each deme was founded by a few from its neighbour towards one corner.
    demography, steps = stepping_stones(demes), demes.sum(axis=1)
    for deme in np.argsort(-steps)[:-1]:
        parents = np.flatnonzero((cdist(demes[[deme]], demes, "cityblock")[0] == 1) & (steps < steps[deme]))
        time = 0.2 * (steps.max() + 1 - steps[deme])
        demography.add_simple_bottleneck(time, int(deme), proportion=0.1)
        demography.add_mass_migration(time, source=int(deme), dest=int(rng.choice(parents)), proportion=1)
        for other in np.flatnonzero(demography.migration_matrix[deme]):
            demography.add_symmetric_migration_rate_change(time, [int(deme), int(other)], 0)
    return demography


def _one(history, replicate, seed):
    rng, demes = np.random.default_rng([seed, HISTORIES.index(history), replicate]), lattice(_SIDE)
    rate = 0.1 if history == "a range expansion" else 0.005
    counts = simulate_genome(_demography(history, demes, rng), range(len(demes)), 3, _GENEALOGIES, rate, rng)
    found = []
    for kind in _KINDS * _TERMS_OF_A_KIND:
        matrices = [cdist(demes, demes), invent(kind, demes, rng)]
        found.append(judge(default_model(counts, 6, matrices, "gaussian"), rng))
    return {"history": history, "n_loci": counts.shape[1]} | pd.DataFrame(found).to_dict("list")


def run(harness: Harness, options) -> None:
    """Print how often an invented term is supported under each history."""
    cases = {
        f"misfits-{options.seed}-{h}-{i}": partial(_one, history, i, options.seed)
        for i in range(0, _SETS, options.every)
        for h, history in enumerate(HISTORIES)
    }
    table = harness.run(cases).explode(["decoy_p", "loci", "supported", "mantel"]).infer_objects()
    print_table(
        [
            {"History": history, "SNPs": f"{part['n_loci'].median():,.0f}"} | rates(part)
            for history, part in table.groupby("history", sort=False)
        ]
    )
