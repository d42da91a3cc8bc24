"""Sample a run's posterior until it converges, with checkpoints, progress and the time that is left."""

import math
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np

from terrakin.analysis.forecast import quicker_way
from terrakin.analysis.storage import Run, write_checkpoint
from terrakin.assembly import Model
from terrakin.errors import OutputError
from terrakin.model import mcmc
from terrakin.model.convergence import LEAST_ESS, MOST_R_HAT, Monitor
from terrakin.model.covariance import Array
from terrakin.runtime.executor import Workers
from terrakin.runtime.limits import TUNING
from terrakin.runtime.notes import Progress, Status, emit
from terrakin.text.numbers import duration

QUICK_SECONDS = 2.0
"""Work that takes less than this is done before other processes could start."""


_USUAL_DRAWS = 400
OnForecast = Callable[[float], None]
"""What is told how many more seconds the sampling should take, whenever that has grown a lot."""


class _Supervisor:
    """What happens between segments."""

    def __init__(
        self, run: Run, model: Model, folder: Path | None, cores: int, on_forecast: OnForecast
    ) -> None:
        self.run, self.model, self.folder, self.cores = run, model, folder, cores
        self.on_forecast = on_forecast
        self.monitor = Monitor()
        self.due = time.monotonic() + TUNING.checkpoint_seconds
        self.expected_draws, self.announced_draws = float(_USUAL_DRAWS), 0.0

    def is_enough(self, draws: Array) -> bool:
        if self.monitor.has_converged(self.model.as_sampled(draws)):
            return True
        bulk, tail, r_hat = self.monitor.failing or (0, 0, 0)
        # ESS grows, and R-hat's excess over 1 shrinks, in proportion to the draws.
        shortfall = max(LEAST_ESS / max(min(bulk, tail), 1), (r_hat - 1) / (MOST_R_HAT - 1))
        if math.isfinite(shortfall):
            self.expected_draws = math.sqrt(self.expected_draws * draws.shape[1] * shortfall)
        return False

    def on_progress(self, point: int) -> None:
        histories, settings = self.run.histories, self.run.settings
        draws = min(max(self.expected_draws, point), settings.max_draws)
        done = sum(history.iterations for history in histories)
        total = len(histories) * (self.model.likelihood.warm_up + draws)
        if draws > 3 * self.announced_draws:
            seconds = (total - done) * np.nanmean([h.seconds_each for h in histories]) / self.cores
            self.on_forecast(seconds)
            wait, advice = duration(seconds), quicker_way(self.model, seconds)
            if not self.announced_draws:
                emit(Status(f"Sampling should take about {wait}, if the data mix as usual.{advice}"))
            elif seconds > QUICK_SECONDS:
                emit(Status(f"These data mix slowly: expect about {wait} more.{advice}"))
            self.announced_draws = draws
        drawn = min(len(history.draws) for history in histories)
        text = f"Sampling ({drawn:,} draws a chain)" if drawn else "Warming up"
        emit(Progress("sampling", text, min(done / total, 1)))
        if self.folder and (start := time.monotonic()) > self.due:
            write_checkpoint(self.run, self.folder)
            now = time.monotonic()
            self.due = now + max(TUNING.checkpoint_seconds, (now - start) / TUNING.checkpoint_share)


def sample_run(
    run: Run, model: Model, folder: Path | None, workers: Workers, on_forecast: OnForecast = lambda _: None
) -> Array:
    """Return (chains, draws, columns). However this ends, the checkpoint is as fresh as it can be."""
    settings = run.settings
    watch = _Supervisor(run, model, folder, min(workers.count, settings.chains), on_forecast)
    points = list(mcmc.check_points(settings.min_draws, settings.max_draws))
    try:
        draws = mcmc.sample(
            model.likelihood.advance,
            run.histories,
            settings.seed,
            points,
            watch.is_enough,
            workers,
            watch.on_progress,
        )
    except BaseException:
        if folder:
            # The error that stopped the run is the one to report.
            with suppress(OutputError):
                write_checkpoint(run, folder)
        raise
    if folder:
        write_checkpoint(run, folder)
    return draws
