"""What is known of each site, which sites stand out, and why."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from terrakin.presentation import symbols
from terrakin.presentation.lineage_sentences import shares_of
from terrakin.presentation.sentences import capitalised, in_a_list, site_name
from terrakin.results import ExplorationResult, FitResult
from terrakin.text.numbers import number

MOST_NAMED = 4
# Diversity is low at this share of the median's, if its whole interval is below the second share.
_LOW, _CLEARLY_LOW = 0.8, 0.9
# F_IS is high this far above the median site's, if its interval clears both the median and this, and it rests
# on so many individuals.
_INBRED, _FEWEST_FOR_F_IS = 0.1, 5
# A site's DNA is in doubt if it lacks this much more of its calls than the median site.
_MORE_MISSING = 0.1
# Below this F_k, a site that stands out is still much like the rest.
_SLIGHT = 0.03
# A finding that rests on fewer alleles than this does not lead the story before a supported variable.
_WELL_SAMPLED = 10
_OF_THE_FIT = ["n_samples", "F_k", "F_k_low", "F_k_high", "missing", "mean_misfit"]
_OF_THE_FIRST_LOOK = ["n_samples", "missing", "F_IS", "F_IS_low"]
_OF_CONSERVATION = ["n_alleles", "diversity", "diversity_high", "distinctness"]


class Line(NamedTuple):
    """A paragraph of a story. Those of higher `rank`, from 0 to 100, matter more and are told first."""

    rank: int
    heading: str
    text: str


def _by_site(table: pd.DataFrame, columns: list[str]) -> pd.DataFrame:
    return pd.DataFrame(table).set_index("population").reindex(columns=columns).astype(float)


def site_table(fit: FitResult | None, first_look: ExplorationResult | None = None) -> pd.DataFrame:
    """A row for each site that either has, with its values and the ways in which it stands out.

    `relative` is its diversity over the median's, in its own `lineage` where there are several.
    """
    parts = []
    if first_look is not None:
        own = _by_site(first_look.populations, _OF_THE_FIRST_LOOK)
        own["single"] = symbols.are_single(first_look._survey)
        if (conserved := first_look.conservation) is not None:
            own = own.join(_by_site(conserved, _OF_CONSERVATION))
            own["single"] |= conserved["n_alleles"].to_numpy() <= 2 * (first_look.individuals is None)
        parts.append(own)
    if fit is not None:
        own = _by_site(fit.populations, _OF_THE_FIT)
        own["diversity"] = fit.populations["heterozygosity"].to_numpy(float)
        own["lineage"] = 1 if fit.ancestry is None else shares_of(fit.ancestry).argmax(axis=1) + 1
        parts.append(own.assign(single=symbols.are_single(fit.study)))
    names = list(dict.fromkeys(name for part in parts[::-1] for name in part.index))
    table = parts[0].astype(float).combine_first(parts[-1].astype(float))
    columns = dict.fromkeys((*_OF_THE_FIT, *_OF_THE_FIRST_LOOK, *_OF_CONSERVATION, "lineage", "single"))
    table = table.reindex(index=names, columns=list(columns))
    table["single"] = pd.concat([x["single"] for x in parts]).groupby(level=0).any()
    # A row of a table of counts is no individual.
    if (fit.study if fit else first_look._survey).counts.samples is None:  # type: ignore[union-attr]
        table["n_samples"] = np.where(table["single"], 1, np.nan)
    median = table["diversity"].groupby(table["lineage"]).transform("median")
    median = median.fillna(table["diversity"].median()).replace(0, np.nan)
    usual_f_is = max(table["F_IS"].median(), 0) if table["F_IS"].notna().any() else 0
    table["relative"] = table["diversity"] / median
    is_gappy = table["missing"] > table["missing"].median() + _MORE_MISSING
    return table.assign(
        is_high=table["F_k_low"] > symbols.high_f_k(table) if table["F_k"].notna().any() else False,
        is_low=(table["relative"] < _LOW) & ~(table["diversity_high"] > _CLEARLY_LOW * median),
        is_inbred=(table["F_IS"] > usual_f_is + _INBRED)
        & (table["F_IS_low"] > max(usual_f_is, _INBRED))
        & (table["n_samples"] >= _FEWEST_FOR_F_IS),
        is_gappy=is_gappy,
        is_sound=~(table["single"] | is_gappy),
    )


def reasons(table: pd.DataFrame) -> pd.Series:
    """For each site, a few words on how it stands out, or none."""
    is_sound = table["is_sound"]
    kinds = {
        "isolated": table["is_high"] & is_sound,
        "low diversity": table["is_low"] & is_sound,
        "inbred": table["is_inbred"] & is_sound,
        "unusual individual": table["is_high"] & table["single"] & ~table["is_gappy"],
        "many missing calls": table["is_gappy"] & (table["is_high"] | table["is_low"] | table["is_inbred"]),
    }
    rows = zip(*kinds.values(), strict=True)
    return pd.Series(
        [", ".join(x for x, y in zip(kinds, row, strict=True) if y) for row in rows], table.index
    )


def _named(rows: pd.DataFrame, figures: Callable[[pd.Series], str]) -> str:
    """The first few sites, each with what `figures` says of its row."""
    named = [f"{site_name(name)} ({figures(row)})" for name, row in rows.head(MOST_NAMED).iterrows()]
    n_more = len(rows) - len(named)
    return in_a_list(named + [f"{n_more:,} more"] * (n_more > 0))


def _f_k(row: pd.Series) -> str:
    return f"F_k {number(row['F_k'], 2)}"


def _less(row: pd.Series) -> str:
    return f"{1 - row['relative']:.0%} less"


def _individuals(row: pd.Series) -> str:
    if row["n_samples"] > 1:
        return f", from {row['n_samples']:,.0f} individuals"
    return f", from a sample of {row['n_alleles']:,.0f} alleles" if row["n_alleles"] > 0 else ""


def _isolated(table: pd.DataFrame, typical: str) -> Iterator[tuple[int, str]]:
    """Sentences on the well-sampled sites whose F_k is high, each with its rank."""
    high = table[table["is_high"] & table["is_sound"]].sort_values("F_k", ascending=False)
    if len(both := high[high["is_low"]]):
        named = _named(both, lambda x: f"{_f_k(x)} and {_less(x)} diversity than {typical}{_individuals(x)}")
        if len(both) > 1:
            named = _named(both, lambda x: f"{_f_k(x)}, {_less(x)} diversity{_individuals(x)}")
        yield (
            100 if (both["n_alleles"].fillna(np.inf) >= _WELL_SAMPLED).any() else 80,
            f"{named} {'are' if len(both) > 1 else 'is'} isolated and low in diversity, as happens when a "
            "population is small or cut off.",
        )
    if len(rest := high[~high["is_low"]]):
        are_several, is_slight = len(rest) > 1, bool(rest["F_k"].max() < _SLIGHT)
        kept = (rest["relative"] >= _LOW).all()
        yield (
            25 if is_slight else 78,
            f"{_named(rest, lambda x: _f_k(x) + _individuals(x))} {'differ' if are_several else 'differs'} "
            f"{'slightly ' * is_slight}more from {'their' if are_several else 'its'} neighbours than the "
            f"landscape predicts{', but without much loss of diversity' * bool(kept)}. Isolation can cause "
            "that, and so can ancestry from elsewhere.",
        )


def _poor_in_diversity(table: pd.DataFrame, typical: str) -> Iterator[tuple[int, str]]:
    """Sentences on the other well-sampled sites that are low in diversity, or inbred."""
    sound = table[table["is_sound"]]
    if len(low := sound[sound["is_low"] & ~sound["is_high"]].sort_values("relative")):
        text = f"{_named(low, _less)} {'have' if len(low) > 1 else 'has'} less diversity than {typical}."
        if len(low) > MOST_NAMED:
            text = (
                f"{len(low):,} {'other ' * bool((sound['is_low'] & sound['is_high']).any())}sites have at "
                f"least a fifth less diversity than {typical}, such as {_named(low[:3], _less)}."
            )
        yield 72, text
    if len(inbred := sound[sound["is_inbred"]].sort_values("F_IS", ascending=False)):
        named = _named(inbred, lambda x: f"F_IS {x['F_IS']:.2f}")
        yield (
            62,
            f"{named} {'have' if len(inbred) > 1 else 'has'} too few heterozygotes, from inbreeding or from "
            "two populations sampled as one.",
        )


def _poorly_sampled(table: pd.DataFrame) -> Iterator[tuple[int, str]]:
    high = table[table["is_high"]].sort_values("F_k", ascending=False)
    if len(lone := high[high["single"] & ~high["is_gappy"]]):
        named = _named(lone, lambda x: _f_k(x) + f", {_less(x)} heterozygous" * bool(x["relative"] < _LOW))
        yield (
            48 if lone["F_k"].max() > symbols.LARGE_F_K else 35,
            f"{named} {'stand out, but each is' if len(lone) > 1 else 'stands out, but is'} a single "
            "individual. It may be inbred or a migrant, so sample more before you call its population "
            "isolated.",
        )
    if len(gappy := high[high["is_gappy"]]):
        named = _named(gappy, lambda x: f"{_f_k(x)}, {x['missing']:.0%} of calls missing")
        yield 34, f"{named} may stand out only through poor DNA, which hides heterozygotes."


def _none_high(table: pd.DataFrame) -> tuple[int, str]:
    values, top = table["F_k"].dropna(), table.nlargest(3, "F_k")
    if values.max() < symbols.LARGE_F_K:
        return 30, f"No site's F_k is clearly above the rest. It is highest at {_named(top[:1], _f_k)}."
    lone = ". These are single individuals, whose F_k says little about their populations" * bool(
        top["single"].all()
    )
    return (
        40 if lone else 55,
        f"F_k varies widely around a median of {number(values.median(), 2)}, and is highest at "
        f"{_named(top, _f_k)}{lone}.",
    )


def _opening(sentence: str) -> str:
    """Users' own names keep their case at the start of a sentence."""
    return capitalised(sentence) if sentence.startswith("site ") else sentence


def standout_lines(table: pd.DataFrame) -> Iterator[Line]:
    """A paragraph on the sites that stand out, and one on those that may only be poorly sampled."""
    has_f_k, has_lineages = table["F_k"].notna().any(), table["lineage"].nunique() > 1
    typical = f"the median site{' of its lineage' * has_lineages}"
    told = [*_isolated(table, typical), *_poor_in_diversity(table, typical)]
    if has_f_k and not table["is_high"].any():
        told.append(_none_high(table))
    elif told and told[0][0] > 25 and table["is_high"].any():
        told.append((0, f"The median F_k is {number(table['F_k'].median(), 2)}."))
    for heading, sentences in (("Sites", told), ("Poorly sampled sites", list(_poorly_sampled(table)))):
        if sentences:
            ranks, texts = zip(*sorted(sentences, key=lambda x: -x[0]), strict=True)
            yield Line(ranks[0], heading, " ".join(map(_opening, texts)))
