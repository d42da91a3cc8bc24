"""What every verb takes: files, data that were read, or a study, with the same keywords for each."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd

from terrakin.errors import InputError
from terrakin.genotypes.counts import AlleleCounts
from terrakin.genotypes.filters import Filters
from terrakin.genotypes.genome import Genome
from terrakin.genotypes.read import read_counts, read_embedded_samples, read_summary, select
from terrakin.genotypes.stream import RecordCache, without_unwanted_samples
from terrakin.genotypes.summary import GenotypeSummary
from terrakin.landscape.terms.base import Term
from terrakin.model.settings import Settings, likelihood_class
from terrakin.runtime.executor import check_jobs
from terrakin.runtime.limits import check_size
from terrakin.runtime.notes import name_some
from terrakin.samples.samples import Samples
from terrakin.samples.sheet import read_samples
from terrakin.study import Study, prepare

_OF_THE_FILE = ("format", "ploidy", "extra_columns", "loci_columns", "missing_code", "table", "size_column")
_READ = AlleleCounts | GenotypeSummary | Study


def _keywords(function: Callable[..., Any]) -> set[str]:
    return {name for name, x in inspect.signature(function).parameters.items() if x.kind is x.KEYWORD_ONLY}


def _given(options: dict[str, Any]) -> dict[str, Any]:
    return {
        name: x
        for name, x in options.items()
        if x is not None and (hasattr(x, "shape") or x or x == 0) and x is not False
    }


def _refuse(what: str, options: dict[str, Any], reader: str) -> None:
    if given := _given(options):
        raise InputError(f"{what}, so it takes no {name_some(given)}. Give that to {reader} instead.")


def priors_of(options: dict[str, Any], priors: Any) -> Any:
    """Take `prior`, which is spelt as the flag is, from the options. It stands for `priors`."""
    if (prior := options.pop("prior", None)) and priors:
        raise InputError("Give either prior or priors, and not both.")
    return prior or priors


def settings_of(options: dict[str, Any], **own: Any) -> Settings:
    """The settings of a verb that fits the Gaussian model. Its `covariance` and `priors` leave `options`."""
    options["priors"] = priors_of(options, options.get("priors"))
    of_model = _given({name: options.pop(name, None) for name in ("covariance", "priors")})
    return Settings(model="gaussian", **of_model, **own).check()


@dataclass(frozen=True)
class Inputs:
    """The first three arguments of a verb, and its keywords by the step that they belong to."""

    verb: str
    genotypes: Any
    samples: Any
    terms: Sequence[Term]
    of_sheet: dict[str, Any]
    of_reading: dict[str, Any]
    of_study: dict[str, Any]

    @classmethod
    def of(
        cls, verb: str, genotypes: Any, samples: Any, terms: Sequence[Term] = (), **options: Any
    ) -> "Inputs":
        """Sort the keywords among `read_samples`, `read_counts` with its `Filters`, and `prepare`."""
        if of_loci := _given({name: options.pop(name, None) for name in _keywords(Filters)}):
            options["filters"] = replace(options.get("filters") or Filters(), **of_loci)
        of_sheet, of_reading, of_study = (
            _given({name: options.pop(name, None) for name in _keywords(step) - {left}})
            for step, left in ((read_samples, "exclude"), (read_counts, "max_loci"), (prepare, ""))
        )
        # For this one, None is a value.
        of_reading |= {"max_loci": options.pop("max_loci")} if "max_loci" in options else {}
        if unknown := [*options, *(of_study.keys() - {"habitat"} if verb == "explore" else ())]:
            raise TypeError(f"{verb}() got an unexpected keyword argument {min(unknown)!r}")
        if isinstance(genotypes, Study):
            given = {"samples": samples, "terms": terms, **of_study, **of_sheet, **of_reading}
            _refuse("A study is already measured", given, "prepare or the reader")
        if isinstance(samples, Samples):
            _refuse("The sample sheet is already read", of_sheet, "read_samples")
        return cls(verb, genotypes, samples, terms, of_sheet, of_reading, of_study)

    def _sheet(self, *, is_needed: bool) -> Samples | None:
        samples = self.samples
        if isinstance(study := self.genotypes, Study):
            return read_samples(
                study.sites.drop(columns="n_samples").reset_index(names="population"),
                planar_unit=study.planar_unit,
            )
        if samples is None and isinstance(self.genotypes, str | Path) and (is_needed or self.of_sheet):
            of_file = {name: self.of_reading.get(name) for name in _OF_THE_FILE}
            return read_embedded_samples(self.genotypes, **of_file, **self.of_sheet)
        if samples is None and (samples := getattr(self.genotypes, "sheet", None)) is None and is_needed:
            raise InputError("The genotypes came with no coordinates of their own. Give the sample sheet.")
        if samples is None or isinstance(samples, Samples):
            return samples
        return read_samples(samples, **dict[str, Any](defer_faults=True) | self.of_sheet)

    def study(self, settings: Settings, jobs: int | None = None, scheduler: Any = None) -> Study:
        """Read as much as the model needs, and measure the landscape."""
        check_jobs(jobs, scheduler)
        if isinstance(counts := self.genotypes, Study):
            return counts
        sheet = self._sheet(is_needed=False)
        if isinstance(counts, _READ):
            _refuse("What is given is already read", self.of_reading, "read_counts or read_summary")
        elif likelihood_class(settings.model).needs_every_locus:
            counts = read_counts(counts, sheet, seed=settings.seed, **self.of_reading)
        else:
            counts = read_summary(
                counts, sheet, seed=settings.seed, jobs=jobs, scheduler=scheduler, **self.of_reading
            )
        return prepare(counts, sheet, self.terms, **self.of_study)

    def genome(self) -> tuple[Genome, Samples]:
        """For a verb that goes through the loci itself: its genotypes, and their sheet."""
        genotypes, options = getattr(self.genotypes, "counts", None), dict(self.of_reading)
        genotypes = genotypes if isinstance(self.genotypes, Study) else self.genotypes
        if isinstance(genotypes, GenotypeSummary):
            raise InputError(
                f"{self.verb} needs each locus, which a summary lacks. Give it the file of genotypes, the "
                "counts from read_counts, or a study of those."
            )
        if options.pop("max_loci", None) is not None:
            raise InputError(f"{self.verb} uses every locus. Leave out --max-loci, or give it fewer.")
        sheet = self._sheet(is_needed=True)
        assert sheet
        if isinstance(genotypes, AlleleCounts):
            if self.verb in ("scan", "offset") and not options:
                return Genome(genotypes), sheet
            labels = list(genotypes.populations), list(genotypes.loci)
            options["sizes"] = pd.DataFrame(genotypes.sample_sizes, *labels)
            genotypes = pd.DataFrame(genotypes.allele_counts, *labels)
        selection = select(genotypes, sheet, **options)
        check_size(len(selection.starts), 0)
        if self.verb in ("analyse", "offset", "locate"):
            selection = replace(selection, cache=RecordCache())
        return Genome(without_unwanted_samples(selection)), sheet

    def study_of(self, genome: Genome, sheet: Samples, jobs: int | None, scheduler: Any) -> Study:
        """The study of what `genome` gave."""
        if isinstance(self.genotypes, Study):
            return self.genotypes
        if isinstance(self.genotypes, AlleleCounts) and not self.of_reading:
            genome = Genome(self.genotypes)  # which knows where its loci lie
        return prepare(genome.summary(jobs, scheduler), sheet, self.terms, **self.of_study)
