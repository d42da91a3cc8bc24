"""The story of a whole study leads with what matters, and does not contradict itself."""

import re
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import terrakin as tk
from terrakin.presentation.symbols import colour_classes
from tests.exploration.studies import as_array, cline
from verification import real_data


def analyse(dosages, sheet, terms=(), **options):
    return tk.analyse(**as_array(dosages, sheet), terms=terms, jobs=1, progress=False, **options)


def paragraphs(whole):
    return dict(line.split(": ", 1) for line in repr(whole).splitlines())


def test_it_names_each_site_that_stands_out_and_why():
    dosages, frequencies, sheet = cline(0, n_sites=16, drift=0.1)
    rng, site = np.random.default_rng(1), sheet["population"].to_numpy()
    drifted = rng.beta(1.5 * frequencies[:, 3], 1.5 * (1 - frequencies[:, 3]))
    dosages[:, site == "p3"] = rng.binomial(2, drifted[:, None], (2000, 8))
    selfed = 2 * rng.binomial(1, frequencies[:, [7]], (2000, 8))
    dosages[:, site == "p7"] = np.where(rng.random((2000, 8)) < 0.3, selfed, dosages[:, site == "p7"])
    dosages[:1000, site == "p12"] = 2 * rng.binomial(1, frequencies[:1000, [12]], (1000, 8))
    is_kept = (site != "p12") | (np.arange(128) % 8 == 0)
    told = paragraphs(analyse(dosages[:, is_kept], sheet[is_kept]))
    assert next(iter(told)) == "Sites"
    less = re.match(r"p3 \(F_k 0.\d+ and (\d+)% less diversity.* 8 individuals\) is isolated", told["Sites"])
    assert int(less[1]) == pytest.approx(40, abs=5)
    assert re.search(r"p7 \(F_IS 0.[23]\d\) has too few heterozygotes", told["Sites"])
    assert re.match(r"p12 .* is a single individual", told["Poorly sampled sites"])
    assert set(re.findall(r"p\d+", told["Sites"])) == {"p3", "p7"}


def test_dropped_sites_are_told_and_like_findings_share_a_sentence(tmp_path):
    dosages, _, sheet = cline(1, n_sites=14, size=5, n_loci=600)
    values = np.random.default_rng(0).normal(size=(14, 3)).repeat(5, axis=0)
    values[:10, 0], names = np.nan, ["rain", "heat", "wind"]
    sheet[names], terms = values, [tk.column_term(x) for x in names]
    whole = analyse(dosages, sheet, terms, drop_unmeasured=True, out=tmp_path)
    told, page = paragraphs(whole), (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "70 samples at 14 sites" in told["Samples"] and "p0, p1" in told["Samples"]
    # One of three invented variables may pass by chance.
    idle = whole.compare.effects.query("decoy_p > 0.05")["term"].tolist()
    assert re.findall(r"(\w+) \(p =", told["Other variables"]) == idle
    assert told["Other variables"].endswith("This rests on 60 samples at 12 sites.")
    assert repr(whole).count("no evidence") == told["Loci"].count("no locus follows") == 1
    assert "14 populations" in page and page.count("<td>60 samples at 12 sites</td>") == 4
    assert "95%: 0 to" not in page and page.count('class="site"') == 14
    for part in (whole, whole.explore, whole.migration, whole.compare):
        assert "<img" in part._repr_html_()
    assert "Tested" in whole.scan._repr_html_()


def test_a_correlation_that_one_far_site_carries_is_called_that():
    dosages, frequencies, sheet = cline(2, n_sites=8, size=5, n_loci=600, drift=0)
    is_far, rng = (sheet["population"] == "p7").to_numpy(), np.random.default_rng(0)
    dosages[:, is_far] = rng.binomial(
        2, rng.beta(2 * frequencies[:, [7]], 2 - 2 * frequencies[:, [7]]), (600, 5)
    )
    sheet.loc[is_far, "longitude"] = 90.0
    whole = analyse(dosages, sheet)
    fst, km = (x.to_numpy()[np.triu_indices(7, 1)] for x in (whole.explore.fst, whole.explore.distances))
    sentence = f"but one far site, p7, carries that. Without it, it is {np.corrcoef(fst, km)[0, 1]:.2f}."
    assert sentence in paragraphs(whole)["Distance"] and sentence in repr(whole.explore)


def test_the_island_quolls_lead_their_story(shared_data):
    genotypes, sheet, _, _ = real_data.inputs("northern_quolls", shared_data)
    whole = tk.analyse(genotypes, real_data.read_sheet("northern_quolls", sheet), jobs=1, progress=False)
    assert re.match(r"Sites: Dolphin Island \(.* 3\d% less diversity.*\) is isolated", repr(whole))


@given(
    st.lists(st.floats(0, 1).map(lambda x: round(x**4, 6)), min_size=1, max_size=30),
    st.sampled_from([0.01, 0.3, np.inf]),
)
def test_every_value_is_in_one_class_whose_label_is_true(values, top):
    classes = colour_classes(pd.Series(values), "x", top=top)
    assert all(a.high == b.low < b.high for a, b in pairwise(classes))
    for x in values:
        (own,) = [each for each in classes if eval(each.label.replace("\u2264", "<="), {"x": x})]
        assert own.low < x <= own.high
