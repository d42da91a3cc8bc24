"""The user's units in words, and what a result says of F_k, its fit and its convergence."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from terrakin.landscape.distance import Effect
from terrakin.landscape.terms.kinds import traits
from terrakin.model.parameters import COEFFICIENTS
from terrakin.presentation.symbols import poorly_called
from terrakin.results import FitResult
from terrakin.runtime.notes import count
from terrakin.study import AnyStudy
from terrakin.text.numbers import number

if TYPE_CHECKING:
    import pandas as pd

    from terrakin.landscape.distance import Distance

N_HIGHEST = 5
_NAMELESS_UNITS = ("", "unit", "difference")
# Units that are words, and so take an s. Symbols such as m do not.
_COUNTABLE = (
    "unit",
    "year",
    "month",
    "week",
    "day",
    "hour",
    "generation",
    "degree",
    "metre",
    "meter",
    "crossing",
    "tenfold drop",
    "standard deviation",
)
_PARAMETERS = {
    "alpha_0": "the precision of the allele frequencies",
    "alpha_D": "the weight of distance",
    "alpha_E": "the weight of {}",
    "alpha_2": "the exponent of the decay with distance",
    "beta": "the precision of the loci's means",
    "sampling_noise": "the noise of sampling one individual",
    "F_k": "F_k",
    COEFFICIENTS: "the effect of {} on log resistance",
}


def capitalised(text: str) -> str:
    """With its first letter a capital, and the rest as it is."""
    return text[:1].upper() + text[1:]


def site_name(name: object) -> str:
    """A site's name in a sentence, where a bare number would be read as an amount."""
    return f"site {name}" if str(name).isdigit() else str(name)


def samples_and_sites(study: AnyStudy) -> str:
    """As in "30 samples at 6 sites", or only the sites where the data are counts by population."""
    sites = count(len(study.sites), "site")
    if study.counts.samples is None:
        return sites
    return f"{count(int(study.sites['n_samples'].sum()), 'sample')} at {sites}"


def parameter_in_words(name: str, label: str = "") -> str:
    """What a parameter of the model is, for a reader who does not know its symbol."""
    return _PARAMETERS.get(name, name.replace("_", " ")).format(label)


def in_a_list(words: Sequence[str], last: str = "and") -> str:
    """One or more, as in "a, b and c"."""
    return f" {last} ".join(filter(None, (", ".join(words[:-1]), words[-1])))


def units(unit: str, *, plural: bool = True) -> str:
    """A unit as it follows a number."""
    word = "unit" if unit in _NAMELESS_UNITS else unit
    return stem + "s" * plural if (stem := word.removesuffix("s")) in _COUNTABLE else word


def distance_units(distance: Distance) -> str:
    """The unit of effects, as it follows a number: "km of distance", "units of river distance"."""
    if distance._surface:
        return "km of average terrain"
    which = "" if distance.is_geographic else f"{distance.name} "
    where = f" in {distance._split.labels[0]}" if distance._split else ""
    if distance._habitat:
        return f"km {distance._habitat.way}{where}"
    return f"{units(distance.unit)} of {which}distance{where}"


def with_unit(name: str, unit: str | None) -> str:
    """A name with any unit in brackets: "elevation (m)"."""
    return name if not unit or unit in _NAMELESS_UNITS else f"{name} ({unit})"


def distance_label(distance: Distance) -> str:
    """An axis label for a distance or a term: "Distance (km)", "Difference in elevation (m)"."""
    return with_unit(traits(distance).axis.format(name=distance.name), distance.unit)


def effect_step(term: Distance) -> tuple[float, str]:
    """The amount of a term whose effect is stated, in the term's unit, and the words for it.

    The amount is 1 for a term that only tells same from different. Otherwise it is the power of ten
    nearest to the typical difference between two sites, but never more than the largest difference.
    """
    if subject := traits(term).subject:
        return 1.0, subject.format(name=term.name)
    if term.is_geographic or term._habitat:
        return 1.0, "1 km"
    if term.is_binary and term.unit in _NAMELESS_UNITS:
        return 1.0, f"A difference in {term.name}"
    differences = term.matrix.to_numpy()
    differences = differences[differences > 0]
    power = min(round(math.log10(differences.mean())), math.floor(math.log10(differences.max())))
    step = 10.0**power
    return step, f"{number(step, 1)} {units(term.unit, plural=power != 0)} of {term.name}"


def effect_subject(effect: Effect) -> tuple[float, str]:
    """The same as `effect_step`, with the group or range if the term is split."""
    (step, subject), split = effect_step(effect.term), effect.term._split
    if split is None:
        return step, subject
    if split.column:
        return step, f"{subject} in {effect.part_name}"
    unit = "" if effect.term.unit in _NAMELESS_UNITS else f" {effect.term.unit}"
    return step, f"{subject} ({effect.part_name}{unit})"


def interval_of(row: Mapping[Any, Any], column: str) -> tuple[float, float, str]:
    """The ends of the interval to quote, and its label. Without a robust one, it is the posterior's."""
    if np.isfinite(row.get("robust_low", np.nan)):
        return row["robust_low"], row["robust_high"], "95%"
    return row[f"{column}_low"], row[f"{column}_high"], "95% given the model"


def describe_loci(result: FitResult) -> str | None:
    """Say how many independent loci the data are worth, where the model allows for that."""
    if result.effective_loci is None:
        return None
    return (
        f"Allowing for linkage, missing calls and rare alleles, the {result.study.counts.n_loci:,} loci are "
        f"worth about {number(result.effective_loci, 2)} effective loci."
    )


def highest_f_k(result: FitResult) -> pd.DataFrame:
    """The rows of `result.populations` with the highest F_k, highest first; none under the binomial."""
    return result.populations.dropna(subset="F_k").nlargest(N_HIGHEST, "F_k")


def describe_f_k(result: FitResult) -> str | None:
    """Name the populations with the highest F_k, if the model has F_k."""
    top = highest_f_k(result)
    if top.empty:
        return None
    marked = result.populations.index[poorly_called(result.populations)]
    named = (
        f"{row['population']} ({number(row['F_k'], 2)}"
        + (f", but {row['missing']:.0%} of calls missing)" if k in marked else ")")
        for k, row in top.iterrows()
    )
    return "Highest F_k: " + ", ".join(named)


def share_explained(result: FitResult) -> str | None:
    """A clause on how much of each site the model predicts from the others."""
    if result.explained_by_model is None:
        return None
    distance = result.study.distance
    name = distance.name if distance.recipe and not distance._surface else "distance"
    name = f"distance {distance._habitat.way}" if distance._habitat else name
    share = result.explained_by_distance or 0
    if share > 0.995:
        return f"{name} alone predicts each site from the others as well as the noise of sampling allows"
    text = f"{name} alone explains {share:.0%} of how a site differs from the others"
    added = ["the lineages"] * (result.ancestry is not None and not result._ignores_lineages)
    added += ["the variables"] * bool(result.study._effects or result.resistance is not None)
    if not added or result.explained_by_model < share + 0.01:
        return text
    return f"{text}, and with {in_a_list(added)} that rises to {result.explained_by_model:.0%}"


def describe_fit(result: FitResult) -> str | None:
    """The line of the summary that states `share_explained`."""
    return (clause := share_explained(result)) and f"Fit: {clause}."


def describe_isolation(result: FitResult) -> str | None:
    """For a run with nothing but distance in its model, say how F_ST rises with that."""
    if result.study._effects or result.resistance is not None:
        return None
    if result.fst_by_distance is None:
        return "No ecological term was given, so the model is one of isolation by distance alone."
    unit = units(result.study.distance.unit)
    steps = (
        f"{number(fst, 2)} at {number(distance, 1)} {unit}"
        for distance, fst in result.fst_by_distance.items()
    )
    return f"No ecological term was given. Isolation by distance alone gives an F_ST of {', '.join(steps)}."


def describe_convergence(result: FitResult) -> str:
    """Say whether the run converged and, if not, which quantities did not and what to do."""
    if result.converged:
        return "Converged: every quantity has R-hat <= 1.01 and bulk and tail ESS >= 400."
    return result.notes[0].text
