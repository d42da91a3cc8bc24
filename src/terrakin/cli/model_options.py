"""The options that choose the model, and where it is sampled."""

from dataclasses import asdict, dataclass
from typing import Annotated, Any

import typer

from terrakin.model.priors import Priors
from terrakin.model.settings import COVARIANCES, MODELS, Settings


def _option(metavar: str, text: str, panel: str = "Model and sampling") -> Any:
    return typer.Option(metavar=metavar, help=text, rich_help_panel=panel)


LineageCount = Annotated[int | None, _option("N", "Fit this many lineages, instead of choosing.")]


@dataclass(frozen=True)
class ModelOptions:
    """The fields of `Settings`, as flags."""

    model: Annotated[
        str,
        _option(
            "|".join(MODELS), "The gaussian model takes seconds, and uses all loci. The binomial has no F_k."
        ),
    ] = Settings.model
    covariance: Annotated[
        str,
        _option(
            "|".join(COVARIANCES),
            "How distances combine: additive as in the paper, or euclidean as in later BEDASSLE.",
        ),
    ] = Settings.covariance
    prior: Annotated[
        list[str] | None, _option("NAME=PRIOR", "Such as 'alpha_0=gamma(2,1)' or 'alpha_E=exponential(5)'.")
    ] = None
    delta: Annotated[float, _option("X", "The nugget, which keeps populations at one site apart.")] = (
        Settings.delta
    )
    chains: Annotated[int, _option("N", "Chains, each from its own random start.")] = Settings.chains
    seed: Annotated[int, _option("N", "Fixes the loci chosen and every draw.")] = Settings.seed
    min_draws: Annotated[int, _option("N", "Draw this many in each chain before checking convergence.")] = (
        Settings.min_draws
    )
    max_draws: Annotated[int, _option("N", "Give up after this many draws in each chain.")] = (
        Settings.max_draws
    )
    lineages: LineageCount = None

    def build(self) -> Settings:
        """Check the options."""
        options = asdict(self)
        return Settings(priors=options.pop("prior") or Priors(), **options).check()


@dataclass(frozen=True)
class WorkOptions:
    """Where the work runs."""

    jobs: Annotated[int | None, _option("N", "Local processes. Default: one a core.", "Workers")] = None
    scheduler: Annotated[str | None, _option("ADDRESS", "A Dask scheduler to use instead.", "Workers")] = None
