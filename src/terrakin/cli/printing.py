"""Terminal output. Users' text is never read as markup."""

import io
import sys

from rich.console import Console
from rich.text import Text

from terrakin.events import Event
from terrakin.notes import Note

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
