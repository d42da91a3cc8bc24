"""The algorithms: each builds a command line, runs it, and passes what it says on to QGIS."""

from __future__ import annotations

import html
import json
from pathlib import Path
from typing import Any

from qgis import core

from . import command, inputs, layers

Values = dict[str, Any]

_NOT_CONVERGED = 3


def _tell(feedback: Any, level: str, text: str) -> None:
    """QGIS itself escapes these, so that users' names are never read as markup."""
    (feedback.pushWarning if level == "warning" else feedback.pushInfo)(text)


class _Algorithm(core.QgsProcessingAlgorithm):
    title = about = ""
    leaves_out: tuple[str, ...] = ()
    takes_outline = takes_futures = False

    def createInstance(self) -> _Algorithm:
        return type(self)()

    def name(self) -> str:
        return type(self).__name__.removesuffix("Algorithm").lower()

    def displayName(self) -> str:
        return self.title

    def shortHelpString(self) -> str:
        return html.escape(self.about if command.find() else f"{self.about}\n{command.HOW_TO_INSTALL}")

    def initAlgorithm(self, _: Any = None) -> None:
        for parameter in (*self.inputs(), *inputs.command_parameters()):
            self.addParameter(parameter)

    def inputs(self) -> list[Any]:
        found = [each for each in inputs.study_parameters() if each.name() not in self.leaves_out]
        return (
            found
            + [inputs.outline_parameter()] * self.takes_outline
            + inputs.future_parameters() * self.takes_futures
        )

    def arguments(self, values: Values, context: Any) -> list[str]:
        return inputs.study_words(self, values, context)

    def prepareAlgorithm(self, values: Values, context: Any, _: Any) -> bool:
        """Layers may only be touched here, in QGIS's main thread."""
        self._program = command.checked(self.parameterAsFile(values, "COMMAND", context))
        options = command.split(self.parameterAsString(values, "OPTIONS", context))
        self._words = [self.name(), *command.overridden(self.arguments(values, context), options), *options]
        return True

    def call(self, switch: list[str], on_line: Any, feedback: Any) -> tuple[int, str]:
        feedback.pushCommandInfo(command.as_typed(["terrakin", *self._words]))
        return command.run([self._program, *self._words, *switch], on_line, feedback.isCanceled)


class CheckAlgorithm(_Algorithm):
    """terrakin:check"""

    title = "Check the inputs"
    about = "Reads everything, and says what a run would use and how long it would take. Nothing is written."

    def initAlgorithm(self, _: Any = None) -> None:
        super().initAlgorithm()
        for name, title in (("N_POPULATIONS", "Populations"), ("N_LOCI", "Loci"), ("N_WARNINGS", "Warnings")):
            self.addOutput(core.QgsProcessingOutputNumber(name, title))

    def processAlgorithm(self, values: Values, context: Any, feedback: Any) -> Values:
        lines: list[str] = []
        status, errors = self.call(["--json"], lines.append, feedback)
        if feedback.isCanceled():
            return {}
        found = json.loads("".join(lines) or "{}") if "".join(lines)[:1] in "{" else {}
        for level, key in (("info", "notes"), ("warning", "warnings"), ("info", "summary")):
            for text in found.get(key, ()):
                _tell(feedback, level, text)
        if status or not found:
            raise core.QgsProcessingException(found.get("error") or errors[-2000:] or "".join(lines))
        return {
            "N_POPULATIONS": found["n_populations"],
            "N_LOCI": found["n_loci"],
            "N_WARNINGS": len(found["warnings"]),
        }


class RunAlgorithm(_Algorithm):
    """terrakin:run"""

    title = "Estimate effects and map F_k"
    about = (
        "Says how much each layer isolates your populations, in kilometres of distance, and maps each "
        "population's F_k.\nFields that you leave empty are found by their usual names. Each term is named "
        "after its layer. Filters, unsaved edits and scratch layers count as you see them.\nFurther "
        "options, under Advanced Parameters, are those of 'terrakin run --help', such as --unit elevation=m."
    )

    def initAlgorithm(self, _: Any = None) -> None:
        super().initAlgorithm()
        self.addOutput(core.QgsProcessingOutputHtml("REPORT", "Report"))
        self.addOutput(core.QgsProcessingOutputFile("GEOPACKAGE", "GeoPackage"))
        self.addOutput(core.QgsProcessingOutputBoolean("CONVERGED", "Converged"))

    def inputs(self) -> list[Any]:
        return [
            *super().inputs(),
            inputs.advanced(core.QgsProcessingParameterBoolean("OVERWRITE", "Replace an earlier run", False)),
            core.QgsProcessingParameterFolderDestination("OUTPUT", "Folder for the results"),
        ]

    def arguments(self, values: Values, context: Any) -> list[str]:
        self._folder = Path(self.parameterAsFileOutput(values, "OUTPUT", context)).absolute()
        words = [*super().arguments(values, context), "--out", str(self._folder)]
        if not self.parameterAsBoolean(values, "OVERWRITE", context):
            return words
        if context.project():
            layers.release(context.project(), self._folder)
        return [*words, "--overwrite"]

    def prepareAlgorithm(self, values: Values, context: Any, feedback: Any) -> bool:
        super().prepareAlgorithm(values, context, feedback)
        self._preview = layers.PreviewLoader(context.project(), f"terrakin: {self._folder.name} (preview)")
        return True

    def processAlgorithm(self, values: Values, context: Any, feedback: Any) -> Values:
        self._last: Values = {}

        def on_line(line: str) -> None:
            try:
                event = json.loads(line)
            except ValueError:
                return feedback.pushConsoleInfo(line.rstrip())
            feedback.setProgress(100 * event["fraction"])
            if event["stage"] == "preview":
                for text in event["summary"]:
                    feedback.pushInfo(text)
                self._preview.ready.emit(event["layers"])
            if event.get("level") in ("info", "warning"):
                return _tell(feedback, event["level"], event["text"])
            if event["stage"] != self._last.get("stage") and "level" not in event:
                feedback.setProgressText(event["text"])
            self._last = event
            return None

        status, errors = self.call(["--progress", "json"], on_line, feedback)
        if self._last.get("stage") != "done":
            if not feedback.isCanceled():
                cause = self._last["text"] if self._last.get("level") == "error" else errors[-2000:]
                raise core.QgsProcessingException(cause or f"terrakin stopped with status {status}.")
            if any((self._folder / name).exists() for name in ("checkpoint.npz", "unfinished/study.txt")):
                feedback.pushWarning(f"Stopped. To go on, give {self._folder} to '{ResumeAlgorithm.title}'.")
            return {}
        for line in self._last["summary"]:
            feedback.pushInfo(line)
        if status == _NOT_CONVERGED:
            feedback.pushWarning(
                f"The run did not converge. Give {self._folder} to '{ResumeAlgorithm.title}'."
            )
        report = self._folder / "report.html"
        feedback.pushInfo(f"The report: {report.as_uri()}")
        files = {"OUTPUT": self._folder, "REPORT": report, "GEOPACKAGE": self._folder / "results.gpkg"}
        return {name: str(path) for name, path in files.items()} | {"CONVERGED": not status}

    def postProcessAlgorithm(self, context: Any, _: Any) -> Values:
        if context.project() and "layers" in self._last:
            layers.release(context.project(), self._folder)  # the results take the place of any preview
            layers.load_results(context.project(), f"terrakin: {self._folder.name}", self._last["layers"])
        return {}


class CompareAlgorithm(RunAlgorithm):
    """terrakin:compare"""

    title = "Estimate effects and test them"
    about = f"{RunAlgorithm.about}\nIt also says which terms the data support."


class ExploreAlgorithm(RunAlgorithm):
    """terrakin:explore"""

    title = "Take a first look"
    about = "Gives diversity, F_ST, principal components, relatives, and samples that look wrong."
    leaves_out = ("MODEL", "SEED", *inputs.OF_TERMS)


class LineagesAlgorithm(RunAlgorithm):
    """terrakin:lineages"""

    title = "Find lineages"
    about = "Gives each site's shares of ancestry, allowing for distance and for any layers."
    leaves_out: tuple[str, ...] = ("MODEL",)


class ScanAlgorithm(LineagesAlgorithm):
    """terrakin:scan"""

    title = "Find loci that follow the environment"
    about = "Tests each locus against each layer that has a value or class at the sites."


class MigrationAlgorithm(LineagesAlgorithm):
    """terrakin:migration"""

    title = "Map barriers and corridors"
    about = (
        "Maps where gene flow is low or high. It needs no layers; with some, it shows what they leave "
        "unexplained."
    )
    leaves_out, takes_outline = ("MODEL", "LEARN_RESISTANCE"), True


class OffsetAlgorithm(LineagesAlgorithm):
    """terrakin:offset"""

    title = "Map the offset under a future climate"
    about = (
        "Says which populations a changing climate will leave behind, and where their seed should come from."
    )
    takes_futures = True


class LocateAlgorithm(LineagesAlgorithm):
    """terrakin:locate"""

    title = "Find where samples came from"
    about = (
        "Places each sample of the genotypes that the sheet has no coordinates for, with 50% and 95% regions."
    )
    leaves_out = ("MODEL", "LEARN_RESISTANCE")


class AnalyseAlgorithm(LineagesAlgorithm):
    """terrakin:analyse"""

    title = "Do a whole study"
    about = (
        "Takes a first look, finds lineages and barriers, tests each layer and scans the loci, in one report."
    )
    takes_outline = takes_futures = True


class ResumeAlgorithm(RunAlgorithm):
    """terrakin:resume"""

    title = "Resume a run"
    about = "Goes on with a run that was cancelled or did not converge. Only a whole study needs its inputs."

    def inputs(self) -> list[Any]:
        return [inputs.folder_parameter("FOLDER", "Folder of the run")]

    def arguments(self, values: Values, context: Any) -> list[str]:
        self._folder = Path(self.parameterAsFile(values, "FOLDER", context)).absolute()
        if context.project():
            layers.release(context.project(), self._folder)
        return [str(self._folder)]


ALGORITHMS = (
    CheckAlgorithm,
    RunAlgorithm,
    CompareAlgorithm,
    ResumeAlgorithm,
    ExploreAlgorithm,
    LineagesAlgorithm,
    MigrationAlgorithm,
    ScanAlgorithm,
    OffsetAlgorithm,
    LocateAlgorithm,
    AnalyseAlgorithm,
)
