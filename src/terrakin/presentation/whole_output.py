"""The outputs of all parts of a study, joined into one folder, one GeoPackage and one report."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
from markupsafe import Markup

from terrakin.genotypes.filters import Filters
from terrakin.landscape.terms.kinds import traits
from terrakin.presentation import (
    explore_output,
    fit_output,
    lineage_output,
    lineage_sentences,
    migration_output,
    offset_output,
    origin_output,
    qml,
    scan_output,
)
from terrakin.presentation.explore_sentences import pairs_table
from terrakin.presentation.findings import findings
from terrakin.presentation.geopackage import Layer, sites_layer
from terrakin.presentation.output import Output
from terrakin.presentation.plots.estimates import plot_forest
from terrakin.presentation.rasters import rasters_of
from terrakin.presentation.report import Page, Section, draw_picture, render_sections
from terrakin.presentation.sentences import in_a_list, samples_and_sites, units
from terrakin.presentation.standouts import site_table
from terrakin.presentation.story import TITLES, headed_story, story
from terrakin.presentation.web_map import map_content
from terrakin.results import ExplorationResult, StudyResult
from terrakin.runtime.notes import name_some
from terrakin.study import AnyStudy

_FILTERS = {
    "chromosomes": "kept only the chromosomes {}",
    "exclude_chromosomes": "dropped the chromosomes {}",
    "keep_failed": "kept records that had failed the variant caller's filters",
    "keep_without_reads": "kept calls that had no reads",
    "min_quality": "dropped records with a quality below {}",
    "min_depth": "took calls with a depth below {} as missing",
    "max_depth": "took calls with a depth above {} as missing",
    "min_genotype_quality": "took calls with a genotype quality below {} as missing",
    "max_sample_missing": "dropped samples that lacked more than {:.0%} of their calls",
    "max_locus_missing": "dropped loci that lacked more than {:.0%} of their calls",
    "keep_monomorphic": "kept loci that did not vary",
    "min_minor_count": "dropped loci with fewer than {} copies of the rarer allele",
    "one_per_rad_locus": "kept one SNP from each RAD locus",
    "thin": "kept loci at least {:,} bases apart",
    "ld_prune": "dropped loci with a squared correlation above {} with an earlier locus",
    "ld_window": "compared each locus with the last {} that were kept",
    "drop_relatives": "kept one of each pair of {}",
    "candidates": "left {:,} candidate loci out of the model",
}
_RELATIVES = {
    "duplicates": "duplicates",
    "first": "duplicates or first-degree relatives",
    "second": "duplicates or relatives up to the second degree",
}
# The layers that are switched on at first. More would hide each other.
_SHOWN = ("populations", "barriers", "corridors", "reaches", "NOT_CONVERGED", "many_missing_calls")


def output_of(
    found: Any, stored: dict[str, Callable[[Path], None]], format_version: int, **more: Any
) -> Output:
    """The output of any result. `stored` writes the file that `load` reads, which has that format."""
    makers: dict[str, Callable[..., Output]] = {
        "run": fit_output.output_of,
        "explore": explore_output.output_of,
        "lineages": lineage_output.output_of,
        "migration": migration_output.output_of,
        "scan": scan_output.output_of,
        "offset": offset_output.output_of,
        "locate": origin_output.output_of,
        "analyse": _of_whole,
    }
    return makers[getattr(found, "_NAME", "run")](found, stored, format_version, **more)


def _populations(tables: list[gpd.GeoDataFrame]) -> gpd.GeoDataFrame:
    """Every site, with each column from the first table that has it."""
    joined, *others = (table.set_index("population") for table in tables)
    for other in others:
        extra = other.loc[other.index.difference(joined.index), other.columns.intersection(joined.columns)]
        joined = pd.concat((joined, extra)) if len(extra) else joined
        joined = joined.join(other.drop(columns=joined.columns, errors="ignore"))
    return gpd.GeoDataFrame(joined.reset_index(), geometry="geometry", crs=tables[0].crs)


def _pairs(of_fit: pd.DataFrame, found: ExplorationResult) -> pd.DataFrame:
    """The fit's pairs with the first look's `fst` and `d_xy`, and then the pairs of any sites it lacks."""
    names = found.fst.index
    first, second = (names.get_indexer(of_fit[f"population_{i}"]) for i in (1, 2))
    joined = of_fit.assign(**{x: getattr(found, x).to_numpy()[first, second] for x in ("fst", "d_xy")})
    if (unfitted := names.difference(names[np.union1d(first, second)])).empty:
        return joined
    every = pairs_table(found)
    return pd.concat(
        [joined, every[every[["population_1", "population_2"]].isin(list(unfitted)).any(axis=1)]]
    )


def _used(whole: StudyResult) -> Iterator[tuple[str, str, int]]:
    """Each part's title, its samples and sites, and its number of loci."""
    for name, title in TITLES.items():
        if part := getattr(whole, name):
            study = part.study if name == "compare" else part._survey
            n_loci = part.provenance.get("n_tested", study.counts.n_loci)
            yield title + " and conservation" * (name == "explore"), samples_and_sites(study), n_loci


def output_of_part(name: str, part: Any, format_version: int) -> Output:
    """The output of one part of a whole study."""
    return output_of(part, {}, format_version, **{"is_part": True} if name == "compare" else {})


def _sections(whole: StudyResult, outputs: dict[str, Output]) -> Iterator[Section]:
    result, forest = whole.compare, None
    if result and result.study._effects and any(each.holds for each in findings(result)):
        forest = draw_picture(
            partial(plot_forest, result),
            (6.5, 1.1 + 0.35 * len(result.study._effects)),
            (2.2, 0.55, 0.2, 0.3),
        )
    warnings = {note for note in (*whole.notes, *whole._survey.notes) if note.level == "warning"}
    content = {
        "lines": headed_story(whole),
        "map": (result or whole.explore) and map_content(result, whole.explore, whole.migration),
        "n_warnings": len(warnings),
        "forest": forest,
        "used": list(_used(whole)),
    }
    yield from render_sections("whole.html.jinja", content)
    if whole.explore:
        yield from explore_output.conservation_sections(whole.explore, site_table(result, whole.explore))
    told = {("explore", "conservation"), *[("compare", "lineages")] * bool(whole.lineages)}
    for name, output in outputs.items():
        first, *rest = output.page.sections
        yield Section(name, TITLES[name], Markup("<h2>{}</h2>\n").format(TITLES[name]) + first.html)
        for each in (x for x in rest if (name, x.name) not in told):
            # Users' text is escaped, so these can only be our own headings.
            html = str(each.html).replace("h3>", "h4>").replace("<h2>", "<h3>").replace("</h2>", "</h3>")
            yield Section(f"{name}-{each.name}", "", Markup(html))


def _layer_sentences(study: AnyStudy) -> Iterator[str]:
    for term in (*study.terms, study.distance):
        if habitat := term._habitat:
            is_bundled = habitat.kind in ("sea", "land")
            source = "the shoreline of GSHHG" if is_bundled else Path(str(term.recipe["path"])).name
            yield f"Distance was the length of the shortest way {habitat.way}, as given by {source}."
            continue
        for options in (x for x in term.recipe.get("layers", [term.recipe]) if x):
            if members := options.get("members"):
                listed = name_some((x["name"] for x in members), 40)
                yield f"The term {term.name} combined {listed}, and was taken as {traits(term).method}."
                continue
            source = Path(str(options["path"])).name if options.get("path") else "the sample sheet"
            band = f", band {options['band']}" if options.get("band") else ""
            unit = options.get("unit") or (term.unit if not term._surface and not term.is_binary else "")
            how = traits(term).method
            stated = f", in {units(unit) if unit != 'unit' else 'a unit that was not given'}" if unit else ""
            yield (
                f"The variable {options.get('name', term.name)} came from {source}{band}{stated}, and was "
                f"taken as {how}."
            )


def _filter_sentence(study: AnyStudy) -> str:
    """Name the filters that the user chose."""
    defaults, chosen = Filters().to_dict(), []
    for name, value in study.counts.filters.items():
        if name in _FILTERS and value != defaults.get(name):
            if isinstance(value, list):
                value = len(value) if name == "candidates" else ", ".join(value)
            chosen.append(_FILTERS[name].format(_RELATIVES[value] if name == "drop_relatives" else value))
    text = "We read the genotypes with terrakin's default filters."
    return f"{text} We also {in_a_list(chosen)}." if chosen else text


def _methods(whole: StudyResult, outputs: dict[str, Output]) -> Iterator[str]:
    """A paragraph for the inputs, and one for each part. The search for lineages is described once."""
    yield " ".join((_filter_sentence(whole._survey), *_layer_sentences(whole._survey)))
    for name, output in outputs.items():
        text = output.page.methods
        if name == "compare" and whole.compare and whole.lineages:
            was_given = whole.compare.settings.lineages is not None
            told = lineage_sentences.method(
                len(whole._survey.sites), whole.lineages.n_lineages, was_given=was_given
            )
            text = text.replace(f"{told} ", "")
        yield text


def _of_whole(
    whole: StudyResult,
    stored: dict[str, Callable[[Path], None]],
    format_version: int,
    ready: Mapping[str, Output] | None = None,
) -> Output:
    """The outputs of some parts may be `ready`."""
    parts, lines = {name: x for name in TITLES if (x := getattr(whole, name))}, story(whole)
    outputs = {
        name: (ready or {}).get(name) or output_of_part(name, x, format_version) for name, x in parts.items()
    }
    order = sorted(outputs, key=lambda name: name != "compare")
    points = _populations([getattr(whole, name).populations for name in order])
    first = outputs[order[0]].layers[0]
    style = first.style or ""
    if whole.compare:  # whose style knows nothing of any sites that only the first look has
        singles = site_table(whole.compare, whole.explore)["single"][points["population"]].to_numpy()
        style = qml.populations_style(points, singles, converged=whole.converged)
    layers: list[Layer] = [sites_layer(whole._survey, points, first.description, style)]
    for layer in (x for output in outputs.values() for x in output.layers[1:]):
        if not (layer.name == "lineages" and whole.lineages):
            layers.append(layer._replace(is_shown=layer.name in _SHOWN))
    tables = {stem: table for name in order[::-1] for stem, table in outputs[name].tables.items()}
    if whole.explore and whole.compare:
        tables["pairs"] = _pairs(tables["pairs"], whole.explore)
    files = {name: write for output in outputs.values() for name, write in output.files.items()}
    summary: dict[str, Any] = dict(outputs["compare"].summary) if whole.compare else {"converged": True}
    summary |= {name: output.summary for name, output in outputs.items() if name != "compare"}
    page = Page(
        "A landscape genetic study",
        "a whole study",
        list(_sections(whole, outputs)),
        "\n".join(filter(None, _methods(whole, outputs))),
        sorted({each for output in outputs.values() for each in output.page.references}),
        "" if whole.converged else "NOT CONVERGED",
        len(points),
    )
    return Output(
        whole._survey,
        whole.notes,
        (outputs["compare"].provenance if whole.compare else {}) | whole.provenance,
        lines,
        summary | {"format_version": format_version, "analysis": "analyse", "skipped": whole.skipped},
        tables | {"populations": pd.DataFrame(points.drop(columns="geometry"))},
        layers,
        page,
        rasters_of(whole),
        outputs["compare"].unsupported if whole.compare else (),
        files | stored | {"story.txt": lambda path: _write_lines(lines, path)},
    )


def _write_lines(lines: list[str], path: Path) -> None:
    path.write_text("\n".join(lines) + "\n", encoding="utf-8", errors="replace")
