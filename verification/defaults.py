"""False positives of whole runs at a user's defaults."""

from functools import partial

import numpy as np

import terrakin as tk
from terrakin.gaussian.decoys import LEVEL
from verification import real_data
from verification.harness import Harness, print_table, share
from verification.invented import made_up
from verification.maps import KINDS

# The data sets on which the default model takes minutes, not hours.
_NAMES, _RUNS = ("hgdp", "teosinte", "bhutan", "hgdp", "teosinte", "poplars"), 20


def _one(replicate, seed, data):
    name, rng = _NAMES[replicate % len(_NAMES)], np.random.default_rng([seed, replicate])
    counts, samples, real = real_data.read(name, data, max_loci=5000)
    study = tk.prepare(counts, samples, real)
    kind = KINDS[2:][replicate % 5]
    terms = [*real[: name == "hgdp"], tk.matrix_term("invented", made_up(study, kind, rng, data))]
    result = tk.fit(counts, samples, terms, seed=replicate, jobs=1, progress=False)
    decoy_p = result.effects["decoy_p"].iloc[-1]
    # Where the decoys have settled the verdict, the comparison would only double the time.
    supported = decoy_p <= LEVEL and bool(
        tk.compare(result, jobs=1, progress=False).comparison.set_index("term").loc["invented", "supported"]
    )
    return {
        "data": name,
        "kind": kind,
        "converged": result.converged,
        "decoy_p": decoy_p,
        "supported": supported,
    }


def run(harness: Harness, options) -> None:
    """Print how often an invented term is supported."""
    replicates, data = range(0, _RUNS, options.every), options.data.resolve()
    table = harness.run(
        {f"defaults-{options.seed}-{i}": partial(_one, i, options.seed, data) for i in replicates}
    )
    columns = {"Converged": "converged", "`supported`": "supported"}
    print_table([{title: share(table[column]) for title, column in columns.items()}])
