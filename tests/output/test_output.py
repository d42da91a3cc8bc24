"""An analysis other than a fit gets the whole output folder by handing over its parts."""

import json

import geopandas as gpd
import pandas as pd
import pyogrio
from markupsafe import Markup

from terrakin.presentation import qml
from terrakin.presentation.geopackage import sites_layer
from terrakin.presentation.output import Output, write_output
from terrakin.presentation.report import Page, Section
from terrakin.runtime.notes import Note
from tests.output.synthetic import make_result


def test_tables_layers_and_sections_are_enough(tmp_path):
    study = make_result().study
    table = study.sites.rename_axis("population").reset_index()
    points = gpd.GeoDataFrame(
        table, geometry=gpd.points_from_xy(table["longitude"], table["latitude"]), crs=4326
    )
    output = Output(
        study,
        [Note("warning", "Few samples.")],
        {"created": "today", "versions": {}},
        ["There are 12 sites."],
        {"n_sites": 12},
        {"sites": table},
        [sites_layer(study, points, "The sites.", qml.barrier_style(0, "#000000", dashed=False))],
        Page("Where?", "a census", [Section("sites", "Sites", Markup("<p>Twelve</p>"))], "We counted.", ()),
    )
    names = ("sites.csv", "results.gpkg", "results.qgs", "report.html", "summary.json")
    write_output(output, tmp_path, names)
    assert {path.name for path in tmp_path.glob("[!.]*")} == set(names)
    assert list(pd.read_csv(tmp_path / "sites.csv")["population"]) == list(study.sites.index)
    assert {"populations", "barrier_ridge", "notes"} < set(
        pyogrio.list_layers(tmp_path / "results.gpkg")[:, 0]
    )
    assert "layername=populations" in (tmp_path / "results.qgs").read_text()
    page, summary = (
        (tmp_path / "report.html").read_text(),
        json.loads((tmp_path / "summary.json").read_text()),
    )
    assert all(
        text in page for text in ("<p>Twelve</p>", 'href="#sites"', "We counted.", "The loci look linked.")
    )
    assert (summary["n_sites"], summary["n_loci"], summary["warnings"][0]) == (12, 50, "Few samples.")
