"""Tell the user how far a run is, and how long it will take."""

import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

_Item = TypeVar("_Item")
# Where no bar can be drawn, as in a log file, a line now and then stands in for it.
_LOG_SECONDS = 60


def duration(seconds: float) -> str:
    """A rough time in the unit that suits it."""
    for unit, length in (("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:.0f} {unit}"
    return f"{max(2, seconds):.0f} seconds"


class Reporter:
    """Messages and a progress bar on standard error, or nothing at all."""

    def __init__(self, *, shown: bool) -> None:
        self._console = Console(stderr=True, quiet=not shown, markup=False, highlight=False, emoji=False)
        self._drawn = shown and (self._console.is_terminal or self._console.is_jupyter)
        columns = (TextColumn("{task.description}", markup=False), BarColumn(), TimeElapsedColumn())
        self._bar = Progress(
            *columns, console=self._console, transient=True, refresh_per_second=2, disable=not self._drawn
        )
        self._task = self._bar.add_task("Starting", total=None)
        self._logged = time.monotonic()

    @contextmanager
    def running(self) -> Iterator["Reporter"]:
        """Keep the bar on screen."""
        if self._drawn:
            with self._bar:
                yield self
        else:
            yield self

    def say(self, text: str) -> None:
        """Print a line that stays."""
        self._console.print(text, soft_wrap=True)

    def show(self, text: str, done: float, total: float) -> None:
        """Move the bar."""
        self._bar.update(self._task, description=text, completed=min(done, 0.99 * total), total=total)
        if not self._drawn and time.monotonic() > self._logged + _LOG_SECONDS:
            self._logged = time.monotonic()
            self.say(f"{text}: about {min(done / total, 0.99):.0%}")

    def track(self, text: str, items: Iterable[_Item], total: int) -> list[_Item]:
        """Collect items, moving the bar as they come."""
        collected: list[_Item] = []
        self.show(text, 0, total)
        for item in items:
            collected.append(item)
            self.show(text, len(collected), total)
        return collected
