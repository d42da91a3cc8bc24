"""The command `resume`."""

from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from terrakin.cli.config import hand_over
from terrakin.cli.groups import with_groups
from terrakin.cli.model_options import WorkOptions
from terrakin.cli.run_commands import Reporting, report
from terrakin.errors import InputError
from terrakin.runtime.files import CONFIG, UNFINISHED


def _resume_study(context: typer.Context, folder: Path, options: dict[str, Any]) -> None:
    """`analyse` needs its inputs again, and finds them by the file that repeats it."""
    if not (folder / CONFIG).is_file():
        raise InputError(f"The analysis in {folder} was begun in Python. To go on, make the same call again.")
    if options.pop("min_draws") is not None:
        raise InputError("A whole analysis cannot be extended. Leave out --min-draws.")
    hand_over(context, ["analyse", "--config", str(folder / CONFIG), "--out", str(folder)], options)


@with_groups
def resume(
    context: typer.Context,
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The output folder of the run.")],
    work_options: WorkOptions,
    reporting: Reporting,
    min_draws: Annotated[
        int | None, typer.Option(metavar="N", help="Extend each chain to N draws or more.")
    ] = None,
    max_draws: Annotated[int | None, typer.Option(metavar="N", help="A new budget of draws a chain.")] = None,
) -> None:
    """Go on with an interrupted or unconverged run, or extend a finished one."""
    options: dict[str, Any] = {"min_draws": min_draws, "max_draws": max_draws} | asdict(work_options)
    if (folder / UNFINISHED).is_dir():
        return _resume_study(context, folder, options | asdict(reporting))
    from terrakin.analysis import fitting

    report(lambda: partial(fitting.resume, folder, progress=False, **options), folder, reporting)
