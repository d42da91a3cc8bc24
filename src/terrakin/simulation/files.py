"""Write simulated data as the files that a biologist would bring."""

import json
import shutil
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import rasterio
import shapely
from numpy.typing import NDArray

from terrakin.errors import InputError
from terrakin.landscape.terms.base import Term
from terrakin.landscape.terms.resistance_layer import ResistanceLayer
from terrakin.runtime.files import atomic, claim, staging
from terrakin.runtime.notes import Note, Source, name_some
from terrakin.text.csv_file import write_csv

GENOTYPES, SAMPLES, TRUTH, ELEVATION = "genotypes.vcf", "samples.csv", "truth.json", "elevation.tif"
BARRIER = "barrier.shp"
BARRIER_PARTS = tuple(f"barrier.{suffix}" for suffix in ("shp", "shx", "dbf", "prj", "cpg"))
_CHROMOSOMES, _SPACING = 20, 100_000


@dataclass(frozen=True)
class Simulation:
    """A simulated data set on disk.

    Attributes
    ----------
    genotypes, samples : path
        The VCF and the sample sheet.
    terms : tuple of Term
        The terms that it was simulated with, ready for `fit`.
    truth : dict
        The true values, as in truth.json.
    notes : tuple of Note
        What was measured and left out.
    layers : tuple of layer
        The layers that migration followed, ready for `learn_resistance`.
    """

    genotypes: Path
    samples: Path
    terms: tuple[Term, ...]
    truth: dict[str, Any]
    notes: tuple[Note, ...] = ()
    layers: tuple[ResistanceLayer, ...] = ()


def deal_genotypes(
    counts: NDArray[np.integer], individuals: NDArray[np.integer], rng: np.random.Generator
) -> NDArray[np.int8]:
    """Deal (K, L) allele counts out at random to (K,) numbers of diploids, as (L, samples) dosages."""
    parts = []
    for row, n in zip(counts, individuals, strict=True):
        alleles = rng.permuted(np.arange(2 * n) < row[:, None], axis=1)
        parts.append(alleles.reshape(len(row), n, 2).sum(axis=2, dtype=np.int8))
    return np.hstack(parts)


def write_vcf(dosages: NDArray[np.int8], sample_ids: list[str], path: Path) -> None:
    """Write (L, samples) dosages as unlinked SNPs at made-up positions."""
    if bad := [repr(name) for name in sample_ids if not name.isprintable()]:
        raise InputError(
            f"A VCF cannot hold the sample IDs {name_some(bad)}. Remove their tabs and line breaks."
        )
    per_chromosome = min(-(-len(dosages) // _CHROMOSOMES), 20_000)
    calls = np.array(["0/0", "0/1", "1/1"])
    with atomic(path) as scratch, scratch.open("w", encoding="utf-8", newline="\n") as stream:
        stream.write("##fileformat=VCFv4.2\n##source=terrakin simulate (simulated data, no real organism)\n")
        stream.writelines(f"##contig=<ID={i + 1}>\n" for i in range(-(-len(dosages) // per_chromosome)))
        stream.write('##FORMAT=<ID=GT,Number=1,Type=String,Description="Genotype">\n')
        stream.write("\t".join(["#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT", *sample_ids]) + "\n")
        for i, row in enumerate(dosages):
            chromosome, rank = divmod(i, per_chromosome)
            fixed = f"{chromosome + 1}\t{(rank + 1) * _SPACING}\tsnp{i + 1}\tA\tG\t.\tPASS\t.\tGT"
            stream.write("\t".join([fixed, *calls[row]]) + "\n")


def sheet_of(sites: pd.DataFrame, individuals: NDArray[np.integer]) -> pd.DataFrame:
    """A row per individual, from a row per population."""
    sheet = sites.loc[sites.index.repeat(individuals)].rename_axis("population").reset_index()
    number = sheet.groupby("population").cumcount() + 1
    ids = sheet["population"] + "_" + number.astype(str).str.zfill(2)
    return pd.concat([ids.rename("sample"), sheet], axis=1)


def write_barrier(line: shapely.LineString, folder: Path) -> None:
    """Write a longitude-latitude line as a shapefile."""
    layer = gpd.GeoDataFrame({"name": ["simulated barrier"]}, geometry=[line], crs="EPSG:4326")
    # A fixed date keeps the files the same for one seed.
    layer.to_file(folder / BARRIER, layer_options={"DBF_DATE_LAST_UPDATE": "2000-01-01"})


def write_raster(
    values: NDArray[Any], bounds: tuple[float, float, float, float], path: Path, title: str, unit: str = ""
) -> None:
    """Write a north-up longitude-latitude grid as a GeoTIFF that declares its unit."""
    height, width = values.shape
    west, south, east, north = bounds
    transform = rasterio.Affine((east - west) / width, 0, west, 0, (south - north) / height, north)
    with rasterio.open(
        path, "w", "GTiff", width, height, 1, "EPSG:4326", transform, values.dtype, compress="deflate"
    ) as raster:
        raster.write(values, 1)
        raster.units, raster.descriptions = (unit,), (f"simulated {title}",)


def write_data(sheet: pd.DataFrame, dosages: NDArray[np.int8], truth: dict[str, Any], folder: Path) -> None:
    """Write the genotypes, the sample sheet and, last, the truth."""
    write_vcf(dosages, list(sheet["sample"]), folder / GENOTYPES)
    write_csv(sheet, folder / SAMPLES)
    with atomic(folder / TRUTH) as scratch:
        scratch.write_text(json.dumps({"simulated": True} | truth, indent=2) + "\n")


def publish(
    draft: Path, names: Sequence[str], folder: Path, *, overwrite: bool, inputs: Sequence[Source] = ()
) -> None:
    """Copy a finished data set into its folder, so that bad options never spoil one that is there."""
    with claim(folder, names, overwrite=overwrite, inputs=inputs), staging(folder, names) as stage:
        for name in names:
            shutil.copyfile(draft / name, stage / name)
