"""Coverage and width of the intervals, and the power of the verdict, for effects planted in real data."""

import functools
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import rasterio

import terrakin as tk
from terrakin.analysis.checks import check_hypotheses
from terrakin.analysis.comparison import is_supported
from terrakin.analysis.model_fit import fit_model, with_surface_priors
from terrakin.ancestry.search import with_lineages
from terrakin.assembly import Model
from terrakin.gaussian.comparison import weigh
from terrakin.gaussian.decoys import LEVEL
from terrakin.model.mcmc import sampling_numerics
from terrakin.model.settings import Settings
from terrakin.study import covariance_of
from verification import real_data
from verification.harness import Harness, print_table, share
from verification.maps import flat_km, invent
from verification.planting import plant, with_distance
from verification.splits import with_invented_split
from verification.surfaces import invent_layer

NAMES = (*real_data.NAMES, *real_data.MORE_NAMES)
KINDS = {
    "term": ("smooth", "rough", "skewed", "barrier", "patchwork"),
    "split": ("term by group", "term by range", "distance by group"),
    "layer": ("smooth", "rough", "skewed", "patches", "lines"),
}
# A term's size is alpha_E / alpha_D. A split gives its parts that and half of it, or makes distance count for
# 1 more than that in one group. A layer's is its coefficient.
SIZES = {"term": (0, 0.3, 1), "split": (0, 0.3, 1), "layer": (0, 0.4, 0.8)}
_REPLICATES = {"term": 12, "split": 4, "layer": 8}
# These cost the most, and get a share of the replicates. Splits and layers go without them.
_LARGE = {"arabidopsis": 0.5, "tansy": 0.5, "quolls": 0.125}
_CELLS, _TRIES = 48, 30
_GAUSSIAN = Settings(model="gaussian")
RULES = {
    "`supported`": lambda x: x["supported"],
    "Decoy p alone": lambda x: x["p"] <= LEVEL,
    "Without the held-out score": lambda x: (x["p"] <= LEVEL) & (x["log10"] >= 2),
    "Decoy p of 0.03, Bayes factor of 10": lambda x: (x["p"] <= 0.03) & (x["log10"] >= 1),
}


def places_of(study) -> np.ndarray:
    """(K, 2) its sites, in km on a plane."""
    places = study.sites.iloc[:, :2].to_numpy(float)
    return places if study.planar_unit else flat_km(*places.T)


@functools.cache
def _real(name, data):
    """A study with only the terms that belong in any model of it, and its fit."""
    counts, samples, terms = real_data.read(name, data)
    study = tk.prepare(tk.GenotypeSummary.of(counts), samples, terms if name == "hgdp" else ())
    return study, fit_model(study, _GAUSSIAN).fitted.mode, places_of(study)


def _with_term(study, kind, places, rng):
    term = tk.Distance("invented", "matrix", "unit", pd.DataFrame(invent(kind, places, rng)))
    return replace(study, terms=(*study.terms, term))


def _planted_effects(what, kind, size, real, rng):
    """A study with the planted effects, which are its last, and their true values in km."""
    study, mode, places = real
    if what == "term":
        made, ratios = _with_term(study, kind, places, rng), [size]
    elif kind == "term by range":
        made, ratios = with_invented_split(study, "ranges", rng.integers(2), rng)[0], [size, size / 2, size]
    elif kind == "term by group":
        made = _with_term(study, "rough", places, rng)
        made, ratios = with_invented_split(made, "two sides", len(made.terms), rng)[0], [size, size / 2]
    else:
        made, ratios = with_invented_split(study, "two sides", 0, rng)[0], [1 + size]
    covariance, n = covariance_of(made, "additive", 0), len(ratios)
    extra = np.tensordot(np.subtract(ratios, kind == "distance by group"), covariance.distances[-n:], 1)
    summary = plant(study.counts, mode, with_distance(mode, extra))
    units = covariance.spreads[0] / covariance.spreads[-n:]
    return summary and (replace(made, counts=summary), _GAUSSIAN, np.array(ratios), units)


def with_layer(study, places, values_at):
    """The study on a plane, with a layer to learn. `values_at` takes the (cells, 2) centres, row by row."""
    cell = 1.2 * np.ptp(places, axis=0).max() / _CELLS
    west, north = (places.min(axis=0) + places.max(axis=0)) / 2 + cell * _CELLS / 2 * np.array([-1, 1])
    sheet = pd.DataFrame(places, columns=["x", "y"]).assign(population=study.sites.index)
    rows, columns = np.indices((_CELLS, _CELLS)).reshape(2, -1) + 0.5
    values = values_at(np.column_stack((west + cell * columns, north - cell * rows)))
    with tempfile.TemporaryDirectory() as folder:
        layout = {"width": _CELLS, "height": _CELLS, "count": 1, "dtype": "float64"}
        path, transform = Path(folder, "layer.tif"), rasterio.Affine(cell, 0, west, 0, -cell, north)
        with rasterio.open(path, "w", transform=transform, **layout) as raster:
            raster.write(values.reshape(_CELLS, _CELLS), 1)
        layer = tk.resistance_layer("invented", path, layer_crs="plane", categorical=False)
        summary = replace(study.counts, samples=None, n_samples=None)
        return tk.prepare(summary, tk.read_samples(sheet, planar_unit="km"), learn_resistance=[layer])


def _planted_layer(kind, size, real, rng):
    """The same as `_planted_effects`, for a made-up raster that is laid over the sites."""
    made = with_layer(real[0], real[2], lambda _: invent_layer(kind, (_CELLS, _CELLS), rng, None))
    settings = with_surface_priors(made, _GAUSSIAN)
    flat = with_lineages(Model.of(made, settings).fitted).mode
    distance = (
        made.distance._surface.solve(np.array([float(size)])).distance / flat.problem.covariance.spreads[0]
    )
    summary = plant(made.counts, flat, with_distance(flat, distance=distance))
    return summary and (replace(made, counts=summary), settings, np.array([size]), 1)


def _one(what, kind, size, real, rng):
    """A row for each planted value. A map that gives no valid covariance is drawn again."""
    make = _planted_layer if what == "layer" else functools.partial(_planted_effects, what)
    if not (made := next(filter(None, (make(kind, size, real, rng) for _ in range(_TRIES))), None)):
        return []
    study, settings, truth, units = made
    model, n = fit_model(study, settings), len(truth)
    checks = check_hypotheses(model, int(rng.integers(2**31)))
    mode, (hypothesis, test) = model.fitted.mode, list(checks.tests.items())[-1]
    (evidence,) = weigh(model.fitted, [model.null(hypothesis)])
    where = mode.problem.layout.indices("effects", "coefficients")[-n:]
    posterior = mode.position[where] + 1.96 * np.sqrt(mode.covariance.diagonal()[where]) * [[-1], [1]]
    columns = (
        truth,
        *checks.intervals()[:, -n:] / units,
        mode.estimates[-n:] / units,
        *(posterior if what == "layer" else np.expm1(posterior)),
    )
    verdict = {
        "n_lineages": model.fitted.n_lineages,
        "p": test.p,
        "log10": evidence.bayes_factor.log10,
        "supported": is_supported(evidence, test.p),
    }
    names = ("truth", "low", "high", "estimate", "posterior_low", "posterior_high")
    return [
        {"kind": kind, "size": size} | verdict | dict(zip(names, row, strict=True))
        for row in np.transpose(columns)
    ]


def _some(what, name, replicate, seed, data):
    rows = []
    with sampling_numerics():
        for k, kind in enumerate(KINDS[what]):
            for s, size in enumerate(SIZES[what]):
                rng = np.random.default_rng(
                    [seed, list(KINDS).index(what), NAMES.index(name), replicate, k, s]
                )
                rows += _one(what, kind, size, _real(name, data), rng)
    return {"rows": [{"what": what, "data": name} | row for row in rows]}


def _coverage(title, part) -> dict:
    """Widths are medians, in the units of the sizes."""
    # A limit that is forced to a true 0 or 1 may differ from it by rounding.
    held = part["truth"].between(part["low"] - 1e-9, part["high"] + 1e-9)
    by_posterior = part["truth"].between(part["posterior_low"], part["posterior_high"])
    widths = (part["high"] - part["low"]).groupby(part["size"]).median()
    return {
        "": title,
        "Intervals": len(part),
        "Robust": f"{held.mean():.1%}",
        "Given the model": f"{by_posterior.mean():.0%}",
        "Width, by size": ", ".join(f"{width:.2f}" for width in widths),
        "Estimate, by size": ", ".join(f"{x:.2f}" for x in part["estimate"].groupby(part["size"]).median()),
        "Has lineages": f"{(part['n_lineages'] > 1).mean():.0%}",
    }


def report(table: pd.DataFrame) -> None:
    """Print the coverage for each sort of hypothesis, and then the power for terms."""
    for what, rows in table.groupby("what", sort=False):
        groups = [*rows.groupby("data", sort=False), *rows.groupby("kind", sort=False), *rows.groupby("size")]
        print_table([_coverage(*group) for group in (*groups, (f"All of {what}", rows))])
    terms = table[table["what"] == "term"]
    cells = terms["truth"].between(terms["low"], terms["high"]).groupby([terms["data"], terms["kind"]])
    print_table(
        [
            {"Cells under 90%": " ".join(cell), "Held": share(held)}
            for cell, held in cells
            if held.mean() < 0.9
        ]
        or [{"Cells under 90%": "none"}]
    )
    groups = [*terms.groupby("data", sort=False), *terms.groupby("kind", sort=False)]
    print_table(
        [
            {"`supported`": name}
            | {f"{s:g}": f"{x['supported'].mean():.0%}" for s, x in part.groupby("size")}
            for name, part in groups
        ]
    )
    print_table(
        [
            {"Rule": name} | {f"{size:g}": share(rule(x)) for size, x in terms.groupby("size")}
            for name, rule in RULES.items()
        ]
    )


def run(harness: Harness, options) -> None:
    """Plant terms, splits and layers."""
    cases = {
        f"planted-{options.seed}-{what}-{name}-{i}": functools.partial(
            _some, what, name, i, options.seed, options.data.resolve()
        )
        for what, count in _REPLICATES.items()
        for i in range(0, count, options.every)
        for name in NAMES
        if i < count * _LARGE.get(name, 1) and (what == "term" or name not in _LARGE)
    }
    report(pd.DataFrame([row for rows in harness.run(cases)["rows"] for row in rows]))
