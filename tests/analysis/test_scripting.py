"""What a script builds on: studies, quick fits, the covariance, F_ST, and keywords."""

import inspect
import pickle
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import rasterio

import terrakin as tk
from terrakin.analysis.model_fit import with_surface_priors
from terrakin.errors import spelled
from terrakin.gaussian.moments import Moments, squared_differences
from terrakin.model.settings import Settings
from tests import released, twin

QUIET = {"model": "gaussian", "jobs": 1, "progress": False}
EXAMPLE = tk.example_folder()


@pytest.fixture(scope="module")
def study():
    counts = tk.read_counts(EXAMPLE / "genotypes.vcf", EXAMPLE / "samples.csv")
    terms = [
        tk.raster_term("elevation", EXAMPLE / "elevation.tif"),
        tk.barrier_term("b", EXAMPLE / "barrier.shp"),
    ]
    return tk.prepare(counts, EXAMPLE / "samples.csv", terms)


@pytest.fixture(scope="module")
def result(study):
    return tk.fit(study, **QUIET)


def test_a_study_is_fitted_as_its_inputs_are(small, small_counts, quick_fit, quick_result):
    study = tk.prepare(small_counts, small.samples, small.terms)
    assert quick_fit(study, None, ()).posterior.identical(quick_result.posterior)
    with pytest.raises(tk.InputError, match="already measured, so it takes no terms, by"):
        tk.fit(study, terms=small.terms, by={"elevation": "side"})


def test_the_mode_lies_near_the_posterior_median(study, result):
    mode, table = tk.fit_mode(study), result.parameters
    assert list(mode.parameters.index) == list(table.index)
    assert mode.parameters.between(table["low"], table["high"]).all()
    np.testing.assert_allclose(mode.effects["km_per_unit"], result.effects["gaussian_km_per_unit"])
    assert mode.log_likelihood > tk.fit_mode(replace(study, terms=()), lineages=1).log_likelihood


def test_the_gaussian_covariance_predicts_the_observed_differences(study, result):
    observed, upper = Moments.of(result.study.counts).differences, np.triu_indices(24, 1)
    for covariance in (result.covariance, tk.fit_mode(study).covariance):
        assert list(covariance.index) == list(covariance.columns) == list(study.sites.index)
        assert np.linalg.eigvalsh(covariance)[0] > 0
        # One pair's mean over L loci varies by about root(2 / L).
        errors = squared_differences(covariance.to_numpy())[upper] / observed[upper] - 1
        assert np.sqrt(np.mean(errors**2)) < 1.5 * np.sqrt(2 / result.effective_loci)
    assert pickle.loads(pickle.dumps(result)).covariance.equals(result.covariance)


def test_a_count_models_covariance_is_omega(quick_result):
    study, draws = quick_result.study, quick_result.posterior.stack(each=("chain", "draw"))
    matrices = [each.matrix.to_numpy() for each in (study.distance, *study.terms)]
    omegas = [
        twin.omega(
            matrices, x["alpha_0"].item(), np.r_[x["alpha_D"].item(), x["alpha_E"]], x["alpha_2"].item()
        )
        for x in (draws.isel(each=i) for i in range(draws.sizes["each"]))
    ]
    np.testing.assert_allclose(quick_result.covariance, np.mean(omegas, axis=0))


def test_pairwise_fst_is_what_a_fit_reports(small_counts, quick_result):
    for counts in (small_counts, tk.GenotypeSummary.of(small_counts)):
        fst = tk.pairwise_fst(counts).stack()
        pairs = quick_result.pairs.set_index(["population_1", "population_2"])["fst_observed"]
        np.testing.assert_allclose(fst[pairs.index], pairs, atol=1e-5)


@pytest.mark.slow
def test_compare_takes_a_finished_run(result, tmp_path, terrakin):
    result.save(run := tmp_path / "run")
    status, printed = terrakin("compare", run, "--seed", 3, "--column", "x")
    assert status == 2 and "Leave out --column, --seed" in printed
    assert terrakin("compare", run, "--out", tmp_path / "copy")[0] == 0
    assert not (run / "comparison.csv").exists()
    assert terrakin("compare", run)[0] == 0
    for folder in (run, tmp_path / "copy"):
        pd.testing.assert_frame_equal(
            tk.load(folder).comparison, tk.compare(result, progress=False).comparison
        )
    assert tk.resume(run, min_draws=1000, jobs=1, progress=False).comparison is not None
    assert terrakin("compare", EXAMPLE / "genotypes.vcf", EXAMPLE / "samples.csv")[0] == 2


def test_measure_landscape_takes_a_path_or_a_table(study):
    for sheet in (
        EXAMPLE / "samples.csv",
        str(EXAMPLE / "samples.csv"),
        pd.read_csv(EXAMPLE / "samples.csv"),
    ):
        np.testing.assert_allclose(tk.measure_landscape(sheet).distance.matrix, study.distance.matrix)


def test_a_subclass_of_a_term_is_of_its_parents_kind(study):
    class Height(tk.raster_term):
        pass

    (term,) = tk.measure_landscape(EXAMPLE / "samples.csv", [Height("h", EXAMPLE / "elevation.tif")]).terms
    assert term.recipe["term"] == "raster" and term.matrix.equals(study.terms[0].matrix)


def test_equal_priors_are_treated_alike_and_a_named_one_is_kept(study):
    learned = replace(study, distance=replace(study.distance, _surface="a surface"))
    equal = (tk.Priors(), pickle.loads(pickle.dumps(tk.Priors())), tk.Priors.from_text(tk.Priors().to_text()))
    for priors, high in [*((each, 1) for each in equal), ("alpha_2=uniform(0.1, 2)", 2)]:
        assert with_surface_priors(learned, Settings(priors=priors)).priors.alpha_2.high == high


def test_keywords_take_the_flags_spelling():
    term = tk.raster_term("e", EXAMPLE / "elevation.tif", valid_range="0:", nodata="-999", nearest_km="5")
    assert (term.valid_range, term.nodata, term.nearest_km) == ((0, None), -999, 5)
    assert tk.Filters(min_depth="5", ld_prune="0.2") == tk.Filters(min_depth=5, ld_prune=0.2)
    assert tk.Priors(alpha_0="gamma(2, 1)") == Settings(priors="alpha_0=gamma(2,1)").priors
    files = EXAMPLE / "genotypes.vcf", EXAMPLE / "samples.csv"
    assert [tk.read_counts(*files, max_loci=text, seed="1").n_loci for text in ("all", "30")] == [800, 30]
    assert tk.measure_landscape(files[1], [term], breaks="e=1200").terms[0].recipe["breaks"] == [1200]
    landscape = tk.measure_landscape(files[1], [term], distance="e")
    assert (landscape.distance.name, landscape.terms) == ("e", ())
    with pytest.raises(tk.InputError, match="Term e: `valid_range` takes LOW:HIGH"):
        tk.raster_term("e", "dem.tif", valid_range="0")


def test_an_error_names_the_keyword_in_python_and_the_flag_on_the_command_line(terrakin):
    files = EXAMPLE / "genotypes.vcf", EXAMPLE / "samples.csv"
    assert "--max-loci must be" in terrakin("check", *files, "--max-loci", 0)[1]
    with pytest.raises(tk.InputError, match=r"^`max_loci` must be"):
        tk.read_counts(*files, max_loci=0)


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        (
            "Say so with --nodata bio.1 x=-999, or --nodata t=nan.",
            "Say so with `nodata=-999`, or `nodata='nan'`.",
        ),
        (
            "Add --categorical my map if so, or --continuous my map.",
            "Add `categorical=True` if so, or `categorical=False`.",
        ),
        ("Keep either --categorical or --unit.", "Keep either `categorical=True` or `unit`."),
        ("Use --model gaussian (or --overwrite).", "Use `model='gaussian'` (or `overwrite=True`)."),
        ("Lines go with --barrier river=FILE.", "Lines go with `barrier_term('river', FILE)`."),
        ("--min-draws 300 is above --max-draws 20.", "`min_draws=300` is above `max_draws=20`."),
        ("Run plink --make-bed on a--seed.vcf.", "Run plink --make-bed on a--seed.vcf."),
    ],
)
def test_flags_become_keywords(message, expected):
    assert spelled(message) == expected


def test_every_flag_becomes_a_keyword_or_function_that_exists():
    functions = [getattr(tk, name) for name in tk.__all__ if not name.endswith(("Error", "Warning"))]
    known = {*tk.__all__, *(name for each in functions for name in inspect.signature(each).parameters)}
    flags = {
        flag for command in released.commands().values() for flag in command["arguments"] if flag[0] == "-"
    }
    only_commands = {"--version", "--json", "--progress", "--coalescent", "--config", "--whole"}
    assert {
        flag for flag in flags if re.sub(r"^`(\w+).*", r"\1", spelled(flag)) not in known
    } == only_commands


def test_a_table_keeps_the_codes_of_classes_beside_their_names(small, quick_fit, tmp_path):
    with rasterio.open(small.terms[0].path) as heights:
        is_high, profile = heights.read(1) > np.median(heights.read(1)), heights.profile
    with rasterio.open(path := tmp_path / "belts.tif", "w", **profile) as belts:
        belts.write(9 * is_high + 1, 1)
    term = tk.raster_term("belt", path, categorical=True, class_names={1: "plain", 10: "hills"})
    quick_fit(terms=[term], model="gaussian").save(tmp_path / "out")
    table = tk.load(tmp_path / "out").populations
    assert set(zip(table["belt"], table["belt_class"], strict=True)) == {("1", "plain"), ("10", "hills")}
