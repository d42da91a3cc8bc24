"""The command `demo`."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import typer

from terrakin.cli.config import hand_over
from terrakin.cli.groups import with_groups
from terrakin.cli.input_options import GenotypeOptions, SampleOptions
from terrakin.cli.model_options import ModelOptions, WorkOptions
from terrakin.cli.printing import console
from terrakin.cli.run_commands import Destination, Inputs, Overwrite, Reporting, fit_inputs
from terrakin.cli.term_options import TermOptions
from terrakin.runtime.files import claim, is_unfinished, staging
from terrakin.simulation.example import example_folder


def _whole_study(context: typer.Context, out: Path, overwrite: bool, options: dict[str, Any]) -> None:
    from terrakin.analysis.whole_study import Analysis
    from terrakin.simulation.showcase import FILES, write_showcase

    Analysis._check_folder(out, overwrite=overwrite)
    # A folder that was free holds the demo's inputs by the time that `analyse` looks at it.
    overwrite = overwrite or not is_unfinished(out)
    with claim(folder := out / "inputs", FILES, overwrite=True), staging(folder, FILES) as stage:
        truth = write_showcase(stage)
    console.print(
        f"The demo analyses simulated data from {folder}. The truth: two lineages meet along a line from "
        f"north to south, 1,000 m of elevation acts like {1000 * truth['km_per_unit']['elevation']:g} km, "
        f"{' and '.join(truth['selected'])} follow elevation and add a little to that, and "
        f"{' and '.join(truth['duplicates'])} are one animal."
    )
    files = [
        str(folder / "genotypes.vcf"),
        str(folder / "samples.csv"),
        f"--raster=elevation={folder / 'elevation.tif'}",
    ]
    hand_over(context, ["analyse", *files, f"--out={out}", *["--overwrite"] * overwrite], options)


@with_groups
def demo(
    context: typer.Context,
    *,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the results.")] = Path(
        "terrakin-demo"
    ),
    overwrite: Overwrite = False,
    seed: Annotated[int, typer.Option(metavar="N", help="Fixes every draw.")] = 0,
    whole: Annotated[bool, typer.Option("--whole", help="Show every analysis, on a larger example.")] = False,
    work_options: WorkOptions,
) -> None:
    """Try terrakin on a simulated example whose truth is known.

    \b
    terrakin demo --whole --out terrakin-demo
    """
    if whole:
        return _whole_study(context, out, overwrite, {"seed": seed} | asdict(work_options))
    folder = example_folder()
    console.print(f"The demo analyses simulated data, whose truth is known, from {folder}.")
    terms = TermOptions(
        raster=[f"elevation={folder / 'elevation.tif'}"], barrier=[f"barrier={folder / 'barrier.shp'}"]
    )
    inputs = Inputs(
        genotypes=[folder / "genotypes.vcf"],
        samples=folder / "samples.csv",
        term_options=terms,
        sample_options=SampleOptions(),
        genotype_options=GenotypeOptions(),
    )
    fit_inputs(
        inputs, Destination(out, overwrite), ModelOptions(seed=seed), work_options, Reporting(), compare=False
    )
    truth = json.loads((folder / "truth.json").read_text())
    effects, planted = truth["km_per_unit"], max(truth["F_k"], key=truth["F_k"].get)
    console.print(
        f"The truth: 1,000 m of elevation acts like {1000 * effects['elevation']:g} km, the barrier like "
        f"{effects['barrier']:g} km, and {planted} has F_k {truth['F_k'][planted]:g}."
    )
