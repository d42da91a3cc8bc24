"""The public data sets, each with the terms that belong in its model."""

import warnings
from pathlib import Path

import terrakin as tk

NAMES = ("hgdp", "bhutan", "poplars", "lizards", "wolves", "teosinte", "ningaui")
MORE_NAMES = ("jays", "anoles", "bears", "arabidopsis", "tansy", "quolls")


def inputs(name: str, data: Path) -> tuple[Path, Path, dict, list[tk.Term]]:
    """The genotypes, the sample sheet, further keywords of `read_counts`, and the terms."""
    folder, terrain = data / name, data / "terrain"

    def elevation(file):
        return [tk.raster_term("elevation", file, unit="m")]

    def tables(folder, terms):
        return folder / "counts.csv", folder / "sites.csv", {"sizes": folder / "sizes.csv"}, terms

    america = elevation(terrain / "etopo5_north_america.tif")
    match name:
        case "demo":
            folder = tk.example_folder()
            terms = [*elevation(folder / "elevation.tif"), tk.barrier_term("barrier", folder / "barrier.shp")]
            return folder / "genotypes.vcf", folder / "samples.csv", {}, terms
        case "hgdp":
            terms = [tk.barrier_term("himalaya", folder / "himalaya_75e.shp")]
            return folder / "hgdp.vcf.gz", folder / "samples.csv", {}, terms
        case "bhutan":
            return (
                folder / "test_thin.vcf.gz",
                folder / "test.coords",
                {},
                elevation(terrain / "etopo5_eurasia.tif"),
            )
        case "poplars":
            return folder / "poplar.bed", folder / "poplar.coord", {}, america
        case "lizards":
            return folder / "lizards.vcf.gz", folder / "Scelop.coord", {}, america
        case "wolves":
            # One wolf lives beyond the finer raster.
            return (
                folder / "wolvesadmix.bed",
                folder / "samples.csv",
                {},
                elevation(terrain / "etopo20_global.tif"),
            )
        case "teosinte":
            return tables(folder, [tk.column_term("elevation", unit="m")])
        case "teosinte-pools":
            return tables(data / "teosinte" / "with_mexicana_pools", [tk.column_term("elevation", unit="m")])
        case "ningaui":
            counts, _, sizes, terms = tables(
                data / "pilbara" / name, elevation(data / "pilbara/rasters/DEM.tif")
            )
            return counts, counts.with_name("samples.csv"), sizes, terms
        case "jays":
            return folder / "unlinked.filtered.recode.vcf.gz", folder / "retained.sampling.csv", {}, america
        case "quolls":
            return (
                folder / "stq_genind",
                folder / "metadata",
                {},
                [tk.raster_term("rain", folder / "bioclim_cropped.tif", band=5)],
            )
        case "anoles" | "bears" | "arabidopsis" | "tansy":
            folder = data / "lineages" / name if name == "bears" else folder
            terms = elevation(terrain / "etopo20_global.tif")
            return folder / "counts.csv.gz", folder / "sites.csv", {"sizes": folder / "sizes.csv.gz"}, terms
    raise ValueError(name)


def read(name: str, data: Path, max_loci: int | None = None):
    """The first three arguments of `fit`."""
    warnings.simplefilter("ignore", tk.TerrakinWarning)
    genotypes, sheet, keywords, terms = inputs(name, data)
    samples = tk.read_samples(sheet, population_column="number" if name == "jays" else None)
    return tk.read_counts(genotypes, samples, max_loci=max_loci, **keywords), samples, terms
