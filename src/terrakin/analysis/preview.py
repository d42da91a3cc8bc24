"""A first answer from the Gaussian model, written to a subfolder while a count model is still to come."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from terrakin.analysis import storage
from terrakin.analysis.result import RESULT_FILES, Result, write_result
from terrakin.assembly import Model
from terrakin.errors import FolderWarning, OutputError, TerrakinWarning, TooLittleData
from terrakin.gaussian.hypotheses import hypotheses_of
from terrakin.model.mcmc import ChainHistory
from terrakin.model.priors import Priors
from terrakin.presentation.findings import summary_lines
from terrakin.presentation.rasters import rasters_of
from terrakin.runtime.files import claim, remove, was_written
from terrakin.runtime.notes import Interim, Note, Progress, Status, emit, muted
from terrakin.text.numbers import duration

FOLDER = "preview"
# A preview takes a few seconds. The forecast can be three times too low, so this is well under half a minute.
WORTH_A_PREVIEW = 10.0
# Nobody would wait for more, and the preview says if it has not converged.
_MOST_DRAWS = 2_000


def clear_preview(folder: Path) -> None:
    """Remove the preview of an earlier run from a locked folder."""
    if was_written(own := folder / FOLDER, "summary.json"):
        with claim(own, RESULT_FILES, overwrite=True):
            remove(own, RESULT_FILES)


def _gaussian(run: storage.Run, model: Model) -> tuple[storage.Run, Model]:
    """The same study and the same fit, to be sampled under the Gaussian model and then compared."""
    settings = replace(
        run.settings,
        model="gaussian",
        priors=replace(run.settings.priors, beta=Priors.beta),
        min_draws=type(run.settings).min_draws,
        max_draws=_MOST_DRAWS,
    )
    model = replace(model, study=replace(run.study, counts=model.fitted.summary), settings=settings)
    compare = False
    with suppress(TooLittleData):
        compare = bool(hypotheses_of(model.study) and model.likelihood.comparison_tasks())
    histories = [ChainHistory() for _ in run.histories]
    return storage.Run(model.study, settings, histories, compare, commands=run.commands, fit=run.fit), model


@dataclass
class Preview:
    """The preview of a run in a folder, which is written at most once. `sample` gives a run's result."""

    run: storage.Run
    model: Model
    folder: Path | None
    sample: Callable[[storage.Run, Model], Result]

    def offer(self, seconds: float) -> None:
        """Write it, if the run's sampling is expected to take these many seconds more and that is long."""
        folder, exact = self.folder, self.run.settings.model
        if not (folder and self.run.fit and exact != "gaussian" and seconds > WORTH_A_PREVIEW):
            return
        self.folder, own = None, folder / FOLDER
        if was_written(own, "summary.json"):
            return
        emit(Progress("previewing", "Making a preview with the Gaussian model"))
        try:
            result = self._write(own, exact)
        except OutputError as error:
            emit(Status(f"The run goes on without a preview. {error}"))
            return
        text = (
            f"The preview is ready: open {own / 'report.html'}. The {exact} model now follows, and should "
            f"take roughly {duration(seconds)}. You lose nothing by stopping it, as `terrakin resume "
            f"{folder}` goes on from there."
        )
        emit(Interim(text, own, summary_lines(result), result.study, rasters_of(result)))

    def _write(self, own: Path, exact: str) -> Result:
        text = (
            f"This is a preview from the Gaussian model, on the same loci. The results of the {exact} model "
            "go to the folder above this one, and their effects can differ somewhat."
        )
        # The run itself gives the same warnings when it ends.
        with muted(), warnings.catch_warnings(), claim(own, RESULT_FILES, overwrite=True):
            warnings.simplefilter("ignore", TerrakinWarning)
            warnings.simplefilter("default", FolderWarning)
            result = self.sample(*_gaussian(self.run, self.model))
            notes, provenance = (*result.notes, Note("warning", text)), {"preview_of": exact}
            result = replace(result, notes=notes, provenance=result.provenance | provenance)
            write_result(result, own)
        return result
