"""The listener that shows progress and remarks on standard error."""

import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

from rich import progress as bars
from rich.console import Console

from terrakin.runtime.notes import Event, Interim, Progress, Status, listening

# Where no bar can be drawn, as in a log file, a line now and then stands in for it.
_LOG_SECONDS = 60


class _Terminal:
    def __init__(self) -> None:
        self._console = Console(stderr=True, markup=False, highlight=False, emoji=False)
        self.can_draw = self._console.is_terminal or self._console.is_jupyter
        self.bar = bars.Progress(
            bars.TextColumn("{task.description}", markup=False),
            bars.BarColumn(),
            bars.TimeElapsedColumn(),
            console=self._console,
            transient=True,
            refresh_per_second=2,
            disable=not self.can_draw,
        )
        self._task = self.bar.add_task("Starting", total=None)
        self._logged = time.monotonic()

    def __call__(self, event: Event) -> None:
        if isinstance(event, Interim):
            self._console.print("", *event.summary, "", sep="\n", soft_wrap=True)
        if isinstance(event, Status):
            self._console.print(event.text, soft_wrap=True)
        elif isinstance(event, Progress):
            fraction = min(event.fraction, 0.99)
            self.bar.update(self._task, description=event.text, completed=fraction, total=1)
            if not self.can_draw and time.monotonic() > self._logged + _LOG_SECONDS:
                self._logged = time.monotonic()
                self(Status(f"{event.text}: about {fraction:.0%}"))


@contextmanager
def showing_progress(wanted: bool = True) -> Iterator[None]:
    """Keep a progress bar on screen inside the block, if it is `wanted`."""
    if not wanted:
        yield
        return
    terminal = _Terminal()
    with listening(terminal), terminal.bar if terminal.can_draw else nullcontext():
        yield
