"""The options that say how to read the sample sheet, and how to read and filter the genotypes."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from terrakin.cli.config import LIST_OR_FILE
from terrakin.errors import InputError

if TYPE_CHECKING:
    from terrakin.genotypes.counts import AlleleCounts
    from terrakin.genotypes.summary import GenotypeSummary
    from terrakin.samples.samples import Samples


def _sheet_option(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text, rich_help_panel="Sample sheet", show_default=False)


@dataclass(frozen=True)
class SampleOptions:
    """The keywords of `read_samples`, as flags."""

    popmap: Annotated[
        Path | None,
        _sheet_option("FILE", "A sample and its population on each line; SAMPLES then lists the sites."),
    ] = None
    sample_column: Annotated[str | None, _sheet_option("COLUMN", "The IDs that the genotypes use.")] = None
    population_column: Annotated[
        str | None,
        _sheet_option("COLUMN", "The populations, or 'none' to group samples by their coordinates."),
    ] = None
    x_column: Annotated[str | None, _sheet_option("COLUMN", "Longitude or easting.")] = None
    y_column: Annotated[str | None, _sheet_option("COLUMN", "Latitude or northing.")] = None
    crs: Annotated[
        str | None, _sheet_option("CODE", "The system of the coordinates, such as EPSG:32633, if not WGS84.")
    ] = None
    planar_unit: Annotated[
        str | None, _sheet_option("UNIT", "For x and y on a plane with no CRS: mm, cm, m, km or ft.")
    ] = None
    pool_km: Annotated[
        float | None, _sheet_option("KM", "Pool nearby samples into sites no more than this far across.")
    ] = None
    worksheet: Annotated[
        str | None, _sheet_option("NAME", "The worksheet, layer or R object of SAMPLES to read.")
    ] = None
    encoding: Annotated[
        str | None, _sheet_option("NAME", "The code page of files that are not Unicode, such as cp1250.")
    ] = None
    exclude: Annotated[
        list[str] | None, _sheet_option(LIST_OR_FILE, "Samples or sites to leave out, or a file of them.")
    ] = None

    def read(self, path: Path, *, defer_faults: bool = False) -> "Samples":
        """Read the sheet."""
        from terrakin.samples.sheet import read_samples

        if path.suffix.lower() in (".rdata", ".rda", ".rds"):
            from terrakin.genotypes.formats.r.objects import holds_adegenet
            from terrakin.genotypes.read import read_embedded_samples

            if self.worksheet is None and holds_adegenet(path):
                return read_embedded_samples(path, **asdict(self))
        return read_samples(path, defer_faults=defer_faults, **asdict(self))


_PANEL = "Genotypes"
_OF_LAYOUT = ("format", "ploidy", "extra_columns", "loci_columns", "missing_code", "table")
_OF_FILES = ("sizes", "size_column", "id_pattern", "read_depths", "pooled", "bam_list", *_OF_LAYOUT)


def _option(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text, rich_help_panel=_PANEL, show_default=False)


def _switch(flag: str, text: str) -> Any:
    return typer.Option(flag, help=text, rich_help_panel=_PANEL)


GenotypeFiles = Annotated[
    list[Path] | None,
    typer.Argument(
        metavar="GENOTYPES", help="VCF, PLINK, STRUCTURE, genlight or other files.", show_default=False
    ),
]
SheetFile = Annotated[
    Path | None,
    typer.Argument(
        metavar="SAMPLES",
        help="The sample sheet: a table or a point layer. Not needed if GENOTYPES holds the coordinates.",
        show_default=False,
    ),
]


def sort_arguments(genotypes: list[Path] | None, samples: Path | None) -> tuple[list[Path], Path | None]:
    """The parser takes the last file for SAMPLES, even if it is the only one."""
    if genotypes:
        return genotypes, samples
    if samples is None:
        raise InputError("Give GENOTYPES and then SAMPLES, such as snps.vcf samples.csv.")
    return [samples], None


@dataclass(frozen=True)
class GenotypeOptions:
    """The keywords of `read_counts` and `Filters`, as flags."""

    sizes: Annotated[
        Path | None, _option("FILE", "Alleles called per cell; GENOTYPES is then a count table.")
    ] = None
    format: Annotated[
        str | None, _option("NAME", "The format, such as structure, where the file leaves a doubt.")
    ] = None
    ploidy: Annotated[int | None, _option("N", "For a file that does not state it. Default: 2.")] = None
    extra_columns: Annotated[
        int | None, _option("N", "Columns between the IDs and the loci of a STRUCTURE file.")
    ] = None
    loci_columns: Annotated[
        str | None, _option("FIRST:LAST", "Which columns of a table are loci, by heading or by number.")
    ] = None
    missing_code: Annotated[
        list[str] | None, _option("CODE", "A further code for a missing allele, such as 999.")
    ] = None
    table: Annotated[str | None, _option("NAME", "The worksheet or R object of GENOTYPES to read.")] = None
    size_column: Annotated[
        str | None, _option("COLUMN", "Individuals in each pool, or each row of a table of frequencies.")
    ] = None
    read_depths: Annotated[
        bool, _switch("--read-depths", "Use a VCF's AD, PL or GL instead of its calls.")
    ] = False
    pooled: Annotated[bool, _switch("--pooled", "Each sample is a pool, and the file holds its reads.")] = (
        False
    )
    bam_list: Annotated[Path | None, _option("FILE", "The BAM files that name a beagle file's samples.")] = (
        None
    )
    id_pattern: Annotated[
        str | None,
        _option("REGEX", "The part of a genotype's name that is the sheet's ID, as its first group."),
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
    drop_relatives: Annotated[
        str | None,
        _option(
            "duplicates|first|second", "Keep one of each pair this closely related: that with more calls."
        ),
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

    candidates: Annotated[
        Path | None, _option("FILE", "Loci that may be under selection. They stay out of the neutral fit.")
    ] = None

    def keywords(self, default_max_loci: str) -> dict[str, Any]:
        """Those of `read_counts`."""
        from terrakin.genotypes.filters import Filters

        options = asdict(self)
        options["missing_code"] = self.missing_code or None
        of_files = {name: options.pop(name) for name in _OF_FILES}
        max_loci = options.pop("max_loci") or default_max_loci
        return of_files | {"filters": Filters(**options), "max_loci": max_loci}

    def of_every_locus(self, command: str) -> dict[str, Any]:
        """The `keywords` of a command that takes no sample of the loci."""
        keywords = self.keywords("all")
        if str(keywords.pop("max_loci")).casefold() != "all":
            raise InputError(
                f"{command} reads every locus. Leave out --max-loci; --thin and --ld-prune keep fewer."
            )
        return keywords

    def read_sheet(self, genotypes: list[Path], samples: Path | None, options: SampleOptions) -> "Samples":
        """Read SAMPLES or, without it, the sheet inside the genotype file."""
        from terrakin.genotypes.read import read_embedded_samples

        if samples is not None:
            return options.read(samples, defer_faults=True)
        if self.sizes is not None:
            raise InputError("A sample sheet is needed after the table of counts.")
        layout = {name: getattr(self, name) for name in (*_OF_LAYOUT, "size_column")}
        return read_embedded_samples(genotypes[0], **layout, **asdict(options))

    def read(
        self,
        genotypes: list[Path],
        samples: "Samples | None",
        seed: int,
        *,
        default_max_loci: str = "5000",
        exclude: list[str] | None = None,
    ) -> "AlleleCounts":
        """Read, filter and count the genotypes."""
        from terrakin.genotypes.read import read_counts

        return read_counts(genotypes, samples, seed=seed, exclude=exclude, **self.keywords(default_max_loci))

    def read_summary(
        self, genotypes: list[Path], samples: "Samples", seed: int, jobs: int | None, scheduler: str | None
    ) -> "GenotypeSummary":
        """Read, filter and summarise them."""
        from terrakin.genotypes.read import read_summary

        return read_summary(
            genotypes, samples, seed=seed, jobs=jobs, scheduler=scheduler, **self.keywords("all")
        )
