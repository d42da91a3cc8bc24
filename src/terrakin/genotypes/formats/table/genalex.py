"""What GenAlEx's opening rows promise, and the IDs, populations and coordinates beside its loci."""

import re
from typing import NamedTuple

import pandas as pd

from terrakin.genotypes.formats.common.delimited import trimmed
from terrakin.samples.headings import usual_columns
from terrakin.text.numbers import is_number

Column = tuple[str, list[str]]


class Genalex(NamedTuple):
    """What the opening rows promise: the loci, each sample's population, and any regions of those."""

    n_loci: int
    populations: list[str]
    n_populations: int
    has_regions: bool

    @classmethod
    def of(cls, rows: list[list[str]]) -> "Genalex | None":
        """The first row has the numbers of loci, samples and populations, and then each population's size."""
        first = trimmed(rows[0])
        numbers = [int(cell) for cell in first[:3] if cell.isdecimal() and len(cell) < 10]
        if len(numbers) < 3 or len(rows) < 3 or not all(numbers):
            return None
        n_loci, n_samples, n_populations = numbers
        sizes = [int(cell) for cell in first[3 : 3 + n_populations] if cell.isdecimal() and len(cell) < 10]
        is_headed = any(cell and not cell.lstrip("-").isdecimal() for row in rows[1:3] for cell in row[2:])
        if len(sizes) != n_populations or sum(sizes) != n_samples or not is_headed or n_samples > 10**7:
            return None
        names = [] if any(rows[1][2:3]) else rows[1][3 : 3 + n_populations]
        if len(names) < n_populations or not all(names):
            names = [f"Pop {i + 1}" for i in range(n_populations)]
        populations = [name for name, size in zip(names, sizes, strict=True) for _ in range(size)]
        return cls(n_loci, populations, n_populations, any(map(str.isdecimal, first[3 + n_populations :])))

    def _groups_alike(self, column: list[str]) -> bool:
        """Tell whether a column parts the samples as the first row does."""
        return all(column) and (pd.factorize(pd.Series(column))[0] == self._numbers).all()

    @property
    def _numbers(self) -> list[int]:
        return pd.factorize(pd.Series(self.populations))[0].tolist()

    def _populations_among(self, first: Column, second: Column) -> list[str]:
        """They are in the second column, unless that holds regions."""
        for _, column in (second, first):
            if self._groups_alike(column) and (column is second[1] or len(set(column)) < len(column)):
                return column
        is_coarser = len(set(second[1])) < self.n_populations
        holds_regions = is_coarser and (self.has_regions or second[0].casefold().startswith("region"))
        return second[1] if all(second[1]) and not holds_regions else self.populations

    def _by_sample(self, column: list[str]) -> list[str]:
        """A list of the populations' coordinates fills as many of the first rows as there are populations."""
        n = self.n_populations
        return [column[i] for i in self._numbers] if all(column[:n]) and not any(column[n:]) else column

    def sheet(self, columns: list[Column]) -> list[Column]:
        """Make a sample sheet of the first two columns and those after the loci."""
        first, second, *rest = columns
        populations, axes = self._populations_among(first, second), ["x", "y"]
        bare = [x for x in rest if re.fullmatch(r"column \d+", x[0])]
        if len(bare) == 2 and all(is_number(cell) for _, column in bare for cell in column if cell):
            # Their headings can have drifted to the right, where they stand over nothing.
            adrift = [name for name, column in rest if _is_axis(name) and not any(column)]
            names = dict(zip([name for name, _ in bare], adrift if len(adrift) == 2 else axes, strict=True))
            rest = [(names.get(name, name), column) for name, column in rest if name not in adrift]
        named = [x for x in rest if usual_columns("sample", [x[0]])]
        ids = [x for _, x in (first, *named) if len(set(x)) == len(x) and x is not populations]
        regions = [
            x for x in (first, second) if x[1] is not populations and len(set(x[1])) < self.n_populations
        ]
        return [
            *(("sample", column) for column in ids[:1]),
            ("population", populations),
            *(
                (name, self._by_sample(column) if _is_axis(name) else column)
                for name, column in (*regions, *rest)
                if any(column)
                and not (usual_columns("sample", [name]) or usual_columns("population", [name]))
            ),
        ]


def _is_axis(heading: str) -> bool:
    return bool(usual_columns("x", [heading]) or usual_columns("y", [heading]))
