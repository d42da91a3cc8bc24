"""Let public functions share the description of a parameter, so that it is written once."""

import inspect
import re
from typing import Any

_PARAMETERS = re.compile(r"(?<=Parameters\n----------\n).*?(?=\n\n|\Z)", re.DOTALL)
_ENTRY = re.compile(r"^(\S.*?) : .*(?:\n .*)*", re.MULTILINE)


def _entries(text: str) -> dict[str, str]:
    """The entry of each parameter that a numpydoc docstring describes."""
    found = _PARAMETERS.search(text)
    entries = _ENTRY.finditer(found[0] if found else "")
    return {name.lstrip("*"): entry[0] for entry in entries for name in entry[1].split(", ")}


def share_parameters(source: Any, *functions: Any) -> None:
    """Complete each docstring with the `source`'s entries for the parameters that it leaves out."""
    for function in (each for each in functions if each.__doc__):
        text = inspect.cleandoc(function.__doc__)
        shared = source if isinstance(source, str) else inspect.cleandoc(source.__doc__)
        entries = _entries(shared) | _entries(text)
        listed = dict.fromkeys(
            entries[name] for name in inspect.signature(function).parameters if name in entries
        )
        if not _PARAMETERS.search(text):
            text = re.sub(r"\n\n(?=\w+\n---)", "\n\nParameters\n----------\n\n\n", text, count=1)
        before, after = _PARAMETERS.split(text, 1)
        function.__doc__ = before + "\n".join(listed) + after
