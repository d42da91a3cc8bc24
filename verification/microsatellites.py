"""Coverage and false positives of the Gaussian model with 10 and 20 loci of many alleles."""

import itertools
from functools import partial

import numpy as np
import pandas as pd
from msprime import SMM, sim_ancestry, sim_mutations
from scipy.spatial.distance import cdist
from scipy.special import softmax

import terrakin as tk
from terrakin.assembly import Model
from terrakin.model.settings import Settings
from verification.harness import Harness, default_run, differences, print_table, share
from verification.lattices import lattice, stepping_stones
from verification.maps import invent
from verification.verdicts import judge

_SETS, _SITES, _DIPLOIDS, _LOCI = 100, 25, 15, (10, 20)
_EFFECT = 0.15
DESIGNS = ("an effect", "no effect", "no effect, coalescent")


def under_model(matrices, effect, n_loci, rng) -> list[np.ndarray]:
    """(K, alleles) counts at each locus. An allele's log abundance is a field of the model's form."""
    factor = np.linalg.cholesky(0.5 * np.exp(-(matrices[0] + effect * matrices[1])) + 0.02 * np.eye(_SITES))
    loci = []
    for n_alleles in rng.integers(4, 16, n_loci):
        logits = np.log(rng.dirichlet(np.ones(n_alleles))) + factor @ rng.standard_normal((_SITES, n_alleles))
        loci.append(rng.multinomial(2 * _DIPLOIDS, softmax(logits, axis=1)))
    return loci


def stepwise(demes, n_loci, rng) -> list[np.ndarray]:
    """The same from stepping stones, where a repeat is gained or lost at each mutation."""
    ancestries = sim_ancestry(
        dict.fromkeys(range(len(demes)), _DIPLOIDS),
        demography=stepping_stones(demes),
        sequence_length=1,
        num_replicates=n_loci,
        random_seed=int(rng.integers(1, 2**32)),
    )
    loci = []
    for ancestry in ancestries:
        mutated = sim_mutations(ancestry, 0.1, model=SMM(), random_seed=int(rng.integers(1, 2**32)))
        calls = mutated.genotype_matrix().reshape(len(demes), -1, 1)
        loci.append((calls == np.unique(calls)).sum(axis=1))
    return loci


def _model(loci, matrices) -> Model:
    names, counts = [f"p{k}" for k in range(_SITES)], np.hstack(loci)
    groups = np.repeat(np.arange(len(loci)), [locus.shape[1] for locus in loci])
    seen = counts.any(axis=0) & (counts < 2 * _DIPLOIDS).any(axis=0)
    data = tk.AlleleCounts(
        names,
        np.flatnonzero(seen),
        counts[:, seen],
        np.full(counts[:, seen].shape, 2 * _DIPLOIDS),
        groups=groups[seen],
        multiallelic=True,
    )
    distance, term = (
        tk.Distance(f"x{j}", "matrix", "unit", pd.DataFrame(m, names, names)) for j, m in enumerate(matrices)
    )
    return Model.of(tk.Study(pd.DataFrame(index=names), data, distance, (term,)), Settings(model="gaussian"))


def _one(design, n_loci, replicate, seed):
    rng = np.random.default_rng([seed, DESIGNS.index(design), n_loci, replicate])
    if design == DESIGNS[2]:
        demes = lattice(int(_SITES**0.5))
        matrices, loci = [cdist(demes, demes), invent("smooth", demes, rng)], stepwise(demes, n_loci, rng)
    else:
        places = rng.random((_SITES, 2))
        distance = cdist(places, places)
        values = np.linalg.cholesky(np.exp(-distance / 0.7)) @ rng.standard_normal(_SITES)
        matrices = [distance, differences(values / values.std())]
        loci = under_model(matrices, _EFFECT * (design == DESIGNS[0]), n_loci, rng)
    model = _model(loci, matrices)
    found = {"design": design, "n_loci": n_loci} | judge(model, rng)
    if design == DESIGNS[0]:
        draws, found["converged"] = default_run(model, int(rng.integers(2**31)))
        found["low"], found["median"], found["high"] = np.quantile(
            model.quantities(draws)[0], (0.025, 0.5, 0.975)
        )
    return found


def _row(design, n_loci, part):
    row = {"Design": design, "Loci": n_loci, "`supported`": share(part["supported"])}
    if design != DESIGNS[0]:
        return row | dict.fromkeys(("Converged", "Coverage", "Bias", "High / low"), "")
    return row | {
        "Converged": f"{part['converged'].sum()} of {len(part)}",
        "Coverage": share((part["low"] <= _EFFECT) & (part["high"] >= _EFFECT)),
        "Bias": f"{part['median'].median() / _EFFECT - 1:+.0%}",
        "High / low": f"{(part['high'] / part['low']).median():.0f}",
    }


def run(harness: Harness, options) -> None:
    """Print how often the interval holds a true effect, and how often a term is supported."""
    cases = itertools.product(range(0, _SETS, options.every), DESIGNS, _LOCI)
    table = harness.run(
        {
            f"microsatellites-{options.seed}-{DESIGNS.index(d)}-{n}-{i}": partial(_one, d, n, i, options.seed)
            for i, d, n in cases
        }
    )
    print_table([_row(*key, part) for key, part in table.groupby(["design", "n_loci"], sort=False)])
