"""Effects by group and by range: recovery under the model, and invented splits on real data."""

import functools
import tempfile
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

import terrakin as tk
from terrakin.analysis.comparison import is_supported
from terrakin.analysis.model_fit import fit_model
from terrakin.gaussian.comparison import weigh
from terrakin.gaussian.decoys import split_test
from terrakin.landscape.distance import Split
from terrakin.model.mcmc import sampling_numerics
from terrakin.model.settings import Settings
from verification import real_data
from verification.harness import Harness, differences, print_table, share
from verification.maps import flat_km, invent

DESIGNS = {
    "a term by group": ({"by": {"height": "side"}}, {"height: east": 0.3, "height: west": 0.1}),
    "distance by group": ({"by": {"geographic": "side"}}, {"height": 0.1, "geographic: west": 2.0}),
    "a term by range": (
        {"breaks": {"height": [1000]}},
        {"height: below 1,000": 0.1, "height: above 1,000": 0.3},
    ),
}
KINDS = ("two sides", "patchwork", "threshold", "scattered", "ranges")
_SETS = {"gaussian": 40, "beta-binomial": 8}
_OF_A_KIND = 20


def _recovered(design, model, replicate, seed):
    warnings.simplefilter("ignore", tk.TerrakinWarning)
    rng, (keywords, truth) = (
        np.random.default_rng([seed, list(DESIGNS).index(design), replicate]),
        DESIGNS[design],
    )
    sheet = pd.DataFrame(
        {"population": [f"p{k}" for k in range(30)], "longitude": np.sort(rng.uniform(0, 5, 30))}
    )
    sheet = sheet.assign(
        latitude=rng.uniform(0, 5, 30), height=rng.uniform(0, 2000, 30), side=np.repeat(["west", "east"], 15)
    )
    terms, run_seed = [tk.column_term("height")], int(rng.integers(2**31))
    with tempfile.TemporaryDirectory() as folder:
        made = tk.simulate(folder, sheet, terms, effects=truth, alpha_2=0.8, seed=run_seed, **keywords)
        counts = tk.read_counts(made.genotypes, made.samples)
        result = tk.fit(
            counts, made.samples, terms, model=model, seed=run_seed, jobs=1, progress=False, **keywords
        )
    found, true = result.parameters.loc[[f"km_per_unit[{name}]" for name in truth]], list(truth.values())
    covered = (found["low"] <= true) & (found["high"] >= true)
    outcome = {"ratio": (found["median"] / true).to_numpy(), "covered": covered.to_numpy()}
    return {"design": design, "model": model, "p": float(result.split_decoys["p"][0])} | outcome


def _groups(kind, places, rng):
    if kind == "scattered":
        return rng.random(len(places)) < rng.uniform(0.25, 0.75)
    if kind == "patchwork":
        return cdist(places, rng.permutation(np.unique(places, axis=0))[: rng.integers(3, 5)]).argmin(axis=1)
    apart = invent("barrier" if kind == "two sides" else "rough", places, rng)
    line = apart[apart.sum(axis=0).argmax()]
    return line > (0 if kind == "two sides" else np.quantile(line, rng.uniform(0.25, 0.75)))


def with_invented_split(study, kind, owner, rng):
    """Groups split distance or the real term. Ranges split an invented term, which is added."""
    places, everything = flat_km(*study.sites.iloc[:, :2].to_numpy(float).T), [study.distance, *study.terms]
    if kind == "ranges":
        apart = invent("rough" if owner else "smooth", places, rng)
        values, owner = apart[apart.sum(axis=0).argmax()], len(everything)
        everything.append(tk.Distance("invented", "column", "unit", pd.DataFrame(differences(values))))
        split = Split(("a", "b", "c"), values, None, tuple(np.quantile(values, (1 / 3, 2 / 3))))
    else:
        while (sizes := np.bincount(labels := pd.factorize(_groups(kind, places, rng))[0])).min() < 3:
            pass
        split = Split(tuple("abcd"[: len(sizes)]), labels.astype(float), "group")
    everything[owner] = replace(everything[owner], _split=split)
    return replace(study, distance=everything[0], terms=tuple(everything[1:])), owner, split


def _invented(name, kind, seed, data):
    study, found = tk.prepare(*real_data.read(name, data)), []
    study = replace(study, counts=tk.GenotypeSummary.of(study.counts))
    for replicate in range(_OF_A_KIND):
        rng = np.random.default_rng([seed, real_data.NAMES.index(name), KINDS.index(kind), replicate])
        made, owner, split = with_invented_split(study, kind, replicate % 2, rng)
        fitted = fit_model(made, Settings(model="gaussian")).fitted
        with sampling_numerics():
            null = fitted.mode.without_split(owner)
            (evidence,) = weigh(fitted, [null])
            holds, geography = evidence.holds_across_loci, study.distance.matrix.to_numpy()
            p = split_test(null, owner, split, geography, rng).p if holds else np.nan
        found.append({"loci": holds, "supported": is_supported(evidence, p)})
    return {"data": name, "kind": kind} | pd.DataFrame(found).to_dict("list")


def run(harness: Harness, options) -> None:
    """Print how often an invented split is supported, and the recovery of true ones."""
    seed, data, partial = options.seed, options.data.resolve(), functools.partial
    cases = {
        f"splits-{seed}-{n}-{kind}": partial(_invented, n, kind, seed, data)
        for kind in KINDS
        for n in real_data.NAMES
    }
    table = harness.run(cases).explode(["loci", "supported"]).infer_objects()
    groups = [*table.groupby("data", sort=False), *table.groupby("kind", sort=False), ("all", table)]
    print_table(
        [
            {"": name, "`supported`": share(x["supported"]), "Without decoys": share(x["loci"])}
            for name, x in groups
        ]
    )
    cases = {
        f"splits-{seed}-{design}-{model}-{i}": partial(_recovered, design, model, i, seed)
        for model, count in _SETS.items()
        for design in DESIGNS
        for i in range(0, count, options.every)
    }
    print_table(
        [
            {"Design": design, "Model": model, "Bias": f"{np.median(np.hstack(list(x['ratio']))) - 1:+.0%}"}
            | {
                "Coverage": share(np.hstack(list(x["covered"]))),
                "Decoy p at most 0.05": share(x["p"] <= 0.05),
            }
            for (design, model), x in harness.run(cases).groupby(["design", "model"], sort=False)
        ]
    )
