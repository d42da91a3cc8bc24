"""Finding the row of a sheet for each name: by its ID, by another column, or by the site that begins it."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from terrakin.samples.listing import Listing
from terrakin.text.matching import BY_CASE, Match, Matcher, bare, fold
from terrakin.text.numbers import is_number

_MOST_FIELDS = 3


@dataclass(frozen=True)
class Found:
    """A match of names with the rows of a listing, and the text in each row that was matched.

    `column` says where that text is, unless it is the ID. With `by_site`, many names share a row.
    """

    match: Match
    texts: Sequence[str]
    column: str = ""
    by_site: bool = False

    def statement(self, names: Sequence[str], source: str, sheet: str) -> str:
        """State the rule with an example, or nothing if the names are simply the IDs."""
        match = self.match
        if not (match.pairs and (match.rule or self.column)):
            return ""
        i = match.example if match.example in match.pairs else min(match.pairs)
        name, text, n = names[i], self.texts[match.pairs[i]], len(match.pairs)
        if self.by_site:
            return (
                f"Placed {n:,} samples of {source} at the sites of {sheet} {match.rule}: {name} is at {text}."
            )
        where = f"{self.column} of {sheet}" if self.column else sheet
        example = f"{name} is {text}" if name != text else f"for example {name}"
        return f"Matched {n:,} names in {source} with {where}{match.rule and ' '}{match.rule}: {example}."


def find_rows(matcher: Matcher, listing: Listing) -> Found:
    """Match names with the IDs of a sheet, or else with the one column that fits them better."""
    names = matcher.names
    found = Found(match_texts(matcher, listing.ids), listing.ids)
    n_found = len(found.match.pairs)
    # A match that needed a rule must also hold against a column that fits as well.
    is_plain = found.match.rule in ("", BY_CASE)
    if is_plain and n_found == len(names) and not listing.faults:
        return found
    # Repeated IDs are faults, which another column may be free of.
    repeated = Counter(listing.ids)
    n_sound = sum(repeated[listing.ids[j]] == 1 for j in found.match.pairs.values())
    least = max(n_sound + is_plain, (min(len(names), len(listing.ids)) + 1) // 2, 2)
    rivals, doubt = [], found.match.doubt
    for column, texts in _other_columns(listing) if least <= min(len(names), len(listing.ids)) else ():
        counts = Counter(filter(None, texts))
        if len(counts) < least:
            continue
        numeric = all(map(is_number, counts))
        if numeric and not any(name.isdigit() for name in bare(names)):
            continue
        match = match_texts(matcher, texts, guess=False)
        if len(match.pairs) < (max(least, len(names)) if numeric else least):
            continue
        if twice := [texts[j] for j in match.pairs.values() if counts[texts[j]] > 1]:
            doubt = doubt or f"The names are in {column}, but it lists {twice[0]} more than once."
        elif numeric and list(texts) in ([str(i + k) for i in range(len(texts))] for k in (0, 1)):
            doubt = doubt or f"The names fit {column}, but that may only number the rows."
        else:
            rivals.append(Found(match, texts, column))
    if not rivals:
        return replace(found, match=replace(found.match, doubt=doubt))
    best = max(rivals, key=lambda rival: (len(rival.match.pairs), not rival.match.rule))
    sound = {i: j for i, j in found.match.pairs.items() if repeated[listing.ids[j]] == 1}
    for other in (Found(Match(sound), listing.ids, "the IDs"), *rivals):
        if clash := best.match.conflict(other.match):
            disputed = names[clash[0][0]]
            doubt = f"The names fit both {best.column} and {other.column}, which disagree on {disputed}."
            kept = found.match if is_plain and 2 * n_found >= len(best.match.pairs) else Match()
            return replace(found, match=replace(kept, doubt=doubt))
    return best if len(best.match.pairs) > n_sound else found


def match_texts(matcher: Matcher, texts: Sequence[str], *, guess: bool = True) -> Match:
    """Match names with a column that may hold blanks and repeats. A repeated text gives its first row."""
    first: dict[str, int] = {}
    for j, text in enumerate(texts):
        if text:
            first.setdefault(text, j)
    if not first:
        return Match()
    match, rows = matcher.match(list(first), guess=guess), list(first.values())
    return replace(match, pairs={i: rows[j] for i, j in match.pairs.items()})


def _other_columns(listing: Listing) -> Iterator[tuple[str, list[str]]]:
    for column in listing.other_ids:
        yield f"the column '{column}'", listing.cells[column].tolist()
    if listing.populations is not None and any(listing.ids):
        joined = [a and b and f"{a}_{b}" for a, b in zip(listing.populations, listing.ids, strict=True)]
        yield "the population and ID", joined


def find_sites(names: Sequence[str], families: Sequence[str] | None, sites: Sequence[str]) -> Found:
    """Give each name the site that it begins with, or that is its PLINK family."""
    place = _by_folded_name(sites)
    # One field follows the site, or else Ash_North_1 would pass for Ash where the sheet lacks Ash_North.
    match = _by_prefix(names, place, 1)
    for fields in range(2, _MOST_FIELDS + 1):
        if not (match.pairs or match.doubt):
            longer = _by_prefix(names, place, fields)
            match = longer if len(longer.pairs) == len(names) else match
    if families is not None:
        named = {i: place[key] for i, key in enumerate(map(fold, families)) if key in place}
        if odd := [i for i, j in named.items() if match.pairs.get(i, j) != j]:
            match = Match(doubt=f"The name and the family ID of {names[odd[0]]} point to different sites.")
        elif len(named) >= max(len(match.pairs), 1):
            match = Match(named, "by their family IDs")
    return Found(match, sites, by_site=True)


def _by_folded_name(sites: Sequence[str]) -> dict[str, int]:
    counts = Counter(map(fold, sites))
    return {key: j for j, key in enumerate(map(fold, sites)) if key and counts[key] == 1}


def _by_prefix(names: Sequence[str], place: dict[str, int], fields: int) -> Match:
    own = r"(?:_[^_]*\d[^_]*|_[^_])" if fields == 1 else rf"(?:_[^_]+){{{fields}}}"
    patterns = [f"(.+){own}", *([r"(.*[^\W\d_])\d+[a-z]?", "(.+)"] if fields == 1 else [])]
    pairs, seen = {}, dict[str, str]()
    for i, (name, core) in enumerate(zip(names, bare(names), strict=True)):
        starts = {m[1] for text in (name, core) for p in patterns if (m := re.fullmatch(p, fold(text)))}
        sites = sorted(starts & place.keys())
        if len(sites) > 1:
            return Match(doubt=f"{name} could be from more than one site.")
        if sites:
            pairs[i] = place[sites[0]]
            if fold(core) != sites[0] and seen.setdefault(core, name) != name:
                return Match(doubt=f"{seen[core]} and {name} look like one sample, read twice.")
    return Match(pairs, "by the start of their names")
