"""Shallow sequencing and pools, simulated: their effects, intervals and F_k beside those of the true
genotypes.
"""

import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist
from scipy.special import expit

import terrakin as tk
from terrakin.analysis.checks import check_hypotheses
from terrakin.analysis.model_fit import fit_model
from terrakin.assembly import Model
from terrakin.gaussian.decoys import LEVEL
from terrakin.genotypes import reads
from terrakin.genotypes.counting import count_alleles
from terrakin.genotypes.loci import LocusTable
from terrakin.genotypes.reader import Chunk, Reader
from terrakin.genotypes.stream import Selection
from terrakin.genotypes.summarising import summarise
from terrakin.model.settings import Settings
from verification.harness import Harness, print_table, share

DEPTHS, KINDS = (1, 2, 5, 20), ("reads", "likelihoods", "pools")
EFFECT, _ERROR, _SITES, _INDIVIDUALS, _REPLICATES, _FOR_COUNTS = 150, 0.005, 30, 5, 20, 8


class Arrays(Reader):
    """Hands over what a file's reader would."""

    name, allele = "the simulation", "an allele"

    def __init__(self, counts, kind="", depths=None):
        self._counts, self.reads, self._depths = counts, kind, depths
        self.sample_ids = [f"s{i}" for i in range(counts[0].shape[1])]

    def depths(self):
        """As given."""
        return self._depths

    def chunks(self, met):
        """One."""
        yield Chunk(LocusTable.of([f"L{i}" for i in range(len(self._counts[0]))]), *self._counts)


def sequenced(kind, depth, rng, n_loci=8000):
    """Selections of the reads and of the true genotypes, and the sheet of sites.

    The east is read twice as deeply as the west, and one batch of sites twice as deeply as the other.
    """
    places, height, batch = (
        rng.random((_SITES, 2)) * 1000,
        rng.standard_normal(_SITES),
        rng.permutation(_SITES) % 2,
    )
    sigma = 0.5 * np.exp(
        -(cdist(places, places) + EFFECT * np.abs(height[:, None] - height)) / 2000
    ) + np.diag(rng.uniform(0.1, 0.5, _SITES))
    frequencies = expit(
        rng.normal(0, 1, (n_loci, 1)) + rng.standard_normal((n_loci, _SITES)) @ np.linalg.cholesky(sigma).T
    )
    depths = depth * (1 + batch) * (1 + (places[:, 0] > 500)) / 2.25
    site_of = np.arange(_SITES).repeat(1 if kind == "pools" else _INDIVIDUALS)
    alleles = 2 * rng.integers(10, 101, _SITES) if kind == "pools" else np.full(len(site_of), 2)
    copies, total = (
        rng.binomial(alleles, frequencies[:, site_of]),
        rng.poisson(depths[site_of], (n_loci, len(site_of))),
    )
    counted = rng.binomial(total, _ERROR + (1 - 2 * _ERROR) * copies / alleles)
    if kind == "likelihoods":
        chances = np.array((_ERROR, 0.5, 1 - _ERROR))
        likelihoods = chances ** counted[..., None] * (1 - chances) ** (total - counted)[..., None]
        likelihoods = (likelihoods / likelihoods.sum(axis=2, keepdims=True)).round(6)
        measured, sizes = reads.measure_likelihoods(likelihoods[: reads.PROBED])
        reader = Arrays(reads.from_likelihoods(likelihoods, sizes), "individuals", measured)
    elif kind == "reads":
        reader = Arrays(reads.from_reads(counted, total, 2), "individuals", total.mean(axis=0))
    else:
        reader = Arrays((counted, total), "pools", total.mean(axis=0))
    populations = pd.Series([f"p{k}" for k in site_of], reader.sample_ids)
    columns = [{name: i for i, name in enumerate(reader.sample_ids)}]
    selection = partial(
        Selection, columns=columns, populations=populations, filters=tk.Filters(), in_sheet=False
    )
    sheet = pd.DataFrame(places, columns=["x_km", "y_km"]).assign(
        population=populations.unique(), height=height, batch=batch, depth=depths
    )
    truth = Arrays((copies, np.broadcast_to(alleles, copies.shape)))
    return selection([reader], pool_sizes=alleles if kind == "pools" else None), selection([truth]), sheet


def f_k(mode) -> np.ndarray:
    """At a Gaussian fit."""
    return mode.at.nugget.positive / (1 + mode.at.nugget.positive)


def _one(kind, depth, index, seed) -> dict:
    warnings.simplefilter("ignore", tk.TerrakinWarning)
    *selections, sheet = sequenced(
        kind, depth, np.random.default_rng([seed, KINDS.index(kind), depth, index])
    )
    (found, truth), gaussian = (summarise(x, 1, None) for x in selections), Settings(model="gaussian")
    terms = [tk.column_term("height"), tk.category_term("batch")]
    mode, true = (Model.of(tk.prepare(x, sheet, terms[:1]), gaussian).fitted.mode for x in (found, truth))
    study = tk.prepare(found, sheet, terms)
    checks = check_hypotheses(fit_model(study, gaussian), index)
    (low, high), errors = checks.intervals()[:, 0], f_k(mode) - f_k(true)
    return {
        "kind": kind,
        "depth": depth,
        "ratio": mode.effects[0] / true.effects[0],
        "held": low <= EFFECT <= high,
        "batch": list(checks.tests.values())[1].p <= LEVEL,
        "correlation": np.corrcoef(f_k(mode), np.log(sheet["depth"]))[0, 1],
        "excess": errors.mean(),
    }


def _counted(kind, index, seed) -> dict:
    """Under the default model, which takes whole numbers."""
    warnings.simplefilter("ignore", tk.TerrakinWarning)
    *selections, sheet = sequenced(
        kind, 20 if kind == "pools" else 2, np.random.default_rng([seed, index]), 500
    )
    result = tk.fit(
        count_alleles(selections[0], None, 0),
        sheet,
        [tk.column_term("height")],
        jobs=1,
        chains=2,
        max_draws=150,
        progress=False,
    )
    effect, f = result.effects.iloc[0], result.populations["F_k"]
    held = effect["km_per_unit_low"] <= EFFECT <= effect["km_per_unit_high"]
    return {
        "kind": kind,
        "ratio": effect["km_per_unit"] / EFFECT,
        "held": held,
        "correlation": f.corr(np.log(sheet["depth"])),
        "f_k": f.median(),
    }


def corals(data) -> float:
    """The correlation of the individuals' d_xy with the authors' matrix."""
    sheet = tk.read_samples(data / "corals" / "samples.csv", population_column="bam")
    names = (data / "corals" / "bamsNoClones").read_text().split()
    found = tk.explore(data / "corals" / "sintFiltSnps.beagle.gz", sheet, progress=False).d_xy.loc[
        names, names
    ]
    upper = np.triu_indices(len(names), 1)
    return pd.Series(found.to_numpy()[upper]).corr(
        pd.Series(np.loadtxt(data / "corals" / "sintFiltSnps.ibsMat")[upper])
    )


def _mean(values) -> str:
    return f"{values.mean():.3f} ({values.sem():.3f})"


def run(harness: Harness, options) -> None:
    """Print means with their standard errors."""
    seed, every = options.seed, options.every
    cases = {
        f"reads-{seed}-{k}-{d}-{i}": partial(_one, k, d, i, seed)
        for k in KINDS
        for d in DEPTHS
        for i in range(0, _REPLICATES, every)
    }
    print_table(
        [
            {
                "Data": kind,
                "Depth": depth,
                "Effect over that of true genotypes": _mean(x["ratio"]),
                "Held": x["held"].sum(),
                "Batch beats its decoys": x["batch"].sum(),
                "F_k with depth": _mean(x["correlation"]),
                "Excess F_k": _mean(x["excess"]),
            }
            for (kind, depth), x in harness.run(cases).groupby(["kind", "depth"], sort=False)
        ]
    )
    cases = {
        f"reads-{seed}-counted-{k}-{i}": partial(_counted, k, i, seed)
        for k in ("reads", "pools")
        for i in range(0, _FOR_COUNTS, every)
    }
    print_table(
        [
            {
                "Default model": kind,
                "Effect over the truth": _mean(x["ratio"]),
                "Held": share(x["held"]),
                "F_k with depth": _mean(x["correlation"]),
                "Median F_k": _mean(x["f_k"]),
            }
            for kind, x in harness.run(cases).groupby("kind")
        ]
    )
    if options.data.is_dir():
        print(f"The corals, beside their authors' distances: {corals(options.data):.3f}")
