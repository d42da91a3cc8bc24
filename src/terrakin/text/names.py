"""Users' names: their order, the one that was probably meant, and forms that files, tables and XML accept."""

import difflib
import re
import unicodedata
from collections.abc import Iterable, Sequence

from terrakin.runtime.notes import name_some

_MOST_SHOWN = 10
_DIGITS = re.compile("([0-9]{1,18})")


def natural_key(name: str) -> tuple[list[str | int], str]:
    """Sort "site2" before "site10", whatever the case."""
    parts = _DIGITS.split(name.casefold())
    parts[1::2] = map(int, parts[1::2])
    return parts, name


def squash(name: str) -> str:
    """Reduce a name to its lower-case letters and digits, without accents."""
    return "".join(c for c in unicodedata.normalize("NFKD", name).casefold() if c.isalnum())


def respell(names: Iterable[str], known: Iterable[str]) -> dict[str, str]:
    """Map each name that is not known to the one known name that differs from it only in case."""
    spellings: dict[str, list[str]] = {}
    for name in (known := set(known)):
        spellings.setdefault(name.casefold(), []).append(name)
    matches = {name: spellings.get(name.casefold(), []) for name in names if name not in known}
    return {name: found[0] for name, found in matches.items() if len(found) == 1}


def nearest(name: str, candidates: Iterable[str]) -> str | None:
    """Find the candidate that differs only in punctuation, leading zeros, an affix or a slip."""

    def core(text: str) -> str:
        return squash(re.sub(r"(?<!\d)0+(?=\d)", "", text))

    target = core(name)
    cores = {core(candidate): candidate for candidate in candidates}
    if target in cores:
        return cores[target]
    affixed = [
        other
        for other in cores
        if min(len(other), len(target)) >= 2
        and any(a.startswith(b) or a.endswith(b) for a, b in ((other, target), (target, other)))
    ]
    # "S1" is nearer to "S1.bam" than to "S12".
    whole = [other for other in affixed if _is_part(name, cores[other]) or _is_part(cores[other], name)]
    close = difflib.get_close_matches(target, whole or affixed or cores, 1, 0 if affixed else 0.75)
    return cores[close[0]] if close else None


def name_with_suggestions(names: Sequence[str], candidates: Iterable[str]) -> str:
    """List names for a message, each with its near match: "S1 (S1.bam?), S2"."""
    candidates = list(candidates)
    shown = [
        f"{name} ({near}?)" if (near := nearest(name, candidates)) else name for name in names[:_MOST_SHOWN]
    ]
    return name_some([*shown, *names[_MOST_SHOWN:]], _MOST_SHOWN)


def _is_part(part: str, whole: str) -> bool:
    return re.search(rf"(?<![^\W_]){re.escape(part)}(?![^\W_])", whole, re.IGNORECASE) is not None


_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")
_MOST_BYTES = 120


def printable(text: object) -> str:
    """Replace control characters, which XML forbids and no font draws, with spaces."""
    return _CONTROL.sub(" ", str(text))


def slug(text: str) -> str:
    """Keep the letters and digits of any script, joined by underscores, short enough for a file name."""
    joined = re.sub(r"\W+", "_", text).strip("_")
    return joined.encode()[:_MOST_BYTES].decode(errors="ignore")


def distinct(names: Iterable[str]) -> list[str]:
    """Add _2, _3, ... to each name that repeats an earlier one when letter case is ignored."""
    names = list(names)
    reserved = {name.casefold() for name in names}
    seen: set[str] = set()
    kept = []
    for name in names:
        candidate, copy = name, 1
        while candidate.casefold() in (seen if copy == 1 else reserved):
            copy += 1
            candidate = f"{name}_{copy}"
        seen.add(candidate.casefold())
        reserved.add(candidate.casefold())
        kept.append(candidate)
    return kept
