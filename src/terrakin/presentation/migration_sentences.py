"""What a migration map found, in words."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import shapely

from terrakin.gene_flow.features import LEAST_ERRORS, LEAST_FACTOR
from terrakin.gene_flow.smoothness import FOLDS, FOLDS_OF_THE_TEST
from terrakin.presentation.sentences import site_name
from terrakin.results import MigrationResult
from terrakin.runtime.notes import count, doubts
from terrakin.text.numbers import number

if TYPE_CHECKING:
    import geopandas as gpd


REFERENCES = (
    "Marcus, J., W. Ha, R. F. Barber and J. Novembre. 2021. Fast and flexible estimation of effective "
    "migration surfaces. eLife 10:e61927. doi:10.7554/eLife.61927",
    "Petkova, D., J. Novembre and M. Stephens. 2016. Visualizing spatial population structure with estimated "
    "effective migration surfaces. Nature Genetics 48:94-100. doi:10.1038/ng.3464",
)
_FEW_DEMES = 20


def cautions(n_barriers: int, n_demes: int) -> Iterator[str]:
    """The warnings of the analysis."""
    if n_barriers:
        yield (
            "These barriers were drawn from the genotypes, so testing them on the same genotypes, as with "
            "--barrier, proves nothing. Test them on other samples, or another species."
        )
    if n_demes < _FEW_DEMES:
        yield f"The sites lie in only {n_demes} separate places, so only a very strong barrier could show."


def describe_features(table: gpd.GeoDataFrame, noun: str) -> str:
    """How many barriers or corridors there are, and the size of the largest."""
    if table.empty:
        return f"No {noun} is well supported."
    largest, are_several = table.iloc[0], len(table) > 1
    if "km2" not in table:
        return (
            f"Migration is clearly {'low' if noun == 'barrier' else 'high'} along {len(table):,} of the "
            f"reaches. The most extreme is {number(largest['km'], 2)} km long, with "
            f"{number(largest['migration'], 2)} times the average."
        )
    return (
        f"{count(len(table), noun)} {'are' if are_several else 'is'} well supported. "
        f"{'The largest' if are_several else 'It'} covers {number(largest['km2'], 2)} square km, with "
        f"{number(largest['migration'], 2)} times the average migration."
    )


def describe_barriers(found: MigrationResult) -> str:
    """The same for the barriers, with the site that lies nearest to the middle of the largest."""
    text = describe_features(found.barriers, "barrier")
    if found.barriers.empty:
        return text
    away = shapely.distance(found.barriers.geometry.iloc[0].centroid, found.populations.geometry.to_numpy())
    return (
        f"{text.removesuffix('.')}, and lies around "
        f"{site_name(found.populations['population'].iloc[away.argmin()])}."
    )


def _rival(found: MigrationResult) -> str:
    way = f" {habitat.way}" if (habitat := found._survey.distance._habitat) else ""
    return f"distance{way} and the variables" if found._survey.terms else f"distance{way} alone"


def describe_verdict(found: MigrationResult) -> str:
    """Whether the map beats distance."""
    p = "p < 0.001" if found.p < 0.001 else f"p = {found.p:.2g}"
    if found.beats_distance:
        return f"Gene flow is uneven: a map of it predicts the sites better than {_rival(found)} ({p})."
    return (
        f"A map of gene flow does not predict the sites clearly better than {_rival(found)} ({p}), so no "
        "barriers are drawn."
    )


def summary_lines(found: MigrationResult) -> list[str]:
    """The closing summary."""
    by_map, by_distance = found.error_removed_by_map, found.error_removed_by_distance
    change = (1 - by_map) / (1 - by_distance) - 1
    figures = (
        f"For sites that were left out of the fit, its total error is {abs(change):.1%} "
        f"{'larger' if change > 0 else 'smaller'}."
    )
    if (by_map > by_distance) != (found.p < 0.5):
        figures += " The test weighs all sites alike, whereas a few of them can decide those totals."
    lines = [*doubts(found._survey.notes), f"{describe_verdict(found)} {figures}"]
    if found.beats_distance:
        lines += [
            describe_barriers(found),
            describe_features(found.corridors, "corridor"),
        ]
    return lines


def methods_paragraph(found: MigrationResult) -> str:
    """Describe what was computed, citing `REFERENCES`."""
    study, about = found._survey, found.provenance
    chosen = found.smoothness[found.smoothness["chosen"]].iloc[0]
    terms = "".join(f", plus a multiple of {term.name}" for term in study.terms)
    if found.reaches is None:
        given = "a given outline" if about["outline"] else "the convex hull of the sites with a margin"
        given = (
            f"the area around the ways {x.way} between the sites" if (x := study.distance._habitat) else given
        )
        habitat = f"{given}, in {about['n_cells']:,} square cells of {about['cell_km']:.3g} km"
        unit, order = "cells", "3/2"
    else:
        habitat, unit, order = f"a network of {len(found.reaches):,} reaches", "reaches", "1/2"
    return (
        "We mapped effective migration (Petkova et al. 2016; Marcus et al. 2021) from "
        f"{study.counts.n_loci:,} loci with terrakin {about['versions']['terrakin']} (seed "
        f"{about['seed']}). The habitat was {habitat}, with samples at {about['n_demes']:,} separate places. "
        "Squared differences in allele frequency were proportional to resistance "
        f"distance{terms}, plus a variance for each sampled place. Log migration had a Matern {order} prior, "
        f"whose range ({number(chosen['range_km'], 2)} km) and standard deviation ({chosen['sd']:g}) we "
        f"chose by {FOLDS}-fold cross-validation over those places. In {FOLDS_OF_THE_TEST} further folds, we "
        "compared the map's errors with those of distance by a one-sided paired t test. Standard errors "
        "were the larger of a jackknife over those folds and Laplace's approximation, widened for lack of "
        f"fit. We show only {unit} that differ from the average by at least a factor of {LEAST_FACTOR}, by "
        f"{LEAST_ERRORS:g} standard errors of the jackknife, and by {LEAST_ERRORS / 2:g} of Laplace's."
    )
