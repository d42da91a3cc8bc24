"""The options that say how to read and filter genotypes."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from terrakin.errors import InputError

if TYPE_CHECKING:
    from terrakin.genotypes.counts import AlleleCounts
    from terrakin.genotypes.summaries.summary import GenotypeSummary
    from terrakin.samples.samples import Samples

_PANEL = "Genotypes"


def _option(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text, rich_help_panel=_PANEL, show_default=False)


def _switch(flag: str, text: str) -> Any:
    return typer.Option(flag, help=text, rich_help_panel=_PANEL)


@dataclass(frozen=True)
class GenotypeOptions:
    """The keywords of `read_counts` and `Filters`, as flags."""

    sizes: Annotated[
        Path | None, _option("FILE", "Alleles called per cell; GENOTYPES is then a count table.")
    ] = None
    max_loci: Annotated[
        str | None,
        _option("N|all", "Keep this many loci, evenly spread. Default: 5000; all for gaussian and counts."),
    ] = None
    chromosomes: Annotated[list[str] | None, _option("LIST", "Keep only these: 1-22 or 1,2,3:1-500000.")] = (
        None
    )
    exclude_chromosomes: Annotated[list[str] | None, _option("LIST", "Drop these: X,Y,MT.")] = None
    keep_failed: Annotated[bool, _switch("--keep-failed", "Keep records that failed FILTER.")] = False
    keep_without_reads: Annotated[
        bool, _switch("--keep-without-reads", "Keep calls of depth 0, if imputed.")
    ] = False
    keep_monomorphic: Annotated[bool, _switch("--keep-monomorphic", "Keep loci that do not vary.")] = False
    min_quality: Annotated[float | None, _option("QUAL", "Drop records below this QUAL.")] = None
    min_depth: Annotated[int | None, _option("DP", "Treat calls below this depth as missing.")] = None
    max_depth: Annotated[int | None, _option("DP", "Treat calls above this depth as missing.")] = None
    min_genotype_quality: Annotated[float | None, _option("GQ", "Treat calls below this GQ as missing.")] = (
        None
    )
    max_sample_missing: Annotated[
        float | None, _option("0..1", "Drop samples that lack more calls than this.")
    ] = None
    max_locus_missing: Annotated[
        float | None, _option("0..1", "Drop loci that lack more calls than this.")
    ] = None
    min_minor_count: Annotated[
        int | None, _option("N", "Drop loci with fewer copies of the rarer allele.")
    ] = None
    one_per_rad_locus: Annotated[bool, _switch("--one-per-rad-locus", "Keep each RAD locus's first SNP.")] = (
        False
    )
    thin: Annotated[int | None, _option("BASES", "Keep loci at least this far apart.")] = None
    ld_prune: Annotated[
        float | None, _option("R2", "Drop loci linked more tightly than this, such as 0.2.")
    ] = None
    ld_window: Annotated[int, _option("N", "How many kept loci --ld-prune looks back over. Default: 50.")] = (
        50
    )

    def _keywords(self, default_max_loci: str) -> dict[str, Any]:
        from terrakin.genotypes.filters import Filters

        options = asdict(self)
        sizes, limit = options.pop("sizes"), options.pop("max_loci") or default_max_loci
        try:
            max_loci = None if limit.casefold() == "all" else int(limit.replace(",", ""))
        except ValueError:
            raise InputError(f"--max-loci must be a whole number or 'all', not '{limit}'.") from None
        return {"sizes": sizes, "filters": Filters(**options), "max_loci": max_loci}

    def read(
        self, genotypes: list[Path], samples: "Samples", seed: int, *, default_max_loci: str = "5000"
    ) -> "AlleleCounts":
        """Read, filter and count the genotypes."""
        from terrakin.genotypes.read import read_counts

        return read_counts(genotypes, samples, seed=seed, **self._keywords(default_max_loci))

    def read_summary(
        self, genotypes: list[Path], samples: "Samples", seed: int, jobs: int | None, scheduler: str | None
    ) -> "GenotypeSummary":
        """Read, filter and summarise them."""
        from terrakin.genotypes.read import read_summary

        return read_summary(
            genotypes, samples, seed=seed, jobs=jobs, scheduler=scheduler, **self._keywords("all")
        )
