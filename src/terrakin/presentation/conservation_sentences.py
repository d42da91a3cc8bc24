"""The table for conservation, in words."""

from __future__ import annotations

from collections.abc import Iterator

from terrakin.exploration.conservation import COMMON, HELD
from terrakin.presentation.sentences import site_name
from terrakin.results import ExplorationResult
from terrakin.runtime.notes import name_some
from terrakin.text.numbers import number

REFERENCE = (
    "Marshall, D. R. and A. H. D. Brown. 1975. Optimum sampling strategies in genetic conservation. Pages "
    "53-80 in O. H. Frankel and J. G. Hawkes, editors. Crop genetic resources for today and tomorrow. "
    "Cambridge University Press."
)
# A site is named as the greatest loss if it alone holds this many times as much as the median site.
_FAR_MORE = 3


def percent(share: float) -> str:
    """A share that may be tiny, such as "0.31%"."""
    return "under 0.01%" if 0 < share < 1e-4 else f"{number(100 * share, 2)}%"


def describe_conservation(found: ExplorationResult) -> Iterator[str]:
    """Sentences on the core set, and on the site whose loss would cost most."""
    if found.conservation is None or (core := found._core_set) is None:
        return
    table = found.conservation.set_index("population")
    chosen = table[table["in_core_set"]].sort_values("core_support", ascending=False, kind="stable")
    held = f"{core['held']:.0%} of the common alleles"
    if len(chosen) == 1:
        yield f"One site alone, such as {site_name(chosen.index[0])}, holds {held}."
    else:
        size = f" ({core['fewest']} to {core['most']} with other loci)" * (core["fewest"] < core["most"])
        yield f"As few as {len(chosen):,} sites{size} together hold {held}: {name_some(chosen.index, 6)}."
        if chosen["core_support"].median() < 0.5:
            yield "Many other sets would do about as well."
    if (lost := table["alleles_lost"].dropna()).any():
        top = table.loc[lost.idxmax()]
        if top["alleles_lost_low"] > _FAR_MORE * lost.median():
            yield (
                f"Losing {site_name(top.name)} would cost most, as it alone holds "
                f"{percent(top['alleles_lost'])} of all alleles, against {percent(lost.median())} for the "
                "median site."
            )


def conservation_method(found: ExplorationResult) -> str:
    """Sentences for the methods, citing `REFERENCE`."""
    if found.conservation is None:
        return ""
    return (
        " A site's distinctness was its F_ST with the other sites, and the loss without it was its private "
        "allelic richness as a share of the richness of all sites. We sought the fewest sites whose rarefied "
        f"samples held {HELD:.0%} of the alleles with a mean frequency of at least {COMMON:.0%} (after "
        "Marshall and Brown 1975), by adding the best site in turn and exchanging sites, and repeated that "
        "on blocks of loci drawn with replacement."
    )
