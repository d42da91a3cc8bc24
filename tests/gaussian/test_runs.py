"""`--model gaussian` behind the commands and the Python interface."""

import json

import numpy as np
import pandas as pd
import pyogrio
import pytest
import xarray as xr

import terrakin as tk
from terrakin.analysis.storage import read_checkpoint
from terrakin.presentation.symbols import misfit_z
from tests.output.test_store import assert_same

QUIET = {"model": "gaussian", "jobs": 1, "progress": False}


@pytest.fixture(scope="module")
def demo():
    folder = tk.example_folder()
    terms = [
        tk.raster_term("elevation", folder / "elevation.tif"),
        tk.barrier_term("barrier", folder / "barrier.shp"),
    ]
    return tk.read_summary(folder / "genotypes.vcf", folder / "samples.csv"), folder / "samples.csv", terms


@pytest.mark.slow
def test_the_command_finds_the_demos_truth_and_stores_a_summary(terrakin, tmp_path):
    folder = tk.example_folder()
    words = [folder / "genotypes.vcf", folder / "samples.csv", "--model", "gaussian", "--out", tmp_path]
    words += ["--raster", f"elevation={folder}/elevation.tif", "--barrier", f"barrier={folder}/barrier.shp"]
    status, printed = terrakin("compare", *words)
    result, truth = tk.load(tmp_path), json.loads((folder / "truth.json").read_text())
    assert status == 0 and "effective loci" in printed and printed.count(" supported ") == 2
    for row in result.effects.itertuples():
        assert row.km_per_unit_low < truth["km_per_unit"][row.term] < row.km_per_unit_high
    top = result.populations.nlargest(1, "F_k").iloc[0]
    assert top["F_k_low"] < truth["F_k"][top["population"]] == 0.15 < top["F_k_high"]
    assert result.comparison["supported"].tolist() == [True, True]
    assert (result.pairs["p_value"] < 0.05).mean() < 0.08 and result.notes == ()
    assert isinstance(read_checkpoint(tmp_path).study.counts, tk.GenotypeSummary)
    recipe = json.loads((tmp_path / "summary.json").read_text())["provenance"]["recipe"]
    assert (recipe["filters"]["max_loci"], recipe["terms"][1]["extend_barrier"]) == (None, False)


@pytest.mark.slow
def test_a_run_resumes_to_the_same_draws_on_any_workers(demo, tmp_path):
    whole = tk.fit(*demo, **QUIET | {"jobs": 2}, max_draws=60)
    first = tk.fit(*demo, **QUIET, max_draws=30, out=tmp_path)
    assert_same(tk.load(tmp_path), first)
    tk.load(tmp_path).save(tmp_path, overwrite=True)
    resumed = tk.resume(tmp_path, jobs=1, progress=False)
    xr.testing.assert_identical(resumed.posterior, whole.posterior)
    assert (resumed.provenance["command"], len(resumed.provenance["resumed_by"])) == (
        first.provenance["command"],
        1,
    )


def test_an_absent_effect_gets_a_sensible_upper_limit_under_both_covariances(tmp_path):
    made = tk.simulate(tmp_path, populations=20, loci=1500, effects={"elevation": 0}, seed=2)
    counts = tk.read_counts(made.genotypes, made.samples)
    for covariance in ("additive", "euclidean"):
        result = tk.fit(counts, made.samples, made.terms, covariance=covariance, **QUIET)
        assert result.converged
        # Half the demo's real effect, on a like landscape.
        assert result.effects.loc[0, "km_per_unit_high"] < 0.075


def test_priors_are_used_and_those_without_meaning_are_refused(demo):
    tight = tk.Priors(terms={"elevation": tk.LogNormal(3, 0.01)}, alpha_2=tk.Uniform(0.5, 0.6))
    posterior = tk.fit(*demo, **QUIET, priors=tight, max_draws=30).posterior
    assert 2.5 < posterior["alpha_E"].sel(term="elevation").median() < 3.1
    assert 0.5 < posterior["alpha_2"].min() < posterior["alpha_2"].max() < 0.6
    with pytest.raises(tk.InputError, match="no beta"):
        tk.fit(*demo, **QUIET, priors=tk.Priors(beta=tk.Gamma(1, 1)))
    with pytest.raises(tk.InputError, match="no delta"):
        tk.fit(*demo, **QUIET, delta=0.1)
    with pytest.raises(tk.InputError, match="read_counts"):
        tk.fit(*demo)


@pytest.mark.parametrize(
    ("populations", "loci", "warning"), [(10, 5, "only 5 independent"), (3, 1, "only 1 ")]
)
def test_very_few_loci_or_sites_converge(populations, loci, warning, tmp_path):
    made = tk.simulate(tmp_path, populations=populations, loci=loci, seed=3)
    result = tk.fit(tk.read_summary(made.genotypes, made.samples), made.samples, made.terms[:1], **QUIET)
    assert result.converged and result.effective_loci <= loci
    assert warning in " ".join(note.text for note in result.notes)


def test_haploid_sites_and_pairs_with_no_shared_locus_are_named(small, small_counts):
    counts, sizes = small_counts.allele_counts.copy(), small_counts.sample_sizes.copy()
    sizes[0, ::2] = sizes[1, 1::2] = 0
    sizes[2], counts[2] = 1, counts[2] > 10
    gappy = tk.AlleleCounts(small_counts.populations, small_counts.loci, counts * (sizes > 0), sizes)
    result = tk.fit(gappy, small.samples, **QUIET, max_draws=30)
    texts = " ".join(note.text for note in result.notes)
    assert "shared by 1 pair of populations" in texts and "sampled in site03" in texts
    assert result.pairs["fst_observed"].isna().tolist() == [True] + [False] * 27


@pytest.mark.slow
def test_many_sites_keep_all_pairs_in_the_table_and_the_worst_on_the_map(tmp_path, monkeypatch):
    made = tk.simulate(tmp_path / "in", populations=320, individuals=1, loci=3000, seed=4)
    summary = tk.read_summary(made.genotypes, made.samples)
    result = tk.fit(summary, made.samples, **QUIET, chains=1, max_draws=10, out=tmp_path / "out")
    assert len(pd.read_csv(tmp_path / "out" / "pairs.csv")) == 320 * 319 // 2
    drawn = pyogrio.read_dataframe(tmp_path / "out" / "results.gpkg", layer="pairs", read_geometry=False)
    assert len(drawn) == 50_000
    assert misfit_z(drawn).abs().min() == np.sort(misfit_z(result.pairs).abs())[-50_000]
    pd.testing.assert_frame_equal(tk.load(tmp_path / "out").pairs, result.pairs, check_exact=True)
    monkeypatch.setattr("terrakin.presentation.fit_output.MOST_PAIRS_IN_TABLE", 50_500)
    result.save(tmp_path / "larger")
    assert len(pd.read_csv(tmp_path / "larger" / "pairs.csv")) == 50_500
    assert len(tk.load(tmp_path / "larger").pairs) == len(result.pairs)
    notes = pyogrio.read_dataframe(tmp_path / "larger" / "results.gpkg", layer="notes")
    assert notes["text"].str.contains("pairs.csv has the worst 50,500").any()


def test_check_says_how_long_a_count_model_takes_and_names_the_quick_one(terrakin, small, tmp_path):
    assert "gaussian" not in terrakin("check", small.genotypes, small.samples, "--jobs", 2)[1]
    made = tk.simulate(tmp_path, populations=310, individuals=1, loci=3000)
    status, printed = terrakin("check", made.genotypes, made.samples, "--jobs", 2)
    assert status == 0 and "minutes on 2 cores. --model gaussian is far quicker" in printed
