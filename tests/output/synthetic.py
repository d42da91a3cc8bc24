"""A made-up result, built in milliseconds with no sampler, with switches for awkward cases."""

from unittest import mock

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import shapely
import xarray as xr

from terrakin.analysis.result import Result
from terrakin.genotypes.counts import AlleleCounts
from terrakin.landscape.distance import Backdrop, Distance
from terrakin.model.settings import Settings
from terrakin.presentation import fit_output, geopackage
from terrakin.presentation.output import all_layers
from terrakin.runtime.notes import Note, Source
from terrakin.study import Study

HOSTILE = (
    "<script>alert(1)</script>",
    r"$\frac{1}$ & co",
    "=cmd|' /C calc'!A0",
    "\u4e91\u5357\u9ad8\u539f",
    "\u041a\u0430\u0437\u0430\u043d\u044c",
    '_O\'Neil "x" ]]>',
    "../a/b\x07\n[% 1 %]",
    "007",
    "A very long name of a valley on the far side of the northern range",
)
NOT_CONVERGED = "The run did not converge: alpha_2 has R-hat 1.31. Go on with `terrakin resume DIR`."
EFFECTS = {"ridge": 1_230.0, "elevation": 0.15, "biome": 80.0, "soil": 12.0, "walk": 0.4}


def _square(values, names):
    return pd.DataFrame(np.asarray(values, float), index=names, columns=names)


def _shapes(shapes, **columns):
    return gpd.GeoDataFrame(columns, geometry=shapes, crs=4326)


def _wrap(x):
    return (x + 180) % 360 - 180


def _terms(names, x, y, west, kilometres):
    def differ(name, kind, unit, values, **more):
        gaps = np.abs(values[:, None] - values) if kind == "raster" else values[:, None] != values
        return Distance(name, kind, unit, _square(gaps, names), pd.Series(values, names), **more)

    def height(x, y):
        return 1_800 + 1_500 * np.sin((x - west) / 4) * np.cos(y / 3)

    picture = height(*np.meshgrid(np.linspace(west - 3, west + 33, 240), np.linspace(48, 27, 140)))
    backdrop = Backdrop(picture.astype(np.float32), (west - 3, 27, west + 33, 48))
    ridge = shapely.LineString([(_wrap(west + 14), 27), (_wrap(west + 14), 48)])
    edge = min(west + 32, 180)
    biomes = [shapely.box(west - 2, 28, edge, 38), shapely.box(west - 2, 38, edge, 47)]
    paths = [shapely.LineString([(x[0], y[0]), (x[0], y[k]), (min(x[k], 180), y[k])]) for k in (1, 2)]
    return [
        differ("ridge", "barrier", "crossing", x > west + 14, geometry=_shapes([ridge])),
        differ("elevation", "raster", "m", height(x, y), backdrop=backdrop),
        differ("biome", "regions", "difference", y > 38, geometry=_shapes(biomes, region=["south", "north"])),
        differ("soil", "category", "difference", np.arange(len(x)) % 3),
        Distance("walk", "least-cost", "cost-km", _square(2 * kilometres, names), geometry=_shapes(paths)),
    ]


def _summaries(posterior, converged):
    rows = {}
    for variable, draws in posterior.items():
        labels = (
            [f"{variable}[{label}]" for label in draws[draws.dims[2]].values]
            if draws.ndim > 2
            else [variable]
        )
        flat = draws.values.reshape(draws.shape[0] * draws.shape[1], len(labels))
        rows |= dict(zip(labels, np.quantile(flat, (0.5, 0.025, 0.975), axis=0).T, strict=True))
    table = pd.DataFrame.from_dict(rows, orient="index", columns=["median", "low", "high"])
    table = table.assign(ess_bulk=900.0, ess_tail=800.0, r_hat=1.002, converged=True)
    if not converged:
        table.loc["alpha_2", ["ess_bulk", "r_hat", "converged"]] = 12.0, 1.31, False
    return table


def _comparison(terms):
    rows = [
        (
            name,
            "term",
            not n,
            f"The data {'do not ' * bool(n)}support {name}.",
            -0.8 if n else 3.6,
            0.05,
            not n,
        )
        for n, name in enumerate(terms)
    ]
    rows.append(
        ("overdispersion", "overdispersion", True, "The data support overdispersion.", np.nan, np.nan, False)
    )
    columns = "term kind supported verdict log10_bayes_factor log10_bayes_factor_se bayes_factor_is_bound"
    table = pd.DataFrame(rows, columns=columns.split()).assign(score_gain=41.5, score_gain_se=6.2)
    mantel = {"mantel_r": 0.61, "mantel_p": 0.001, "partial_mantel_r": 0.33, "partial_mantel_p": 0.004}
    return table.assign(
        **{key: np.where(table["kind"] == "term", value, np.nan) for key, value in mantel.items()}
    )


def make_result(
    *,
    sites=12,
    terms=2,
    model="beta-binomial",
    covariance="additive",
    converged=True,
    replaced_distance=False,
    comparison=False,
    antimeridian=False,
    shared_site=False,
    hostile=False,
    missing_fst=False,
    draws=200,
    replicates=20,
):
    """F_k falls from the first population to the last, and each effect's median is that in EFFECTS."""
    rng = np.random.default_rng(1)
    names = [f"Site {k + 1}" for k in range(sites)]
    if hostile:
        names[: len(HOSTILE)] = HOSTILE
    west = 165 if antimeridian else 60
    x, y = west + rng.permutation(np.linspace(0, 30, sites)), rng.uniform(30, 45, sites)
    if shared_site:
        x[-2:], y[-2:] = x[0], y[0]
    kilometres = pyproj.Geod(ellps="WGS84").inv(*np.broadcast_arrays(x[:, None], y[:, None], x, y))[2] / 1000
    every = _terms(names, x, y, west, kilometres)
    distance = (
        every[-1]
        if replaced_distance
        else Distance("geographic", "geodesic", "km", _square(kilometres, names))
    )
    used = every[:terms]
    sizes = np.array([EFFECTS[term.name] for term in used])
    if hostile:
        renamed = (HOSTILE[0] + HOSTILE[3], HOSTILE[1], "pairs", "Pairs", HOSTILE[5])
        used = [Distance(**vars(term) | {"name": name}) for term, name in zip(used, renamed, strict=False)]
    term_names = [term.name for term in used]

    def around(median, spread):
        noise = rng.normal(0, spread, (4, draws, *np.shape(median)))
        return median * np.exp(noise - np.median(noise, axis=(0, 1))) if noise.size else noise

    chain = ("chain", "draw")
    alpha_d, effect = around(0.05, 0.1), around(sizes, 0.1)
    ratio = (effect / sizes) ** (2 if covariance == "euclidean" else 1)
    scalars = {
        "alpha_0": around(0.9, 0.1),
        "alpha_D": alpha_d,
        "alpha_2": around(1.4, 0.03),
        "beta": around(0.2, 0.05),
    }
    posterior = xr.Dataset({name: (chain, values) for name, values in scalars.items()}, {"term": term_names})
    posterior["alpha_E"] = (*chain, "term"), ratio * alpha_d[..., None]
    posterior["km_per_unit"] = (*chain, "term"), effect
    if model == "beta-binomial":
        f_k = around(0.06 / np.arange(1, sites + 1) ** 0.8, 0.15)
        posterior["F_k"] = xr.DataArray(f_k, {"population": names}, (*chain, "population"))
    parameters = _summaries(posterior, converged)

    def scatter(*shape):
        noise = np.triu(rng.normal(0, 0.004, (*shape, sites, sites)), 1)
        return (0.02 + kilometres / 40_000 + noise + noise.swapaxes(-1, -2)) * (1 - np.eye(sites))

    observed, predicted = scatter(), scatter(replicates)
    p_value = 1 - 2 * np.abs(0.5 - (predicted < observed).mean(axis=0))
    if missing_fst:
        for square in (observed, predicted, p_value):
            square[..., 1, :] = square[..., :, 1] = np.nan
    square, upper = ("population", "other"), np.triu_indices(sites, 1)
    low, median, high = np.quantile(predicted, (0.025, 0.5, 0.975), axis=0)
    per_pair = {"distance": distance.matrix.values, "fst_observed": observed, "fst_predicted": median}
    per_pair |= {
        "fst_predicted_low": low,
        "fst_predicted_high": high,
        "misfit": observed - median,
        "p_value": p_value,
    }
    per_pair |= {f"distance_{term.name}": term.matrix.values for term in used}
    ends = {f"population_{end + 1}": np.array(names)[upper[end]] for end in (0, 1)}

    place = pd.DataFrame({"longitude": _wrap(x), "latitude": y, "n_samples": 10}, index=names)
    f_k_rows = parameters.reindex([f"F_k[{name}]" for name in names])
    columns = {
        "F_k": "median",
        "F_k_low": "low",
        "F_k_high": "high",
        "F_k_ess": "ess_bulk",
        "F_k_r_hat": "r_hat",
    }
    table = place.rename_axis("population").reset_index()
    table = table.assign(**{ours: f_k_rows[theirs].values for ours, theirs in columns.items()})
    table = table.assign(converged=converged, heterozygosity=0.3)
    table["mean_misfit"] = pd.DataFrame(observed - median).mean().values
    for term in used:
        if term.site_values is not None:
            table[term.name] = term.site_values.values
    if hostile:
        table = table.assign(fid="not a number", geom=1.5, f_k="lower", Habitat="wet", habitat="dry")
        table[HOSTILE[3]] = HOSTILE[4]

    effects = parameters.loc[[f"km_per_unit[{name}]" for name in term_names]]
    effects = pd.DataFrame(
        {"term": term_names, "unit": [term.unit for term in used], "km_per_unit": effects["median"].values}
        | {f"km_per_unit_{end}": effects[end].values for end in ("low", "high")}
        | {"ess": 900.0, "r_hat": 1.002, "distance_unit": distance.unit}
    )
    cells = np.ones((sites, 50), np.int32)
    counts = AlleleCounts(
        tuple(names), tuple(map(str, range(50))), cells, 20 * cells, dropped={"monomorphic": 6}
    )
    read = (
        Note("info", f"Read 120 samples, the first from {names[0]}."),
        Note("warning", "The loci look linked."),
    )
    acceptance = rng.uniform(0.6, 1, (4, draws, 2))
    return Result(
        study=Study(place, counts, distance, tuple(used), read, (Source("snps.vcf", 12_345, "ab" * 32),)),
        settings=Settings(model=model, covariance=covariance),
        posterior=posterior,
        sample_stats=xr.Dataset(
            {
                "acceptance": ((*chain, "move"), acceptance),
                "wall_rejections": (chain, np.zeros((4, draws), int)),
            },
            {"move": ["latent", "shared"]},
        ),
        predictive=xr.Dataset(
            {
                "fst_observed": (square, observed),
                "p_value": (square, p_value),
                "fst_predicted": (("replicate", *square), predicted),
                "correlation": ("replicate", 0.91 + 0.01 * np.sin(np.linspace(-3, 3, replicates))),
            },
            dict.fromkeys(square, names),
        ),
        effects=effects,
        parameters=parameters,
        populations=gpd.GeoDataFrame(table, geometry=shapely.points(_wrap(x), y), crs=4326),
        pairs=pd.DataFrame(ends | {name: values[upper] for name, values in per_pair.items()}),
        converged=converged,
        notes=() if converged else (Note("warning", NOT_CONVERGED),),
        provenance={
            "versions": {"terrakin": "0.1.0"},
            "created": "2026-01-01T00:00:00Z",
            "command": "terrakin run",
        },
        comparison=_comparison(term_names) if comparison else None,
    )


def write_geopackage(result, path):
    """Only that file of a result, without the wait for the report's pictures."""
    with mock.patch.object(fit_output, "page_of"):
        geopackage.write_geopackage(all_layers(fit_output.output_of(result, {}, 0)), path)


AWKWARD = {
    "bare": {"model": "binomial", "terms": 0, "sites": 3, "missing_fst": True},
    "hostile": {"hostile": True, "terms": 5, "converged": False, "comparison": True, "shared_site": True},
    "pacific": {
        "antimeridian": True,
        "replaced_distance": True,
        "covariance": "euclidean",
        "missing_fst": True,
    },
    "crowded": {"sites": 300, "terms": 1, "replicates": 4, "draws": 50},
}
