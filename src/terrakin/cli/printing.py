"""What commands print: words for people, never read as markup, and JSON for programs."""

import io
import json
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from rich.console import Console
from rich.text import Text

from terrakin.errors import TerrakinError
from terrakin.runtime.notes import Event, Interim, Note, Progress, listening

console = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)
error_console = Console(markup=False, highlight=False, emoji=False, soft_wrap=True, stderr=True)


def escape_unprintable() -> None:
    """Print an escape for a character that the terminal's encoding lacks, instead of failing."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper) and stream.errors != "backslashreplace":
            stream.reconfigure(errors="backslashreplace")


def print_error(message: str) -> None:
    """Print the cause of a failure."""
    error_console.print(Text.assemble(("Error: ", "bold red"), message))


def print_note(event: Event) -> None:
    """The listener that prints facts and warnings as they arise."""
    if isinstance(event, Note):
        prefix = "Warning: " if event.level == "warning" else ""
        console.print(Text.assemble((prefix, "bold yellow"), event.text))


# The share of a whole run that is done when each stage starts and ends.
_SPANS = {
    "learning": (0.05, 0.12),
    "interpolating": (0.12, 0.15),
    "starting": (0.15, 0.15),
    "previewing": (0.17, 0.17),
    "sampling": (0.17, 0.75),
    "verifying": (0.75, 0.77),
    "checking": (0.77, 0.8),
    "influence": (0.8, 0.82),
    "decoys": (0.82, 0.85),
    "comparing": (0.85, 0.95),
    "writing": (0.95, 0.99),
    "lineages": (0.15, 0.17),
    "intervals": (0.17, 0.9),
    "placing": (0.5, 0.9),
    "mapping": (0.5, 0.95),
    "smoothness": (0.17, 0.6),
    "testing": (0.6, 0.9),
    "scanning": (0.5, 0.95),
    "done": (1, 1),
}
_READING = (0, 0.05)


def _write(record: dict[str, Any]) -> None:
    print(json.dumps(record), flush=True)


@contextmanager
def _words_to_standard_error() -> Iterator[None]:
    console.stderr = True
    try:
        yield
    finally:
        console.stderr = False
        sys.stdout.flush()


class JsonLines:
    """Writes an object a line, each with the `stage`, the `fraction` of the whole run, and a `text`."""

    def __init__(self) -> None:
        self._stage, self._fraction = "reading", 0.0
        self._part: float | None = None

    def write(self, text: str, **more: Any) -> None:
        """`more` may hold a new stage."""
        _write({"stage": self._stage, "fraction": round(self._fraction, 4), "text": text} | more)

    def __call__(self, event: Event) -> None:
        if isinstance(event, Progress):
            start, end = _SPANS.get(event.stage, _READING)
            fraction = start + (end - start) * event.fraction
            self._part = event.fraction if event.stage == "part" else self._part
            # A whole study has five parts or six, so each moves the bar by up to a fifth.
            if self._part is not None and event.stage != "writing":
                fraction = _READING[1] + 0.9 * (self._part + fraction / 5)
            fraction = max(self._fraction, fraction)
            if event.stage != self._stage or fraction > self._fraction + 0.002:
                self._stage, self._fraction = event.stage, fraction
                self.write(event.text)
        elif isinstance(event, Interim):
            from terrakin.presentation.project import listed_layers

            layers = listed_layers(event.study, event.rasters, event.folder)
            self.write(event.text, stage="preview", level="info", summary=event.summary, layers=layers)
        else:
            self.write(event.text, level=event.level if isinstance(event, Note) else "info")


@contextmanager
def json_lines(wanted: bool) -> Iterator[JsonLines | None]:
    """If it is `wanted`, write all events inside the block, and the error that may end it."""
    if not wanted:
        yield None
        return
    with _words_to_standard_error(), listening(lines := JsonLines()):
        lines.write("Reading the inputs")
        try:
            yield lines
        except TerrakinError as error:
            lines.write(str(error), stage="error", level="error")
            raise


@contextmanager
def json_object(wanted: bool) -> Iterator[dict[str, Any]]:
    """If it is `wanted`, write what the block put in the record, with its notes and any error."""
    record: dict[str, Any] = {"ok": True, "notes": [], "warnings": []}
    if not wanted:
        yield record
        return

    def collect(event: Event) -> None:
        if isinstance(event, Note):
            record["warnings" if event.level == "warning" else "notes"].append(event.text)

    with _words_to_standard_error(), listening(collect):
        try:
            yield record
        except TerrakinError as error:
            _write(record | {"ok": False, "error": str(error)})
            raise
        _write(record)
