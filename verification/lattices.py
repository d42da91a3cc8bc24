"""Coalescent data on a square lattice of demes, with features that the model cannot describe."""

import itertools

import numpy as np

# By name, as the module itself cannot be pickled for the workers.
from msprime import Demography, SampleSet, sim_ancestry, sim_mutations


def lattice(side: int) -> np.ndarray:
    """(side^2, 2) the column and row of each deme."""
    return np.array(list(itertools.product(range(side), repeat=2)))


def stepping_stones(demes, sizes=1.0, slowing=1.0) -> Demography:
    """4Nm = 4 between neighbours at size 1. `slowing` divides migration, by pair."""
    demography = Demography.isolated_model(np.broadcast_to(sizes, len(demes)))
    demography.migration_matrix = (np.abs(demes[:, None] - demes).sum(axis=2) == 1) / slowing
    return demography


def _seed(rng) -> int:
    return int(rng.integers(1, 2**32))


def simulate_genome(
    demography, sampled, individuals, chromosomes, mutation_rate, rng, recombination_rate=0.0
):
    """(K, L) counts at biallelic SNPs, in the order of the genome. Rates are for a whole chromosome."""
    ancestries = sim_ancestry(
        [SampleSet(individuals, int(deme)) for deme in sampled],
        demography=demography,
        sequence_length=1,
        discrete_genome=False,
        recombination_rate=recombination_rate,
        num_replicates=chromosomes,
        random_seed=_seed(rng),
        record_provenance=False,
    )
    parts = []
    for ancestry in ancestries:
        options = {"model": "binary", "discrete_genome": False, "record_provenance": False}
        calls = sim_mutations(ancestry, mutation_rate, random_seed=_seed(rng), **options).genotype_matrix()
        parts.append(calls.reshape(len(calls), len(sampled), 2 * individuals).sum(axis=2))
    return np.vstack(parts).T
