"""The public data sets, each with the terms that belong in its model."""

import atexit
import functools
import shutil
import tempfile
import warnings
from pathlib import Path

import pandas as pd

import terrakin as tk
from terrakin.landscape.terms.kinds import recipe

NAMES = ("hgdp", "bhutan", "poplars", "lizards", "wolves", "teosinte", "ningaui")
MORE_NAMES = ("jays", "anoles", "bears", "arabidopsis", "tansy", "quolls")
ALL_NAMES = (*NAMES, "teosinte-pools", "pebble_mouse", *MORE_NAMES, "hoverflies", "one", "two", "scan")
FURTHER_NAMES = ("lobsters", "amphipods", "northern_quolls", "maerl", "snails", "climate", "spruce", "corals")
_SHEETS = {
    "jays": {"population_column": "number"},
    "hoverflies": {"crs": "EPSG:3035"},
    "amphipods": {"crs": "EPSG:21781", "population_column": "locality"},
    "northern_quolls": {"x_column": "lon", "y_column": "lat", "pool_km": 15},
    "climate": {"planar_unit": "km"},
}


@functools.cache
def _hoverfly_sheet(folder: Path) -> Path:
    """Their coordinates come in the order of the genotypes, with no IDs."""
    lines = (folder / "MF.gen").read_text().splitlines()[2:]
    table = pd.read_csv(folder / "MFgeo.txt", sep=" ").assign(
        sample=[x.split(",")[0] for x in lines if "," in x]
    )
    scratch = tempfile.mkdtemp()
    atexit.register(shutil.rmtree, scratch)
    table.to_csv(path := Path(scratch) / "hoverflies.csv", index=False)
    return path


def inputs(name: str, data: Path) -> tuple[Path, Path | None, dict, list[tk.Term]]:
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
        case "ningaui" | "pebble_mouse":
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
        case "hoverflies":
            return folder / "MF.gen", _hoverfly_sheet(folder), {}, elevation(terrain / "etopo5_eurasia.tif")
        case "scan":
            return folder / "sim1a.vcf.gz", folder / "samples.csv", {}, [tk.column_term("environment")]
        case "anoles" | "bears" | "arabidopsis" | "tansy" | "one" | "two":
            folder = folder if folder.is_dir() else data / "lineages" / name
            # The last two are simulations on a plane with no layers.
            terms = (
                [tk.column_term("x_km")]
                if name in ("one", "two")
                else elevation(terrain / "etopo20_global.tif")
            )
            return folder / "counts.csv.gz", folder / "sites.csv", {"sizes": folder / "sizes.csv.gz"}, terms
        case "lobsters":
            genotypes = folder / "lobster_1278ind_79snps_40pop.gen"
            return genotypes, folder / "samples.csv", {}, [tk.column_term("SST_mean")]
        case "amphipods":
            table = folder / "fosA.csv"
            return table, table, {"loci_columns": "m13:m28"}, [tk.column_term("log_catchment")]
        case "northern_quolls":
            sheet = folder / "Cleaned.Unrelated.Ind.metadata.Dh.csv"
            return (
                folder / "Cleaned.Unrelated.gl.Dh.rdata",
                sheet,
                {},
                elevation(terrain / "etopo20_global.tif"),
            )
        case "maerl":
            terms = elevation(terrain / "etopo20_global.tif")
            return folder / "maerl_SNPs.RData", folder / "coordinates.csv", {}, terms
        case "snails":  # which hold their own coordinates
            return folder / "dd.genind.RData", None, {}, elevation(terrain / "etopo20_global.tif")
        case "climate":
            folder /= "simulation"
            return folder / "genotypes.csv.gz", folder / "samples.csv", {}, [tk.column_term("env1")]
        case "spruce":
            folder, sizes = data / "climate" / name, {"size_column": "n_trees"}
            return folder / "frequencies.csv.gz", folder / "sites.csv", sizes, [tk.column_term("DD_0")]
        case "corals":
            return folder / "sintFiltSnps.beagle.gz", folder / "samples.csv", {}, [tk.column_term("depthM")]
    raise ValueError(name)


def read_sheet(name: str, sheet: Path) -> tk.Samples:
    """With the options that it needs."""
    return tk.read_samples(sheet, **_SHEETS.get(name, {}))


def read(name: str, data: Path, max_loci: int | None = None):
    """The first three arguments of `fit`."""
    warnings.simplefilter("ignore", tk.TerrakinWarning)
    genotypes, sheet, keywords, terms = inputs(name, data)
    samples = sheet and read_sheet(name, sheet)
    counts = tk.read_counts(genotypes, samples, max_loci=max_loci, **keywords)
    return counts, samples or tk.read_samples(counts.sheet), terms


def words(name: str, data: Path, with_terms: bool = True) -> list[object]:
    """The same inputs, as arguments of a command."""
    genotypes, sheet, keywords, terms = inputs(name, data)
    found: list[object] = [genotypes, sheet] if sheet else [genotypes]
    for keyword, value in (keywords | _SHEETS.get(name, {})).items():
        found += [f"--{keyword.replace('_', '-')}", value]
    if not with_terms:
        return found
    for term in terms:
        kind = recipe(term)["term"]
        found += [f"--{kind}", term.name if kind == "column" else f"{term.name}={term.path}"]
        found += ["--band", f"{term.name}={term.band}"] if getattr(term, "band", None) else []
    return found + ["--nearest-km", "rain=20"] * (name == "quolls")


def learning_words(data: Path) -> list[object]:
    """The quolls, with the two layers that their authors found to resist most: temperature and vegetation."""
    folder = data / "quolls"
    found: list[object] = [
        folder / "stq_genind_rga",
        folder / "latlongs_for_rga",
        "--categorical",
        "vegetation",
    ]
    for name, band in (("temperature", 2), ("vegetation", 8)):
        found += [
            "--learn-resistance",
            f"{name}={folder / 'rasters_for_rga.tif'}",
            "--band",
            f"{name}={band}",
        ]
    return found
