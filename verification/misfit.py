"""False positives at a user's defaults: more loci than the study has, so that a slight misfit weighs more."""

import tempfile
import warnings
from functools import partial

import numpy as np

import terrakin as tk
from verification.harness import Harness, print_table, share

_REPLICATES, _LOCI = 20, 5000


def _one(replicate, seed):
    """What `terrakin simulate --coalescent` with no barrier, and then `terrakin compare`, would find."""
    warnings.simplefilter("ignore", tk.TerrakinWarning)
    data_seed, run_seed = np.random.default_rng([seed, replicate]).integers(2**31, size=2).tolist()
    with tempfile.TemporaryDirectory() as folder:
        data = tk.simulate_coalescent(folder, barrier_strength=1, loci=_LOCI, seed=data_seed)
        counts = tk.read_counts(data.genotypes, data.samples)
        result = tk.fit(counts, data.samples, data.terms, seed=run_seed, jobs=1, progress=False)
    row = tk.compare(result, jobs=1, progress=False).comparison.iloc[0]
    return {"converged": result.converged, "draws": result.posterior.sizes["draw"], **row}


def run(harness: Harness, options) -> None:
    """Print how often the absent barrier is supported, and how near it comes."""
    replicates = range(0, _REPLICATES, options.every)
    table = harness.run({f"misfit-{options.seed}-{i}": partial(_one, i, options.seed) for i in replicates})
    gains = table["score_gain"] / table["score_gain_se"]
    print_table(
        [
            {
                "Converged": share(table["converged"]),
                "`supported`": share(table["supported"]),
                "Largest Bayes factor": f"{10 ** table['log10_bayes_factor'].max():.2g}",
                "Largest gain, in standard errors": f"{gains.max():.1f}",
                "Partial Mantel, p <= 0.05": share(table["partial_mantel_p"] <= 0.05),
            }
        ]
    )
