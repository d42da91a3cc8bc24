"""The stepping-stone coalescent of Bradburd, Ralph & Coop (2013), which the model does not fit exactly."""

import itertools
import math
import tempfile
from collections.abc import Sequence
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import shapely
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter

from terrakin.errors import InputError
from terrakin.landscape.terms.barrier import BarrierTerm
from terrakin.landscape.terms.resistance_layer import ResistanceLayer
from terrakin.model.covariance import Array
from terrakin.model.mcmc import Stream, generator
from terrakin.model.settings import whole_number
from terrakin.runtime.files import check_free
from terrakin.runtime.keywords import reads_keywords
from terrakin.simulation import files
from terrakin.simulation.files import Simulation

_SIDE = 7
BARRIER_X = 3.5
SAMPLED = np.array(list(itertools.product(range(1, _SIDE - 1), repeat=2)))
"""(25, 2) the column and row of each sampled deme: the inner five by five."""
_MIGRANTS = 4.0  # 4 N m between neighbours
# On the equator a degree of longitude is as long as one of latitude, so the lattice stays square.
_ORIGIN, _DEGREES = np.array([20.0, -1.5]), 0.5
_USUAL_STRENGTH = 5.0
# The lattice under rasters: its side, the demes sampled, and the layers' smoothing.
_RASTER_SIDE, _RASTER_SITES, _SMOOTHING = 10, 40, 1.2
_MOST_EFFECT = 2


class _Sampled(NamedTuple):
    places: NDArray[np.int64]
    counts: NDArray[np.int64]
    truth: dict[str, Any]


def _neighbours(side: int) -> tuple[NDArray[np.int64], NDArray[np.bool_]]:
    demes = np.array(list(itertools.product(range(side), repeat=2)))
    return demes, np.abs(demes[:, None] - demes).sum(axis=2) == 1


def _counts(
    migration: Array, sampled: NDArray[np.int64], individuals: int, n_loci: int, rng: np.random.Generator
) -> NDArray[np.int64]:
    """(sampled demes, L) derived allele counts, with one mutation on each of L independent genealogies."""
    try:
        import msprime
    except ImportError:
        raise InputError(
            "The coalescent needs msprime. Install terrakin with its extra: [coalescent]."
        ) from None
    demography = msprime.Demography.isolated_model([1] * len(migration))
    demography.migration_matrix = migration
    genealogies = msprime.sim_ancestry(
        [msprime.SampleSet(individuals, int(deme)) for deme in sampled],
        demography=demography,
        num_replicates=n_loci,
        random_seed=int(rng.integers(1, 2**32)),
        record_provenance=False,
    )
    counts = np.empty((len(sampled), n_loci), np.int64)
    for locus, genealogy in enumerate(genealogies):
        lengths = genealogy.nodes_time[genealogy.edges_parent] - genealogy.nodes_time[genealogy.edges_child]
        mutated = rng.choice(genealogy.edges_child, p=lengths / lengths.sum())
        carriers = np.array(list(genealogy.first().samples(mutated)))
        counts[:, locus] = np.bincount(carriers // (2 * individuals), minlength=len(sampled))
    return counts


def coalescent_counts(
    strength: float, individuals: int, n_loci: int, rng: np.random.Generator
) -> NDArray[np.int64]:
    """(25, L) counts on the lattice with a barrier."""
    demes, neighbours = _neighbours(_SIDE)
    east = demes[:, 0] > BARRIER_X
    migration = neighbours * _MIGRANTS / 4 / np.where(east[:, None] != east, strength, 1)
    return _counts(migration, SAMPLED @ (_SIDE, 1), individuals, n_loci, rng)


def _with_barrier(
    strength: float, individuals: int, n_loci: int, rng: np.random.Generator, folder: Path
) -> _Sampled:
    ends = np.array([(BARRIER_X, 0), (BARRIER_X, _SIDE - 1)])
    files.write_barrier(shapely.LineString(_ORIGIN + _DEGREES * ends), folder)
    truth = {"barrier_strength": float(strength), "4Nm": _MIGRANTS}
    return _Sampled(SAMPLED, coalescent_counts(strength, individuals, n_loci, rng), truth)


def _with_layers(
    effects: dict[str, float], individuals: int, n_loci: int, rng: np.random.Generator, folder: Path
) -> _Sampled:
    """Each cell is a deme. Migration between two is the inverse of their mean resistance."""
    side, (demes, neighbours) = _RASTER_SIDE, _neighbours(_RASTER_SIDE)
    west, south = _ORIGIN - _DEGREES / 2
    bounds, resistance = (west, south, west + side * _DEGREES, south + side * _DEGREES), np.ones(side**2)
    for name, effect in effects.items():
        values = gaussian_filter(rng.standard_normal((side, side)), _SMOOTHING)
        values = (values - values.mean()) / values.std()
        files.write_raster(values.T[::-1].astype(np.float32), bounds, folder / f"{name}.tif", name)
        resistance *= np.exp(effect * values.ravel())
    migration = neighbours * _MIGRANTS / 4 / ((resistance[:, None] + resistance) / 2)
    sampled = np.sort(rng.choice(side**2, _RASTER_SITES, replace=False))
    truth = {"log_resistance_per_sd": effects, "4Nm": _MIGRANTS}
    return _Sampled(demes[sampled], _counts(migration, sampled, individuals, n_loci, rng), truth)


@reads_keywords
def simulate_coalescent(
    out: str | Path,
    *,
    barrier_strength: float = _USUAL_STRENGTH,
    log_resistance: Sequence[float] = (),
    individuals: int = 5,
    loci: int = 1000,
    seed: int = 0,
    overwrite: bool = False,
) -> Simulation:
    """Write a VCF, a sample sheet, a barrier and the truth for a 7 x 7 lattice with 4Nm = 4. Needs msprime.

    Parameters
    ----------
    out : path
        The folder to write.
    barrier_strength : float, default 5.0
        What migration across the barrier is divided by; 1 is no barrier.
    log_resistance : sequence of float, optional
        In place of the barrier, let migration follow a random raster for each of these effects per SD, on a
        10 x 10 lattice of which 40 demes are sampled.
    individuals : int, default 5
        Diploids in each sampled deme.
    loci : int, default 1000
        How many unlinked SNPs.
    seed : int, default 0
        Fixes everything.
    overwrite : bool, default False
        Whether terrakin's own files in `out` may be replaced.

    Returns
    -------
    Simulation
        The files, the terms or layers, and the truth.

    Examples
    --------
    >>> tk.simulate_coalescent("lattice", barrier_strength=10, loci=5).terms
    (Term(name='barrier'),)
    """
    if not (isinstance(barrier_strength, Real) and 1 <= float(barrier_strength) < math.inf):
        raise InputError(f"--barrier-strength must be a number from 1 up, not {barrier_strength!r}.")
    effects = {f"layer{number}": effect for number, effect in enumerate(log_resistance, 1)}
    if not all(isinstance(x, Real) and abs(float(x)) <= _MOST_EFFECT for x in effects.values()):
        raise InputError(
            f"--log-resistance takes numbers from {-_MOST_EFFECT} to {_MOST_EFFECT}, not {log_resistance!r}."
        )
    if effects and barrier_strength != _USUAL_STRENGTH:
        raise InputError("The lattice has either a barrier or layers. Leave out --barrier-strength.")
    seed, folder = whole_number(seed, "--seed", 0), Path(out)
    design = whole_number(individuals, "--individuals", 1), whole_number(loci, "--loci", 1)
    layers = tuple(ResistanceLayer(name, folder / f"{name}.tif") for name in effects)
    maps = [f"{name}.tif" for name in effects] or files.BARRIER_PARTS
    names = (*maps, files.GENOTYPES, files.SAMPLES, files.TRUTH)
    check_free(folder, names, overwrite=overwrite)
    rng = generator(seed, Stream.SIMULATION)
    with tempfile.TemporaryDirectory(prefix="terrakin-") as name:
        draft = Path(name)
        made = (
            _with_layers(effects, *design, rng, draft)
            if effects
            else _with_barrier(barrier_strength, *design, rng, draft)
        )
        labels, sizes = [f"x{x}y{y}" for x, y in made.places], np.full(len(made.places), individuals)
        sites = pd.DataFrame(_ORIGIN + _DEGREES * made.places, labels, ["longitude", "latitude"])
        truth = {"under": "coalescent", "seed": seed} | made.truth
        files.write_data(
            files.sheet_of(sites, sizes), files.deal_genotypes(made.counts, sizes, rng), truth, draft
        )
        files.publish(draft, names, folder, overwrite=overwrite)
    terms = () if effects else (BarrierTerm("barrier", folder / files.BARRIER),)
    return Simulation(folder / files.GENOTYPES, folder / files.SAMPLES, terms, truth, layers=layers)
