"""The offset against the true loss of fitness or growth, and its verdict on invented variables."""

import warnings
from functools import partial

import numpy as np
import pandas as pd

import terrakin as tk
from verification import real_data
from verification.harness import Harness, print_table, share
from verification.maps import random_field
from verification.planted import places_of

_WITH_IDLE, _INVENTED_SETS, _MOST_LOCI = 10, 40, 5_000


def _offset(counts, sites: pd.DataFrame, present: pd.DataFrame, futures: dict, seed, unit=None) -> tk.Offset:
    """With all variables as one term. `sites` has the two coordinates, and all tables one index."""
    columns = [
        sites,
        present,
        *(x.set_axis(present.columns, axis=1).add_prefix(f"{k}_") for k, x in futures.items()),
    ]
    sheet = tk.read_samples(pd.concat(columns, axis=1).reset_index(names="population"), planar_unit=unit)
    counts = tk.AlleleCounts(counts.populations, counts.loci, counts.allele_counts, counts.sample_sizes)
    future = {name: {"climate": f"{name}_*"} for name in futures}
    terms = [tk.combined_term("climate", list(present))]
    return tk.offset(counts, sheet, terms, future=future, seed=seed, jobs=1, progress=False)


def _rows(found: tk.Offset, truths: dict) -> dict:
    rows = []
    for (_, table), (title, truth) in zip(
        found.offsets.groupby("scenario", sort=False), truths.items(), strict=True
    ):
        table = table.set_index("population")
        correlations = {x: table[x].corr(truth) for x in ("offset", "climate_distance")}
        rows.append({"case": title, "more": found.beats_climate_distance} | correlations)
    return {"rows": rows}


def _simulation(case, index, seed, data) -> dict:
    counts, folder = real_data.read("climate", data)[0], data / "climate" / "simulation"
    sites = pd.read_csv(folder / "samples.csv", dtype={"site": str}).drop(columns="id").groupby("site").mean()
    present, future = sites.filter(regex=r"^env\d"), sites.filter(regex=r"^future\d")
    if case == "16 variables":
        table = (
            pd.read_csv(folder / "sites_16_variables.csv", dtype={"site": str})
            .set_index("site")
            .loc[sites.index]
        )
        present, future = table.filter(regex="^(prec|temp)"), table.filter(regex="^future_")
    elif case != "4 variables":
        rng, present, future = np.random.default_rng([seed, index]), present.iloc[:, :2], future.iloc[:, :2]
        for j in range(8):
            now, change = (
                random_field(sites[["x", "y"]].to_numpy(), rng, smooth=bool(j % 2)) for _ in range(2)
            )
            present = present.assign(**{f"idle{j}": now / now.std()})
            future = future.assign(**{f"idle{j}": now / now.std() + change / change.std()})
    found = _offset(counts, sites[["x", "y"]], present, {"later": future}, seed, "km")
    return _rows(found, {f"Simulation, {case}": 1 - sites["fitness_future"] / sites["fitness_now"]})


def _spruce(seed, data) -> dict:
    folder = data / "climate" / "spruce"
    sites, gardens = (pd.read_csv(folder / f"{x}.csv", index_col=0) for x in ("sites", "gardens"))
    present, growth = sites[gardens.columns], pd.read_csv(folder / "truth.csv", index_col=[1, 0])["growth"]
    futures = {name: 0 * present + climate for name, climate in gardens.iterrows()}
    found = _offset(real_data.read("spruce", data)[0], sites[["lon", "lat"]], present, futures, seed)
    return _rows(found, {f"Spruce, garden {name}": -growth[name] for name in futures})


def _invented(name, indices, seed, data) -> dict:
    """Sets of 2 to 12 variables that mean nothing: independent fields, or mixtures of three."""
    counts, samples, _ = real_data.read(name, data, _MOST_LOCI)
    study, verdicts = tk.prepare(counts, samples), []
    for index in indices:
        rng = np.random.default_rng([seed, real_data.ALL_NAMES.index(name), index])
        size = int(rng.integers(2, 13))
        fields = np.transpose(
            [random_field(places_of(study), rng, smooth=rng.random() < 0.5) for _ in range(size + 3)]
        )
        values = (
            fields[:, :size]
            if index % 2
            else fields[:, -3:] @ rng.standard_normal((3, size)) + 0.3 * fields[:, :size]
        )
        present = pd.DataFrame(values, study.sites.index).add_prefix("v")
        found = _offset(
            counts, study.sites.iloc[:, :2], present, {"later": present + present.std() / 2}, index
        )
        verdicts.append(found.beats_climate_distance)
    return {"data": name, "more": verdicts}


def _quietly(work, *arguments) -> dict:
    warnings.simplefilter("ignore", tk.TerrakinWarning)
    return work(*arguments)


def run(harness: Harness, options) -> None:
    """Print the correlations with the truth, and the verdicts on invented variables."""
    seed, data = options.seed, options.data.resolve()
    cases = [
        ("4 variables", 0),
        ("16 variables", 0),
        *(("2 causal and 8 idle", i) for i in range(0, _WITH_IDLE, options.every)),
    ]
    tasks = {
        f"offset-{seed}-{x.split()[0]}-{i}": partial(_quietly, _simulation, x, i, seed, data)
        for x, i in cases
    }
    table = pd.DataFrame(
        harness.run(tasks | {f"offset-{seed}-spruce": partial(_quietly, _spruce, seed, data)})["rows"].sum()
    )
    print_table(
        [
            {
                "Data": title,
                "Offset": f"{x['offset'].mean():.3f}",
                "Climate distance": f"{x['climate_distance'].mean():.3f}",
            }
            | {
                "Least gain": f"{(x['offset'] - x['climate_distance']).min():.3f}",
                "Says more": f"{x['more'].sum()} of {len(x)}",
            }
            for title, x in table.groupby("case", sort=False)
        ]
    )
    indices, names = range(_INVENTED_SETS // options.every), (*real_data.NAMES, "jays", "anoles", "bears")
    found = harness.run(
        {f"offset-{seed}-{x}": partial(_quietly, _invented, x, indices, seed, data) for x in names}
    )
    rows = [*zip(found["data"], found["more"], strict=True), ("All", found["more"].sum())]
    print_table([{"Invented variables": name, "Say more": share(verdicts)} for name, verdicts in rows])
