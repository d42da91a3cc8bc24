"""What `locate` says in words."""

import pandas as pd

from terrakin.results import OriginResult
from terrakin.runtime.notes import count, doubts, name_some
from terrakin.text.numbers import number

FITS_NOWHERE, UNCALIBRATED, NO_CALLS = "fits nowhere", "uncalibrated", "no calls"
REFERENCES = (
    "Dubrule O (1983). Cross validation of kriging in a unique neighborhood. Mathematical Geology 15: "
    "687-699.",
    "Vovk V, Gammerman A and Shafer G (2005). Algorithmic Learning in a Random World. Springer.",
)
_MOST_TOLD = 5


def cautions(origins: pd.DataFrame) -> list[str]:
    """The warnings about samples that are flagged."""
    texts = {
        FITS_NOWHERE: "These samples differ from every site by more than the references do, so do not trust "
        "their places: {}. They may be of another species, come from beyond the sampled range, or have been "
        "genotyped badly.",
        NO_CALLS: "These samples have no calls at the loci that vary, so they cannot be placed: {}. A row of "
        "allele frequencies has none, since its sample size is not known. Give its counts instead.",
    }
    flagged = {text: origins.loc[origins["flag"] == flag, "sample"] for flag, text in texts.items()}
    return [text.format(name_some(names)) for text, names in flagged.items() if len(names)]


def _accuracy(found: OriginResult) -> list[str]:
    if found.validation.empty:
        return [
            f"With {len(found.populations)} sites there are too few to tell how far a place can be trusted, "
            "so no regions are given. The sites are ranked instead, and a sample may come from none of them."
        ]
    whole, lines = found.provenance["searched_km2"], []
    for calls, own in found.validation.groupby("calls", sort=False):
        who = "When each was placed without its own site, references"
        who = who if calls == 1 else f"With {number(100 * own['calls'].iloc[0], 2)}% of their calls, they"
        error, area = own[["error_km", "area_km2"]].median()
        lines.append(
            f"{who} were typically missed by {number(error, 2)} km, and nine in ten by under "
            f"{number(own['error_km'].quantile(0.9), 2)} km. A typical 95% region covered {number(area, 2)} "
            f"square km, which is {area / whole:.0%} of the area searched."
        )
    return lines


def _place(row: pd.Series, is_planar: bool) -> str:
    if row["flag"] == UNCALIBRATED:
        return f"{row['sample']} is most like the site {row['closest_site']}."
    x, y = row["longitude"], row["latitude"]
    place = f"{abs(y):.3f} {'NS'[int(y < 0)]}, {abs(x):.3f} {'EW'[int(x < 0)]}"
    return (
        f"{row['sample']} most likely came from {f'x = {x:.6g}, y = {y:.6g}' if is_planar else place}. Its "
        f"95% region covers {number(row['area_km2'], 2)} square km."
    )


def summary_lines(found: OriginResult) -> list[str]:
    """The closing summary, which opens with how well the references were placed."""
    origins, lines = found.origins, [*doubts(found._survey.notes), *_accuracy(found)]
    placed = origins[origins["flag"].isin(("", UNCALIBRATED))]
    if len(placed) <= _MOST_TOLD:
        lines += [_place(row, bool(found._survey.planar_unit)) for _, row in placed.iterrows()]
    else:
        lines.append(f"origins.csv gives the most likely places of {len(placed):,} samples.")
    if len(flagged := origins.drop(placed.index)):
        lines.append(f"{count(len(flagged), 'sample')} could not be placed: {name_some(flagged['sample'])}.")
    if "searched" in found.provenance:
        lines.append(
            f"The search covered {found.provenance['searched']}. The regions hold for samples from places "
            "that are no further from the sites than those are from each other."
        )
    return lines


def methods_paragraph(found: OriginResult) -> str:
    """Describe what was computed, citing `REFERENCES`."""
    about, study = found.provenance, found._survey
    text = (
        f"We compared {count(len(found.origins), 'sample')} of unknown origin with references from "
        f"{len(study.sites):,} sites, at {study.counts.n_loci:,} loci, with terrakin "
        f"{about['versions']['terrakin']} (seed {about['seed']}). We ranked the sites by their mean squared "
        "difference in allele frequency from each sample, corrected for sample size."
    )
    if found.validation.empty:
        return text
    return (
        f"{text} We predicted allele frequencies at {about['searched']} by kriging, under a model of "
        f"isolation by distance in {count(about['n_lineages'], 'lineage')}. A place was scored by a "
        "sample's difference from that prediction, and by its nearness to the sites most like the sample. "
        "We placed single references without their own sites (Dubrule 1983), with their calls thinned to "
        "match the sample's, and used them to weigh those scores and to set the size of the 50% and 95% "
        "regions by conformal prediction (Vovk et al. 2005)."
    )
