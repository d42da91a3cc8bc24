"""The command line: options and printing, nothing else.

Modules here import the scientific stack inside functions, so that `--help` answers at once.
"""

import os
import sys
import warnings
from contextlib import ExitStack
from typing import Annotated, Any

import typer

from terrakin import __version__
from terrakin.cli.config import with_config
from terrakin.cli.help_pages import COMMANDS, command_class
from terrakin.cli.printing import console, escape_unprintable, print_error, print_note
from terrakin.errors import ON_COMMAND_LINE, FolderWarning, TerrakinError, TerrakinWarning
from terrakin.runtime.executor import tune_memory
from terrakin.runtime.files import CONFIG_TEXT
from terrakin.runtime.notes import Note, emit, listening

BAD_INPUT = 2

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
for heading, members in COMMANDS.items():
    for command, everyday in members.items():
        app.command(cls=command_class(everyday), rich_help_panel=heading)(command)


def _print_version(wanted: bool) -> None:
    if wanted:
        console.print(f"terrakin {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    context: typer.Context,
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Landscape genetics, from genotypes, a sample sheet and GIS layers to a report and QGIS maps.

    terrakin says how much each ecological variable isolates populations, in
    kilometres of distance, and which populations stand out. It also finds
    lineages, barriers and candidate loci. It predicts the risk from a
    changing climate, and the origin of a sample.

    \b
    terrakin demo --whole
    terrakin analyse snps.vcf samples.csv --raster elevation=dem.tif --out study
    terrakin analyse --help
    """
    context.with_resource(listening(print_note))


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    emit(Note("warning", str(message)))


def main(arguments: list[str] | None = None) -> None:
    """Run the command line, and exit with its status."""
    tune_memory()
    # Apple's Accelerate reads this as NumPy loads, and ignores the limits that are set later.
    os.environ.setdefault("VECLIB_MAXIMUM_THREADS", "1")
    escape_unprintable()
    with warnings.catch_warnings(), ExitStack() as stack:
        stack.callback(ON_COMMAND_LINE.reset, ON_COMMAND_LINE.set(True))
        # The commands print notes themselves, in their place among the facts.
        warnings.simplefilter("ignore", TerrakinWarning)
        warnings.simplefilter("always", FolderWarning)
        warnings.showwarning = _show_warning
        try:
            commands = getattr(program := typer.main.get_command(app), "commands", {})
            words, text = with_config(sys.argv[1:] if arguments is None else list(arguments), commands)
            stack.callback(CONFIG_TEXT.reset, CONFIG_TEXT.set(text))
            program(words, prog_name="terrakin")
        except TerrakinError as error:
            print_error(str(error))
            sys.exit(BAD_INPUT)
        except MemoryError:
            print_error(
                "There is not enough memory for these data. Group nearby samples with --pool-km, take fewer "
                "loci with --max-loci, use fewer --jobs, or ask for more memory."
            )
            sys.exit(BAD_INPUT)
