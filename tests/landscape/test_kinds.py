import json
from dataclasses import fields, replace

import numpy as np
import pytest
from shapely import LineString

import terrakin as tk
from terrakin.cli.term_options import TermOptions
from terrakin.landscape.terms.kinds import KINDS, term_class, traits
from tests.landscape.builders import layer, measure


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_has_a_flag_a_function_and_words_and_so_has_each_of_its_options(kind):
    word, flags = kind.replace("-", "_"), {field.name for field in fields(TermOptions)}
    names = {"learn-resistance": "resistance_layer", "habitat": "habitat_layer", "combine": "combined_term"}
    assert getattr(tk, names.get(kind, f"{word}_term")) is term_class(kind)
    assert {word, *(option.name for option in fields(term_class(kind))[2:])} <= flags
    assert term_class(kind)._traits_for({}).method


def test_a_distance_records_its_recipe_and_is_described_by_it():
    obstacle = layer(LineString([(1, 0.5), (1, 1.5)]))
    way = measure([(0, 1), (2, 1), (2, 3)], tk.around_term("way", obstacle, nearest_km=np.float32(2)))
    assert json.loads(json.dumps(way.recipe)) == {
        "term": "around",
        "path": "a GeoDataFrame in memory",
        "nearest_km": 2,
        **dict.fromkeys(("layer", "layer_crs", "select")),
    }
    assert "around obstacles" in traits(way).method
    assert traits(replace(way, recipe={})).layer == "paths"
