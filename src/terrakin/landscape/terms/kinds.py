"""The kinds of term, by the flag that makes each. A kind is imported only when it is used."""

import pkgutil
from dataclasses import replace
from typing import Any

from terrakin.landscape.distance import Distance
from terrakin.landscape.sites import Sites
from terrakin.landscape.terms.base import Term, Traits

KINDS = {
    "raster": "raster:RasterTerm",
    "barrier": "barrier:BarrierTerm",
    "regions": "regions:RegionsTerm",
    "matrix": "matrix:MatrixTerm",
    "least-cost": "least_cost:LeastCostTerm",
    "resistance": "resistance:ResistanceTerm",
    "around": "around:AroundTerm",
    "column": "column:ColumnTerm",
    "category": "category:CategoryTerm",
    "learn-resistance": "resistance_layer:ResistanceLayer",
}
_GEODESIC = Traits("geodesic distance on the WGS84 ellipsoid", axis="Distance")
_PLANAR = Traits("straight-line distance on a plane", axis="Distance")


def term_class(kind: str) -> type[Term]:
    """The class behind a flag."""
    return pkgutil.resolve_name(f"{__package__}.{KINDS[kind]}")


def recipe(term: Term) -> dict[str, Any]:
    """The flag that makes a term, and its options."""
    kind = next(kind for kind, path in KINDS.items() if path.endswith(f":{type(term).__name__}"))
    return {"term": kind} | term._options()


def measure_term(term: Term, sites: Sites) -> Distance:
    """Measure a term, and record the recipe."""
    return replace(term._measure(sites), recipe=recipe(term))


def traits(distance: Distance) -> Traits:
    """How to speak of a distance and draw it. One that was stored with no recipe goes by its `kind`."""
    kind = distance.recipe.get("term", distance.kind)
    if kind == "planar":
        return _PLANAR
    return term_class(kind)._traits_for(distance.recipe) if kind in KINDS else _GEODESIC
