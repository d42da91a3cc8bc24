"""What a whole run says: its table, its intervals, its warnings, and maps that claim no more than those."""

import json
import re
import shutil
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import terrakin as tk
from terrakin.assembly import Model
from terrakin.model.convergence import diagnose
from tests.output.test_report import words
from tests.output.test_store import SAVED_V2

QUIET = {"model": "gaussian", "jobs": 1, "progress": False}
EXAMPLE = tk.example_folder()
SHEET = pd.read_csv(EXAMPLE / "samples.csv")


@pytest.fixture(scope="module")
def counts():
    return tk.read_counts(EXAMPLE / "genotypes.vcf", SHEET)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """A raster that has no effect, and a barrier that has."""
    folder = tmp_path_factory.mktemp("verdicts")
    terms = [
        tk.raster_term("elevation", EXAMPLE / "elevation.tif"),
        tk.barrier_term("ridge", EXAMPLE / "barrier.shp"),
    ]
    made = tk.simulate(folder / "in", SHEET, terms, effects={"ridge": 400}, loci=1500)
    result = tk.fit(tk.read_counts(made.genotypes, made.samples), made.samples, terms, **QUIET)
    tk.compare(result, progress=False).save(folder / "out")
    return folder / "out"


def layers_in_project(folder):
    tree = ElementTree.parse(folder / "results.qgs").iter("layer-tree-layer")
    return {layer.get("name"): layer.get("checked") == "Qt::Checked" for layer in tree}


def test_the_table_comes_first_and_a_null_result_says_what_it_rules_out(saved):
    heading, absent, real, *_ = repr(tk.load(saved)).splitlines()
    assert heading.split() == ["Term", "Verdict", "Decoy", "p", "Effect"]
    assert re.match(
        r"elevation +no evidence .* 1,000 m of elevation is unlikely to act like more than about", absent
    )
    effects = pd.read_csv(saved / "effects.csv").set_index("term")
    assert effects.loc["elevation", "robust_low"] == 0 < effects.loc["ridge", "robust_low"]
    assert (effects["robust_low"] <= effects["km_per_unit_low"]).all() and (
        effects["robust_high"] >= effects["km_per_unit_high"]
    ).all()
    stated = re.match(r"ridge +supported .*\(95%: ([\d,.]+) to ([\d,.]+)\)", real).groups()
    assert [float(x.replace(",", "")) for x in stated] == pytest.approx(
        list(effects.loc["ridge", ["robust_low", "robust_high"]]), rel=0.01
    )
    assert "allowing for all 2 tested" in tk.load(saved).comparison["verdict"][0]


def test_what_is_unsupported_is_neither_bold_nor_the_backdrop(saved):
    page, result = (saved / "report.html").read_text(), tk.load(saved)
    assert re.findall(r'<tr class="holds"><td>(\w+)', page) == ["ridge"]
    assert page.index('class="verdicts"') < page.index('class="map"') < page.index("<details")
    assert not tk.plots.plot_map(result, ax=Figure().add_subplot()).images
    assert tk.plots.plot_map(result, backdrop="elevation", ax=Figure().add_subplot()).images
    assert layers_in_project(saved)["elevation (NOT SUPPORTED)"] is False
    assert (
        len(
            words(
                re.sub(
                    r"(?s)<style>.*</style>|<script>.*</script>|<svg.*?</svg>|</summary>.*?</details>",
                    "",
                    page,
                )
            ).split()
        )
        < 450
    )


def test_the_maps_of_an_unsupported_layer_are_stamped(tmp_path):
    folder = EXAMPLE / "resistance"
    summary = tk.read_summary(folder / "genotypes.vcf", folder / "samples.csv")
    result = tk.fit(
        summary,
        folder / "samples.csv",
        learn_resistance={"idle": folder / "layer2.tif"},
        out=tmp_path,
        **QUIET,
    )
    (row,) = result.resistance.itertuples()
    assert (
        row.decoy_p > 0.05 and row.robust_low < min(0, row.log_resistance_per_sd_low) and row.robust_high > 0
    )
    assert "idle is unlikely to multiply resistance by less than about" in repr(result)
    for plot in (tk.plots.plot_resistance, tk.plots.plot_current):
        assert "NOT SUPPORTED" in [text.get_text() for text in plot(result, ax=Figure().add_subplot()).texts]
    rasters = {
        name: is_on
        for name, is_on in layers_in_project(tmp_path).items()
        if name not in ("populations", "pairs", "shoreline", "land")
    }
    assert len(rasters) == 4 and all(
        name.endswith("(NOT SUPPORTED)") and not is_on for name, is_on in rasters.items()
    )
    assert "NOT SUPPORTED" in (tmp_path / "current.qml").read_text()


def test_a_run_with_no_terms_gives_isolation_by_distance_in_numbers(counts, tmp_path):
    result = tk.fit(counts, SHEET, lineages=1, out=tmp_path, **QUIET)
    assert re.search(r"F_ST of [\d.]+ at [\d,]+ km, [\d.]+ at", repr(result))
    assert result.fst_by_distance.is_monotonic_increasing
    for distance, fst in result.fst_by_distance[1:].items():
        near = result.pairs[result.pairs["distance"].between(0.8 * distance, 1.25 * distance)]
        assert 0.5 < fst / near["fst_observed"].median() < 1.2
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert 0.2 < summary["explained_by_distance"] == summary["explained_by_model"] < 1
    assert any("does not describe these data exactly" in text for text in summary["warnings"])


def test_a_term_that_repeats_another_is_said_to(counts):
    height = (
        tk.measure_landscape(SHEET, [tk.raster_term("e", EXAMPLE / "elevation.tif")]).terms[0].site_values
    )
    sheet = SHEET.assign(metres=SHEET["population"].map(height), feet=SHEET["population"].map(height * 3.28))
    terms = [
        tk.column_term("metres"),
        tk.column_term("feet"),
        tk.barrier_term("ridge", EXAMPLE / "barrier.shp"),
    ]
    with pytest.warns(tk.TerrakinWarning, match="feet repeats metres"):
        study = tk.prepare(counts, sheet, terms)
    result = tk.compare(tk.fit(study, max_draws=60, **QUIET), progress=False)
    assert "repeats feet; together they matter" in repr(result) and "no evidence" not in repr(result)
    assert "Together they matter" in result.comparison["verdict"][1]


def test_f_k_that_follows_missing_calls_is_marked_on_the_maps(counts, tmp_path):
    rng, lost = (
        np.random.default_rng(0),
        np.where(np.arange(24) % 3, np.linspace(0, 0.1, 24), np.linspace(0.3, 0.6, 24)),
    )
    sizes = rng.binomial(counts.sample_sizes, 1 - lost[:, None])
    sizes[:, 0] = counts.sample_sizes[:, 0]  # bare counts are judged against their best locus
    kept = rng.hypergeometric(counts.allele_counts, counts.sample_sizes - counts.allele_counts, sizes)
    # Poor DNA loses one of two alleles, too.
    kept = np.where(
        rng.random(sizes.shape) < lost[:, None] / 2, sizes * (kept > sizes * rng.random(sizes.shape)), kept
    )
    poor = tk.AlleleCounts(counts.populations, counts.loci, kept, sizes)
    with pytest.warns(tk.TerrakinWarning, match="F_k follows missing calls"):
        result = tk.fit(poor, SHEET, out=tmp_path, max_draws=100, **QUIET)
    np.testing.assert_allclose(result.populations["missing"], lost, atol=4 * 0.5 / np.sqrt(800 * 16))
    (crosses,) = (
        x for x in tk.plots.plot_map(result, ax=Figure().add_subplot()).lines if x.get_marker() == "x"
    )
    assert len(crosses.get_xdata()) == 8 and "of calls missing" in repr(result)
    assert "many_missing_calls" in list(layers_in_project(tmp_path))[:2]


def test_missing_is_the_share_of_calls_that_a_site_lacks_however_it_is_read():
    calls = np.random.default_rng(0).integers(-1, 2, (400, len(SHEET), 1)).repeat(2, axis=2)
    expected = pd.Series((calls[..., 0] < 0).mean(axis=0)).groupby(SHEET["population"]).mean().to_dict()
    for read in (tk.read_counts, tk.read_summary):
        assert read(calls, SHEET, sample_ids=list(SHEET["sample"])).missing == pytest.approx(expected)


def test_f_k_is_diagnosed_before_noise_is_added_to_it(saved):
    result = tk.resume(saved, jobs=1, progress=False)
    rows = np.array([history.draws[: result.posterior.sizes["draw"]] for history in result._histories])
    layout = Model.of(result.study, result.settings).likelihood.layout
    noisy, sampled = rows[..., layout["F_k"]], rows[..., layout.size : layout.size + 24]
    k = np.abs(noisy - sampled).mean(axis=(0, 1)).argmax()
    assert not np.allclose(noisy[..., k], sampled[..., k])
    assert result.populations["F_k_r_hat"][k] == pytest.approx(diagnose(sampled[..., k])[2], abs=1e-4)
    assert result.parameters["ess_bulk"].iloc[k - 24] == pytest.approx(diagnose(sampled[..., k])[0])


def test_the_intervals_of_release_0_2_are_marked_and_can_be_made_again(tmp_path, terrakin):
    old = tk.load(SAVED_V2)
    assert "95% given the model" in repr(old) and "too narrow" in repr(old)
    assert terrakin("compare", shutil.copytree(SAVED_V2, tmp_path / "old"))[0] == 3
    new = tk.load(tmp_path / "old")
    assert "too narrow" not in repr(new) and new.effects["robust_high"].notna().all()
    kept = [x for x in old.effects if not x.startswith("decoy_p")]  # the decoy test is made anew
    pd.testing.assert_frame_equal(new.effects[kept], old.effects[kept], rtol=1e-6)
    assert set(new.populations) == {*old.populations, "missing"}


@pytest.mark.slow
@pytest.mark.parametrize("case", ["one-haploid-a-site", "one-selfer-a-site", "uneven-sizes", "twin-terms"])
def test_cases_that_release_0_2_answered_wrongly(case, shared_data):
    folder = shared_data.parent / "more-cases" / case
    summary = tk.read_summary(folder / "counts.csv.gz", folder / "s.csv", sizes=folder / "sizes.csv.gz")
    terms = [tk.column_term(name) for name in pd.read_csv(folder / "s.csv").columns[3:]]
    result = tk.compare(tk.fit(summary, folder / "s.csv", terms, **QUIET), progress=False)
    first = result.effects.iloc[0]
    assert result.converged and first["robust_low"] < 0.2 < first["robust_high"]
    assert not any("lineages" in note.text or "depart" in note.text for note in result.notes)
    if case == "twin-terms":
        assert "together they matter" in repr(result)
    else:
        assert result.comparison["supported"].all() and first["robust_high"] < 0.4
