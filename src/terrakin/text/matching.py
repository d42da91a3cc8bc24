"""Matching two lists of names that spell the same samples differently.

A rule treats all names of a list alike. It is used only if it pairs names one to one, and no other rule that
does so pairs any of them differently.
"""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

_EXTENSION = r"\.(bam|cram|sam|fastq|fq|fasta|fa|fna|g\.vcf|gvcf|vcf|bcf|gz|bz2)"
_PROCESSING = (
    r"[._-](sort(ed)?|srt|dedup(ed|ped)?|rmdup|nodups?|mkdup|markdups?|marked|md|rg|realign(ed)?|recal|bqsr|"
    r"trim(med)?|clean(ed)?|filt(er|ered)?|merged?|mapped|aligned|aln|bwa|final|uniq(ue)?|paired|q\d\d)"
)


_Remover = Callable[[tuple[str, ...]], tuple[str, ...]]


def _remover(pattern: str, keep: str = "") -> _Remover:
    compiled = re.compile(pattern, re.MULTILINE)

    def remove(names: tuple[str, ...]) -> tuple[str, ...]:
        # One search of all the names shows that most decorations are absent.
        if not compiled.search("\n".join(names)):
            return names
        return tuple(compiled.sub(keep, name, count=1) or name for name in names)

    return remove


_undouble = _remover(r"^(.+)[_:]\1$", r"\1")
EXTENSION = ("the file extension", _remover(f"(?i){_EXTENSION}(?:{_EXTENSION})*$"))
# From the outside in, which is the reverse of the order in which a pipeline adds them.
_LAYERS: tuple[tuple[str, _Remover], ...] = (
    ("PLINK's doubling", _undouble),
    ("PLINK's family 0", _remover(r"^0_")),
    ("the folder", _remover(r"^.*[/\\]")),
    EXTENSION,
    ("endings such as .sorted", _remover(f"(?i){_PROCESSING}(?:{_PROCESSING})*$")),
    ("the read number", _remover(r"_R[12]_001$|(?<=_L00\d)_R[12]$")),
    ("the lane", _remover(r"[._-](L00\d|(?i:lane)_?\d)$")),
    ("the sequencer's sample number", _remover(r"_S\d{1,4}$")),
    ("the barcode", _remover(r"[._-][ACGT]{6,}([+-][ACGT]{6,})?$")),
    ("PLINK's doubling", _undouble),
    ("the X that R puts before a digit", _remover(r"^X(?=\d)")),
)
_SEPARATOR = re.compile(r"[-_.: ]")
_MOST_CUT = 3


@dataclass(frozen=True)
class Reading:
    """A list of names, and what was taken off them, in words."""

    names: tuple[str, ...]
    removed: tuple[str, ...] = ()


def undecorated(names: Sequence[str]) -> list[Reading]:
    """Give every distinct result of taking some of the usual decorations off all names, the names first."""
    found = {tuple(names): Reading(tuple(names))}
    for words, remove in _LAYERS:
        for reading in list(found.values()):
            shorter = remove(reading.names)
            found.setdefault(shorter, Reading(shorter, (*reading.removed, words)))
    return list(found.values())


def bare(names: Sequence[str]) -> tuple[str, ...]:
    """Take all the usual decorations off each name."""
    for _, remove in _LAYERS:
        names = remove(tuple(names))
    return tuple(names)


def shortened(reading: Reading) -> Iterator[Reading]:
    """Give each way to take up to `_MOST_CUT` fields off the start and the end, alike for every name."""
    cuts = [[-1, *(mark.start() for mark in _SEPARATOR.finditer(name)), len(name)] for name in reading.names]
    fewest = min(map(len, cuts)) - 1
    for first in range(min(_MOST_CUT + 1, fewest)):
        for last in range(not first, min(_MOST_CUT + 1, fewest - first)):
            spans = [
                (name, at[first] + 1, at[-1 - last]) for name, at in zip(reading.names, cuts, strict=True)
            ]
            starts, ends = {name[:a] for name, a, _ in spans}, {name[b:] for name, _, b in spans}
            kept = tuple(name[a:b] for name, a, b in spans)
            # After a start that varies, 7 or S7 is a count within a site or a run, and no ID.
            if len(starts) > 1 and any(re.fullmatch(r"S?[\d\W_]+", name) for name in kept):
                continue
            words = [_affix(starts, first, "first"), _affix(ends, last, "last")]
            yield Reading(kept, (*reading.removed, *filter(None, words)))


def _affix(texts: set[str], fields: int, side: str) -> str:
    if not fields:
        return ""
    if len(texts) == 1:
        return f"'{min(texts)}'"
    return f"the {side} part" if fields == 1 else f"the {side} {fields} parts"


def fold(name: str) -> str:
    """Spell a name without regard to case, or to which of - _ . : and a space divides it."""
    return name.casefold().replace("-", "_").replace(".", "_").replace(":", "_").replace(" ", "_")


def unmarked(name: str) -> str:
    """As `fold`, and without such a mark between a letter and what follows or precedes it."""
    return re.sub(r"(?<=[^\W\d_])_(?=[^\W_])|(?<=[^\W_])_(?=[^\W\d_])", "", fold(name))


_Spelling = tuple[str, Callable[[str], str]]
_SPELLINGS: tuple[_Spelling, ...] = (
    ("", str),
    ("case and the marks - _ . and space", fold),
    ("case and any of the marks - _ . and space beside a letter", unmarked),
)
_LOOSE: _Spelling = (
    "case, punctuation and leading zeros",
    lambda name: " ".join(re.findall(r"[^\W\d_]+|[1-9]\d*|0(?!\d)", name.casefold())),
)
_FEWEST_FOR_A_GUESS = 3
BY_CASE = "regardless of case"


@dataclass(frozen=True)
class Match:
    """Pairs of positions in two lists, the `rule` that gave them, and any `doubt` that kept a rule from use.

    `example` is a position in the first list that needed the rule.
    """

    pairs: dict[int, int] = field(default_factory=dict)
    rule: str = ""
    example: int = 0
    doubt: str = ""

    def conflict(self, other: "Match") -> tuple[tuple[int, int], tuple[int, int]] | None:
        """Find a pair of this match and one of another that cannot both be right."""
        owner = {j: i for i, j in self.pairs.items()}
        for i, j in other.pairs.items():
            if self.pairs.get(i, j) != j:
                return (i, self.pairs[i]), (i, j)
            if owner.get(j, i) != i:
                return (owner[j], j), (i, j)
        return None


class Matcher:
    """Matches `names` with lists of distinct IDs. `aliases` are other ways of writing the same names."""

    def __init__(self, names: Sequence[str], aliases: Sequence[Reading] = ()) -> None:
        self.names, self._aliases = list(names), aliases

    @cached_property
    def _readings(self) -> list[Reading]:
        return undecorated(self.names) + [
            Reading(reading.names, alias.removed + reading.removed)
            for alias in self._aliases
            for reading in undecorated(alias.names)
        ]

    def match(self, ids: Sequence[str], *, guess: bool = True) -> Match:
        """Pair names that are equal, and others by a rule. `guess` allows rules for unknown decorations."""
        plain = self._as_written(ids)
        if len(plain.pairs) == min(len(self.names), len(ids)):
            return plain
        theirs = undecorated(ids)
        rest = [i for i in range(len(self.names)) if i not in plain.pairs]
        keys = {unmarked(name) for reading in theirs for name in reading.names}
        # Most often the names left over are simply not listed.
        hopeful = any(unmarked(reading.names[i]) in keys for reading in self._readings for i in rest)
        rules = list(self._apply(self._usual(theirs), _SPELLINGS, ids)) if hopeful else []
        if guess and not plain.pairs and not rules:
            rules = [rule for rule in self._guesses(theirs, ids) if self._is_whole(rule, ids)]
        useful = [rule for rule in rules if not rule.doubt and rule.pairs.items() - plain.pairs.items()]
        best = max(useful, key=lambda rule: len(rule.pairs), default=plain)
        for other in (plain, *useful):
            if clash := best.conflict(other):
                doubt = " or ".join(f"{self.names[i]} as {ids[j]}" for i, j in clash)
                # A few equal names among many decorated ones may be equal by chance.
                kept = plain if 2 * len(plain.pairs) >= len(best.pairs) else Match()
                return replace(kept, doubt=f"The names can be read in two ways: {doubt}.")
        pairs = plain.pairs | best.pairs
        fuller = (rule.doubt for rule in rules if rule.doubt and rule.pairs.keys() - pairs.keys())
        example = min(pairs.keys() - plain.pairs.keys(), default=plain.example)
        return Match(pairs, best.rule, example, next(fuller, ""))

    def _as_written(self, ids: Sequence[str]) -> Match:
        place = {name: j for j, name in enumerate(ids)}
        pairs = {i: place[name] for i, name in enumerate(self.names) if name in place}
        if len(pairs) == len(self.names):
            return Match(pairs)
        # A name that differs only in case is the same one, provided that neither side has two such names.
        cases = Counter(name.casefold() for name in (*self.names, *ids))
        folded = {name.casefold(): j for name, j in place.items()}
        recased = {
            i: folded[key]
            for i, key in enumerate(map(str.casefold, self.names))
            if i not in pairs and key in folded and cases[key] == 2
        }
        return Match(pairs | recased, BY_CASE if recased else "", min(recased, default=0))

    def _usual(self, theirs: list[Reading]) -> Iterator[tuple[Reading, Reading]]:
        # One side at a time: Ash_S1 and Ash_S2 are not the same sample. Only extensions may differ.
        yield from ((ours, theirs[0]) for ours in self._readings)
        yield from ((self._readings[0], other) for other in theirs[1:])
        for other in theirs:
            if other.removed == EXTENSION[:1]:
                yield from ((ours, other) for ours in self._readings if EXTENSION[0] in ours.removed)

    def _guesses(self, theirs: list[Reading], ids: Sequence[str]) -> Iterator[Match]:
        yield from self._apply(self._usual(theirs), (_LOOSE,), ids)
        ours = ((short, theirs[0]) for reading in self._readings for short in shortened(reading))
        yield from self._apply(ours, _SPELLINGS, ids)

    def _is_whole(self, rule: Match, ids: Sequence[str]) -> bool:
        """Tell whether a guessed rule matches one of the lists in full, as it must to be used."""
        # Numbers match by chance, as tsk_1 does with row 1, unless both lists are used up.
        size = max if any(ids[j].isdigit() for j in rule.pairs.values()) else min
        return len(rule.pairs) >= max(size(len(self.names), len(ids)), _FEWEST_FOR_A_GUESS)

    def _apply(
        self, readings: Iterable[tuple[Reading, Reading]], spellings: Sequence[_Spelling], ids: Sequence[str]
    ) -> Iterator[Match]:
        for ours, theirs in readings:
            for ignored, spell in spellings:
                left, right = (_positions(map(spell, side.names)) for side in (ours, theirs))
                if not (shared := [(at, right[key]) for key, at in left.items() if key and key in right]):
                    continue
                rule, doubt = _describe(ours, theirs, ignored), ""
                if crowded := next(((a, b) for a, b in shared if len(a) + len(b) > 2), None):
                    first, second = (
                        " and ".join(names[k] for k in at[:2])
                        for names, at in zip((self.names, ids), crowded, strict=True)
                    )
                    doubt = f"Matching {rule} would not be one to one: it pairs {first} with {second}."
                # Marks get lost, but they do not move: A_B2 is not AB_2.
                if spell is unmarked and not any(
                    all(unmarked(x) == x for x in side) for side in _unequal(ours, theirs)
                ):
                    continue
                yield Match({i: b[0] for a, b in shared for i in a}, rule, doubt=doubt)


def _unequal(*readings: Reading) -> tuple[set[str], set[str]]:
    """The folded names that each of two readings has and the other lacks."""
    ours, theirs = (set(map(fold, reading.names)) for reading in readings)
    return ours - theirs, theirs - ours


def _positions(names: Iterable[str]) -> dict[str, list[int]]:
    found: dict[str, list[int]] = {}
    for i, name in enumerate(names):
        found.setdefault(name, []).append(i)
    return found


def _describe(ours: Reading, theirs: Reading, ignored: str) -> str:
    removed = list(dict.fromkeys(ours.removed + theirs.removed))
    listed = " and ".join(filter(None, [", ".join(removed[:-1]), *removed[-1:]]))
    return ", ".join(filter(None, [listed and f"without {listed}", ignored and f"regardless of {ignored}"]))
