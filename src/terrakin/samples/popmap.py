"""Population maps, as Stacks and ipyrad write them: a sample and its population on each line."""

from pathlib import Path

import pandas as pd

from terrakin.errors import InputError
from terrakin.notes import Note, name_some
from terrakin.samples.headings import usual_columns
from terrakin.text.table import WHITESPACE, read_table


def read_popmap(path: Path, encoding: str | None) -> tuple[pd.Series, tuple[Note, ...]]:
    """Return the population of each sample. A header, comments and a third column of groups may be there."""
    table = read_table(path, encoding=encoding)
    rows = table.rows
    sample, population = 0, 1
    for i, row in enumerate(rows[:10]):
        samples, populations = usual_columns("sample", row), usual_columns("population", row)
        if samples and populations:
            sample, population, rows = row.index(samples[0]), row.index(populations[0]), rows[i + 1 :]
            break
    rows = [row for row in rows if not row[0].startswith("#")]
    if not rows:
        raise InputError(f"{path} lists no samples.")
    for row in rows:
        ragged = table.separator == WHITESPACE and len(row) != len(rows[-1])
        if ragged or len(row) <= max(sample, population) or not (row[sample] and row[population]):
            raise InputError(
                f"{path}: the line '{' '.join(row)[:80]}' is not like the others. Each line of a popmap "
                "is a sample, a tab and its population."
            )
    popmap = pd.Series([row[population] for row in rows], [row[sample] for row in rows], dtype=object)
    if popmap.index.has_duplicates:
        repeated = popmap.index[popmap.index.duplicated()].unique()
        raise InputError(
            f"{path} lists {name_some(repeated)} more than once. Each line is a sample, then its population."
        )
    return popmap, table.notes
