"""What a run tells: notes, which every output repeats, and progress. Whoever shows them is a listener."""

import hashlib
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, TypeVar

from terrakin.errors import TerrakinWarning, spelled


@dataclass(frozen=True)
class Note:
    """One plain statement for the user."""

    level: Literal["info", "warning"]
    text: str


def info(text: str) -> Note:
    """Record a fact."""
    return Note("info", text)


def warn(text: str) -> Note:
    """Record a caution, and issue it as a `TerrakinWarning` for those who script.

    The note keeps the command line's flags, while the warning names Python's keywords.
    """
    warnings.warn(spelled(text), TerrakinWarning, stacklevel=2)
    return Note("warning", text)


_IMPLAUSIBLE = "What was read does not look like genotypes of populations."


def implausible(cause: str) -> Note:
    """Warn that the data themselves may have been misread. Every summary then opens with this."""
    return warn(f"{_IMPLAUSIBLE} {cause}")


def doubts(notes: Iterable[Note]) -> list[str]:
    """The sentences that must come before any result, as one paragraph; none if the data are plausible."""
    causes = (x.text.removeprefix(_IMPLAUSIBLE) for x in notes if x.text.startswith(_IMPLAUSIBLE))
    text = "".join(dict.fromkeys(causes))
    return [f"{_IMPLAUSIBLE}{text} Check that before you use any result."] if text else []


def count(number: int, noun: str) -> str:
    """Write "1 site" or "2 sites"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def name_some(names: Iterable[object], most: int = 10) -> str:
    """List names for a message: "a, b, c and 4 more"."""
    texts = [str(name) for name in names]
    shown = ", ".join(texts[:most])
    return shown if len(texts) <= most else f"{shown} and {len(texts) - most:,} more"


@dataclass(frozen=True)
class Source:
    """An input file, as provenance records it."""

    name: str
    bytes: int
    sha256: str

    @classmethod
    def of(cls, path: Path) -> "Source":
        """Checksum a file."""
        with path.open("rb") as stream:
            digest = hashlib.file_digest(stream, "sha256")
        return cls(path.name, path.stat().st_size, digest.hexdigest())


_Item = TypeVar("_Item")


@dataclass(frozen=True)
class Progress:
    """How far a stage is: `stage` is a word for programs, and `text` says the same to people."""

    stage: str
    text: str
    fraction: float = 0.0


@dataclass(frozen=True)
class Status:
    """A remark on the work, such as how long it will take. Unlike a `Note`, no result keeps it."""

    text: str


@dataclass(frozen=True)
class Interim(Status):
    """Results that were written to a `folder` before the run's own, with what is needed to show them."""

    folder: Path
    summary: list[str]
    study: Any
    rasters: Any


Event = Progress | Status | Note
Listener = Callable[[Event], None]

_listeners: ContextVar[tuple[Listener, ...]] = ContextVar("listeners", default=())


@contextmanager
def listening(listener: Listener) -> Iterator[None]:
    """Hand `listener` every event that is emitted inside the block."""
    token = _listeners.set((*_listeners.get(), listener))
    try:
        yield
    finally:
        _listeners.reset(token)


@contextmanager
def muted() -> Iterator[None]:
    """Let no listener hear what is emitted inside the block."""
    token = _listeners.set(())
    try:
        yield
    finally:
        _listeners.reset(token)


def emit(*events: Event) -> None:
    """Tell all listeners."""
    for event in events:
        for listener in _listeners.get():
            listener(event)


def collect(stage: str, text: str, items: Iterable[_Item], total: int) -> list[_Item]:
    """Gather `total` items, reporting progress as they come."""
    gathered: list[_Item] = []
    emit(Progress(stage, text))
    for item in items:
        gathered.append(item)
        emit(Progress(stage, text, len(gathered) / total))
    return gathered
