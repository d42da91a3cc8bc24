"""Turn users' names into names that files, tables and XML accept, without losing any."""

import re
from collections.abc import Iterable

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
