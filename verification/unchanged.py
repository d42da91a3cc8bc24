"""Whether a seed gives the draws, tables and decoy scores that it gave at an earlier commit.

This is for changes that should only move code. The earlier commit's results are kept, and made only once.
"""

import numpy as np
import pandas as pd

import terrakin as tk
from benchmarks.measure import beside, terrakin
from verification.harness import Harness, print_table

_TABLES = ("effects", "parameters", "populations", "pairs", "comparison", "resistance")
_ARRAYS = ("posterior", "sample_stats", "predictive", "decoys", "split_decoys", "layer_decoys")


def cases() -> dict[str, list]:
    """A plain, a split and a learned comparison, under both kinds of likelihood."""
    example = tk.example_folder()
    plain = [example / "genotypes.vcf", example / "samples.csv"]
    plain += ["--raster", f"elevation={example}/elevation.tif", "--barrier", f"barrier={example}/barrier.shp"]
    learned = [example / "resistance/genotypes.vcf", example / "resistance/samples.csv"]
    for name in ("layer1", "layer2"):
        learned += ["--learn-resistance", f"{name}={example}/resistance/{name}.tif"]
    inputs = {"plain": plain, "split": [*plain, "--breaks", "elevation=auto"], "learned": learned}
    models = {"gaussian": [], "beta-binomial": ["--max-loci", 300, "--max-draws", 400]}
    return {
        f"{name}-{model}": ["compare", *words, "--model", model, *more]
        for model, more in models.items()
        for name, words in inputs.items()
    }


def differences(old: tk.Result, new: tk.Result) -> list[str]:
    """The old result's columns and arrays that the new one does not have, bit for bit."""
    return [
        f"{part}.{name}"
        for part in (*_TABLES, *_ARRAYS)
        if getattr(old, part) is not None
        for name, values in getattr(old, part).items()
        if name not in getattr(new, part)
        or not pd.Series(np.ravel(values)).equals(pd.Series(np.ravel(getattr(new, part)[name])))
    ]


def run(harness: Harness, options) -> None:
    """Print what differs in each case."""
    folder, rows = harness.folder / f"unchanged-{options.against}-{options.seed}", []
    sides = beside(options.against, folder)
    for name, words in list(cases().items())[:: options.every]:
        outs = {side: folder / side / name for side in sides}
        for side, out in outs.items():
            if side == "new" or not (out / "summary.json").exists():
                terrakin(*words, "--seed", options.seed, "--out", out, "--overwrite", env=sides[side])
        changed = differences(*map(tk.load, outs.values()))
        rows.append({"Case": name, "Differs": ", ".join(changed) or "nothing"})
    print_table(rows)
