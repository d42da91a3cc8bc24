"""What an offset found, in words."""

from __future__ import annotations

from collections.abc import Iterator

import pandas as pd

from terrakin.adaptation.response import EACH_LEVEL, FOLDS
from terrakin.results import OffsetResult
from terrakin.runtime.notes import count, doubts, name_some
from terrakin.text.numbers import number

REFERENCES = (
    "Fitzpatrick, M. C. and S. R. Keller. 2015. Ecological genomics meets community-level modelling of "
    "biodiversity: mapping the genomic landscape of current and future environmental adaptation. Ecology "
    "Letters 18:1-16. doi:10.1111/ele.12376",
    "MacKay, D. J. C. 1992. Bayesian interpolation. Neural Computation 4:415-447. "
    "doi:10.1162/neco.1992.4.3.415",
)
EXTRAPOLATED = 0.5
"""A future is marked if it lies this many standard deviations outside the sampled climates."""
LIMITS = (
    "An offset ranks places by their risk. It does not say how much fitness they lose, and it allows for "
    "neither migration nor plasticity."
)


def _in(scenario: object, table: pd.DataFrame) -> str:
    return f" in {scenario}" if table["scenario"].nunique() > 1 else ""


def cautions(offsets: pd.DataFrame) -> Iterator[str]:
    """The warnings of the analysis."""
    shares = (offsets["extrapolation"] > EXTRAPOLATED).groupby(offsets["scenario"], sort=False)
    if beyond := [
        f"{x.sum():,} of the {len(x):,} sites{_in(name, offsets)}" for name, x in shares if x.any()
    ]:
        yield (
            f"The future lies outside the climates that were sampled at {name_some(beyond)}. Their offsets "
            "are extrapolated, and the best seed for them may grow where you did not sample."
        )


def describe_verdict(found: OffsetResult) -> str:
    """Whether the genes say more than climate distance does, and which variables carry that."""
    table = found.variables.sort_values("weight", ascending=False, kind="stable")
    followed = table[table["supported"]]
    if found.beats_climate_distance:
        shares = (
            f"{row['variable']} ({row['weight']:.0%} of the weight)" for row in followed.to_dict("records")
        )
        return f"The genes say more than climate distance does. The loci follow {name_some(shares, 5)}."
    why = "No variable is followed by the loci clearly more than random maps like it are."
    if len(followed):
        why = f"The loci follow {name_some(followed['variable'], 5)}, but that hardly changes the ranking."
    elif found.provenance["correlation_with_climate_distance"] < 0.95:
        why += f" On weaker evidence, the offset gives {table['variable'].iloc[0]} the most weight."
    return (
        "The genes add nothing certain to plain climate distance, so read this as a map of climate change. "
        + why
    )


def describe_offsets(found: OffsetResult) -> Iterator[str]:
    """A sentence on each scenario."""
    for name, table in found.offsets.groupby("scenario", sort=False):
        top = (
            f"{x['population']} ({number(x['offset'], 2)} km)"
            for x in table.nlargest(3, "offset").to_dict("records")
        )
        is_even = table["offset"].max() <= 1.02 * table["offset"].min()
        where = "is about the same at every site" if is_even else f"is highest at {name_some(top)}"
        yield (
            f"The median offset{_in(name, found.offsets)} is {number(table['offset'].median(), 2)} km. It "
            f"{where}."
        )


def describe_sources(found: OffsetResult) -> str:
    """Where seed should come from, in the first scenario."""
    scenario = found.offsets["scenario"].iloc[0]
    best = found.sources[(found.sources["scenario"] == scenario) & (found.sources["rank"] == 1)]
    if found.planting is not None:
        matches = (
            f"{x['source']} for {x['place']} (offset {number(x['offset'], 2)} km)"
            for x in best.to_dict("records")
        )
        return f"The best seed{_in(scenario, found.offsets)} comes from {name_some(matches, 5)}."
    own = found.offsets[found.offsets["scenario"] == scenario]
    if not (n_moved := int((is_moved := own["best_source"] != own["population"]).sum())):
        return f"Local seed is the best match for every site{_in(scenario, found.offsets)}."
    left = (own["best_source_offset"] / own["offset"])[is_moved].median()
    return (
        f"For {n_moved:,} of the {len(own):,} sites{_in(scenario, found.offsets)}, seed from another site "
        "matches the future better than local seed does. It typically comes from "
        f"{number(best['distance_km'][is_moved.to_numpy()].median(), 2)} km away, and leaves {left:.0%} of "
        "the offset."
    )


def describe_unit(found: OffsetResult) -> str:
    """What an offset in km means."""
    km = number(found.provenance["mean_km"], 2)
    return (
        f"Two of the sites are on average {km} km apart, so an offset of {km} km is as large as the usual "
        "difference between their climates."
    )


def summary_lines(found: OffsetResult) -> list[str]:
    """The closing summary."""
    lines = (
        describe_verdict(found),
        *describe_offsets(found),
        describe_unit(found),
        describe_sources(found),
        LIMITS,
    )
    return [*doubts(found._survey.notes), *lines]


def methods_paragraph(found: OffsetResult) -> str:
    """Describe what was computed, citing `REFERENCES`."""
    about = found.provenance
    return (
        f"We computed genomic offsets (Fitzpatrick and Keller 2015) from {about['n_loci']:,} "
        f"{'candidate ' * about['of_candidates']}loci and {count(len(found.variables), 'variable')} with "
        f"terrakin {about['versions']['terrakin']} (seed {about['seed']}). Allele frequencies were "
        "regressed on the standardised variables by generalised least squares, under a neutral covariance "
        f"of isolation by distance in {count(about['n_lineages'], 'lineage')}. Each variable's slopes had a "
        "normal prior, whose variance we estimated by marginal likelihood (MacKay 1992) and reduced by "
        "what random maps like the variable achieved. The offset was the posterior root mean square change "
        "in allele frequency, scaled so that its mean between two sites equalled their mean distance. Its "
        f"95% intervals came from a jackknife over {min(FOLDS, len(found.populations))} groups of sites. A "
        "variable counted as followed if the loci as a whole, or any single locus, followed it more than "
        f"they did random maps, each at a level of {EACH_LEVEL:.1%} over all variables."
    )
