"""Distances within a habitat against their authors', and the verdict on dams in simulated and real rivers."""

import warnings
from functools import partial

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

import terrakin as tk
from terrakin.analysis.model_fit import fit_model
from terrakin.model.settings import Settings
from verification.harness import Harness, print_table, share
from verification.verdicts import judge

_RIVERS, _DEMES, _TREES, _SNPS_A_TREE, _DIPLOIDS = 40, 32, 400, 5, 5
# Migrants a generation from a deme to its neighbour downstream and upstream, and what a dam leaves of them.
_DOWN, _UP, _DAM = 3.0, 1.0, 0.1
_IDLE_DAMS, _INVENTED = 5, 400


def branching_river(rng: np.random.Generator, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The (size, 2) places of its demes in km, and the deme below each; the first is at the mouth."""
    places, below = [np.zeros(2)], [0]
    while len(places) < size:
        parent = int(rng.integers(max(0, len(places) - 8) * (rng.random() < 0.95), len(places)))
        turn = rng.uniform(-1.3, 1.3)
        place = places[parent] + rng.uniform(8, 14) * np.array((np.sin(turn), np.cos(turn)))
        others = (
            shapely.MultiPoint(places)
            if len(places) == 1
            else shapely.linestrings(np.stack((places, np.take(places, below, 0)), 1)[1:])
        )
        clear = shapely.distance(others, shapely.LineString([0.7 * places[parent] + 0.3 * place, place]))
        if np.min(clear) > 1:
            places, below = [*places, place], [*below, parent]
    return np.array(places), np.array(below)


def _counts(below, dam, rng) -> tk.AlleleCounts:
    import msprime

    size, demography = len(below), msprime.Demography.isolated_model([1.0] * len(below))
    for k in range(1, size):
        # Backwards in time, a lineage moves to where its migrant came from.
        left = _DAM if k == dam else 1
        demography.migration_matrix[below[k], k], demography.migration_matrix[k, below[k]] = (
            left * _DOWN,
            left * _UP,
        )
    samples, rows = dict.fromkeys(range(size), _DIPLOIDS), []
    for genealogy in msprime.sim_ancestry(
        samples, demography=demography, num_replicates=_TREES, random_seed=int(rng.integers(1, 2**31))
    ):
        tree = genealogy.first()
        lengths = np.array([tree.branch_length(node) for node in range(genealogy.num_nodes)])
        for node in rng.choice(len(lengths), _SNPS_A_TREE, p=lengths / lengths.sum()):
            rows.append(np.bincount(np.array(list(tree.samples(node))) // (2 * _DIPLOIDS), minlength=size))
    counts, names = np.transpose(rows), [f"p{k}" for k in range(size)]
    return tk.AlleleCounts(names, range(len(rows)), counts, np.full(counts.shape, 2 * _DIPLOIDS))


def _verdict(summary, sheet, river, dams, rng, crs=None) -> dict:
    term = tk.barrier_term("dams", gpd.GeoSeries(dams, crs=crs))
    return judge(
        fit_model(tk.prepare(summary, sheet, [term], habitat=river), Settings(model="gaussian")), rng
    )


def _simulated(has_dam, index, seed) -> dict:
    """A dam has at least three demes on each side, as nobody would test any other."""
    warnings.simplefilter("ignore", tk.TerrakinWarning)
    rng = np.random.default_rng([seed, has_dam, index])
    places, below = branching_river(rng, _DEMES)
    above = np.ones(_DEMES, int)
    for k in range(_DEMES - 1, 0, -1):
        above[below[k]] += above[k]
    dams = rng.permutation(np.flatnonzero((above >= 3) & (above <= _DEMES - 3)))[
        : 1 if has_dam else _IDLE_DAMS
    ]
    summary = tk.GenotypeSummary.of(_counts(below, dams[0] if has_dam else None, rng))
    sheet = pd.DataFrame(places, columns=["x_km", "y_km"]).assign(population=summary.populations)
    river = gpd.GeoSeries(shapely.linestrings(np.stack((places, places[below]), axis=1)[1:]))
    middles = shapely.points((places + places[below]) / 2)
    return {"rows": [_verdict(summary, sheet, river, middles[[dam]], rng) for dam in dams]}


def _invented(index, seed, folder) -> dict:
    """Twenty sets of one to three dams, anywhere along the lines of the Bhutan network."""
    warnings.simplefilter("ignore", tk.TerrakinWarning)
    rng, river, rows = (
        np.random.default_rng([seed, 2, index]),
        gpd.read_file(folder / "test.shp", columns=[]),
        [],
    )
    sheet = tk.read_samples(folder / "test.coords")
    summary, lines = tk.read_summary(folder / "test_thin.vcf.gz", sheet), river.geometry.to_numpy()
    while len(rows) < 20:
        dams = shapely.line_interpolate_point(
            rng.choice(lines, 1 + len(rows) % 3), rng.random(), normalized=True
        )
        try:
            rows.append(_verdict(summary, sheet, river, dams, rng, river.crs))
        except tk.InputError as error:
            if "separates no sites" not in str(error):
                raise
    return {"rows": rows}


def _ratios(title, ours: pd.DataFrame, theirs: pd.DataFrame) -> dict:
    theirs = theirs.loc[ours.index, ours.index].to_numpy()
    ratios = ours.to_numpy()[theirs > 0] / theirs[theirs > 0]
    spans = {f"{x:.0%}": f"{np.quantile(ratios, x):.3f}" for x in (0, 0.05, 0.5, 0.95, 1)}
    return {"Ratio to the authors' km": title} | spans


def _published(data) -> None:
    warnings.simplefilter("ignore", tk.TerrakinWarning)
    bhutan, lobsters = data / "bhutan", data / "lobsters"
    sites = tk.read_samples(bhutan / "test_pop.coords.tsv", population_column="sample")
    by_river = tk.measure_landscape(sites, habitat=bhutan / "test.shp").distance.matrix
    by_sea = tk.measure_landscape(lobsters / "coordinates.csv", habitat="sea").distance.matrix
    half = pd.read_csv(lobsters / "distances.csv", index_col=0)
    print_table(
        [
            _ratios(
                "Bhutan", by_river, pd.read_csv(bhutan / "test.streamDistMat.txt", sep="\t", index_col=0)
            ),
            _ratios("Lobsters", by_sea, half + half.T),
        ]
    )
    sheet = tk.read_samples(bhutan / "test_pop.coords.tsv", popmap=bhutan / "test.popmap")
    found = tk.migration(bhutan / "test_thin.vcf.gz", sheet, habitat=bhutan / "test.shp", progress=False)
    theirs, ours = gpd.read_file(bhutan / "test.streamTree.gpkg", columns=["fittedD"]).dropna(), found.reaches
    middles = shapely.line_interpolate_point(theirs.geometry.to_numpy(), 0.5, normalized=True)
    # Each of their lines carries the value of the whole reach that it belongs to.
    fitted = theirs["fittedD"].groupby(shapely.STRtree(ours.geometry.to_numpy()).nearest(middles)).median()
    both = ours[["genetic_distance", "km"]].assign(fitted=fitted).dropna()
    # Their last reach to a site also holds that site's own drift, which ours leave to F_k.
    fit = tk.fit_mode(bhutan / "test_thin.vcf.gz", sheet, habitat=bhutan / "test.shp")
    habitat, drift = (
        found._survey.distance._habitat,
        fit.parameters[[f"F_k[{x}]" for x in found._survey.sites.index]].to_numpy(),
    )
    lone = [side if side.sum() == 1 else ~side if (~side).sum() == 1 else 0 * side for side in habitat.splits]
    both["with_drift"] = both["genetic_distance"] + np.array(lone)[both.index] @ drift / 2
    print_table(
        [
            {"Reaches": len(both), "Map beats distance, p": f"{found.p:.2g}"}
            | {
                f"{x} with fittedD": f"{both.corr(x).loc['fitted', 'genetic_distance']:.2f}"
                for x in ("pearson", "spearman")
            }
            | {"pearson with each end's F_k added": f"{both.corr().loc['fitted', 'with_drift']:.2f}"}
            | {"spearman of km alone": f"{both.corr('spearman').loc['fitted', 'km']:.2f}"}
        ]
    )


def run(harness: Harness, options) -> None:
    """Print the distances beside the published ones, and how often each kind of dam is supported."""
    seed, data, cases = options.seed, options.data.resolve(), range(0, _RIVERS, options.every)
    groups = {
        "A dam that cuts migration tenfold": {
            f"dam-{seed}-{i}": partial(_simulated, 1, i, seed) for i in cases
        },
        "An idle dam": {f"idle-{seed}-{i}": partial(_simulated, 0, i, seed) for i in cases},
    }
    if data.is_dir():
        _published(data)
        groups["Invented dams in Bhutan"] = {
            f"invented-dams-{seed}-{i}": partial(_invented, i, seed, data / "bhutan")
            for i in range(0, _INVENTED // 20, options.every)
        }
    tables = {title: pd.DataFrame(harness.run(each)["rows"].sum()) for title, each in groups.items()}
    print_table(
        [
            {"Dams": title, "`supported`": share(x["supported"]), "Without decoys": share(x["loci"])}
            for title, x in tables.items()
        ]
    )
