"""`explore` on real data: beside plink2, scikit-allel and adegenet, and with planted faults."""

import copy
import shutil
import subprocess
import tempfile
import warnings
from collections import Counter
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import terrakin as tk
from terrakin.exploration.components import relationships
from terrakin.exploration.sums import sum_genotypes
from terrakin.genotypes.read import select
from terrakin.genotypes.reader import Chunk
from terrakin.genotypes.stream import Scan, in_genome_order
from terrakin.origins.misplaced import genetic_homes, model_of
from verification import real_data
from verification.harness import Harness, print_table

_COMPARED = ("wolves", "poplars", "quolls")
_WITH_SAMPLES = (
    "hgdp",
    "bhutan",
    "poplars",
    "lizards",
    "wolves",
    "jays",
    "quolls",
    "ningaui",
    "pebble_mouse",
)
_SWAPS, _MIXTURES, _DISTINCT = 100, 20, 0.05
_IN_R = """
library(adegenet)
load(commandArgs(TRUE)[1])
by_colony <- seppop(nancycats)
observed <- sapply(by_colony, function(x) mean(summary(x)$Hobs, na.rm = TRUE))
cat(names(by_colony), "\\n", observed, "\\n")
for (x in by_colony) {
    s <- summary(x)
    n <- colSums(!is.na(genind2df(x, usepop = FALSE)))
    cat(mean((n / (n - 1) * (s$Hexp - s$Hobs / (2 * n)))[n > 1]), "")
}
"""


def dosages_of(name: str, data: Path) -> tuple[np.ndarray, pd.DataFrame]:
    """(loci, samples) with -1 for no call, and a sheet of those samples."""
    warnings.simplefilter("ignore", tk.TerrakinWarning)
    genotypes, sheet, *_ = real_data.inputs(name, data)
    genotypes = genotypes.with_name("genotypes.csv") if name in ("ningaui", "pebble_mouse") else genotypes
    samples = real_data.read_sheet(name, sheet)
    selection = select(genotypes, samples)
    chunk = in_genome_order(lambda: Chunk.join(list(Scan(selection).chunks())), selection)
    sites = samples.sites.loc[selection.populations, ["longitude", "latitude"]]
    numbers = pd.factorize(selection.populations)[0]
    table = sites.reset_index(drop=True).assign(
        sample=[f"s{i}" for i in range(len(sites))], population=[f"p{k}" for k in numbers]
    )
    return np.where(chunk.called > 0, chunk.counted.astype(np.int8), np.int8(-1)), table


def explore(dosages: np.ndarray, sheet: pd.DataFrame, **options) -> tk.Exploration:
    """Of diploids."""
    return tk.explore(dosages, sheet, sample_ids=list(sheet["sample"]), ploidy=2, progress=False, **options)


def plink2(dosages: np.ndarray, sheet: pd.DataFrame, folder: Path) -> dict[str, pd.DataFrame]:
    """Its kinship, heterozygosity, principal components and F_ST."""
    codes = np.pad(np.array([3, 2, 0, 1], np.uint8)[dosages], ((0, 0), (0, -len(sheet) % 4)))
    (folder / "g.bed").write_bytes(b"\x6c\x1b\x01" + sum(codes[:, i::4] << 2 * i for i in range(4)).tobytes())
    (folder / "g.bim").write_text("".join(f"1 v{i} 0 {i + 1} A G\n" for i in range(len(dosages))))
    (folder / "g.fam").write_text(
        "".join(f"{row.population} {row.sample} 0 0 0 -9\n" for row in sheet.itertuples())
    )
    words = "plink2 --bfile g --family --make-king-table --het --pca 10 --fst CATPHENO --bad-freqs"
    subprocess.run(words.split(), cwd=folder, capture_output=True, check=True)
    files = {"king": "kin0", "het": "het", "pca": "eigenvec", "fst": "*fst.summary"}
    return {
        name: pd.read_csv(next(folder.glob(f"plink2.{suffix}")), sep="\t") for name, suffix in files.items()
    }


def differences(dosages: np.ndarray, sheet: pd.DataFrame) -> dict[str, float]:
    """The largest of each statistic from plink2's and scikit-allel's."""
    import allel

    found = explore(dosages, sheet)
    with tempfile.TemporaryDirectory() as folder:
        theirs = plink2(dosages, sheet, Path(folder))
    ours, king, fst = (
        found.individuals.set_index("sample").loc[sheet["sample"]],
        theirs["king"],
        theirs["fst"],
    )
    kinship = dict(
        zip(map(frozenset, zip(king["IID1"], king["IID2"], strict=True)), king["KINSHIP"], strict=True)
    )
    listed = [kinship[frozenset(pair)] for pair in found.relatives[["sample_1", "sample_2"]].to_numpy()]
    rows = found.fst.index.get_indexer
    calls = allel.GenotypeArray(np.where(dosages[..., None] < 0, -1, dosages[..., None] > np.arange(2)))
    groups = sheet.groupby("population").indices
    observed = {k: np.nanmean(allel.heterozygosity_observed(calls[:, each])) for k, each in groups.items()}
    counts = {k: calls[:, each].count_alleles(1) for k, each in list(groups.items())[:12]}
    hudson = [
        np.divide(*np.nansum(parts[:, np.isfinite(parts[0])], axis=1)) - found.fst.loc[a, b]
        for a in counts
        for b in counts
        if a < b
        for parts in [np.array(allel.hudson_fst(counts[a], counts[b]))]
    ]
    axes = ["PC1", "PC2", "PC3"]
    return {
        "kinship": np.abs(found.relatives["kinship"] - listed).to_numpy().max(initial=0),
        "inbreeding": np.abs(ours["inbreeding"].to_numpy() - theirs["het"]["F"]).max(),
        "fst": np.nanmax(
            np.abs(found.fst.to_numpy()[rows(fst["#POP1"]), rows(fst["POP2"])] - fst["HUDSON_FST"])
        ),
        "pca": 1 - ours[axes].reset_index(drop=True).corrwith(theirs["pca"][axes]).abs().min(),
        "allel_H_o": (found.populations.set_index("population")["H_o"] - pd.Series(observed)).abs().max(),
        "allel_fst": np.nanmax(np.abs(hudson)),
        "close_pairs": int((found.relatives["relation"] != "second").sum()),
        "plink2_close_pairs": int((king["KINSHIP"] > 2**-2.5).sum()),
    }


def cats(data: Path) -> dict[str, float]:
    """The largest differences from adegenet's H_o, and from its H_e with Nei and Chesser's correction."""
    path = data / "formats" / "adegenet" / "nancycats.rda"
    output = subprocess.run(["Rscript", "-e", _IN_R, path], capture_output=True, text=True, check=True).stdout
    names, *values = (line.split() for line in output.splitlines())
    found = tk.explore(path, tk.read_embedded_samples(path, planar_unit="m"), progress=False).populations
    ours = found.set_index("population").loc[names, ["H_o", "H_e"]]
    return (ours - np.array(values, float).T).abs().max().to_dict()


def _compare(name: str, data: Path) -> dict:
    return {"Data": name} | {key: f"{x:.2g}" for key, x in differences(*dosages_of(name, data)).items()}


def _plant(name: str, data: Path, seed: int) -> dict:
    """Swap two samples or two batches, or mix one with a second, one fault at a time."""
    (dosages, sheet), rng = dosages_of(name, data), np.random.default_rng(seed)
    found = explore(dosages, sheet)
    selection = select(dosages, sheet, sample_ids=list(sheet["sample"]), ploidy=2)
    sums, km = sum_genotypes(selection, None)[1], found.distances.to_numpy()
    matrix, n_loci = relationships(sums.products, sums.sharing.called), sums.sharing.called.diagonal()
    sites, table = found.fst.index.get_indexer(selection.populations), found.individuals
    model = model_of(sums.first_counts, km)
    is_apart = (km > np.median(km)) & (found.fst.to_numpy() > _DISTINCT)
    pairs, tally = np.argwhere(is_apart[np.ix_(sites, sites)]), Counter[str]()
    for i, j in pairs[rng.integers(len(pairs), size=_SWAPS)]:
        swapped = sites.copy()
        swapped[[i, j]] = sites[[j, i]]
        is_flagged = genetic_homes(matrix, n_loci, swapped, km, model) >= 0
        tally.update(swaps=int(is_flagged[[i, j]].any()), samples=int(is_flagged[[i, j]].sum()))
    sizes, of_batches = np.bincount(sites), copy.deepcopy(rng)
    targets = np.argwhere(is_apart & (sizes[:, None] >= 4) & (sizes >= 4))
    for source, target in targets[of_batches.integers(len(targets), size=_SWAPS)] if len(targets) else ():
        n = of_batches.integers(2, min(5, sizes[source] // 2, sizes[target] // 2) + 1)
        first, second = (
            of_batches.choice(np.flatnonzero(sites == x), n, replace=False) for x in (source, target)
        )
        swapped = sites.copy()
        swapped[first], swapped[second] = target, source
        is_flagged = genetic_homes(matrix, n_loci, swapped, km, model)[np.r_[first, second]] >= 0
        tally.update(in_batches=2 * n, found_in_batches=int(is_flagged.sum()))
    for i, j in (rng.choice(len(sheet), 2, replace=False) for _ in range(_MIXTURES)):
        mixed = dosages.copy()
        mixed[(dosages[:, i] != dosages[:, j]) & (dosages[:, [i, j]] >= 0).all(axis=1), i] = 1
        flags = explore(mixed, sheet).individuals.set_index("sample")["flag"]
        tally["mixtures"] += "contaminated" in flags[sheet["sample"][i]]
    return {
        "Data": name,
        "Samples": len(table),
        "Swaps found": f"{tally['swaps'] / _SWAPS:.0%}",
        "Swapped samples flagged": f"{tally['samples'] / (2 * _SWAPS):.0%}",
        "Of batches flagged": tally["in_batches"]
        and f"{tally['found_in_batches'] / tally['in_batches']:.0%}",
        "Untouched, called misplaced": f"{(table['genetic_home'] != '').mean():.1%}",
        "Mixtures found": f"{tally['mixtures'] / _MIXTURES:.0%}",
        "Untouched, called contaminated": f"{table['flag'].str.contains('contaminated').mean():.1%}",
    }


def run(harness: Harness, options) -> None:
    """Print the largest differences from the other programs, and what is found of planted faults."""
    cases = {f"explore-beside-{x}": partial(_compare, x, options.data) for x in _COMPARED}
    print_table(harness.run(cases).to_dict("records"))
    if shutil.which("Rscript"):
        print("The cats, beside adegenet:", cats(options.data), end="\n\n")
    cases = {
        f"explore-planted-{options.seed}-{x}": partial(_plant, x, options.data, options.seed)
        for x in _WITH_SAMPLES
    }
    print_table(harness.run(cases).to_dict("records"))
