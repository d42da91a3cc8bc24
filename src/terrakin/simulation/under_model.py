"""Simulate a data set under the model that `fit` assumes, on a made-up landscape or at given sites."""

import math
import tempfile
from collections.abc import Mapping, Sequence
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter

from terrakin.counts.omega import Omega, Parameters, draw_polymorphic_counts
from terrakin.errors import InputError
from terrakin.landscape.distance import effects_of
from terrakin.landscape.measure import Landscape, measure_landscape
from terrakin.landscape.splitting import Breaks
from terrakin.landscape.terms.barrier import BarrierTerm
from terrakin.landscape.terms.base import Term, VectorSource
from terrakin.landscape.terms.raster import RasterTerm
from terrakin.model.covariance import Array
from terrakin.model.mcmc import Stream, generator, sampling_numerics
from terrakin.model.settings import Settings, likelihood_class, whole_number
from terrakin.runtime.files import check_free
from terrakin.runtime.keywords import reads_keywords
from terrakin.runtime.limits import check_size
from terrakin.runtime.notes import name_some
from terrakin.samples.geometry import name_axes
from terrakin.samples.samples import Samples
from terrakin.samples.sheet import read_samples
from terrakin.simulation import files
from terrakin.simulation.files import Simulation
from terrakin.study import FEWEST_POPULATIONS, covariance_of

# Inland Spain, so that a base map under the results shows land.
_WEST, _SOUTH, _EAST, _NORTH = _BOUNDS = (-6.5, 38.0, -1.0, 42.5)
_MARGIN = 0.3
_SHAPE = (135, 165)


def make_terrain(n_populations: int, folder: Path, rng: np.random.Generator) -> pd.DataFrame:
    """Write the elevation raster and the barrier, and return sites that lie in turn on each side of it."""
    ranges, hills = (cells * gaussian_filter(rng.standard_normal(_SHAPE), cells) for cells in (10, 3))
    relief = ranges + hills / 4
    metres = np.rint(200 + 2300 * (relief - relief.min()) / np.ptp(relief)).astype(np.int16)
    files.write_raster(metres, _BOUNDS, folder / files.ELEVATION, "elevation", "m")

    phase = rng.uniform(0, 2 * np.pi)

    def barrier_longitude(latitude: np.ndarray) -> np.ndarray:
        return (_WEST + _EAST) / 2 + 0.35 * np.sin(2 * latitude + phase) + 0.08 * np.sin(7 * latitude)

    course = np.linspace(_SOUTH, _NORTH, 90)
    files.write_barrier(shapely.LineString(np.c_[barrier_longitude(course), course].round(4)), folder)

    latitude = rng.uniform(_SOUTH + _MARGIN, _NORTH - _MARGIN, n_populations)
    edge = np.resize([_WEST + _MARGIN, _EAST - _MARGIN], n_populations)
    longitude = edge + rng.uniform(0, 0.95, n_populations) * (barrier_longitude(latitude) - edge)
    names = [f"site{i + 1:0{max(2, len(str(n_populations)))}}" for i in range(n_populations)]
    return pd.DataFrame({"longitude": longitude, "latitude": latitude}, names).round(4)


_TERRAIN_EFFECTS = {"elevation": 0.1, "barrier": 200.0}
_F_K, _POPULATIONS, _INDIVIDUALS = 0.01, 30, 10


def _terrain_terms(folder: Path) -> list[Term]:
    return [
        RasterTerm("elevation", folder / files.ELEVATION),
        BarrierTerm("barrier", folder / files.BARRIER),
    ]


def _check_number(value: Any, what: str, low: float, high: float, *, with_low: bool = False) -> float:
    if not (
        isinstance(value, Real)
        and math.isfinite(value)
        and (low < float(value) or (with_low and low == value))
        and value <= high
    ):
        lower = f"{'from' if with_low else 'above'} {low:g}"
        upper = f" up to {high:g}" if high < math.inf else ""
        raise InputError(f"{what} must be a number {lower}{upper}, not {value!r}.")
    return float(value)


def _by_name(
    given: Mapping[str, float], defaults: dict[str, float], flag: str, high: float
) -> dict[str, float]:
    if unknown := [name for name in given if name not in defaults]:
        raise InputError(
            f"{flag} names {name_some(unknown)}, but the choices are: {name_some(defaults) or 'none'}."
        )
    return {
        name: _check_number(x, f"{flag} for {name}", 0, high, with_low=True)
        for name, x in (defaults | dict(given)).items()
    }


def _individuals(samples: Samples, populations: list[str], individuals: int | None) -> NDArray[np.int64]:
    listed = samples.sites.loc[populations, "n_samples"]
    if individuals is None and listed.notna().all():
        return listed.to_numpy(np.int64)
    each = whole_number(_INDIVIDUALS if individuals is None else individuals, "--individuals", 1)
    return np.full(len(populations), each)


def _omega(landscape: Landscape, settings: Settings, truth: dict[str, Any]) -> Omega:
    covariance = covariance_of(landscape, settings.covariance, settings.delta)
    per_unit = np.array([1, *truth["km_per_unit"].values()])
    alphas = truth["alpha_D"] * (per_unit * covariance.spreads / covariance.spreads[0]) ** covariance.power
    f_k: Array = np.array(list(truth["F_k"].values()))
    omega = Omega(
        covariance, Parameters(truth["alpha_0"], truth["beta"], truth["alpha_2"], alphas, f_k / (1 - f_k))
    )
    if not omega.is_positive_definite():
        raise InputError(
            "These values give no valid covariance at these sites. Lower --alpha-2; 1 or less usually works."
        )
    return omega


@reads_keywords
def simulate(
    out: str | Path,
    samples: Samples | str | Path | pd.DataFrame | None = None,
    terms: Sequence[Term] = (),
    *,
    distance: Term | str | None = None,
    habitat: Term | VectorSource | None = None,
    drop_unmeasured: bool = False,
    by: Mapping[str, str] | None = None,
    breaks: Mapping[str, Breaks] | None = None,
    effects: Mapping[str, float] | None = None,
    populations: int | None = None,
    individuals: int | None = None,
    loci: int = 1000,
    model: str = Settings.model,
    covariance: str = Settings.covariance,
    alpha_0: float = 1.0,
    alpha_D: float = 0.1,
    alpha_2: float = 1.0,
    beta: float = 0.5,
    f_k: float | None = None,
    f_k_by_population: Mapping[str, float] | None = None,
    delta: float = Settings.delta,
    seed: int = 0,
    overwrite: bool = False,
) -> Simulation:
    """Write a VCF, a sample sheet and the truth, for diploids at unlinked loci that vary in the sample.

    Parameters
    ----------
    out : path
        The folder to write.
    samples : Samples, path or DataFrame, optional
        Your own sites and sample sizes. Without it, a made-up landscape is written too, with the terms
        "elevation" (0.1 km a metre by default) and "barrier" (200 km a crossing).
    terms : sequence of Term, optional
        Your own layers; they need `samples`.
    effects : dict, optional
        The true km per unit of each term, by name, or of a part, as "TERM: PART". Your own terms default to
        0, and the parts of distance to 1.
    populations : int, optional
        How many sites the made-up landscape has; 30 by default.
    individuals : int, optional
        Diploids a population; by default as many as `samples` lists, or else 10.
    loci : int, default 1000
        How many SNPs.
    alpha_0 : float, default 1.0
        The inverse of the logits' variance. This and the next three are on the scale that `fit` reports.
    alpha_D : float, default 0.1
        How fast covariance decays with distance.
    alpha_2 : float, default 1.0
        The shape of that decay.
    beta : float, default 0.5
        The precision of the loci's mean logits.
    f_k : float, optional
        The true F_k of all populations; 0.01 by default.
    f_k_by_population : dict, optional
        Exceptions to that, by name.
    seed : int, default 0
        Fixes everything.
    overwrite : bool, default False
        Whether terrakin's own files in `out` may be replaced.

    Returns
    -------
    Simulation
        The files, the terms and the truth.

    Examples
    --------
    >>> tk.simulate("trial", "samples.csv", terms, effects={"elevation": 0.1}, loci=50).truth["km_per_unit"]
    {'elevation': 0.1}
    """
    settings, folder = Settings(model=model, covariance=covariance, delta=delta, seed=seed), Path(out)
    rng, loci = generator(settings.seed, Stream.SIMULATION), whole_number(loci, "--loci", 1)
    if samples is None and (terms or distance or habitat is not None):
        raise InputError("Your own terms need your own sites. Give a sample sheet too.")
    if samples is not None and populations is not None:
        raise InputError("--populations is for the made-up landscape, and the sample sheet has its own.")
    if not likelihood_class(model).needs_every_locus:
        raise InputError(
            f"The {model} model gives no genotypes. Simulate with the beta-binomial, and fit it to those."
        )
    has_f_k = "F_k" in likelihood_class(model).columns
    if not has_f_k and (f_k or f_k_by_population):
        raise InputError("The binomial model has no F_k. Leave out --f-k, or use --model beta-binomial.")
    layers = (files.ELEVATION, *files.BARRIER_PARTS) if samples is None else ()
    names = (*layers, files.GENOTYPES, files.SAMPLES, files.TRUTH)
    check_free(folder, names, overwrite=overwrite)

    with tempfile.TemporaryDirectory(prefix="terrakin-") as name:
        draft, given = Path(name), {}
        if samples is None:
            wanted = _POPULATIONS if populations is None else populations
            count = whole_number(wanted, "--populations", FEWEST_POPULATIONS)
            samples = make_terrain(count, draft, rng).rename_axis("population").reset_index()
            terms, given = _terrain_terms(draft), _TERRAIN_EFFECTS
        if not isinstance(samples, Samples):
            samples = read_samples(samples)
        landscape = measure_landscape(
            samples,
            terms,
            distance=distance,
            habitat=habitat,
            drop_unmeasured=drop_unmeasured,
            by=by,
            breaks=breaks,
        )
        defaults = {
            effect.label: given.get(effect.term.name, 0.0) if effect.owner else 1.0
            for effect in effects_of(landscape.distance, landscape.terms)
        }
        kept = list(landscape.populations)
        if len(kept) < FEWEST_POPULATIONS:
            raise InputError(
                f"The model needs at least {FEWEST_POPULATIONS} populations, and {samples.name} gives "
                f"{len(kept)}."
            )
        check_size(len(kept), loci)
        usual = dict.fromkeys(kept, _F_K if f_k is None else f_k)
        truth = {
            "under": "model",
            "seed": settings.seed,
            "model": model,
            "covariance": covariance,
            "delta": settings.delta,
            "km_per_unit": _by_name(effects or {}, defaults, "--effect", math.inf),
            "alpha_0": _check_number(alpha_0, "--alpha-0", 0, math.inf),
            "alpha_D": _check_number(alpha_D, "--alpha-d", 0, math.inf),
            "alpha_2": _check_number(alpha_2, "--alpha-2", 0, 2),
            "beta": _check_number(beta, "--beta", 0, math.inf),
            "F_k": _by_name(f_k_by_population or {}, usual, "--f-k", 0.999) if has_f_k else {},
        }
        sizes = _individuals(samples, kept, individuals)
        with sampling_numerics():
            counts = draw_polymorphic_counts(_omega(landscape, settings, truth), 2 * sizes, loci, rng)
        if counts is None:
            raise InputError("Hardly any locus varies with these values. Raise --beta or --alpha-0.")
        sites = samples.sites.loc[kept].drop(columns=["n_samples", "sample"], errors="ignore")
        if unit := samples.planar_unit:
            sites = name_axes(sites, unit).rename(columns={axis: f"{axis} ({unit})" for axis in "xy"})
        files.write_data(files.sheet_of(sites, sizes), files.deal_genotypes(counts, sizes, rng), truth, draft)
        files.publish(
            draft,
            names,
            folder,
            overwrite=overwrite,
            inputs=(*samples.sources, *(() if layers else landscape.sources)),
        )
    terms, notes = (_terrain_terms(folder), ()) if layers else (terms, landscape.notes)
    return Simulation(folder / files.GENOTYPES, folder / files.SAMPLES, tuple(terms), truth, notes)
