"""The likelihoods, by the name that `--model` takes. Each is imported only when it is used."""

import pkgutil
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from terrakin.likelihoods.interface import Likelihood

_CLASSES = {
    "beta-binomial": "counts.binomial:BetaBinomial",
    "binomial": "counts.binomial:Binomial",
    "gaussian": "gaussian.wishart:Gaussian",
}
MODELS = tuple(_CLASSES)
PREPARATIONS = dict.fromkeys(
    ("beta-binomial", "binomial"), f"{__package__}.counts.sampler.compilation:load_kernels"
)
"""What a model's workers can do while the inputs are still being read."""


def likelihood_class(model: str) -> "type[Likelihood]":
    """The class behind a name."""
    return pkgutil.resolve_name(f"{__package__}.{_CLASSES[model]}")
