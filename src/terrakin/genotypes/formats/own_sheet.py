"""The sample sheet that a genotype file carries inside it."""

from dataclasses import replace
from typing import Any

import pandas as pd

from terrakin.errors import InputError
from terrakin.genotypes.reader import Reader
from terrakin.runtime.notes import Note, warn
from terrakin.samples.headings import is_named_for_degrees, usual_columns
from terrakin.samples.samples import Samples
from terrakin.samples.sheet import read_samples

_UNNAMED = "the sample table"


def own_table(reader: Reader) -> pd.DataFrame | None:
    """A row for each sample: its ID, population and coordinates. None if the file has no coordinates."""
    if reader.attributes is None:
        return None
    keys = {"sample": reader.sample_ids} | ({"population": reader.groupings[0]} if reader.groupings else {})
    return pd.concat([pd.DataFrame(keys, dtype=object), reader.attributes], axis=1)


def own_samples(reader: Reader, **options: Any) -> Samples:
    """Read that table as `read_samples` would a file."""
    if (table := own_table(reader)) is None:
        raise InputError(f"{reader.name} holds no coordinates. Give a sample sheet after it.")
    try:
        samples = read_samples(table, **options)
    except InputError as error:
        raise InputError(str(error).replace(_UNNAMED, reader.name)) from None
    notes = [Note(note.level, note.text.replace(_UNNAMED, reader.name)) for note in samples.notes]
    [x] = usual_columns("x", list(table.columns))[:1]
    if not (is_named_for_degrees("x", x) or options.get("crs") or samples.planar_unit):
        notes.append(warn(f"The x and y of {reader.name} are taken as degrees. --crs sets another system."))
    return replace(samples, name=reader.name, notes=tuple(notes))
