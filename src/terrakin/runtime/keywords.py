"""Let a Python keyword take its value as the command line spells it, such as valid_range="0:"."""

import functools
import inspect
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import fields
from typing import Any, TypeVar, cast

from terrakin.errors import InputError

_Function = TypeVar("_Function", bound=Callable[..., Any])


def flag(keyword: str) -> str:
    """Spell a keyword as its flag, which is how messages name it."""
    return "--" + keyword.replace("_", "-")


def pairs(given: Any, keyword: str, example: str, cut: Callable[..., Any] = str.partition) -> Any:
    """Turn one text NAME=VALUE, or a list of them, into a dict. Anything else is left as it is."""
    texts = [given] if isinstance(given, str) else given
    if not (isinstance(texts, list | tuple) and texts and all(isinstance(text, str) for text in texts)):
        return given
    found = {}
    for text in texts:
        name, value = (part.strip() for part in cut(text, "=")[::2])
        if not (name and value):
            raise InputError(f"{flag(keyword)} takes NAME=VALUE, as in {example}, not {text!r}.")
        if name in found:
            raise InputError(f"{flag(keyword)} names {name} twice. Keep one.")
        found[name] = value
    return found


def _number(text: str) -> float:
    with suppress(ValueError):
        return int(text)
    return float(text)


def _range(text: str) -> tuple[float | None, ...]:
    low, high = (float(end) if end.strip() else None for end in text.split(":"))
    return low, high


# Keyword: how to read its text, and what that must be.
_READERS: dict[str, tuple[Callable[[str], Any], str]] = {
    "valid_range": (_range, "LOW:HIGH, as in 0:4000 or 0:"),
    "max_cells": (lambda text: int(float(text)), "a number"),
    "max_loci": (
        lambda x: None if x.casefold() == "all" else int(x.replace(",", "")),
        "a whole number or 'all'",
    ),
    "log_resistance": (lambda text: [float(x) for x in text.split(",")], "numbers, as in 0.8,0"),
}
_NUMBERS_BY_NAME = {"effects": "effect", "f_k_by_population": "f_k"}


def _read(keyword: str, annotation: Any, value: Any) -> Any:
    if keyword in ("by", "breaks", "learn_resistance"):
        return pairs(value, keyword, "elevation=...")
    if (option := _NUMBERS_BY_NAME.get(keyword)) and value and isinstance(value, str | list):
        return {
            name: _read(option, float, x)
            for name, x in pairs(value, option, "north=0.1", str.rpartition).items()
        }
    kinds = set(re.findall(r"\w+", str(annotation))) - {"class", "None"}
    if not isinstance(value, str) or not (keyword in _READERS or kinds in ({"int"}, {"float"})):
        return value
    read, wanted = _READERS.get(keyword, (float if "float" in kinds else _number, "a number"))
    try:
        return read(value)
    except (ValueError, OverflowError):
        raise InputError(f"{flag(keyword)} takes {wanted}, not {value!r}.") from None


def read_fields(options: Any) -> None:
    """Read those fields of a frozen dataclass that were given as their flags' text."""
    for each in fields(options):
        object.__setattr__(options, each.name, _read(each.name, each.type, getattr(options, each.name)))


def reads_keywords(function: _Function) -> _Function:
    """Let a function take the text of a flag for each of its keywords."""
    annotations = inspect.get_annotations(function)

    @functools.wraps(function)
    def wrapper(*arguments: Any, **keywords: Any) -> Any:
        return function(*arguments, **{k: _read(k, annotations.get(k), v) for k, v in keywords.items()})

    return cast(_Function, wrapper)
