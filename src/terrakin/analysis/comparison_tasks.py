"""Run a comparison's tasks, and keep each result in the checkpoint so that none is done twice."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from terrakin.events import Progress, emit
from terrakin.executor import Workers
from terrakin.storage.store import Run, write_checkpoint


class ComparisonTasks:
    """The same draws always lead to the same tasks in the same order, so a task is known by its number."""

    def __init__(self, run: Run, folder: Path | None, workers: Workers, n_draws: int = 0) -> None:
        self._run, self._folder, self._workers, self._n_draws, self._count = run, folder, workers, n_draws, 0

    def __call__(self, tasks: list[Callable[[], Any]]) -> list[Any]:
        done, keys = self._run.compared, [(self._n_draws, self._count + i) for i in range(len(tasks))]
        self._count += len(tasks)
        waiting = {key: task for key, task in zip(keys, tasks, strict=True) if key not in done}
        emit(Progress("comparing", "Comparing models"))
        for key, result in zip(waiting, self._workers.run_all(waiting.values()), strict=True):
            done[key] = result
            if self._folder:
                write_checkpoint(self._run, self._folder)
            emit(Progress("comparing", "Comparing models", sum(key in done for key in keys) / len(keys)))
        return [done[key] for key in keys]
