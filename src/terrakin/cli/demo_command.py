"""The `demo` command."""

import json
from pathlib import Path
from typing import Annotated

import typer

from terrakin.cli.genotype_options import GenotypeOptions
from terrakin.cli.groups import with_groups
from terrakin.cli.model_options import ModelOptions, WorkOptions
from terrakin.cli.printing import console
from terrakin.cli.run_commands import Destination, Inputs, Reporting, analyse
from terrakin.cli.sample_options import SampleOptions
from terrakin.cli.term_options import TermOptions
from terrakin.example import example_folder


@with_groups
def demo(
    *,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the results.")] = Path(
        "terrakin-demo"
    ),
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace terrakin's own files in DIR.")
    ] = False,
    seed: Annotated[int, typer.Option(metavar="N", help="Fixes every draw.")] = 0,
    work_options: WorkOptions,
) -> None:
    """Do the whole job on a bundled, simulated example."""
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
    analyse(
        inputs, Destination(out, overwrite), ModelOptions(seed=seed), work_options, Reporting(), compare=False
    )
    truth = json.loads((folder / "truth.json").read_text())
    effects, planted = truth["km_per_unit"], max(truth["F_k"], key=truth["F_k"].get)
    console.print(
        f"The truth: 1,000 m of elevation acts like {1000 * effects['elevation']:g} km, the barrier like "
        f"{effects['barrier']:g} km, and {planted} has F_k {truth['F_k'][planted]:g}."
    )
