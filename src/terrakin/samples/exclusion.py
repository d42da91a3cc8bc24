"""`--exclude`: leaving out samples and sites by name."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from terrakin.errors import InputError
from terrakin.runtime.notes import Note, Source, count, info, name_some
from terrakin.samples.headings import usual_columns
from terrakin.text.names import name_with_suggestions
from terrakin.text.table import WHITESPACE, clean, read_table

Names: TypeAlias = str | os.PathLike[str] | Sequence[str | os.PathLike[str]] | None
_KINDS = ("sample", "site")


def _listed(path: Path, encoding: str | None) -> list[str]:
    """A name on each line, or a table's column of samples or else of sites."""
    table = read_table(path, encoding=encoding, keep_titles=True)
    rows = [row for row in table.rows if not row[0].startswith("#")]
    for i, header in enumerate(rows[:5]):
        for heading in (*usual_columns("sample", header), *usual_columns("population", header)):
            j = header.index(heading)
            if len(header) > 1 or table.separator != WHITESPACE:
                return [row[j] for row in rows[i + 1 :] if j < len(row)]
            rows = rows[i + 1 :]
            break
    if table.separator == WHITESPACE:
        return [" ".join(row) for row in rows]
    if len(rows) > 1 and max(map(len, rows)) > 1:
        raise InputError(
            f"--exclude: {path} has several columns and no heading such as sample or population. Add "
            "one, or keep a single name on each line."
        )
    return [cell for row in rows for cell in row]


@dataclass(frozen=True)
class Exclusion:
    """The `names` to leave out, those `found` so far, and the `rows` of the sheet that they stood for.

    The sheet does not know every name: its rows may be sites, and pools are named once genotypes are known.
    """

    names: tuple[str, ...] = ()
    sources: tuple[Source, ...] = ()
    found: frozenset[str] = frozenset()
    rows: tuple[str, ...] = ()

    @classmethod
    def of(cls, given: Names, encoding: str | None = None) -> "Exclusion":
        """From names, lists with commas, and files of names."""
        names, sources = list[str](), list[Source]()
        for each in [given] if isinstance(given, str | os.PathLike) else () if given is None else given:
            if isinstance(each, os.PathLike) or os.path.isfile(str(each)):  # noqa: PTH113 (which takes any text)
                names += _listed(Path(each), encoding)
                sources.append(Source.of(Path(each)))
            else:
                names += str(each).split(",")
        return cls(tuple(dict.fromkeys(filter(None, map(clean, names)))), tuple(sources))

    @property
    def waiting(self) -> list[str]:
        """The names that have not been found yet."""
        return [name for name in self.names if name not in self.found]

    def find(self, labels: Mapping[str, Iterable[pd.Series]]) -> tuple["Exclusion", list[str]]:
        """Look for the waiting names among rows' labels as a "sample" or a "site". Also give those rows."""
        found, rows = set(self.found), dict[str, None]()
        for name in self.waiting:
            kind, _, rest = name.partition(":")
            wanted = {kind: rest} if kind in _KINDS and rest else dict.fromkeys(_KINDS, name)
            matches = [
                list(dict.fromkeys(row for each in labels.get(kind, ()) for row in each.index[each == text]))
                for kind, text in wanted.items()
            ]
            if len({frozenset(each) for each in matches if each}) > 1:
                raise InputError(
                    f"--exclude: {name} is both a sample and a site. Write sample:{name} or site:{name}."
                )
            found |= {name} if any(matches) else set()
            rows |= dict.fromkeys(row for each in matches for row in each)
        return replace(self, found=frozenset(found), rows=(*self.rows, *rows)), list(rows)

    def refuse_unknown(self, known: Iterable[str]) -> None:
        """A name that matches nothing is a slip, which would leave the sample in."""
        if self.waiting:
            raise InputError(
                f"--exclude: {name_with_suggestions(self.waiting, known)} is neither a sample, nor a site, "
                "nor a file. Correct it, or leave it out."
            )


def left_out(rows: Sequence[str], noun: str) -> list[Note]:
    """Say who was left out, if anyone."""
    return [info(f"--exclude left out {count(len(rows), noun)}: {name_some(rows, 30)}.")] * bool(rows)
