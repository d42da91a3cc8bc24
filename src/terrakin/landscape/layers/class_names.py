"""The names of a raster's classes: from the user's key, or from the file's own attribute table."""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import ParseError, fromstring

import pyogrio
from pyogrio.errors import DataSourceError

from terrakin.errors import InputError
from terrakin.landscape.layers.layer_files import local_file
from terrakin.landscape.layers.raster_file import Raster
from terrakin.landscape.layers.raster_marks import described_band
from terrakin.text.numbers import is_number
from terrakin.text.table import read_table

_Names = dict[float, str]


def _code(cell: Any) -> float:
    return float(str(cell).replace(",", "."))


def _may_be_name(cell: str) -> bool:
    """Legends often have an empty column, or one of colours, before the names."""
    return bool(cell) and not is_number(cell) and not re.fullmatch(r"#[0-9a-fA-F]{6,8}", cell)


def _from_key(key: Any, term: str) -> _Names:
    """From a mapping, or a table with codes in its first column of numbers and names in its first of text."""
    rows = (
        [[str(x) for x in row] for row in key.items()]
        if isinstance(key, Mapping)
        else read_table(local_file(key, term)).rows
    )
    rows = [row for row in rows if not row[0].startswith("#")]
    first = next((i for i, row in enumerate(rows) if any(map(is_number, row))), len(rows))
    body, rows = rows[first:], rows[max(first - 1, 0) :]
    columns = list(zip(*(row + [""] * (len(rows[0]) - len(row)) for row in body), strict=False))
    # R writes its row numbers first, under no heading.
    codes = [x for j, x in enumerate(columns) if all(map(is_number, x)) and rows[0][j]]
    names = [x for x in columns if any(map(_may_be_name, x))]
    if (
        not codes
        or not names
        or len(set(map(_code, codes[0]))) < len(body)
        or max(map(len, body)) > len(rows[0])
    ):
        raise InputError(
            f"Term {term}: the key to its classes needs a row for each, with its code and then its name, "
            "such as 9,forest. Each code may stand only once."
        )
    return dict(zip(map(_code, codes[0]), names[0], strict=True))


def _from_file(raster: Raster) -> Iterator[_Names]:
    tags = raster.dataset.tags(raster.band)
    codes = re.findall(r"-?\d+", tags.get("flag_values", ""))
    yield dict(zip(map(float, codes), tags.get("flag_meanings", "").split(), strict=False))
    with suppress(ParseError, ValueError, IndexError):
        band = fromstring(described_band(raster.dataset, raster.band))
        yield {float(i): x.text or "" for i, x in enumerate(band.iter("Category"))}
        fields = [
            (x.findtext("Name", "").casefold(), x.findtext("Type"), x.findtext("Usage"))
            for x in band.iter("FieldDefn")
        ]
        # GDAL's usage 5 is a class's value, and its type 2 is text.
        code = [j for j, (name, _, usage) in enumerate(fields) if usage == "5" or name == "value"][:1]
        name = [j for j, field in enumerate(fields) if field[1] == "2"][:1]
        if name:
            rows = list(band.iter("Row"))
            stored = (row[code[0]].text if code else row.get("index") for row in rows)
            yield {float(x or "nan"): row[name[0]].text or "" for x, row in zip(stored, rows, strict=True)}
    if (path := Path(f"{raster.dataset.name}.vat.dbf")).is_file():
        with suppress(DataSourceError, UnicodeDecodeError, KeyError, IndexError):
            table = pyogrio.read_dataframe(path, read_geometry=False).rename(columns=str.casefold)
            texts = table.select_dtypes(exclude="number").iloc[:, 0].fillna("")
            yield dict(zip(table["value"].astype(float), map(str, texts), strict=True))


def class_namer(raster: Raster, key: Any, unnamed: str) -> Callable[[float], str]:
    """A function from a code to its name, or else to `unnamed` filled with the code. No two get one name."""
    names = (
        _from_key(key, raster.spec.name)
        if key is not None
        else next((x for x in _from_file(raster) if any(x.values())), {})
    )
    counts = Counter(name.strip() for name in names.values())

    def name_of(code: float) -> str:
        name = names.get(float(code), "").strip()
        return unnamed.format(code) if not name else name if counts[name] == 1 else f"{name} ({code:.15g})"

    return name_of
