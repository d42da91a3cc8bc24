"""How long a run should take, from the size of its data. The constants are fitted to `benchmarks studies`."""

import math
from typing import NamedTuple

from terrakin.assembly import Model
from terrakin.gaussian.hypotheses import hypotheses_of
from terrakin.landscape.surface import Surface
from terrakin.runtime.notes import count
from terrakin.study import Study
from terrakin.text.numbers import duration

_LONG_SECONDS = 600
# Starting, drawing the pictures and writing the files.
_FIXED_SECONDS = 5
# Sampling that may take this long is worth a pilot, which costs a tenth of that or less.
_WORTH_A_PILOT = 8
# Of the work that threads share, the part that still runs on one core.
_SERIAL_SHARE = 0.5


class Forecast(NamedTuple):
    """The seconds that a run should take, and a sentence that says so."""

    seconds: float
    text: str

    @property
    def is_long(self) -> bool:
        """Whether the user may want to think again."""
        return self.seconds > _LONG_SECONDS


def quicker_way(model: Model, seconds: float) -> str:
    """Words to follow a long wait, where another model would spare it."""
    is_slow = seconds > _LONG_SECONDS and model.likelihood.needs_every_locus
    return " --model gaussian is far quicker, and uses every locus." if is_slow else ""


def _checking_seconds(study: Study) -> float:
    """The Gaussian fit, the checks of each hypothesis and the tables of pairs, on one core."""
    size = len(study.sites)
    return (0.02 * size + 2e-5 * size**2 + 5e-9 * size**3) * (2 + len(hypotheses_of(study))) / 3


def _learning_seconds(surface: Surface) -> float:
    """All solves of its circuit, with each layer's decoys counted as some more, on one core."""
    nodes = surface.circuit.n_nodes
    each = nodes * (3e-6 + 8e-8 * len(surface.circuit.terminals)) * (nodes / 70_000) ** 0.25
    return each * (12 + 3 * len(surface.features) + 10 * len(surface.layers)) + 2 * len(surface.features)


def sampling_seconds(model: Model, chains: int, cores: int) -> float:
    """How long the chains should take, if the data mix as usual."""
    return model.likelihood.seconds_a_chain(len(model.fitted.covariance.layers)) * math.ceil(chains / cores)


def forecast(
    study: Study, model: Model, chains: int, cores: int, *, reading: float = 0, may_try: bool = False
) -> Forecast:
    """With the seconds of `reading` added. If it `may_try`, a short pilot shows how well a slow run mixes."""
    surface, sampling = study.distance._surface, sampling_seconds(model, chains, cores)
    if may_try and sampling > _WORTH_A_PILOT:
        sampling *= model.likelihood.slowness()
    shared = _checking_seconds(study) + (_learning_seconds(surface) if surface else 0)
    seconds = reading + _FIXED_SECONDS + sampling + shared * (_SERIAL_SHARE + (1 - _SERIAL_SHARE) / cores)
    text = f"A run should take roughly {duration(seconds)} on {count(cores, 'core')}."
    return Forecast(seconds, text + quicker_way(model, seconds))
