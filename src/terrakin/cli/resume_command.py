"""The command `resume`."""

from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from terrakin.cli.config import amended, hand_over
from terrakin.cli.groups import with_groups
from terrakin.cli.model_options import WorkOptions
from terrakin.cli.run_commands import Reporting, report
from terrakin.errors import InputError
from terrakin.model.settings import Settings
from terrakin.runtime.files import CONFIG, STUDY_CHECKSUM, is_unfinished, was_written, write_text
from terrakin.runtime.locking import lock

if TYPE_CHECKING:
    from terrakin.analysis.result import Result


def _resume_study(context: typer.Context, folder: Path, options: dict[str, Any]) -> None:
    """`analyse` needs its inputs again, and finds them by the file that repeats it."""
    from terrakin.analysis.unfinished import unconverged_draws

    drawn = unconverged_draws(folder)
    if not was_written(folder, CONFIG):
        more = f", with max_draws={2 * drawn}" if drawn else ""
        raise InputError(
            f"The analysis in {folder} was begun in Python. To go on, make the same call again{more}."
        )
    if options.pop("min_draws") is not None:
        raise InputError("A whole analysis cannot be extended. Leave out --min-draws.")
    if drawn and options["max_draws"] is None:
        options["max_draws"] = 2 * drawn
    elif drawn and options["max_draws"] < drawn:
        raise InputError(
            f"--max-draws {options['max_draws']} would lose some of the {drawn:,} draws a chain."
        )
    words = ["analyse", "--config", str(folder / CONFIG), "--out", str(folder)]
    # Release 0.3 did not record which study it had begun. None of its files is deleted.
    hand_over(context, words + ["--overwrite"] * (not was_written(folder, STUDY_CHECKSUM)), options)


def _resume_run(folder: Path, options: dict[str, Any]) -> "Result":
    """Go on, and record the draws that repeat the longer run."""
    from terrakin.analysis import fitting

    result = fitting.resume(folder, progress=False, **options)
    settings = result.settings
    budget = {x: n for x in ("min_draws", "max_draws") if (n := getattr(settings, x)) != getattr(Settings, x)}
    if text := amended(folder, None, **budget):
        with lock(folder):
            write_text(folder, CONFIG, text)
    return result


@with_groups
def resume(
    context: typer.Context,
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The output folder of the run.")],
    work_options: WorkOptions,
    reporting: Reporting,
    min_draws: Annotated[
        int | None, typer.Option(metavar="N", help="Extend each chain to N draws or more.")
    ] = None,
    max_draws: Annotated[
        int | None, typer.Option(metavar="N", help="Give up after this many draws in each chain.")
    ] = None,
) -> None:
    """Go on with an interrupted or unconverged run, or extend a finished one.

    \b
    terrakin resume results
    """
    options: dict[str, Any] = {"min_draws": min_draws, "max_draws": max_draws} | asdict(work_options)
    if is_unfinished(folder):
        return _resume_study(context, folder, options | asdict(reporting))
    report(lambda: partial(_resume_run, folder, options), folder, reporting)
