"""The sample sheet inside a genotype file: its other columns, or another worksheet or R object."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from terrakin.errors import InputError
from terrakin.genotypes.formats.common.delimited import Preview
from terrakin.genotypes.formats.common.file_reader import ReadOptions
from terrakin.genotypes.formats.detection import open_readers
from terrakin.genotypes.reader import Reader
from terrakin.runtime.notes import Note, Source, info, name_some, warn
from terrakin.samples.cells import UNNAMED
from terrakin.samples.headings import (
    NoCoordinates,
    is_named_for_degrees,
    matching_columns,
    paired_columns,
    usual_columns,
)
from terrakin.samples.samples import Origin, Samples
from terrakin.samples.sheet import read_samples
from terrakin.text.r_data import is_r_data

_COLUMN_OPTIONS = ("sample_column", "population_column", "x_column", "y_column")


def _repeated_ids(reader: Reader) -> list[str]:
    return list(pd.Series(reader.sample_ids)[lambda ids: ids.duplicated()].unique())


def own_table(reader: Reader) -> pd.DataFrame:
    """A row for each sample: its ID, its population and its other columns."""
    ids, repeated = reader.sample_ids, set(_repeated_ids(reader))
    keys = {"sample": [f"{x} (row {i + 1})" if x in repeated else x for i, x in enumerate(ids)]}
    keys |= {"population": reader.groupings[0]} if reader.groupings else {}
    if reader.pooled and keys["sample"] == keys.get("population"):
        del keys["sample"]
    others = pd.DataFrame(reader.attributes).drop(columns=list(keys), errors="ignore")
    return pd.concat([pd.DataFrame(keys, dtype=object), others], axis=1)


def own_samples(reader: Reader, **options: Any) -> Samples:
    """Read a file's `own_table` as its sample sheet."""
    cells, named = own_table(reader), tuple(str(options[x]) for x in _COLUMN_OPTIONS if options.get(x))
    # An option that names a column means the file's own heading, and may give that column another role.
    for role, heading in reader.key_headings:
        if options.get(f"{role}_column") or any(matching_columns(name, [heading]) for name in named):
            options[f"{role}_column"] = options.get(f"{role}_column") or heading
            cells = cells.rename(columns={role: heading})
    spare = pd.DataFrame(reader.spare_columns)
    for heading in (heading for name in named for heading in matching_columns(name, list(spare))):
        cells[heading] = spare[heading]
    headings = list(cells.columns)
    if not (
        reader.has_coordinates
        or paired_columns(headings)
        or options.get("x_column")
        or options.get("y_column")
    ):
        others = [*pd.DataFrame(reader.attributes), *spare]
        choice = f", or name them among {name_some(others)} with --x-column and --y-column" * (
            len(others) > 1
        )
        raise NoCoordinates(f"{reader.name} holds no coordinates. Give a sample sheet after it{choice}.")
    try:
        samples = read_samples(cells, **options)
    except InputError as error:
        raise InputError(str(error).replace(UNNAMED, reader.name)) from None
    notes = [Note(note.level, note.text.replace(UNNAMED, reader.name)) for note in samples.notes]
    x = options.get("x_column") or next(iter(usual_columns("x", headings)), "longitude")
    if not (is_named_for_degrees("x", x) or options.get("crs") or samples.planar_unit):
        notes.append(warn(f"The x and y of {reader.name} are taken as degrees. --crs sets another system."))
    if (sites := usual_columns("population", list(spare))) and not samples.named_populations:
        notes.append(
            info(f"--population-column {sites[0]} would take the populations from that column instead.")
        )
    is_ours = (
        not options.get("sample_column") or options["sample_column"] in dict(reader.key_headings).values()
    )
    if is_ours and (repeated := _repeated_ids(reader)):
        notes.append(
            warn(
                f"{reader.name} repeats the IDs {name_some(repeated)}. Each row is taken as a sample of its "
                "own. --sample-column chooses other IDs, and --drop-relatives duplicates drops true repeats."
            )
        )
    origin = Origin(named, has_popmap=options.get("popmap") is not None)
    sources = (*map(Source.of, reader.paths), *samples.sources)
    own = {"name": reader.name, "sources": sources, "_origin": origin}
    if unpooled := samples._unpooled:
        kept = tuple(note for note in notes if not note.text.startswith("Pooled the"))
        own["_unpooled"] = replace(unpooled, notes=kept)
    return replace(samples, notes=tuple(notes), **own)  # type: ignore[arg-type]


def sheet_beside(path: Path, options: dict[str, Any]) -> Samples | None:
    """The sheet that an R file holds as an object of its own, or a workbook as another worksheet."""
    preview = Preview(path)
    if path.is_file() and (preview.is_workbook or is_r_data(preview.start)):
        return read_samples(path, **options)
    return None


def read_own_sheet(paths: Sequence[Path], layout: ReadOptions, options: dict[str, Any]) -> Samples:
    """`options` are those of `read_samples`."""
    named = tuple(str(options[x]) for x in _COLUMN_OPTIONS if options.get(x))
    layout = replace(layout, encoding=options.get("encoding"), of_sheet=named)
    try:
        [reader, *_] = open_readers(paths, layout)
        if reader.table is None or options.get("worksheet") in (None, reader.table):
            return own_samples(reader, **options)
    except InputError as error:
        # Where the genotypes lack only their places, a fault in the sheet beside them is the true cause.
        with suppress(NoCoordinates if isinstance(error, NoCoordinates) else InputError):
            if beside := sheet_beside(paths[0], options):
                return beside
        raise
    return read_samples(paths[0], **options)
