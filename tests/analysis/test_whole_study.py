"""`analyse`: its parts, its one folder, and going on after an interruption."""

import json
import re
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pyogrio
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

import terrakin as tk
from terrakin.analysis import model_fit, whole_study
from terrakin.analysis.inputs import Inputs
from terrakin.analysis.migration_map import with_distance_alone
from terrakin.genotypes import stream
from terrakin.presentation.whole_output import _FILTERS, _filter_sentence
from terrakin.runtime.limits import TUNING
from terrakin.simulation.showcase import write_showcase

pytestmark = pytest.mark.filterwarnings("ignore::terrakin.TerrakinWarning")


@pytest.fixture(scope="module")
def shown(tmp_path_factory):
    """The inputs, the truth, the result and its folder."""
    truth = write_showcase(folder := tmp_path_factory.mktemp("showcase"))
    inputs = (
        folder / "genotypes.vcf",
        folder / "samples.csv",
        [tk.raster_term("elevation", folder / "elevation.tif")],
    )
    return inputs, truth, tk.analyse(*inputs, out=folder / "out", jobs=1, progress=False), folder / "out"


def test_each_part_finds_what_was_put_there_and_all_share_one_folder(shown):
    inputs, truth, whole, folder = shown
    assert not whole.skipped and whole.converged
    assert whole.explore.relatives.iloc[0, :2].tolist() == truth["duplicates"]
    lineage = whole.lineages.populations.set_index("population")["lineage"]
    assert set(lineage.index[lineage == lineage[truth["eastern_lineage"][0]]]) == set(
        truth["eastern_lineage"]
    )
    assert whole.migration.beats_distance and len(whole.migration.barriers)
    assert whole.compare.comparison["supported"].item()
    assert set(truth["selected"]) <= set(whole.scan.loci.query("q <= 0.05")["locus"])
    pd.testing.assert_frame_equal(whole.scan.loci, tk.scan(*inputs, progress=False).loci)

    layers = set(pyogrio.list_layers(folder / "results.gpkg")[:, 0])
    assert {"populations", "individuals", "ancestry", "barriers", "locus_snp701", "land"} <= layers
    assert {"F_k", "H_e", "lineage"} <= set(pd.read_csv(folder / "populations.csv"))
    page, story = ((folder / name).read_text() for name in ("report.html", "story.txt"))
    assert story.splitlines() == repr(whole).splitlines() and len(story.splitlines()) == 8
    assert "elevation.tif, in m" in page and page.count("We looked for lineages") == 1
    assert repr(tk.load(folder)) == repr(whole) and not (folder / "unfinished").exists()
    project = ElementTree.parse(folder / "results.qgs")
    assert "Stereographic" in project.findtext("projectCrs//wkt")
    assert {x.get("id") for x in project.iter("LayoutItem")} >= {"map", "legend", "scale bar"}


def test_the_demos_effect_is_its_truth(shown):
    (effect,), truth = shown[2].compare.effects.to_dict("records"), shown[1]["km_per_unit"]["elevation"]
    assert effect["robust_low"] < truth < effect["robust_high"] < 2 * effect["robust_low"]
    # With these loci the estimate has a standard error of about 9%.
    assert effect["km_per_unit"] == pytest.approx(truth, rel=0.27)
    assert effect["km_per_unit_one_lineage"] < 0.6 * truth


def test_every_part_has_the_lineages_of_one_search_whatever_the_draws(shown, monkeypatch):
    searches, search = [], model_fit.with_lineages
    monkeypatch.setattr(model_fit, "with_lineages", lambda *x, **y: searches.append(1) or search(*x, **y))
    short, whole = tk.analyse(*shown[0], max_draws=20, jobs=1, progress=False), shown[2]
    assert len(searches) == 1 and short.scan.n_lineages == short.compare.n_lineages == 2
    for part in (short.lineages, short.compare, whole.compare):
        pd.testing.assert_frame_equal(part.ancestry, whole.lineages.ancestry)
    assert short.compare.explained_by_distance == whole.compare.explained_by_distance
    assert whole.compare.excess_misfit == whole.lineages.evidence["misfit"][1]


def test_figures_have_a_journals_width_and_no_tick_overprints_another(shown, tmp_path):
    whole = shown[2]
    paths = tk.plots.save_plots(whole.scan, tmp_path, width_mm=85)
    assert {round(Image.open(path).width / 600 * 25.4) for path in paths} == {85}
    for draw, part in (
        (tk.plots.plot_forest, whole.compare),
        (tk.plots.plot_fst, whole.compare),
        (tk.plots.plot_manhattan, whole.scan),
        (tk.plots.plot_isolation, whole.explore),
    ):
        ax = draw(part, ax=Figure((85 / 25.4, 2.5), layout="compressed").add_subplot())
        FigureCanvasAgg(ax.figure).draw()
        low, high = ax.get_xlim()
        boxes = [x.get_window_extent() for x in ax.get_xticklabels() if low <= x.get_position()[0] <= high]
        assert len(boxes) > 1 and all(a.x1 < b.x0 for a, b in pairwise(boxes))


def test_the_forest_gives_each_effect_per_standard_deviation(shown):
    result = shown[2].compare
    drawn = np.concatenate([line.get_xdata() for line in tk.plots.plot_forest(result).lines])
    expected = result.effects["km_per_unit"].item() * result.populations["elevation"].std()
    assert np.isclose(drawn, expected, rtol=0.02).any()


def test_an_interrupted_command_keeps_its_parts_unless_the_inputs_change(
    small, terrakin, tmp_path, monkeypatch
):
    def stop(*_, **__):
        raise KeyboardInterrupt

    words = ["analyse", small.genotypes, small.samples, "--jobs", 1, "--out", tmp_path]
    with monkeypatch.context() as patch:
        patch.setattr(whole_study, "scan_study", stop)
        assert terrakin(*words)[0] == 130
        with monkeypatch.context() as other:
            other.setattr(whole_study, "explore_genome", lambda *_, **__: 1 / 0)
            with pytest.raises(ZeroDivisionError):
                terrakin(*words, "--min-minor-count", 30)
        assert terrakin(*words)[0] == 130
    for name in ("explore_genome", "lineages_of"):
        monkeypatch.setattr(whole_study, name, stop)
    status, printed = terrakin("resume", tmp_path)
    assert status == 0 and "Barriers: Skipped." in printed, printed
    assert set(json.loads((tmp_path / "summary.json").read_text())["skipped"]) == {"migration", "scan"}


def test_the_report_counts_each_warning_once_and_names_the_filters(shown):
    whole = shown[2]
    page = (shown[3] / "report.html").read_text()
    warnings = [note.text for note in (*whole.notes, *whole._survey.notes) if note.level == "warning"]
    assert len(set(warnings)) < len(warnings) and f"Read the {len(set(warnings))} warnings" in page
    assert "The median <i>F</i><sub>ST</sub>" in page and "default filters." in page
    filters = tk.Filters(drop_relatives="first", keep_failed=True, chromosomes=["1", "2"]).to_dict()
    survey = replace(whole._survey, counts=replace(whole._survey.counts, filters=filters))
    assert _filter_sentence(survey).endswith(
        "We also kept only the chromosomes 1, 2, kept records that had failed the variant caller's filters "
        "and kept one of each pair of duplicates or first-degree relatives."
    )
    assert set(_FILTERS) == set(filters) | {"candidates"}
    assert not re.search(r"[a-z]_[a-zA-Z0-9]|--", page[page.index('id="methods"') : page.index("</main>")])


def test_the_story_says_what_each_p_value_is(shown, monkeypatch):
    whole = shown[2]
    assert re.search(r"elevation: .* This is supported, as few random maps .* \(p = [\d.]+\)\.", repr(whole))
    one_test = tk.Result._test_of
    monkeypatch.setattr(tk.Result, "_test_of", lambda *given: one_test(*given).assign_attrs(n_tested=2))
    assert re.search(r"= [\d.]+, or [\d.]+ allowing for 2 tests\)", repr(whole))


def test_the_migration_map_takes_plain_distance_whatever_replaces_it(shown):
    genotypes, sheet, (elevation,) = shown[0]
    summary = tk.read_summary(genotypes, sheet)
    plain = tk.prepare(summary, sheet)
    walked = tk.prepare(summary, sheet, distance=tk.least_cost_term("walk", elevation.path, slope=5))
    found = with_distance_alone(walked).distance
    assert found.is_geographic and not found.matrix.equals(walked.distance.matrix)
    pd.testing.assert_frame_equal(found.matrix, plain.distance.matrix)


@pytest.mark.parametrize(("cached_bytes", "n_passes"), [(10**8, 1), (1000, 3)])
def test_the_genotypes_are_read_once_if_they_fit_in_memory(shown, monkeypatch, cached_bytes, n_passes):
    (genotypes, sheet, _), passes, records = shown[0], [], stream._records
    monkeypatch.setattr(stream, "_records", lambda *x: passes.append(1) or records(*x))
    monkeypatch.setattr(TUNING, "cached_bytes", cached_bytes)
    genome, samples = Inputs.of("analyse", genotypes, sheet).genome()
    summary, found = genome.summary(1, None), whole_study.explore_genome(genome, samples, jobs=1)
    counted = np.vstack([chunk.counted for chunk in genome.batches(summary.populations)])
    assert len(passes) == n_passes
    np.testing.assert_array_equal(counted.T, tk.read_counts(genotypes, sheet, max_loci=None).allele_counts)
    pd.testing.assert_frame_equal(found.individuals, shown[2].explore.individuals)


def test_two_sites_still_get_a_first_look(small, small_counts):
    whole = tk.analyse(small_counts.select(small_counts.populations[:2]), small.samples, progress=False)
    assert whole.explore and list(whole.skipped) == ["lineages", "migration", "compare", "scan"]


def test_the_stored_study_of_format_3_opens_and_saves(tmp_path):
    whole = tk.load(Path(__file__).parent / "saved_v3")
    whole.save(tmp_path)
    assert (
        list(whole.skipped) == ["migration", "scan"] and len(pd.read_csv(tmp_path / "populations.csv")) == 9
    )
