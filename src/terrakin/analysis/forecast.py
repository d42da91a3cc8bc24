"""How long a run will take, said before it starts."""

import math
from typing import NamedTuple

from terrakin.assembly import Model
from terrakin.display.rounding import duration

QUICK_SECONDS = 2.0
"""Work that takes less than this is done before other processes could start."""
_LONG_SECONDS = 600


class Forecast(NamedTuple):
    """The seconds that sampling should take, and a sentence that says so."""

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


def forecast(model: Model, chains: int, cores: int) -> Forecast:
    """From the size of the data alone, so it can be out by a factor of four."""
    cores = min(cores, chains)
    seconds = model.likelihood.seconds_a_chain() * math.ceil(chains / cores)
    text = f"Sampling should take roughly {duration(seconds)} on {cores} core{'s' * (cores > 1)}."
    return Forecast(seconds, text + quicker_way(model, seconds))
