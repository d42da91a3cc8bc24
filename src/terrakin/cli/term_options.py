"""The options that name ecological terms and say how to read their layers."""

import inspect
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any

import typer

from terrakin.cli.config import HABITAT_OR_FILE, TERMS_OR_FILES
from terrakin.errors import InputError
from terrakin.runtime.keywords import flag
from terrakin.runtime.notes import name_some

if TYPE_CHECKING:
    from terrakin.landscape.terms.base import Term

Many = list[str] | None
_TERMS = "Terms (repeat any; each gets its own effect)"


def _option(panel: str, metavar: str | None, text: str, *flags: str) -> Any:
    return typer.Option(*flags, metavar=metavar, help=text, rich_help_panel=panel, show_default=False)


def _term(text: str, metavar: str = "NAME=FILE") -> Any:
    return _option(_TERMS, metavar, text)


def _setting(metavar: str, text: str) -> Any:
    return _option("Settings of the term NAME (a value alone sets every term)", metavar, text)


def _path_setting(metavar: str, text: str) -> Any:
    return _option("Settings of the path term NAME", metavar, text)


# Field: what its value looks like. Each is the keyword of the same name, which reads the text itself.
_VALUES = {
    **dict.fromkeys(
        ("unit", "band", "layer", "layer_crs", "select", "attribute", "costs", "obstacles", "class_names"),
        "VALUE",
    ),
    **dict.fromkeys(("nodata", "nearest_km", "gap_km", "slope", "max_cells"), "NUMBER"),
    "valid_range": "LOW:HIGH",
}
# Field: the keyword that it sets, and to what.
_SWITCHES = {
    "extend_barrier": ("extend_barrier", True),
    "allow_outside": ("allow_outside", True),
    "squared": ("squared", True),
    "as_slope": ("as_slope", True),
    "log": ("log", True),
    "categorical": ("categorical", True),
    "continuous": ("categorical", False),
}


def _takes(kind: type, keyword: str) -> bool:
    return keyword in inspect.signature(kind).parameters


def _split(field: str, text: str, form: str, names: list[str]) -> tuple[str, str]:
    """Split NAME=VALUE at its first equals sign, unless that is part of a column's name."""
    known = [name for name in names if "=" in name and text.startswith(f"{name}=")]
    name, value = (known[0], text[len(known[0]) + 1 :]) if known else text.partition("=")[::2]
    if not name.strip() or not value.strip():
        raise InputError(f"{flag(field)} takes NAME={form}, where NAME names the term; got '{text}'.")
    return name.strip(), value.strip()


def _is_for_all(text: str, names: list[str]) -> bool:
    """Tell a bare value, PROJ text included, from NAME=VALUE and from a NAME whose value was forgotten."""
    text = text.strip().casefold()
    return (
        bool(text) and ("=" not in text or text.startswith("+proj=")) and text not in map(str.casefold, names)
    )


HabitatOption = Annotated[
    str | None,
    _option(
        "Habitat",
        HABITAT_OR_FILE,
        "Measure distance by sea, over land, within polygons, or along lines such as rivers.",
    ),
]


@dataclass(frozen=True)
class HabitatOptions:
    """The habitat and its settings, for a command that takes no terms."""

    habitat: HabitatOption = None
    layer: Annotated[Many, _option("Habitat", "habitat=LAYER", "The layer, in a file with several.")] = None
    layer_crs: Annotated[Many, _option("Habitat", "habitat=CODE", "Its CRS, if missing or wrong.")] = None
    select: Annotated[Many, _option("Habitat", "habitat=FIELD=VALUE", "Use only these features.")] = None
    nearest_km: Annotated[Many, _option("Habitat", "habitat=KM", "How far a site may be moved into it.")] = (
        None
    )
    gap_km: Annotated[Many, _option("Habitat", "habitat=KM", "Close its gaps up to this wide.")] = None

    def build(self) -> "Term | None":
        """Give the habitat."""
        return TermOptions(**vars(self)).build()[1]["habitat"]


@dataclass(frozen=True)
class TermOptions:
    """The term constructors and their keywords, as flags."""

    raster: Annotated[
        Many, _term("A map of amounts, such as elevation. Sites differ by their values on it.")
    ] = None
    barrier: Annotated[
        Many, _term("Lines or polygons that may separate sites, or points for dams on a river.")
    ] = None
    regions: Annotated[
        Many, _term("Polygons, such as ecoregions. Sites differ if they lie in different ones.")
    ] = None
    column: Annotated[Many, _term("A column of amounts in SAMPLES, such as depth.", "COLUMN")] = None
    category: Annotated[Many, _term("A column of classes in SAMPLES, such as host plant.", "COLUMN")] = None
    matrix: Annotated[Many, _term("A square table of your own, labelled by population.")] = None
    similarity: Annotated[
        Many, _term("A square table in which more means closer, such as larval exchange.")
    ] = None
    least_cost: Annotated[Many, _term("The cost of the cheapest path over a cost raster.")] = None
    resistance: Annotated[Many, _term("The effective resistance of a cost raster, as a circuit.")] = None
    around: Annotated[Many, _term("The km of the shortest way around lines or polygons.")] = None
    combine: Annotated[
        Many,
        _term(
            "One term from several: other terms, columns, or a folder, pattern or file of rasters.",
            TERMS_OR_FILES,
        ),
    ] = None
    learn_resistance: Annotated[
        Many, _term("A raster, lines or polygons whose effect on resistance is estimated in the fit.")
    ] = None
    habitat: HabitatOption = None
    distance: Annotated[str | None, _term("Use this term in place of geodesic distance.", "NAME")] = None
    drop_unmeasured: Annotated[
        bool, _option(_TERMS, None, "Leave out sites where a term has no value.", "--drop-unmeasured")
    ] = False

    by: Annotated[
        Many,
        _setting("NAME=COLUMN", "An effect for each group in a column of SAMPLES. NAME may be geographic."),
    ] = None
    breaks: Annotated[
        Many,
        _setting("NAME=X,Y|auto", "An effect for each range of a raster or column, cut at these values."),
    ] = None
    log: Annotated[Many, _setting("NAME", "Take the base-10 logarithm of a raster, column or layer.")] = None
    unit: Annotated[Many, _setting("NAME=UNIT", "A label for the values, such as m.")] = None
    layer: Annotated[Many, _setting("NAME=LAYER", "The layer or variable, in a file with several.")] = None
    layer_crs: Annotated[Many, _setting("NAME=CODE", "The layer's CRS, if missing or wrong, or: plane.")] = (
        None
    )
    nearest_km: Annotated[
        Many, _setting("NAME=KM", "A site with no value takes the nearest within this distance.")
    ] = None
    gap_km: Annotated[Many, _setting("habitat=KM", "Close the habitat's gaps up to this wide.")] = None
    band: Annotated[Many, _setting("NAME=BAND", "The raster's band, by number or description, or all.")] = (
        None
    )
    nodata: Annotated[Many, _setting("NAME=NUMBER", "What marks missing data in a raster or column.")] = None
    valid_range: Annotated[
        Many, _setting("NAME=LOW:HIGH", "Raster values outside this are missing; 0: drops the sea.")
    ] = None
    categorical: Annotated[Many, _setting("NAME", "The raster holds classes, such as land cover.")] = None
    class_names: Annotated[Many, _setting("NAME=FILE", "A table of each class's code and its name.")] = None
    continuous: Annotated[Many, _setting("NAME", "The raster holds amounts, whatever it looks like.")] = None
    select: Annotated[Many, _setting("NAME=FIELD=VALUE", "Use only these features; A|B takes both.")] = None
    extend_barrier: Annotated[Many, _setting("NAME", "Carry the barrier's ends out of the study area.")] = (
        None
    )
    attribute: Annotated[Many, _setting("NAME=FIELD", "Polygons alike in this form one region.")] = None
    allow_outside: Annotated[Many, _setting("NAME", "All outside the polygons is one more region.")] = None

    slope: Annotated[
        Many, _path_setting("NAME=DEGREES", "The raster is elevation; cost doubles at this slope.")
    ] = None
    costs: Annotated[
        Many, _path_setting("NAME=FILE", "The raster holds classes; this table has their costs.")
    ] = None
    squared: Annotated[Many, _path_setting("NAME", "Add a learned layer's square, for an optimum.")] = None
    as_slope: Annotated[Many, _path_setting("NAME", "The learned layer is elevation; use its slope.")] = None
    obstacles: Annotated[Many, _path_setting("NAME=FILE", "Lines or polygons that no path crosses.")] = None
    max_cells: Annotated[
        Many,
        _path_setting(
            "NAME=N", "Crop and coarsen the raster to this many cells (1,000,000; learned: 250,000)."
        ),
    ] = None

    def _settings(self, names: list[str]) -> Iterator[tuple[str, str, str, Any]]:
        """Give the field, term, keyword and value of each setting that names its term."""
        for field, (keyword, switch) in _SWITCHES.items():
            for name in getattr(self, field) or ():
                yield field, name, keyword, switch
        for field, form in _VALUES.items():
            for text in getattr(self, field) or ():
                if not _is_for_all(text, names):
                    name, value = _split(field, text, form, names)
                    yield field, name, field, value

    def _shared_settings(self, names: list[str]) -> Iterator[tuple[str, str]]:
        """Give the keyword and value of each setting that names no term."""
        for field in _VALUES:
            values = [text.strip() for text in getattr(self, field) or () if _is_for_all(text, names)]
            if len(values) > 1:
                raise InputError(
                    f"{flag(field)} is given twice for all terms. Keep one, or write NAME=VALUE."
                )
            yield from ((field, value) for value in values)

    def build(self) -> "tuple[list[Term], dict[str, Any]]":
        """Give the terms, and the other keywords of `measure_landscape`."""
        from terrakin.landscape.terms.base import refuse_repeats
        from terrakin.landscape.terms.kinds import KINDS, term_class

        declared: list[tuple[str, tuple[str, ...]]] = [
            (kind, (text.strip(),) if _takes(term_class(kind), "column") else _split(kind, text, "FILE", []))
            for kind in KINDS
            if kind != "habitat"
            for text in getattr(self, kind.replace("-", "_")) or ()
        ]
        names = [arguments[0] for _, arguments in declared]
        if self.habitat is not None:
            declared, names = [*declared, ("habitat", (self.habitat,))], [*names, "habitat"]
        refuse_repeats(names)

        def find(field: str, name: str) -> int:
            for number, known in enumerate(names):
                if known.casefold() == name.strip().casefold():
                    return number
            listed = f"The terms are {name_some(names)}." if names else "No terms were given."
            raise InputError(f"{flag(field)} names the term '{name}', but there is none. {listed}")

        makers = [term_class(kind) for kind, _ in declared]
        keywords: list[dict[str, Any]] = [{} for _ in declared]
        for field, name, keyword, value in self._settings(names):
            number = find(field, name)
            if not _takes(makers[number], keyword):
                raise InputError(
                    f"{flag(field)} does not apply to {names[number]}, a {flag(declared[number][0])} term."
                )
            if keyword in keywords[number]:
                raise InputError(f"{flag(field)} repeats or contradicts another setting of {name}. Keep one.")
            keywords[number][keyword] = value
        for keyword, value in self._shared_settings(names):
            if not (
                taking := [more for make, more in zip(makers, keywords, strict=True) if _takes(make, keyword)]
            ):
                raise InputError(
                    f"{flag(keyword)} applies to none of the terms that were given. Leave it out."
                )
            for more in taking:
                more.setdefault(keyword, value)
        built = [
            make(*given, **more) for make, (_, given), more in zip(makers, declared, keywords, strict=True)
        ]
        layers = [term for term, (kind, _) in zip(built, declared, strict=True) if kind == "learn-resistance"]
        replacement = None if self.distance is None else built[find("distance", self.distance)]
        if replacement in layers:
            raise InputError("--learn-resistance replaces geodesic distance by itself. Leave out --distance.")
        habitat = None if self.habitat is None else built.pop()
        return [term for term in built if term is not replacement and term not in layers], {
            "habitat": habitat,
            "distance": replacement,
            "drop_unmeasured": self.drop_unmeasured,
            "learn_resistance": layers,
            "by": self._by_term("by", "COLUMN", names),
            "breaks": self._by_term("breaks", "X,Y", names),
        }

    def _by_term(self, field: str, form: str, names: list[str]) -> dict[str, str]:
        given = [_split(field, text, form, names) for text in getattr(self, field) or ()]
        if len(dict(given)) < len(given):
            raise InputError(f"{flag(field)} names a term twice. Keep one.")
        return dict(given)
