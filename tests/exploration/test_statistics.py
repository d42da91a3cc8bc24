"""Diversity, F_ST and the components agree with plain twins and with other programs."""

import itertools
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import binom, hypergeom

import terrakin as tk
from terrakin.runtime.limits import TUNING
from tests.exploration.studies import as_array, cline, explore, warnings_of
from tests.genotypes.files import WRITERS, quietly, write
from tests.programs import require, require_r
from verification import exploration as beside

pytestmark = quietly


def plain_diversity(alleles, drawn):
    """From (sites, individuals, loci, ploidy) allele codes, pair by pair of alleles."""
    rows = []
    for k, site in enumerate(alleles):
        found = {
            name: [] for name in ("H_o", "H_e", "allelic_richness", "private_alleles", "private_richness")
        }
        for j in range(site.shape[1]):
            copies = [(i, x) for i, own in enumerate(site[:, j]) for x in own if x >= 0]
            for name, is_within in (("H_o", True), ("H_e", False)):
                pairs = [
                    a != b for (i, a), (m, b) in itertools.combinations(copies, 2) if (i == m) == is_within
                ]
                found[name] += [np.mean(pairs)] if pairs else []
            counts = np.array(
                [np.bincount(x[x >= 0], minlength=4) for x in alleles[:, :, j].reshape(len(alleles), -1)]
            )
            sizes = counts.sum(axis=1, keepdims=True)
            absent = np.where(
                sizes >= drawn, hypergeom.pmf(0, np.maximum(sizes, drawn), counts, drawn), counts == 0
            )
            found["private_alleles"].append(((counts[k] > 0) & ((counts > 0).sum(axis=0) == 1)).sum())
            if sizes[k] >= drawn:
                found["allelic_richness"].append((1 - absent[k]).sum())
                found["private_richness"].append(
                    ((1 - absent[k]) * np.delete(absent, k, 0).prod(axis=0)).sum()
                )
        rows.append(
            {name: (np.sum if name == "private_alleles" else np.mean)(x) for name, x in found.items()}
        )
    return pd.DataFrame(rows)


@given(seed=st.integers(0, 999), n_alleles=st.sampled_from([2, 4]), ploidy=st.sampled_from([2, 4]))
def test_diversity_matches_its_plain_twin(tmp_path_factory, seed, n_alleles, ploidy):
    rng = np.random.default_rng(seed)
    alleles = rng.binomial(n_alleles - 1, rng.beta(0.6, 0.6, (3, 1, 9, 1)), (3, 5, 9, ploidy))
    alleles[rng.random((3, 5, 9)) < 0.15] = -1
    alleles[0, 0, :, 0], alleles[0, 0, :, 1:], alleles[0, 1] = 0, n_alleles - 1, 1
    lines = ["id,pop,lon,lat," + ",".join(f"L{j}" for j in range(9))]
    for (k, i), calls in zip(np.ndindex(3, 5), alleles.reshape(15, 9, ploidy), strict=True):
        cells = ("NA" if call[0] < 0 else "/".join(str(100 + 2 * x) for x in call) for call in calls)
        lines.append(f"s{k}_{i},p{k},{k},45," + ",".join(cells))
    path = write(tmp_path_factory.mktemp("twin") / "g.csv", "\n".join([*lines, ""]))
    table, wanted = tk.explore(path, rarefy=5, progress=False).populations, plain_diversity(alleles, 5)
    np.testing.assert_allclose(table[wanted.columns], wanted, atol=1e-9)
    np.testing.assert_allclose(table["F_IS"], 1 - wanted["H_o"] / wanted["H_e"], atol=1e-9)


def test_intervals_hold_the_truth_though_loci_are_linked():
    rng, sheet = np.random.default_rng(0), cline(0, 60, 10, 1)[2]
    frequencies = rng.uniform(0.1, 0.9, (320, 60))
    # Each locus comes eight times in a row, and one individual in five is inbred at it.
    p = np.repeat(frequencies, 10, axis=1)
    dosages = np.where(rng.random(p.shape) < 0.2, 2 * rng.binomial(1, p), rng.binomial(2, p))
    table = explore(np.repeat(dosages, 8, axis=0), sheet).populations
    for name, truth in (("H_e", 2 * (0.25 - 0.8**2 / 12)), ("F_IS", 0.2)):
        held = ((table[f"{name}_low"] < truth) & (truth < table[f"{name}_high"])).sum()
        assert held >= binom.ppf(0.001, 60, 0.95)
    assert (table["F_IS_high"] - table["F_IS_low"]).median() < 0.1


def test_it_agrees_with_plink2_and_scikit_allel():
    require("plink2")
    pytest.importorskip("allel")
    dosages, _, sheet = cline(1, n_loci=5000)
    dosages[:, 1] = dosages[:, 0]
    dosages[np.random.default_rng(0).random(dosages.shape) < 0.1] = -1
    found = beside.differences(dosages[(dosages == 1).any(axis=1)], sheet)
    assert found.pop("close_pairs") == found.pop("plink2_close_pairs") == 1
    assert max(found.values()) < 1e-5, found


def test_the_cats_agree_with_adegenet(shared_data):
    require_r("adegenet")
    assert max(beside.cats(shared_data).values()) < 1e-6


def test_formats_chunks_and_threads_change_nothing(tmp_path, monkeypatch):
    dosages, _, sheet = cline(2, 20, 8, 4500)
    first = explore(dosages, sheet, jobs=1)
    monkeypatch.setattr(TUNING, "loci_per_chunk", 333)
    second = tk.explore(
        WRITERS["bed"](tmp_path, list(sheet["sample"]), dosages), sheet, jobs=2, progress=False
    )
    for name in ("populations", "individuals", "fst", "d_xy"):
        pd.testing.assert_frame_equal(getattr(first, name), getattr(second, name), check_exact=True)


def test_memory_does_not_grow_with_the_genome(tmp_path):
    dosages, _, sheet = cline(3, 6, 8, 20_000)
    peaks = []
    for copies in (1, 1, 6):
        path = WRITERS["bed"](tmp_path, list(sheet["sample"]), np.tile(dosages, (copies, 1)))
        tracemalloc.start()
        tk.explore(path, sheet, jobs=1, progress=False)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.3 * peaks[1]


def test_counts_by_population_give_what_they_can():
    dosages, _, sheet = cline(4)
    whole, pooled = (
        explore(dosages, sheet),
        tk.explore(tk.read_counts(**as_array(dosages, sheet)), sheet, progress=False),
    )
    assert pooled.individuals is None and pooled.populations[["H_o", "F_IS"]].isna().all(axis=None)
    for name, tolerance in (("H_e", 0.003), ("allelic_richness", 1e-9)):
        np.testing.assert_allclose(pooled.populations[name], whole.populations[name], atol=tolerance)
    np.testing.assert_allclose(pooled.fst, whole.fst, atol=1e-6)
    assert abs(pooled.populations["PC1"].corr(pooled.populations["longitude"])) > 0.95


def test_missing_calls_make_no_axis_and_a_batch_s_errors_are_named():
    (dosages, _, sheet), rng = cline(5, drift=0.5), np.random.default_rng(0)
    is_second = np.arange(len(sheet)) % 2 == 1
    sheet["Plate"] = np.where(is_second, "B", "A")
    gappy = np.where(is_second & (rng.random(dosages.shape) < 0.6), -1, dosages)
    scores = explore(gappy, sheet).individuals["PC1"].abs()
    # Calls put at the mean would shrink these scores to 0.4 of the others'.
    assert scores[is_second].mean() / scores[~is_second].mean() == pytest.approx(1, abs=0.1)
    assert not warnings_of(explore(gappy, sheet))
    gappy[:500, is_second] = gappy[:500, is_second].clip(max=0)
    text = warnings_of(explore(gappy, sheet))
    assert (
        "column 'Plate' accounts for" in text
        and "missing calls goes with PC" in text
        and "less heterozygous" in text
    )
