import base64
import html
import re
import warnings
from dataclasses import replace
from xml.etree import ElementTree

import matplotlib as mpl
import pytest

from terrakin.presentation.fit_report import page_of
from terrakin.presentation.methods import methods_paragraph
from terrakin.presentation.report import write_report
from terrakin.runtime.notes import Note
from tests.output.synthetic import AWKWARD, HOSTILE, NOT_CONVERGED, make_result


def written(result, folder):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        write_report(page_of(result), result.study, result.notes, result.provenance, folder / "report.html")
    return (folder / "report.html").read_text(encoding="utf-8")


def words(page):
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", page)).split())


def pictures(page):
    return [
        ElementTree.fromstring(base64.b64decode(data))
        for data in re.findall(r'svg\+xml;base64,([^"]+)', page)
    ]


@pytest.fixture(scope="module")
def hostile(tmp_path_factory):
    return written(make_result(**AWKWARD["hostile"]), tmp_path_factory.mktemp("report"))


def test_the_answer_comes_first_and_the_page_needs_nothing_else(tmp_path):
    result = replace(make_result(**AWKWARD["pacific"]), notes=(Note("warning", "alpha_2 presses on 2."),))
    with mpl.rc_context({"text.usetex": True, "svg.image_inline": False}):
        before = dict(mpl.rcParams.copy())
        page = written(result, tmp_path)
        assert dict(mpl.rcParams.copy()) == before
    opening = words(page[: page.index('<figure class="map"')])
    assert "acts like 1,230 cost-km of walk distance" in opening and "terrakin compare" in opening
    assert "alpha_2 presses on 2." in words(page[: page.index("<nav>")])
    for expected in ("Correlation is not cause", "How to read F k", "monomorphic 6", "The loci look linked."):
        assert expected in words(page)
    assert "not converged" not in words(page).lower()
    assert not re.search(r"\bnan\b", words(page))
    links = re.findall(r'(?:src|srcset|href)="([^"]*)', page)
    assert all(link.startswith("data:") or f'id="{link[1:]}"' in page for link in links)
    assert [path.name for path in tmp_path.iterdir()] == ["report.html"]


def test_names_stay_text_in_the_page_and_its_pictures(hostile):
    assert hostile.count("<script") == 1 and "alert(1)" not in hostile[hostile.index("<script") :]
    assert HOSTILE[0] in words(hostile)
    elements = [element for picture in pictures(hostile) for element in picture.iter()]
    assert not any(element.tag.endswith("script") for element in elements)
    assert set(HOSTILE[1:6]) < {element.text for element in elements}


def test_an_unconverged_run_says_so_before_any_number(hostile):
    text = words(hostile)
    assert text.index(NOT_CONVERGED.split("`")[0]) < text.index("acts like")
    assert "alpha_2 NO 1.40" in text
    assert "The chains DID NOT CONVERGE: the largest rank-normalised R-hat was 1.310" in text


def test_the_comparison_is_shown_with_its_caveats(hostile):
    text = words(hostile)
    for expected in (
        "yes at least 3.6 41.5 \u00b1 6.2",
        "Pairs no -0.80 \u00b1 0.05",
        "overdispersion yes n/a",
        "A term is supported when its log10 Bayes factor is at least",
        "Pairs 0.61 0.0010 0.33 0.0040",
        "Spatial autocorrelation gives these tests many false positives",
    ):
        assert expected in text


def test_a_binomial_run_with_no_terms(tmp_path):
    page = written(make_result(**AWKWARD["bare"]), tmp_path)
    assert "isolation by distance alone" in page
    assert 'id="effects"' not in page
    assert "Highest" not in page


def test_hundreds_of_sites_make_a_small_file(tmp_path):
    assert len(written(make_result(**AWKWARD["crowded"]), tmp_path)) < 2_000_000


def test_methods_state_what_was_run():
    plain, other = (
        methods_paragraph(make_result()),
        methods_paragraph(make_result(model="binomial", **AWKWARD["pacific"])),
    )
    for expected in (
        "50 loci in 12 populations",
        "WGS84",
        "4 chains of 200 draws",
        "proposals from a fitted surrogate",
        "exponential(5) for F_k/(1 - F_k)",
    ):
        assert expected in plain
    assert "walk (least-cost distance" in other
    assert "square root" in other
    assert "F_k" not in other


def test_a_notebook_shows_the_verdicts_and_the_map_as_text_and_a_picture():
    shown = make_result(**AWKWARD["hostile"])._repr_html_()
    assert shown.index("NOT CONVERGED") < shown.index("<table>") < shown.index("<img")
    assert "<script" not in shown and HOSTILE[0] in words(shown) and "acts like" in shown
    assert len(pictures(shown)) == 1
