import json
import runpy
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import terrakin as tk
from terrakin.counts.compiled.prediction import weir_hill_fst
from terrakin.counts.omega import Omega, Parameters, draw_counts
from terrakin.model.covariance import Covariance
from terrakin.simulation.files import deal_genotypes
from tests import twin


@pytest.mark.parametrize("psi", [np.empty(0), np.array([0.05, 0.5, 2])])
def test_counts_have_the_models_distribution(psi):
    rng = np.random.default_rng(0)
    omega = Omega(Covariance.of(twin.landscape(3, rng, 1)), Parameters(1, 2, 1, np.array([0.2, 0.1]), psi))
    patterns, seen = np.unique(draw_counts(omega, np.full((3, 40_000), 2), rng), axis=1, return_counts=True)
    chances = twin.locus_probabilities(
        omega.sigma, patterns, np.full((3, 1), 2), psi if len(psi) else None, 21
    )
    chances *= 2.0 ** (patterns == 1).sum(axis=0)
    assert stats.chisquare(seen, seen.sum() * chances / chances.sum()).pvalue > 1e-3


@given(st.lists(st.integers(1, 6), min_size=1, max_size=5), st.integers(0, 99))
def test_genotypes_add_up_to_the_counts(individuals, seed):
    rng, n = np.random.default_rng(seed), np.array(individuals)
    counts = rng.integers(0, 2 * n[:, None] + 1, (len(n), 9))
    np.testing.assert_array_equal(
        np.add.reduceat(deal_genotypes(counts, n, rng), np.cumsum(n) - n, axis=1).T, counts
    )


@pytest.mark.slow
def test_the_bundled_example_is_what_its_script_makes(tmp_path, monkeypatch, pytestconfig):
    monkeypatch.setattr(sys, "argv", ["make_example.py", str(tmp_path)])
    runpy.run_path(str(pytestconfig.rootpath / "data" / "make_example.py"), run_name="__main__")
    for name in ("truth.json", "samples.csv", "genotypes.vcf", "barrier.shp", "resistance/genotypes.vcf"):
        assert (tmp_path / name).read_bytes() == (tk.example_folder() / name).read_bytes()


def test_own_sites_keep_their_sizes_and_terms(terrakin, tmp_path):
    sites = pd.DataFrame(
        {"pop": list("abcd"), "lon": [1, 2, 3, 5], "lat": [40, 41, 40, 42], "rain": [3, 9, 1, 4]}
    )
    sheet = sites.loc[sites.index.repeat([1, 4, 2, 3])].assign(id=[f"s{i}" for i in range(10)])
    sheet.to_csv(tmp_path / "mine.csv", index=False)
    out = tmp_path / "out"
    options = ["--column", "rain", "--effect", "rain=20", "--f-k", "0.02", "--f-k", "c=0.3", "--loci", 50]
    assert terrakin("simulate", tmp_path / "mine.csv", *options, "--out", out)[0] == 0
    study = tk.prepare(
        tk.read_counts(out / "genotypes.vcf", out / "samples.csv"),
        out / "samples.csv",
        [tk.column_term("rain")],
    )
    assert study.counts.sample_sizes.shape == (4, 50)
    assert list(study.counts.sample_sizes[:, 0]) == [2, 8, 4, 6]
    assert list(study.terms[0].site_values) == [3, 9, 1, 4]
    truth = json.loads((out / "truth.json").read_text())
    assert (truth["km_per_unit"], truth["F_k"]) == ({"rain": 20}, {"a": 0.02, "b": 0.02, "c": 0.3, "d": 0.02})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--effect rain=3", "the choices are: elevation, barrier"),
        ("--effect barrier=-3", "from 0"),
        ("--effect barrier=far", "takes a number"),
        ("--f-k 1.5", "up to 0.999"),
        ("--model binomial --f-k 0.1", "has no F_k"),
        ("--alpha-2 2 --alpha-d 0.05", "no valid covariance"),
        ("--column rain", "need your own sites"),
        ("--loci 0", "--loci"),
        ("--barrier-strength 3", "goes with --coalescent"),
        ("--coalescent --alpha-0 3", "its own sites and parameters"),
        ("--coalescent --barrier-strength 0", "from 1 up"),
    ],
)
def test_bad_options_are_named(terrakin, options, message, tmp_path):
    status, printed = terrakin("simulate", *options.split(), "--out", tmp_path / "out")
    assert (status, (tmp_path / "out").exists()) == (2, False)
    assert message in printed


def test_the_coalescent_barrier_lies_where_the_layer_says(tmp_path):
    pytest.importorskip("msprime")
    made = tk.simulate_coalescent(tmp_path, barrier_strength=100, loci=200)
    study = tk.prepare(tk.read_counts(made.genotypes, made.samples), made.samples, made.terms)
    assert study.counts.sample_sizes.shape == (25, 200)
    assert set(study.counts.sample_sizes.flat) == {10}
    assert sorted(study.terms[0].site_values.value_counts()) == [10, 15]
    fst = weir_hill_fst(study.counts.allele_counts, study.counts.sample_sizes)
    neighbours = np.abs(study.distance.matrix.to_numpy() - 55.5) < 1
    across = study.terms[0].matrix.to_numpy() == 1
    assert fst[neighbours & across].min() > fst[neighbours & ~across].max()
