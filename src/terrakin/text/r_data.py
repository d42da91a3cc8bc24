"""The values in a file that R's `save` or `saveRDS` wrote. Code is stepped over, never run.

The layout is that of "Serialization Formats" in R Internals. The package rdata cannot stand in for this:
as of 1.1 it does not read raw vectors, in which a genlight keeps its genotypes.
"""

import struct
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from terrakin.errors import InputError
from terrakin.text.decoding import read_whole, text_of

NA_INTEGER = -(2**31)
_WORKSPACES = (b"RDX2\n", b"RDX3\n")
_VERSIONS = (b"X\n\0\0\0\x02", b"X\n\0\0\0\x03")
_OTHER_ENCODINGS = (b"RDA2\n", b"RDA3\n", b"RDB2\n", b"RDB3\n", b"A\n2\n", b"A\n3\n", b"B\n\x02", b"B\n\x03")

_SYMBOL, _ENVIRONMENT, _STRING, _BYTECODE, _POINTER, _WEAK_REFERENCE, _S4 = 1, 4, 9, 21, 22, 23, 25
_ALTREP, _SHARED_CODE, _SHARED_CODE_START, _NULL, _REFERENCE = 238, 243, 244, 254, 255
_PAIRS = frozenset({2, 3, 5, 6, 17})  # pairlists, closures, promises, calls and dots
_CODE_PAIRS = frozenset({2, 6, 239, 240})
_PRIMITIVES = frozenset({7, 8})
_LISTS = frozenset({16, 19, 20})
_NAMED_PLACES = frozenset({247, 248, 249})  # packages and namespaces
_CONSTANTS = frozenset({241, 242, 250, 251, 252, 253, _NULL})
_VECTORS = {10: ">i4", 13: ">i4", 14: ">f8", 15: ">c16", 24: "u1"}
_HAS_ATTRIBUTES, _HAS_TAG = 1 << 9, 1 << 10
_LONGEST_SEQUENCE = 100_000_000


@dataclass
class RValue:
    """An R object: an array, a list of strings or of objects, or None. S4 slots are among its attributes."""

    value: Any = None
    attributes: dict[str, "RValue"] = field(default_factory=dict)

    def __getitem__(self, name: str) -> "RValue":
        """Return a slot or attribute, or else an element of a named list. What is absent is NULL."""
        if name in self.attributes:
            return self.attributes[name]
        names = self.attributes.get("names", RValue()).value or []
        return self.value[names.index(name)] if name in names else RValue()

    def texts(self) -> list[str]:
        """Spell out a vector or factor, with a blank for NA."""
        if self.value is None:
            return []
        if isinstance(self.value, list):
            return [text if isinstance(text, str) else "" for text in self.value]
        # A matrix of genotypes has millions of cells, but few distinct ones.
        distinct, places = np.unique(self.value, return_inverse=True)
        if "levels" in self.attributes:
            levels = self["levels"].texts()
            texts = [levels[n - 1] if n > 0 else "" for n in distinct.tolist()]
        else:
            texts = [
                "" if n == NA_INTEGER or n != n else repr(n).removesuffix(".0") for n in distinct.tolist()
            ]
        return list(np.array(texts, object)[places])


def as_frame(part: RValue) -> pd.DataFrame | None:
    """Read a data frame or a matrix as text, indexed by its row names if they are names."""
    if "dim" in part.attributes and len(part["dim"].value) == 2:
        rows, headings = (x.texts() for x in part["dimnames"].value or (RValue(), RValue()))
        table = pd.DataFrame(np.array(part.texts(), object).reshape(part["dim"].value, order="F"))
        table.columns = pd.Index(headings or [str(i) for i in table.columns])
    elif "data.frame" in part["class"].texts() and part.value:
        rows = part["row.names"].texts() if isinstance(part["row.names"].value, list) else []
        columns = dict(zip(part["names"].texts(), (column.texts() for column in part.value), strict=True))
        length = min(map(len, columns.values()))
        table = pd.DataFrame(
            {name: cells for name, cells in columns.items() if len(cells) == length}, dtype=object
        )
    else:
        return None
    return table.set_axis(rows) if len(rows) == len(table) else table


def is_table(item: RValue) -> bool:
    """Tell a matrix or a data frame."""
    dimensions = item["dim"].value if "dim" in item.attributes else ()
    return len(dimensions) == 2 or "data.frame" in item["class"].texts()


def points_of(part: RValue) -> RValue:
    """The matrix inside the points of the packages sp and sf; anything else as it is."""
    if "coords" in part.attributes:
        return part["coords"]
    points = part[part["sf_column"].texts()[0]] if "sf_column" in part.attributes else part
    if "sfc_POINT" not in points["class"].texts():
        return part
    values = np.array([point.value[:2] for point in points.value], float)
    return RValue(values.ravel(order="F"), {"dim": RValue(np.array(values.shape))})


def is_r_data(start: bytes) -> bool:
    """Tell whether unpacked bytes begin an .RData or .rds file."""
    return start.startswith(_WORKSPACES + _VERSIONS + _OTHER_ENCODINGS)


def read_r_objects(path: Path) -> dict[str, RValue]:
    """Read the objects of an .RData file by name, or that of an .rds file under the file's name."""
    data = read_whole(path)
    if data.startswith(_OTHER_ENCODINGS):
        raise InputError(f"{path} was saved with ascii = TRUE or xdr = FALSE. Save it again with neither.")
    workspace = data.startswith(_WORKSPACES)
    try:
        top = _Unserializer(data, len(_WORKSPACES[0]) if workspace else 0).read()
        return dict(top.value or ()) if workspace else {path.name: top}
    except (struct.error, ValueError, TypeError, LookupError, AttributeError, OverflowError, RecursionError):
        raise InputError(
            f"{path} is truncated or damaged, or not a file that R saved. In R, load it and save the "
            "genotypes alone with saveRDS."
        ) from None


class _Unserializer:
    def __init__(self, data: bytes, start: int) -> None:
        if not data.startswith(_VERSIONS, start):
            raise ValueError
        self._data, self._at = memoryview(data), start + 2
        self._seen: list[RValue] = []

    def read(self) -> RValue:
        version, _, _ = self._integer(), self._integer(), self._integer()
        if version == 3:
            self._bytes(self._integer())  # the writer's code page
        top = self._item()
        if self._at != len(self._data):
            raise ValueError
        return top

    def _integer(self) -> int:
        self._at += 4
        return int(struct.unpack_from(">i", self._data, self._at - 4)[0])

    def _bytes(self, n: int) -> memoryview:
        if not 0 <= n <= len(self._data) - self._at:
            raise ValueError
        self._at += n
        return self._data[self._at - n : self._at]

    def _length(self) -> int:
        n = self._integer()
        return (self._integer() << 32) + (self._integer() & 0xFFFFFFFF) if n == -1 else n

    def _remember(self, item: RValue) -> RValue:
        self._seen.append(item)
        return item

    def _item(self) -> RValue:
        flags = self._integer()
        kind = flags & 0xFF
        if kind in _CONSTANTS:
            return RValue()
        if kind == _REFERENCE:
            return self._seen[(flags >> 8 or self._integer()) - 1]
        if kind == _SYMBOL:
            return self._remember(RValue([self._item().value]))
        if kind in _PAIRS:
            return self._pairs(flags)
        if kind == _ALTREP:
            return self._compact()
        if kind in _NAMED_PLACES:
            self._integer()
            self._items(self._integer())
            return self._remember(RValue())
        if kind == _ENVIRONMENT:
            self._integer()
            item = self._remember(RValue())
            self._items(4)
            return item
        item = RValue(self._contents(kind))
        if flags & _HAS_ATTRIBUTES:
            item.attributes = self._attributes()
        return item

    def _items(self, n: int) -> list[RValue]:
        return [self._item() for _ in range(n)]

    def _attributes(self) -> dict[str, RValue]:
        # A slot cannot hold NULL, so R keeps a symbol of this name there.
        pairs = self._item().value or ()
        return {k: v for k, v in pairs if not (isinstance(v.value, list) and v.value == ["\1NULL\1"])}

    def _contents(self, kind: int) -> Any:
        if kind == _STRING:
            if (n := self._integer()) == -1:
                return None
            data = bytes(self._bytes(n))
            return data.decode() if data.isascii() else text_of(data)[0]
        if kind in _VECTORS:
            dtype = np.dtype(_VECTORS[kind])
            return np.frombuffer(self._bytes(self._length() * dtype.itemsize), dtype)
        if kind in _LISTS:
            items = self._items(self._length())
            return [item.value for item in items] if kind == min(_LISTS) else items
        if kind in _PRIMITIVES:
            self._bytes(self._integer())
        elif kind in (_POINTER, _WEAK_REFERENCE):
            self._remember(RValue())
            self._items(2 if kind == _POINTER else 0)
        elif kind == _BYTECODE:
            self._integer()
            self._skip_bytecode()
        elif kind != _S4:
            raise ValueError
        return None

    def _pairs(self, flags: int) -> RValue:
        """Read a linked list as (tag, value) pairs. A loop, since a workspace can be long."""
        pairs = []
        while flags & 0xFF in _PAIRS:
            if flags & _HAS_ATTRIBUTES:
                self._item()
            tag = self._item().value if flags & _HAS_TAG else None
            pairs.append((tag[0] if isinstance(tag, list) else None, self._item()))
            flags = self._integer()
        if flags & 0xFF != _NULL:
            self._at -= 4
            pairs.append((None, self._item()))
        return RValue(pairs)

    def _compact(self) -> RValue:
        """Expand the forms in which R 3.5 and later keep ranges, sorted vectors and numbers as text."""
        form, state, attributes = self._item().value[0][1].value[0], self._item(), self._attributes()
        if form in ("compact_intseq", "compact_realseq") and state.value[0] <= _LONGEST_SEQUENCE:
            n, first, step = map(int, state.value)
            return RValue(first + step * np.arange(n), attributes)
        if form == "deferred_string":
            return RValue(RValue(state.value[0][1].value).texts(), attributes)
        if form.startswith("wrap_"):
            inner = state.value[0]
            return RValue((inner[1] if isinstance(inner, tuple) else inner).value, attributes)
        return RValue()

    def _skip_bytecode(self) -> None:
        self._item()
        for _ in range(self._integer()):
            kind = self._integer()
            if kind == _BYTECODE:
                self._skip_bytecode()
            else:
                self._skip_code(kind)

    def _skip_code(self, kind: int) -> None:
        while kind in _CODE_PAIRS or kind == _SHARED_CODE_START:
            if kind == _SHARED_CODE_START:
                _, kind = self._integer(), self._integer()
            self._items(2 if kind in (239, 240) else 1)  # attributes, in those two, and the tag
            self._skip_code(self._integer())
            kind = self._integer()
        if kind == _SHARED_CODE:
            self._integer()
        else:
            self._item()
