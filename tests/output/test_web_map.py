"""The report in Chromium, used as a reader uses it."""

import os
import re
from dataclasses import replace

import pytest
from selenium import webdriver
from selenium.webdriver import ActionChains

import terrakin as tk
from terrakin.presentation.symbols import ABOVE_THE_REST
from terrakin.simulation.showcase import write_showcase
from tests.output.synthetic import AWKWARD, HOSTILE, make_result
from tests.output.test_report import written
from tests.programs import require


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    options = webdriver.ChromeOptions()
    options.binary_location = require("chromium")
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
    flags += " --disable-component-update --disable-sync"
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags += " --no-sandbox"
    for flag in (*flags.split(), f"--user-data-dir={tmp_path_factory.mktemp('profile')}"):
        options.add_argument(flag)
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(require("chromedriver"))) as driver:
        yield driver


def show(browser, folder, width=1280):
    size = {"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", size)
    browser.get((folder / "report.html").as_uri())
    return lambda selector: browser.find_elements("css selector", selector)


def view(browser):
    box = browser.find_element("css selector", ".window svg").get_dom_attribute("viewBox")
    return [float(x) for x in box.split()]


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    write_showcase(folder := tmp_path_factory.mktemp("showcase"))
    files = folder / "genotypes.vcf", folder / "samples.csv"
    return tk.analyse(*files, out=folder / "out", jobs=1, progress=False), folder / "out"


def test_the_first_screen_has_the_lead_and_the_map_which_switches(browser, study):
    find = show(browser, study[1])
    assert find("#answer .box")[0].text.startswith(repr(study[0]).partition(":")[0])
    frame = find(".window")[0].rect
    assert frame["y"] + frame["height"] < 800
    themes = ["f_k", "diversity", "lineages", "migration"]
    for theme, words in zip(themes, ("Fk", "diversity", "lineage 2", "average gene flow"), strict=True):
        find(f"button[data-theme={theme}]")[0].click()
        assert words in find("figure.map figcaption")[0].text
        assert [x for x in themes if find(f".site .{x}")[0].is_displayed()] == [theme]
    assert find("g.migration image")[0].is_displayed()
    assert not browser.get_log("browser")
    assert not browser.execute_script("return performance.getEntriesByType('resource')")


def test_zooming_keeps_the_marks_their_size_and_dragging_moves_the_map(browser, study):
    find, whole = show(browser, study[1]), view(browser)
    mark, bar = find(".site .f_k")[0], find(".scale")[0]
    size, km = mark.rect["width"], int(bar.text.split()[0])
    find("[aria-label='Zoom in']")[0].click()
    ActionChains(browser).double_click(find(".window")[0]).perform()
    x, y, width, _ = view(browser)
    assert width == whole[2] / 4 and int(bar.text.split()[0]) < km
    assert mark.rect["width"] == pytest.approx(size, abs=1)
    ActionChains(browser).drag_and_drop_by_offset(find(".window")[0], 100, -40).perform()
    assert view(browser)[0] < x and view(browser)[1] > y
    find("button[data-zoom='1000']")[0].click()
    assert view(browser) == whole


def test_pointing_at_a_site_gives_its_own_values(browser, study):
    find, table = show(browser, study[1]), study[0].compare.populations.set_index("population")
    diversity = study[0].explore.conservation.set_index("population")["diversity"]
    ActionChains(browser).move_to_element(find(".site .f_k")[-1]).perform()
    name, *values = find(".values")[0].text.splitlines()
    assert name == table["F_k"].idxmax() and f"Diversity {diversity[name]:.3f}" in values
    assert float(re.search(r"Fk ([\d.]+)", " ".join(values))[1]) == pytest.approx(
        table["F_k"].max(), rel=0.05
    )
    # North is up and east is right.
    places = {x.get_dom_attribute("aria-label").split("\n")[0]: x.rect for x in find(".site")}
    assert min(places, key=lambda x: places[x]["y"]) == table["latitude"].idxmax()
    assert min(places, key=lambda x: places[x]["x"]) == table["longitude"].idxmin()


@pytest.mark.parametrize("width", [360, 1280])
def test_names_stay_text_every_picture_loads_and_nothing_overflows(browser, tmp_path, width):
    page = written(make_result(**AWKWARD["hostile"]), tmp_path)
    find, names = show(browser, tmp_path, width), set()
    for site in find(".site"):
        browser.execute_script("arguments[0].focus()", site)
        names.add(find(".values")[0].text.splitlines()[0])
    assert names >= set(HOSTILE[:6]) and len(find("script")) == 1 and not browser.get_log("browser")
    overflow, n_loaded = browser.execute_script(
        "const root = document.documentElement;"
        "return [root.scrollWidth - root.clientWidth, [...document.images].filter(x => "
        "x.naturalWidth).length]"
    )
    assert (overflow, n_loaded) == (0, page.count("<img"))


def test_a_single_individual_is_not_drawn_like_a_population(browser, tmp_path):
    result = make_result(sites=40)
    sizes = result.study.counts.sample_sizes.copy()
    sizes[0] = 2
    counts = replace(result.study.counts, sample_sizes=sizes, allele_counts=sizes // 2, samples=None)
    written(replace(result, study=replace(result.study, counts=counts)), tmp_path)
    find = show(browser, tmp_path)
    lone, next_highest = find(".site .f_k path")[:-3:-1]
    assert lone.get_dom_attribute("fill") == next_highest.get_dom_attribute("fill") == ABOVE_THE_REST
    assert lone.rect["height"] < 0.7 * next_highest.rect["height"]
    assert "a single individual" in find(".key")[0].text
