"""Learned resistance: recovery under the coalescent, and invented layers on the Pilbara data."""

import functools
import tempfile
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import rasterio
from scipy import ndimage, stats

import terrakin as tk
from terrakin.analysis.model_fit import with_surface_priors
from terrakin.ancestry.search import with_lineages
from terrakin.assembly import Model
from terrakin.gaussian.decoys import LEVEL
from terrakin.gaussian.layer_decoys import layer_test
from terrakin.model.mcmc import sampling_numerics
from terrakin.model.settings import Settings
from terrakin.presentation.rasters import surface_maps
from verification.harness import Harness, print_table, share

TRUTH = {"layer1": 0.8, "layer2": 0.0}
SPECIES = {"ningaui": ("VRM", "SOMO29"), "pebble_mouse": ("SOMO29", "WII")}
KINDS = ("smooth", "rough", "skewed", "patches", "lines", "relief")
_SETS, _OF_A_KIND = 20, 25
_QUIET = {"model": "gaussian", "jobs": 1, "progress": False}


def _recovered(replicate, seed):
    warnings.simplefilter("ignore", tk.TerrakinWarning)
    with tempfile.TemporaryDirectory() as folder:
        made = tk.simulate_coalescent(
            folder, log_resistance=list(TRUTH.values()), individuals=3, seed=1000 * seed + replicate
        )
        result = tk.fit(
            tk.read_counts(made.genotypes, made.samples), made.samples, learn_resistance=made.layers, **_QUIET
        )
    supported = tk.compare(result, jobs=1, progress=False).comparison["supported"]
    return result.resistance.assign(supported=supported, converged=result.converged).to_dict("list")


def pilbara(species, data):
    """The counts, the sheet and the layers of the published surface."""
    warnings.simplefilter("ignore", tk.TerrakinWarning)
    folder = data / "pilbara" / species
    samples = tk.read_samples(folder / "samples.csv")
    counts = tk.read_counts(folder / "counts.csv", samples, sizes=folder / "sizes.csv", max_loci=None)
    return counts, samples, {name: data / "pilbara" / "rasters" / f"{name}.tif" for name in SPECIES[species]}


def _real(species, data):
    counts, samples, layers = pilbara(species, data)
    result = tk.compare(tk.fit(counts, samples, learn_resistance=layers, **_QUIET), jobs=1, progress=False)
    ours = surface_maps(result)[0].first
    with rasterio.open(data / "pilbara" / species / "published_resistance.tif") as published:
        places = rasterio.transform.xy(rasterio.Affine(*ours.transform), *np.nonzero(~np.isnan(ours.values)))
        theirs = np.ma.concatenate(list(published.sample(zip(*places, strict=True), masked=True))).filled(
            np.nan
        )
    correlation = stats.spearmanr(ours.values[~np.isnan(ours.values)], theirs, nan_policy="omit").statistic
    table = result.resistance.assign(
        supported=result.comparison["supported"], log10=result.comparison["log10_bayes_factor"]
    )
    return table.assign(species=species, correlation=correlation, converged=result.converged).to_dict("list")


def invent_layer(kind, shape, rng, terrain: Path):
    """A made-up raster. It shares no code with the decoys."""
    padded = rng.standard_normal(np.add(shape, 120))

    def field(cells):
        return ndimage.gaussian_filter(padded, cells)[60:-60, 60:-60]

    match kind:
        case "smooth":
            return field(rng.uniform(8, 20))
        case "rough":
            return field(rng.uniform(1, 4))
        case "skewed":
            return np.exp(stats.zscore(field(rng.uniform(2, 8)), axis=None))
        case "patches":
            return 1.0 * ((values := field(rng.uniform(3, 10))) > np.quantile(values, rng.uniform(0.5, 0.9)))
        case "lines":
            above = (values := field(rng.uniform(10, 20))) > np.median(values)
            return 1.0 * (ndimage.binary_dilation(above, np.ones((3, 3))) & ~above)
    with rasterio.open(terrain / "etopo5_eurasia.tif") as raster:
        heights = raster.read(1).astype(float)
    while True:
        top, left = rng.integers(np.subtract(heights.shape, shape))
        if ((window := heights[top : top + shape[0], left : left + shape[1]]) > 0).mean() > 0.9:
            return window


def _invented(species, kind, seed, data):
    counts, samples, layers = pilbara(species, data)
    study = tk.prepare(counts, samples, learn_resistance=dict([next(iter(layers.items()))]))
    surface, found = study.distance._surface, []
    with sampling_numerics():
        null, flow = (
            with_lineages(
                Model.of(study, with_surface_priors(study, Settings(model="gaussian"))).fitted
            ).mode,
            surface.flow(np.zeros(1)),
        )
        for replicate in range(_OF_A_KIND):
            rng = np.random.default_rng([seed, list(SPECIES).index(species), KINDS.index(kind), replicate])
            values = stats.zscore(
                invent_layer(kind, surface.grid.values.shape, rng, data / "terrain"), axis=None
            )
            other = replace(surface, along_rows=values[None], along_columns=values.T[None])
            found.append(layer_test(null, flow, other, np.ones(1, bool), rng).p)
    return {"species": species, "kind": kind, "p": found}


def _long(table):
    return (
        table.explode(list(table.columns))
        .infer_objects()
        .rename(columns=lambda name: name.replace("log_resistance_per_sd", "b"))
    )


def run(harness: Harness, options) -> None:
    """Print the real fits, how often an invented layer passes the decoy test, and the recovery."""
    seed, data, partial = options.seed, options.data.resolve(), functools.partial
    real = _long(harness.run({f"surfaces-{species}": partial(_real, species, data) for species in SPECIES}))
    print_table(
        [
            {
                "Species": r.species,
                "Layer": r.layer,
                "Per SD": f"{r.b:.2f} ({r.robust_low:.2f} to {r.robust_high:.2f})",
            }
            | {"log10 Bayes factor": f"{r.log10:.0f}", "Decoy p": r.decoy_p, "Supported": r.supported}
            | {"Rank correlation": f"{r.correlation:.2f}", "Converged": r.converged}
            for r in real.itertuples()
        ]
    )
    cases = {
        f"surfaces-{seed}-{s}-{kind}": partial(_invented, s, kind, seed, data)
        for s in SPECIES
        for kind in KINDS
    }
    print_table(
        [
            {"Species": species, "Decoy p at most 0.05": share(part["p"] <= LEVEL)}
            | {kind: f"{(x['p'] <= LEVEL).sum()}/{len(x)}" for kind, x in part.groupby("kind", sort=False)}
            for species, part in harness.run(cases).explode("p").groupby("species")
        ]
    )
    sets = _long(
        harness.run(
            {f"surfaces-{seed}-{i}": partial(_recovered, i, seed) for i in range(0, _SETS, options.every)}
        )
    )
    print_table(
        [
            {
                "Truth": (truth := TRUTH[layer]),
                "Bias (standard error)": f"{part['b'].mean() - truth:+.3f} ({part['b'].sem():.3f})",
                "Given the model": share((part["b_low"] <= truth) & (truth <= part["b_high"])),
                "Robust": share((part["robust_low"] <= truth) & (truth <= part["robust_high"])),
                "Robust width": f"{(part['robust_high'] - part['robust_low']).median():.2f}",
                "Supported": share(part["supported"]),
                "Converged": part["converged"].sum(),
            }
            for layer, part in sets.groupby("layer")
        ]
    )
