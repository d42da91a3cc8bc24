"""What a run reports while it works. Any code may emit an event; whoever shows them is a listener."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import TypeVar

from terrakin.notes import Note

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
