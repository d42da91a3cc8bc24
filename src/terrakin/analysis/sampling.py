"""Sample a run's posterior until it converges, with checkpoints and progress."""

import math
import time
from contextlib import suppress
from pathlib import Path

import numpy as np

from terrakin.analysis.posterior import quantities
from terrakin.errors import OutputError
from terrakin.executor import Workers
from terrakin.likelihoods.counts.problem import Problem
from terrakin.likelihoods.counts.sampler import warmup
from terrakin.mcmc import ensemble
from terrakin.mcmc.convergence import LEAST_ESS, MOST_R_HAT, Monitor
from terrakin.model.covariance import Array
from terrakin.storage.store import Run, write_checkpoint
from terrakin.terminal import Reporter, duration

_CHECKPOINT_SECONDS = 3
# Large checkpoints are spaced so that they take at most this share of the time.
_CHECKPOINT_SHARE = 0.03
_USUAL_DRAWS = 600


class _Watch:
    """What happens between segments."""

    def __init__(
        self, run: Run, problem: Problem, folder: Path | None, cores: int, reporter: Reporter
    ) -> None:
        self.run, self.problem, self.folder, self.cores, self.reporter = run, problem, folder, cores, reporter
        self.monitor = Monitor()
        self.due = time.monotonic() + _CHECKPOINT_SECONDS
        self.expected_draws, self.announced_draws = float(_USUAL_DRAWS), 0.0

    def is_enough(self, rows: Array) -> bool:
        if self.monitor.has_converged(quantities(rows, self.problem)):
            return True
        bulk, tail, r_hat = self.monitor.laggard or (0, 0, 0)
        # ESS grows, and R-hat's excess over 1 shrinks, in proportion to the draws.
        shortfall = max(LEAST_ESS / max(min(bulk, tail), 1), (r_hat - 1) / (MOST_R_HAT - 1))
        if math.isfinite(shortfall):
            self.expected_draws = math.sqrt(self.expected_draws * rows.shape[1] * shortfall)
        return False

    def on_progress(self, point: int) -> None:
        tracks, settings = self.run.tracks, self.run.settings
        draws = min(max(self.expected_draws, point), settings.max_draws)
        done, total = sum(t.iterations for t in tracks), len(tracks) * (warmup.ITERATIONS + draws)
        if draws > 3 * self.announced_draws:
            seconds = (total - done) * np.nanmean([t.pace for t in tracks]) / self.cores
            if self.announced_draws:
                self.reporter.say(f"These data mix slowly: expect about {duration(seconds)} more.")
            else:
                self.reporter.say(
                    f"Sampling should take about {duration(seconds)}, if the data mix as usual."
                )
            self.announced_draws = draws
        drawn = min(len(track.rows) for track in tracks)
        self.reporter.show(f"Sampling ({drawn:,} draws a chain)" if drawn else "Warming up", done, total)
        if self.folder and (start := time.monotonic()) > self.due:
            write_checkpoint(self.run, self.folder)
            now = time.monotonic()
            self.due = now + max(_CHECKPOINT_SECONDS, (now - start) / _CHECKPOINT_SHARE)


def sample_run(
    run: Run, problem: Problem, folder: Path | None, workers: Workers, reporter: Reporter
) -> Array:
    """Return (chains, draws, columns). However this ends, the checkpoint is as fresh as it can be."""
    settings = run.settings
    watch = _Watch(run, problem, folder, min(workers.count, settings.chains), reporter)
    points = list(ensemble.check_points(settings.min_draws, settings.max_draws))
    try:
        rows = ensemble.sample(
            problem, run.tracks, settings.seed, points, watch.is_enough, workers, watch.on_progress
        )
    except BaseException:
        if folder:
            # The error that stopped the run is the one to report.
            with suppress(OutputError):
                write_checkpoint(run, folder)
        raise
    if folder:
        write_checkpoint(run, folder)
    return rows
