import base64
import html
import os
import re
import subprocess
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
from tests.programs import require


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
    opening = words(page[: page.index("<picture>")])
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
    assert "<script" not in hostile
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
        "F_k/(1 - F_k) ~",
    ):
        assert expected in plain
    assert "walk (least-cost distance" in other
    assert "square root" in other
    assert "F_k" not in other


def test_in_a_browser_every_picture_loads_and_nothing_overflows(hostile, tmp_path):
    browser = require("chromium")
    # The page's own policy forbids scripts, so one outside its frames does the measuring.
    frames = "".join(
        f'<iframe width="{width}" srcdoc="{html.escape(hostile)}"></iframe>' for width in (360, 1280)
    )
    measure = """onload = () => document.body.textContent = Array.from(frames, frame => {
        const page = frame.document, root = page.documentElement;
        const loaded = [...page.images].filter(image => image.naturalWidth);
        return `${root.scrollWidth - root.clientWidth} ${loaded.length}`})"""
    probe = tmp_path / "probe.html"
    probe.write_text(f'<meta charset="utf-8">{frames}<script>{measure}</script>', encoding="utf-8")
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
    flags += " --disable-component-update --disable-sync --dump-dom"
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags += " --no-sandbox"
    command = [browser, *flags.split(), f"--user-data-dir={tmp_path / 'profile'}", probe.as_uri()]
    shown = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout
    assert words(shown) == ",".join([f"0 {hostile.count('<img')}"] * 2)
