"""Draw the manual's pictures from simulated data: `python docs/pictures.py`. The first needs Chromium."""

import os
import shutil
import subprocess
import tempfile
import warnings
from functools import partial
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure
from PIL import Image

import terrakin as tk
from terrakin import plots
from terrakin.simulation.showcase import write_showcase

IMAGES = Path(__file__).with_name("images")
HARBOURS = {
    "Brest": (-4.8, 48.3),
    "Biarritz": (-1.7, 43.5),
    "Vigo": (-9.0, 42.2),
    "Lisbon": (-9.5, 38.6),
    "Cadiz": (-6.4, 36.5),
    "Almeria": (-2.4, 36.7),
    "Valencia": (-0.2, 39.4),
    "Marseille": (5.3, 43.2),
}


def shrink(path: Path) -> None:
    Image.open(path).convert("RGB").quantize(128, Image.Quantize.FASTOCTREE).save(path, optimize=True)


def draw(name: str, *panels, size=(6.4, 4.2)) -> None:
    figure = Figure(size, dpi=110, layout="compressed")
    for panel, ax in zip(panels, figure.subplots(1, len(panels), squeeze=False)[0], strict=True):
        panel(ax=ax)
    figure.savefig(IMAGES / f"{name}.png", bbox_inches="tight")
    shrink(IMAGES / f"{name}.png")


def screenshot(page: Path, profile: Path) -> None:
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
    flags += " --disable-component-update --disable-sync --hide-scrollbars --window-size=980,1080"
    flags += " --no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    files = f"--user-data-dir={profile}", f"--screenshot={IMAGES / 'report.png'}", page.as_uri()
    subprocess.run([shutil.which("chromium") or "chromium", *flags.split(), *files], check=True)
    shrink(IMAGES / "report.png")


def main(scratch: Path) -> None:
    write_showcase(scratch)
    height = tk.raster_term("elevation", scratch / "elevation.tif")
    whole = tk.analyse(scratch / "genotypes.vcf", scratch / "samples.csv", [height], out=scratch / "study")
    wide = {"size": (9, 3.8)}
    draw(
        "explore", partial(plots.plot_samples, whole.explore), partial(plots.plot_pca, whole.explore), **wide
    )
    draw("diversity", partial(plots.plot_diversity, whole.explore))
    draw("lineages", partial(plots.plot_ancestry_map, whole.lineages))
    draw("migration", partial(plots.plot_migration, whole.migration))
    draw("scan", partial(plots.plot_manhattan, whole.scan), size=(7.5, 3))

    example, quick = tk.example_folder(), partial(tk.fit, model="gaussian")
    files, relief = (example / "genotypes.vcf", example / "samples.csv"), example / "elevation.tif"
    terms = [tk.raster_term("elevation", relief), tk.barrier_term("barrier", example / "barrier.shp")]
    result = tk.analyse(*files, terms, out=scratch / "example").compare
    screenshot(scratch / "example" / "report.html", scratch / "profile")
    draw("map", partial(plots.plot_map, result), size=(6.4, 5))
    draw("decoys", partial(plots.plot_decoys, result, "elevation"), size=(5.5, 3.2))
    draw("effect", partial(plots.plot_effect, result, "elevation"), size=(5.5, 3.2))
    draw(
        "curve",
        partial(plots.plot_curve, quick(*files, terms, breaks={"elevation": "auto"}), "elevation"),
        size=(5.5, 3.4),
    )
    draw(
        "paths", partial(plots.plot_map, quick(*files, distance=tk.least_cost_term("walk", relief, slope=1)))
    )

    sheet = pd.DataFrame(HARBOURS, ["longitude", "latitude"]).T.rename_axis("population").reset_index()
    coast = tk.simulate(scratch / "coast", sheet, seed=1)
    draw("habitat", partial(plots.plot_map, quick(coast.genotypes, coast.samples, habitat="sea"), labels=0))


if __name__ == "__main__":
    warnings.simplefilter("ignore", tk.TerrakinWarning)
    IMAGES.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory() as folder:
        main(Path(folder))
