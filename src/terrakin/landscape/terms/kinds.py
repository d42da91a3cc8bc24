"""The kinds of term, by the flag that makes each. A kind is imported only when it is used."""

import pkgutil
from dataclasses import replace
from typing import Any

from terrakin.landscape.distance import Distance
from terrakin.landscape.pooled import measure_pooled
from terrakin.landscape.sites import Sites
from terrakin.landscape.terms.base import Term, Traits

KINDS = {
    "raster": "raster:RasterTerm",
    "barrier": "barrier:BarrierTerm",
    "regions": "regions:RegionsTerm",
    "matrix": "matrix:MatrixTerm",
    "similarity": "matrix:SimilarityTerm",
    "least-cost": "cost_raster:LeastCostTerm",
    "resistance": "cost_raster:ResistanceTerm",
    "around": "around:AroundTerm",
    "column": "column:ColumnTerm",
    "category": "column:CategoryTerm",
    "combine": "combined:CombinedTerm",
    "learn-resistance": "resistance_layer:ResistanceLayer",
    "habitat": "habitat:HabitatLayer",
}
# These are measured at the members of pooled sites, and the others at the centroids or in the sheet.
_AT_MEMBERS = ("raster", "barrier", "regions")
_GEODESIC = Traits("geodesic distance on the WGS84 ellipsoid", axis="Distance")
_DAMS = Traits(
    "the number of barriers on the way between two sites",
    "Each barrier of {name}",
    "Barriers of {name} on the way",
    ("same side", "across {name}"),
    "barrier",
)
_PLANAR = Traits("straight-line distance on a plane", axis="Distance")


def term_class(kind: str) -> type[Term]:
    """The class behind a flag."""
    return pkgutil.resolve_name(f"{__package__}.{KINDS[kind]}")


def recipe(term: Term) -> dict[str, Any]:
    """The flag that makes a term, and its options."""
    # A user's subclass is of its parent's kind, and one that measures for itself counts as a matrix.
    kinds = {f"{__package__}.{path}": kind for kind, path in KINDS.items()}
    paths = (f"{parent.__module__}:{parent.__name__}" for parent in type(term).__mro__)
    return {"term": next((kinds[path] for path in paths if path in kinds), "matrix")} | term._options()


def measure_term(term: Term, sites: Sites) -> Distance:
    """Measure a term, and record the recipe."""
    kind = recipe(term)["term"]
    is_pooled = sites.samples.pool_km and kind in _AT_MEMBERS and not (kind == "barrier" and sites.habitat)
    found = measure_pooled(term._measure, sites) if is_pooled else term._measure(sites)
    return replace(found, recipe=recipe(term) | found.recipe)


def traits(distance: Distance) -> Traits:
    """How to speak of a distance and draw it. One that was stored with no recipe goes by its `kind`."""
    kind = distance.recipe.get("term", distance.kind)
    if kind == "planar":
        return _PLANAR
    if distance.kind == "dams":
        return _DAMS
    return term_class(kind)._traits_for(distance.recipe) if kind in KINDS else _GEODESIC
