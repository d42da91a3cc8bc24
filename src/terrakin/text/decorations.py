"""What pipelines add to a sample's name, and how to take it off again."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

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


def shortened(reading: Reading, most: int = 3) -> Iterator[Reading]:
    """Take the same number of fields, up to `most`, off the start and the end of every name."""
    cuts = [[-1, *(mark.start() for mark in _SEPARATOR.finditer(name)), len(name)] for name in reading.names]
    fewest = min(map(len, cuts)) - 1
    for first in range(min(most + 1, fewest)):
        for last in range(not first, min(most + 1, fewest - first)):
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
