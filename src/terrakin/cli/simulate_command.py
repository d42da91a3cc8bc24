"""The `simulate` command."""

import shlex
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Annotated, Any

import typer

from terrakin.cli.groups import with_groups
from terrakin.cli.input_options import SampleOptions
from terrakin.cli.printing import console
from terrakin.cli.run_commands import Destination
from terrakin.cli.term_options import TermOptions
from terrakin.errors import InputError
from terrakin.model.settings import COVARIANCES
from terrakin.runtime.notes import emit


def _option(metavar: str, text: str, *flag: str) -> Any:
    return typer.Option(*flag, metavar=metavar, help=text, rich_help_panel="Under the model")


@dataclass(frozen=True)
class TruthOptions:
    """The keywords of `simulate`, as flags. None leaves its default."""

    effect: Annotated[
        list[str] | None,
        _option("NAME=KM", "The true km per unit of a term, or of 'TERM: PART'. Your own default to 0."),
    ] = None
    f_k: Annotated[
        list[str] | None, _option("[POPULATION=]F", "The true F_k of all, or of one. Default: 0.01.")
    ] = None
    populations: Annotated[int | None, _option("N", "Sites in the made-up landscape. Default: 30.")] = None
    model: Annotated[str | None, _option("beta-binomial|binomial", "Default: beta-binomial.")] = None
    covariance: Annotated[str | None, _option("|".join(COVARIANCES), "Default: additive.")] = None
    alpha_0: Annotated[float | None, _option("X", "Default: 1.")] = None
    alpha_D: Annotated[float | None, _option("X", "Default: 0.1.", "--alpha-d")] = None
    alpha_2: Annotated[float | None, _option("X", "Default: 1.")] = None
    beta: Annotated[float | None, _option("X", "Default: 0.5.")] = None
    delta: Annotated[float | None, _option("X", "Default: 0.001.")] = None

    def keywords(self) -> dict[str, Any]:
        """Only those that were given."""
        given = asdict(self)
        given["effects"], texts = given.pop("effect") or None, given.pop("f_k") or []
        given["f_k_by_population"] = [text for text in texts if "=" in text] or None
        if len(of_all := [text for text in texts if "=" not in text]) > 1:
            raise InputError("--f-k is given twice for the same thing. Keep one.")
        given["f_k"] = next(iter(of_all), None)
        return {name: value for name, value in given.items() if value is not None}


@with_groups
def simulate(
    *,
    samples: Annotated[
        Path | None,
        typer.Argument(metavar="[SAMPLES]", help="Your own sites. Without it, a landscape is made up."),
    ] = None,
    destination: Destination,
    loci: Annotated[int, typer.Option(metavar="N", help="Unlinked SNPs.")] = 1000,
    individuals: Annotated[
        int | None,
        typer.Option(metavar="N", help="Diploids a site. Default: as in SAMPLES, else 10 (coalescent: 5)."),
    ] = None,
    seed: Annotated[int, typer.Option(metavar="N", help="Fixes everything.")] = 0,
    coalescent: Annotated[
        bool, typer.Option("--coalescent", help="Use a 7 x 7 stepping-stone coalescent, not the model.")
    ] = False,
    barrier_strength: Annotated[
        float | None,
        typer.Option(metavar="X", help="With --coalescent: divides migration across it. Default: 5."),
    ] = None,
    log_resistance: Annotated[
        str | None,
        typer.Option(
            metavar="B,B",
            help="With --coalescent: migration follows a raster for each, with this effect per SD.",
        ),
    ] = None,
    truth_options: TruthOptions,
    term_options: TermOptions,
    sample_options: SampleOptions,
) -> None:
    """Simulate a data set with a known truth, to see what a design can detect.

    \b
    terrakin simulate --loci 2000 --individuals 8 --out simulated
    """
    from terrakin.simulation import under_model
    from terrakin.simulation.coalescent import simulate_coalescent

    keywords: dict[str, Any] = {"loci": loci, "seed": seed, "overwrite": destination.overwrite}
    keywords |= {} if individuals is None else {"individuals": individuals}
    terms, landscape = term_options.build()
    if landscape.pop("learn_resistance") or (log_resistance and not coalescent):
        raise InputError("To simulate a resistance surface, use --coalescent --log-resistance 0.8,0.")
    if not samples and sample_options != SampleOptions():
        raise InputError("The sample sheet's options need a sample sheet.")
    if coalescent:
        if samples or terms or any(landscape.values()) or truth_options.keywords():
            raise InputError(
                "--coalescent has its own sites and parameters. Leave out SAMPLES, terms and model options."
            )
        keywords |= {} if barrier_strength is None else {"barrier_strength": barrier_strength}
        keywords["log_resistance"] = log_resistance or ()
        made = simulate_coalescent(destination.out, **keywords)
    else:
        if barrier_strength is not None:
            raise InputError(
                "--barrier-strength goes with --coalescent. Under the model, use --effect barrier=KM."
            )
        sheet = sample_options.read(samples)._without_waiting() if samples else None
        emit(*(sheet.notes if sheet else ()))
        keywords |= truth_options.keywords() | landscape
        made = under_model.simulate(destination.out, sheet, terms, **keywords)
    emit(*made.notes)
    words = ["terrakin", "run", str(made.genotypes), str(made.samples)]
    for layer in made.layers:
        words += ["--learn-resistance", f"{layer.name}={layer.path}"]
    if not samples and made.terms:
        words += [] if coalescent else ["--raster", f"elevation={destination.out / 'elevation.tif'}"]
        words += ["--barrier", f"barrier={destination.out / 'barrier.shp'}"]
    words += ["--habitat", str(term_options.habitat)] if term_options.habitat else []
    console.print(
        f"Wrote simulated data; the true values are in {destination.out / 'truth.json'}. To analyse it:"
    )
    console.print(f"  {shlex.join(words)}{' TERMS' if samples and terms else ''} --out results")
