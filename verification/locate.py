"""How well `locate` places samples whose whole site is left out, and whether it notices another species."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
import shapely

import terrakin as tk
from terrakin.genotypes.read import select
from terrakin.genotypes.reader import Chunk
from terrakin.genotypes.stream import Scan
from terrakin.landscape.sites import Sites
from verification import real_data
from verification.harness import Harness, print_table, share

NAMES = (*real_data.NAMES, "jays", "anoles", "bears", "tansy", "quolls")
_FOLDS, _MOST_UNKNOWNS, _TRAINING = 5, 80, 300


def _by_sample(name, data):
    """Tables of counts and sizes with a row for each sample, and a sheet of their sites."""
    warnings.simplefilter("ignore", tk.TerrakinWarning)
    genotypes, sheet, keywords, _ = real_data.inputs(name, data)
    selection = select(genotypes, samples := real_data.read_sheet(name, sheet), **keywords)
    chunk = Chunk.join(list(Scan(selection).chunks(any_order=True)))
    # Where each locus has two rows, one of them says it all.
    rows, names = slice(None, None, 1 + selection.multiallelic), "sample " + selection.populations.index
    counts, sizes = (pd.DataFrame(x[rows].T, names).add_prefix("L") for x in (chunk.counted, chunk.called))
    places = samples.sites.loc[selection.populations, ["longitude", "latitude"]]
    return counts, sizes, places.reset_index(names="population").set_index(names), samples


def _locate(tables, is_unknown, rng, seed) -> pd.DataFrame:
    """Each unknown is one individual, and is placed both with all its calls and with half."""
    counts, sizes, sheet, samples = tables
    names = rng.permutation(sheet.index[is_unknown])[:_MOST_UNKNOWNS]
    own, called = (x.loc[names].to_numpy(int) for x in (counts, sizes))
    own, called = rng.hypergeometric(own, called - own, np.minimum(called, 2)), np.minimum(called, 2)
    is_kept, labels = rng.random(own.shape) < 0.5, [f"{x} {name}" for x in ("all", "half") for name in names]
    counts, sizes = (
        pd.concat([known[~is_unknown], pd.DataFrame(np.vstack((x, x * is_kept)), labels, known.columns)])
        for known, x in ((counts, own), (sizes, called))
    )
    references = tk.read_samples(
        sheet[~is_unknown].reset_index(names="sample"), planar_unit=samples.planar_unit
    )
    found = tk.locate(counts, references, sizes=sizes, seed=seed, jobs=1, progress=False)
    x, y = np.tile(sheet.loc[names, ["longitude", "latitude"]].to_numpy().T, 2)
    table = found.origins.set_index("sample").loc[labels].assign(calls=np.repeat(("all", "half"), len(names)))
    table["error"] = Sites.of(samples).km(x, y, table["longitude"], table["latitude"])
    for level in (0.5, 0.95):
        regions = found.regions[found.regions["level"] == level].set_index("sample").geometry.reindex(labels)
        table[f"in {level}"] = np.any(
            [shapely.intersects_xy(regions.array, x + n, y) for n in (0, 360)], axis=0
        )
    return table.assign(share=table["area_km2"] / found.provenance.get("searched_km2", np.nan))


def _left_out(name, seed, data) -> dict:
    tables, rng = _by_sample(name, data), np.random.default_rng(seed)
    sheet = tables[2]
    if name == "climate":
        folds = [rng.permutation(len(sheet)) >= _TRAINING]
    else:
        sites = pd.factorize(sheet["population"])[0]
        n = _FOLDS if sites.max() >= 24 else sites.max() + 1
        folds = [rng.permutation(sites.max() + 1)[sites] % n] * n
        folds = [numbers == i for i, numbers in enumerate(folds)]
    table = pd.concat([_locate(tables, is_unknown, rng, seed) for is_unknown in folds])
    return {"rows": table.assign(data=name).to_dict("records")}


def _other_species(seed, data) -> dict:
    """The references are one of the two widespread jays, less a third of its samples or one site."""
    tables, rng, found = _by_sample("jays", data), np.random.default_rng(seed), []
    species, sites = (
        tables[3].cells["species"].add_prefix("sample ")[tables[2].index],
        tables[2]["population"],
    )
    for own in ("californica", "woodhouseii"):
        cases = [("a sampled site", np.arange(len(sites)) % 3 == i) for i in range(3)]
        for title, is_left in cases + [("another site", sites == x) for x in sites[species == own].unique()]:
            table = _locate(tables, ((species != own) | is_left).to_numpy(), rng, seed)
            table = table[table["calls"] == "all"].rename(lambda name: name.removeprefix("all "))
            is_own = species[table.index] == own
            found.append(table.assign(data=np.where(is_own, f"The same, from {title}", "Another")))
    return {"rows": pd.concat(found).to_dict("records")}


def run(harness: Harness, options) -> None:
    """Print the errors, areas and coverage for each data set, and the flags for each species of jay."""
    seed, data = options.seed, options.data.resolve()
    tasks = {f"locate-{seed}-{x}": partial(_left_out, x, seed, data) for x in (*NAMES, "climate")}
    table = pd.DataFrame(harness.run(tasks)["rows"].sum())
    groups = [*table.groupby("data", sort=False), ("All real data", table[table["data"] != "climate"])]
    rows = []
    for name, both in groups:
        own, half = (both[both["calls"] == x] for x in ("all", "half"))
        rows.append(
            {"Data": name, "Samples": len(own), "Median error (km)": f"{own['error'].median():.3g}"}
            | {
                "95% region (km2)": f"{own['area_km2'].median():,.0f}",
                "Of the map": f"{own['share'].median():.0%}",
            }
            | {"50% hold": f"{own['in 0.5'].mean():.0%}", "95% hold": f"{own['in 0.95'].mean():.1%}"}
            | {"With half the calls": f"{half['in 0.95'].mean():.1%}"}
            | {"Flagged": f"{(own['flag'] == 'fits nowhere').mean():.1%}"}
        )
    print_table(rows)
    table = pd.DataFrame(
        harness.run({f"locate-{seed}-species": partial(_other_species, seed, data)})["rows"].sum()
    )
    print_table(
        [
            {"Species of jay": x, "Flagged": share(own["flag"] == "fits nowhere")}
            for x, own in table.groupby("data")
        ]
    )
