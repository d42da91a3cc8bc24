"""The stepping-stone coalescent of Bradburd, Ralph & Coop (2013), which the model does not fit exactly."""

import itertools
import math
import tempfile
from numbers import Real
from pathlib import Path

import numpy as np
import pandas as pd
import shapely
from numpy.typing import NDArray

from terrakin.errors import InputError
from terrakin.landscape.terms.barrier import BarrierTerm
from terrakin.mcmc.reproducibility import Stream, generator
from terrakin.settings import whole_number
from terrakin.simulation import files
from terrakin.simulation.files import Simulation
from terrakin.storage.folder import check_free

_SIDE = 7
BARRIER_X = 3.5
SAMPLED = np.array(list(itertools.product(range(1, _SIDE - 1), repeat=2)))
"""(25, 2) the column and row of each sampled deme: the inner five by five."""
_MIGRANTS = 4.0  # 4 N m between neighbours
# On the equator a degree of longitude is as long as one of latitude, so the lattice stays square.
_ORIGIN, _DEGREES = np.array([20.0, -1.5]), 0.5


def coalescent_counts(
    strength: float, individuals: int, n_loci: int, rng: np.random.Generator
) -> NDArray[np.int64]:
    """(25, L) derived allele counts, with one mutation on each of L independent genealogies."""
    try:
        import msprime
    except ImportError:
        raise InputError(
            "The coalescent needs msprime. Install terrakin with its extra: [coalescent]."
        ) from None
    demes = np.array(list(itertools.product(range(_SIDE), repeat=2)))
    neighbours = np.abs(demes[:, None] - demes).sum(axis=2) == 1
    east = demes[:, 0] > BARRIER_X
    demography = msprime.Demography.isolated_model([1] * len(demes))
    demography.migration_matrix = neighbours * _MIGRANTS / 4 / np.where(east[:, None] != east, strength, 1)
    genealogies = msprime.sim_ancestry(
        [msprime.SampleSet(individuals, int(deme)) for deme in SAMPLED @ (_SIDE, 1)],
        demography=demography,
        num_replicates=n_loci,
        random_seed=int(rng.integers(1, 2**32)),
        record_provenance=False,
    )
    counts = np.empty((len(SAMPLED), n_loci), np.int64)
    for locus, genealogy in enumerate(genealogies):
        lengths = genealogy.nodes_time[genealogy.edges_parent] - genealogy.nodes_time[genealogy.edges_child]
        mutated = rng.choice(genealogy.edges_child, p=lengths / lengths.sum())
        carriers = np.array(list(genealogy.first().samples(mutated)))
        counts[:, locus] = np.bincount(carriers // (2 * individuals), minlength=len(SAMPLED))
    return counts


def simulate_coalescent(
    out: str | Path,
    *,
    barrier_strength: float = 5.0,
    individuals: int = 5,
    loci: int = 1000,
    seed: int = 0,
    overwrite: bool = False,
) -> Simulation:
    """Write a VCF, a sample sheet, a barrier and the truth for a 7 x 7 lattice with 4Nm = 4. Needs msprime.

    Parameters
    ----------
    out : the folder to write.
    barrier_strength : what migration across the barrier is divided by; 1 is no barrier.
    individuals : diploids in each of the inner 25 demes.
    loci : how many unlinked SNPs.
    seed : fixes everything.
    overwrite : whether terrakin's own files in `out` may be replaced.
    """
    if not (isinstance(barrier_strength, Real) and 1 <= float(barrier_strength) < math.inf):
        raise InputError(f"--barrier-strength must be a number from 1 up, not {barrier_strength!r}.")
    seed, folder = whole_number(seed, "--seed", 0), Path(out)
    sizes = np.full(len(SAMPLED), whole_number(individuals, "--individuals", 1))
    names = (*files.BARRIER_PARTS, files.GENOTYPES, files.SAMPLES, files.TRUTH)
    check_free(folder, names, overwrite=overwrite)
    rng = generator(seed, Stream.SIMULATION)
    counts = coalescent_counts(barrier_strength, individuals, whole_number(loci, "--loci", 1), rng)
    labels = [f"x{x}y{y}" for x, y in SAMPLED]
    sites = pd.DataFrame(_ORIGIN + _DEGREES * SAMPLED, labels, ["longitude", "latitude"])
    truth = {
        "under": "coalescent",
        "seed": seed,
        "barrier_strength": float(barrier_strength),
        "4Nm": _MIGRANTS,
    }
    with tempfile.TemporaryDirectory(prefix="terrakin-") as name:
        draft = Path(name)
        ends = np.array([(BARRIER_X, 0), (BARRIER_X, _SIDE - 1)])
        files.write_barrier(shapely.LineString(_ORIGIN + _DEGREES * ends), draft)
        files.write_data(files.sheet_of(sites, sizes), files.deal_genotypes(counts, sizes, rng), truth, draft)
        files.publish(draft, names, folder, overwrite=overwrite)
    terms = (BarrierTerm("barrier", folder / files.BARRIER),)
    return Simulation(folder / files.GENOTYPES, folder / files.SAMPLES, terms, truth)
