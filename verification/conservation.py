"""The table for conservation and the sites that stand out, on real data."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import terrakin as tk
from terrakin.presentation.standouts import reasons, site_table
from verification.exploration import dosages_of, explore
from verification.harness import Harness, print_table

_NAMES = ("hgdp", "poplars", "bhutan", "northern_quolls", "jays")
_STATISTICS = ("diversity", "distinctness", "alleles_lost")
_FEW, _REPEATS, _MOST_LOCI = 3, 4, 4000


def _explore(dosages: np.ndarray, sheet: pd.DataFrame) -> tk.Exploration:
    return explore(dosages, sheet, rarefy=4, jobs=1)


def _remarks(dosages: np.ndarray, sheet: pd.DataFrame) -> pd.Series:
    given = {"sample_ids": list(sheet["sample"]), "ploidy": 2}
    fit = tk.fit(dosages, sheet, **given, model="gaussian", max_draws=400, jobs=1, progress=False)
    return reasons(site_table(fit, _explore(dosages, sheet)))


def _smaller_samples(dosages: np.ndarray, sheet: pd.DataFrame, rng: np.random.Generator) -> dict:
    """Cut half of the larger sites down to a few individuals, and compare with what all of them gave."""
    whole, rows = _explore(dosages, sheet).conservation.set_index("population"), []
    for _ in range(_REPEATS):
        large = whole.index[whole["n_samples"] >= 2 * _FEW]
        cut = rng.choice(large, -(-len(large) // 2), replace=False)
        order = sheet.sample(frac=1, random_state=rng).groupby("population").cumcount().sort_index()
        is_kept = (~sheet["population"].isin(cut) | (order < _FEW)).to_numpy()
        part = _explore(dosages[:, is_kept], sheet[is_kept]).conservation.set_index("population")
        rows.append(part.loc[cut].join(whole[list(_STATISTICS)], rsuffix="_of_all"))
    table, found = pd.concat(rows).dropna(), {}
    for name in _STATISTICS:
        found[f"{name} ratio"] = (table[name] / table[f"{name}_of_all"]).median()
        found[f"{name} held"] = (
            table[f"{name}_of_all"].between(table[f"{name}_low"], table[f"{name}_high"]).mean()
        )
    return {"cut": len(table)} | found


def _planted(dosages: np.ndarray, sheet: pd.DataFrame, rng: np.random.Generator) -> dict:
    """Let a site of four or more drift until it loses a third of its diversity. Also shuffle the samples."""
    sizes, n_found = sheet["population"].value_counts(), 0
    for site in rng.choice(sizes.index[sizes >= 4], _REPEATS, replace=False):
        own, changed = (sheet["population"] == site).to_numpy(), dosages.copy()
        p = (dosages[:, own].clip(0).sum(axis=1) / (2 * (dosages[:, own] >= 0).sum(axis=1)).clip(1))[:, None]
        drifted = rng.binomial(2, rng.beta(2 * p + 1e-6, 2 * (1 - p) + 1e-6), (len(p), own.sum()))
        changed[:, own] = np.where(dosages[:, own] < 0, -1, drifted)
        n_found += _remarks(changed, sheet)[site].startswith("isolated, low diversity")
    shuffled = _remarks(dosages[:, rng.permutation(len(sheet))], sheet)
    named = shuffled.str.contains("isolated|low diversity|inbred")
    return {"planted": _REPEATS, "found": n_found, "shuffled sites": len(named), "named": int(named.sum())}


def _case(name: str, data: Path, seed: int) -> dict:
    (dosages, sheet), rng = dosages_of(name, data), np.random.default_rng(seed)
    dosages = dosages[:: -(-len(dosages) // _MOST_LOCI)].astype(int)
    return {"data": name} | _smaller_samples(dosages, sheet, rng) | _planted(dosages, sheet, rng)


def run(harness: Harness, options) -> None:
    """Print a row for each data set."""
    cases = {
        f"conservation-{options.seed}-{x}": partial(_case, x, options.data, options.seed) for x in _NAMES
    }
    print_table(harness.run(cases).to_dict("records"))
