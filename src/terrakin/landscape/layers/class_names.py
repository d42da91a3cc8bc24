"""The names of a raster's classes: from the user's key, or from the file's own attribute table."""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from math import ceil, floor
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, ParseError, fromstring

import pandas as pd
import pyogrio
from pyogrio.errors import DataSourceError

from terrakin.errors import InputError
from terrakin.landscape.layers.layer_files import local_file
from terrakin.landscape.layers.raster_file import Raster
from terrakin.landscape.layers.raster_marks import described_band
from terrakin.text.numbers import is_number
from terrakin.text.table import read_table

_Names = dict[float, str]
_CODES = r"(class|cell|grid|pixel)?_?(id|code|val|value)"
_NO_CODES = r"count|histogram|freq\w*|area\w*|red|green|blue|alpha|opacity|[rgba]|oid|fid|objectid|rowid"
_MOST_CODES = 1_000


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


def _from_attribute_table(table: Element) -> _Names:
    """The codes are in a column, or follow from the rows' numbers only if no column could hold them."""
    fields = pd.DataFrame(
        [{x.tag: (x.text or "").casefold() for x in each} for each in table.iter("FieldDefn")]
    )
    rows = [[cell.text or "" for cell in row] for row in table.iter("Row")]
    # GDAL's type 2 is text. Its usages are 0 for none, 2 for a name, 3 and 4 for a range, and 5 for a value.
    is_text, usage, name = fields["Type"] == "2", fields["Usage"], fields["Name"]
    texts = [*fields.index[is_text & (usage == "2")], *fields.index[is_text]]
    is_plain = ~is_text & (usage == "0") & ~name.str.fullmatch(_NO_CODES)
    marks = (usage == "5", name == "value", usage == "3", is_plain & name.str.fullmatch(_CODES))
    columns = [j for mark in marks for j in fields.index[mark]]
    if not texts:
        return {}
    if not columns and "Row0Min" in table.attrib:
        first, step = float(table.attrib["Row0Min"]), float(table.get("BinSize", 1))
        return {first + i * step: row[texts[0]] for i, row in enumerate(rows)}
    # R's terra puts the codes first, under whatever heading they had.
    columns += [0] * bool(is_plain[0])
    names = {float(row[columns[0]]) if columns else float(i): row[texts[0]] for i, row in enumerate(rows)}
    for last in fields.index[usage == "4"] if columns and usage[columns[0]] == "3" else ():
        for row in rows:
            codes = range(ceil(float(row[columns[0]])), floor(float(row[last])) + 1)[:_MOST_CODES]
            names = dict.fromkeys(map(float, codes), row[texts[0]]) | names
    return names


def _from_file(raster: Raster) -> Iterator[_Names]:
    tags = raster.dataset.tags(raster.band)
    codes = re.findall(r"-?\d+", tags.get("flag_values", ""))
    yield dict(zip(map(float, codes), tags.get("flag_meanings", "").split(), strict=False))
    with suppress(ParseError, ValueError, LookupError):
        band = fromstring(described_band(raster.dataset, raster.band))
        yield {float(i): x.text or "" for i, x in enumerate(band.iter("Category"))}
        for table in band.iter("GDALRasterAttributeTable"):
            yield _from_attribute_table(table)
    if (path := Path(f"{raster.dataset.name}.vat.dbf")).is_file():
        with suppress(DataSourceError, UnicodeDecodeError, StopIteration, ValueError, IndexError):
            table = pyogrio.read_dataframe(path, read_geometry=False).rename(columns=str.casefold)
            texts = table.select_dtypes(exclude="number").iloc[:, 0].fillna("")
            codes = ["value", *(name for name in table if re.fullmatch(_CODES, name))]
            yield dict(
                zip(
                    table[next(name for name in codes if name in table)].astype(float),
                    map(str, texts),
                    strict=True,
                )
            )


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
