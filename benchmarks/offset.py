"""`offset` with 19 layers of ten million cells, now and in future."""

import tempfile
from pathlib import Path

import numpy as np
import rasterio

import terrakin as tk
from benchmarks.measure import with_peak_gb


def run(quick: bool = False) -> dict[str, float]:
    """The present is a folder of files. The future is one file of bands, on the same grid and on another."""
    side, found, rng = 100 if quick else 3_163, {}, np.random.default_rng(0)
    sheet = tk.read_samples(tk.example_folder() / "samples.csv").sites
    (west, south), (east, north) = sheet.iloc[:, :2].min() - 0.2, sheet.iloc[:, :2].max() + 0.2
    with tempfile.TemporaryDirectory() as name:
        (present := Path(name) / "present").mkdir()

        def create(path: Path, count: int, size: int):
            transform = rasterio.transform.from_bounds(west, south, east, north, size, size)
            options = {"compress": "lzw", "interleave": "band", "tiled": True}
            return rasterio.open(
                path, "w", "GTiff", size, size, count, "EPSG:4326", transform, "float32", **options
            )

        def layer(waves: np.ndarray, size: int) -> np.ndarray:
            x = np.linspace(0, 1, size, dtype=np.float32)
            return (10 + np.sin(waves[0] * x)[:, None] + np.cos(waves[1] * x)).round(2).astype(np.float32)

        sizes = {"same_grid": side, "other_grid": side * 9 // 10}
        files = {title: create(Path(name) / f"{title}.tif", 19, size) for title, size in sizes.items()}
        for band in range(1, 20):
            waves = rng.uniform(2, 12, 2)
            with create(present / f"bio_{band}.tif", 1, side) as file:
                file.write(layer(waves, side), 1)
            for title, file in files.items():
                file.write(1.03 * layer(waves, sizes[title]), band)
        inputs = [tk.example_folder() / x for x in ("genotypes.vcf", "samples.csv")]
        for title, file in files.items():
            file.close()
            terms = ("--combine", f"climate={present}", "--future", f"climate={file.name}")
            cost, peak = with_peak_gb("offset", *inputs, *terms, "--out", Path(name) / title)
            if cost.status:
                raise RuntimeError(f"The offset on the {title} ended with status {cost.status}.")
            found |= {f"{title}_seconds": cost.wall, f"{title}_gb": peak}
    return found
