"""The scan of loci: its scores, its error rate, what it finds, and its folder."""

from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats
from scipy.linalg import helmert
from scipy.spatial.distance import cdist

import terrakin as tk
from terrakin.gaussian.problem import contrast_precision
from terrakin.selection import scores, tables
from terrakin.selection.discoveries import false_discovery_rates
from terrakin.selection.scores import LocusScorer, Neutral, Variable
from tests.ancestry.studies import admixed
from tests.genotypes.files import COLUMNS, quietly
from tests.programs import program, require_dask, require_r
from verification import scan as checks

pytestmark = quietly
HOSTILE, CAUSAL = "=<b>$x$</b>", [300, 301, 303, 900]


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    """A VCF of 30 sites, in which a few loci follow `z`. `near` goes with that, and `soil` does not."""
    folder, rng = tmp_path_factory.mktemp("scan"), np.random.default_rng(0)
    counts, sites, _ = admixed(0, 1, 30, 1200, alleles=400)
    sites = sites.assign(
        z=(z := rng.standard_normal(30)),
        near=z + 0.5 * rng.standard_normal(30),
        soil=rng.choice(list("abc"), 30),
    )
    frequencies = (counts.allele_counts / 400).T
    frequencies[CAUSAL] = 0.5 + 0.45 * np.tanh(z) * np.array([1, 1, 1, -1])[:, None]
    dosages = rng.binomial(2, frequencies.repeat(6, axis=1))
    calls = np.array(["0/0", "0/1", "1/1", "./."])[np.where(rng.random(dosages.shape) < 0.1, 3, dosages)]
    sheet = sites.loc[sites.index.repeat(6)].assign(sample=[f"s{i}" for i in range(180)])
    names = {900: HOSTILE}
    rows = (
        f"{1 + i // 600}\t{2000 * (1 + i % 600)}\t{names.get(i, '.')}\tA\tG\t.\t.\t.\tGT\t" + "\t".join(x)
        for i, x in enumerate(calls)
    )
    (folder / "g.vcf").write_text(
        "\n".join(("##fileformat=VCFv4.2", COLUMNS + "\t".join(sheet["sample"]), *rows, ""))
    )
    sheet.to_csv(folder / "s.csv", index=False)
    return folder / "g.vcf", folder / "s.csv"


@pytest.fixture(scope="module")
def found(inputs):
    return tk.scan(
        *inputs, [tk.column_term("z"), tk.column_term("near"), tk.category_term("soil")], progress=False
    )


def test_scores_are_those_of_least_squares_with_each_locus_own_sizes(monkeypatch):
    monkeypatch.setattr(scores, "_PRIOR_DEGREES", 1e9)
    rng = np.random.default_rng(1)
    distance, x = cdist(*[rng.random((25, 2))] * 2), rng.standard_normal((2, 25))
    sigma = 0.05 * np.exp(-distance) + np.eye(25) * (0.01 + 1 / 20)
    neutral = Neutral(contrast_precision(sigma, np.zeros(25))[0], sigma, np.ones(25), np.full(25, 1 / 20))
    called = np.vstack((np.full(25, 20), rng.choice([20, 20, 20, 20, 8, 0], (5, 25))))
    counted = rng.binomial(called, 0.4)
    with np.errstate(all="ignore"):
        ours = LocusScorer.of(neutral, [Variable(each, False) for each in x], distance, 20, rng)(
            counted, called
        )
    for row, (copies, alleles) in enumerate(zip(counted, called, strict=True)):
        known = alleles > 0
        p, contrasts = copies[known] / alleles[known], helmert(known.sum())
        own = sigma[known][:, known] + np.diag(1 / alleles[known] - 1 / 20)
        whiten = np.linalg.solve(np.linalg.cholesky(contrasts @ own @ contrasts.T), contrasts)
        y, design = whiten @ p / np.sqrt(p.mean() * (1 - p.mean())), whiten @ x[:, known].T
        together = np.linalg.lstsq(design, y)[0] / np.sqrt(np.linalg.inv(design.T @ design).diagonal())
        assert ours.differentiation[row] == pytest.approx(y @ y / len(y), rel=1e-3)
        assert ours.scores[row, :, 0] == pytest.approx(
            y @ design / np.linalg.norm(design, axis=0), rel=0.03 if row else 1e-3
        )
        assert row or ours.scores[row, :, 1] == pytest.approx(together, rel=1e-3)


def test_the_rates_are_those_of_benjamini_and_hochberg():
    p = np.random.default_rng(0).random(50) ** 3
    assert false_discovery_rates(np.r_[np.nan, p])[1:] == pytest.approx(stats.false_discovery_control(p))


def test_it_finds_the_loci_with_their_signs_and_their_own_variable(found):
    table = found.loci.set_index(["term", "locus"])
    causal = ["1:602000", "1:604000", "1:608000", HOSTILE]
    assert set(causal) <= set(table.loc["z"].query("q <= 0.05").index) and found.terms["hits"][0] <= 6
    assert np.sign(table.loc["z"].loc[causal, "score"]).tolist() == [1, 1, 1, -1]
    assert (table.loc["near"].loc[causal, "p"] < 1e-3).all() and (
        table.loc["near"].loc[causal, "q_given_others"] > 0.05
    ).all()
    assert (table.loc["z"].loc[causal, "p_given_others"] < 0.05).all() and found.terms["hits"][2] == 0
    assert set(causal) == set(found.differentiation.nsmallest(4, "p")["locus"])
    assert ["z", "1", 602000, 608000, 3] in found.regions.iloc[:, :5].to_numpy().tolist()
    assert stats.kstest(table.loc["soil", "p"], "uniform").statistic < 0.08


def test_invented_maps_rarely_get_a_hit_where_the_model_is_wrong():
    (counts, sheet, _), rng = admixed(3, 3, 24, 600), np.random.default_rng(0)
    places, study = sheet[["x_km", "y_km"]].to_numpy(), tk.prepare(counts, sheet)
    precision = contrast_precision(tk.fit_mode(study).covariance.to_numpy(), np.zeros(24))[0]
    with np.errstate(all="ignore"):
        neutral = checks.neutral_of(counts, sheet)._replace(precision=precision)
        hits = [
            (
                checks.discover(
                    counts, neutral, cdist(places, places), checks.invent(kind, places, rng), rng
                ).q
                <= 0.05
            ).any()
            for kind in checks.KINDS * 20
        ]
    assert sum(hits) <= stats.binom.ppf(0.999, len(hits), 0.05)


def test_the_command_writes_the_promised_files(terrakin, inputs, tmp_path):
    status, printed = terrakin("scan", *inputs, "--column", "z", "--out", tmp_path)
    assert status == 0 and "A random map like it would get" in printed and "candidate, not proof" in printed
    table = pd.read_csv(tmp_path / "loci.csv")
    assert (
        list(table) == ["locus", "chromosome", "position", "term", "score", "p", "q"] and len(table) == 1200
    )
    assert "1\t601999\t608000\tz\t3\n" in (tmp_path / "regions.bed").read_text()
    assert f"'{HOSTILE}" in set(table["locus"]) and "<b>$x$" not in (tmp_path / "report.html").read_text()
    layers = [
        name for name in gpd.list_layers(tmp_path / "results.gpkg")["name"] if name.startswith("locus_")
    ]
    frequency, sites = (gpd.read_file(tmp_path / "results.gpkg", layer=x) for x in (layers[0], "populations"))
    assert abs(frequency["frequency"].corr(sites["z"])) > 0.8
    assert "reads every locus" in terrakin("scan", *inputs, "--max-loci", 9, "--out", tmp_path / "b")[1]


def test_it_opens_as_it_was_saved(found, tmp_path):
    found.save(tmp_path)
    for name in ("loci", "differentiation", "regions", "terms", "frequencies", "populations"):
        pd.testing.assert_frame_equal(getattr(found, name), getattr(tk.load(tmp_path), name))
    assert len(tk.plots.plot_locus(found, None, "soil", ax=Figure().add_subplot()).get_xticks()) == 3
    with pytest.raises(tk.InputError, match="z, near, soil, no variable"):
        tk.plots.plot_manhattan(found, ax=Figure().add_subplot())


def test_the_stored_scan_of_format_3_opens_and_saves(tmp_path):
    tk.load(Path(__file__).parent / "saved_v3").save(tmp_path)
    assert len(pd.read_csv(tmp_path / "loci.csv")) == 200


def test_counts_threads_and_dask_give_the_same_table(inputs):
    distributed, terms = require_dask(), [tk.column_term("z")]
    alone = tk.scan(*inputs, terms, jobs=1, progress=False).loci
    pd.testing.assert_frame_equal(
        tk.scan(*inputs, terms, jobs=2, progress=False).loci, alone, check_exact=True
    )
    counted = tk.scan(tk.read_counts(*inputs), inputs[1], terms, progress=False).loci
    assert counted["score"].to_numpy() == pytest.approx(alone["score"], abs=0.02)
    options = {"n_workers": 1, "processes": False, "dashboard_address": None}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        pd.testing.assert_frame_equal(
            tk.scan(*inputs, terms, scheduler=client, progress=False).loci, alone, check_exact=True
        )


def test_with_no_variable_only_differentiation_is_tested_and_a_long_table_is_cut(
    inputs, tmp_path, monkeypatch
):
    monkeypatch.setattr(tables, "MOST_ROWS", 1000)
    found = tk.scan(*inputs, out=tmp_path, progress=False)
    assert (
        found.loci.empty
        and (found.differentiation["p"] <= 0.01).all()
        and "only the loci with a p" in repr(found)
    )


def test_what_cannot_be_tested_is_said(inputs):
    counts, sheet, _ = admixed(0, 1, 12, 200)
    sheet = sheet.assign(a=np.arange(12.0), b=2 * np.arange(12.0) + 1, many=list("abcdef") * 2)
    matrix = tk.matrix_term(
        "m",
        pd.DataFrame(
            cdist(*[np.random.default_rng(0).random((12, 3))] * 2), counts.populations, counts.populations
        ),
    )
    texts = " ".join(
        note.text for note in tk.scan(counts, sheet, [tk.column_term("a"), matrix], progress=False).notes
    )
    assert "not tested: m" in texts
    for arguments, cause in (
        ((counts, sheet, [tk.category_term("many")]), "6 classes among 12 sites"),
        ((counts.select(counts.populations[:8]), sheet), "needs 10 sites"),
        ((tk.GenotypeSummary.of(counts), sheet), "needs each locus"),
    ):
        with pytest.raises(tk.InputError, match=cause):
            tk.scan(*arguments, progress=False)


def test_the_rda_of_the_comparison_is_vegans(tmp_path):
    require_r("vegan")
    rng = np.random.default_rng(0)
    y, x = stats.zscore(rng.standard_normal((15, 30))), rng.standard_normal(15)
    np.savetxt(tmp_path / "d", np.column_stack((x, y)))
    script = (
        'd <- as.matrix(read.table("d")); y <- d[, -1]; x <- d[, 1]; z <- prcomp(y)$x[, 1:3]; library(vegan);'
    )
    script += "cat(rda(y ~ x)$CCA$v, rda(y ~ x + Condition(z))$CCA$v)"
    printed = program("Rscript", "-e", script, cwd=tmp_path)
    for theirs, n in zip(np.array(printed.split(), float).reshape(2, -1), (0, 3), strict=True):
        assert abs(np.corrcoef(theirs, checks.redundancy(y, x, n))[0, 1]) == pytest.approx(1)


@pytest.mark.parametrize(("n_sites", "n_variables"), [(10, 4), (10, 9), (10, 19), (19, 19), (30, 14)])
def test_null_loci_are_no_hits_however_many_the_variables(n_sites, n_variables):
    counts, sites, _ = admixed(n_variables, 1, n_sites, 300)
    values = pd.DataFrame(np.random.default_rng(0).standard_normal((n_sites, n_variables))).add_prefix("bio")
    found = tk.scan(counts, sites.join(values), list(map(tk.column_term, values)), progress=False)
    # At a false discovery rate of 5%, at most one variable in twenty has a hit or two.
    hits = found.terms[["hits", "hits_given_others"]].fillna(0).max(axis=1)
    assert (hits > 0).sum() <= stats.binom.ppf(0.999, n_variables, 0.05) and hits.max() < 6
