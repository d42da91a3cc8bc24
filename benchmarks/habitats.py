"""`distances` for 200 sites on a country's rivers, and around Europe by sea."""

import tempfile
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from scipy.sparse import coo_array
from scipy.sparse.csgraph import minimum_spanning_tree

from benchmarks.measure import with_peak_gb
from terrakin.landscape.shoreline import shorelines


def _rivers(folder: Path, side: int, n_sites: int, rng: np.random.Generator) -> None:
    """A random tree over a square of nodes 1 km apart. Each line has eight vertices, and some stop short."""
    nodes = np.arange(side**2).reshape(side, side)
    ends = np.r_[nodes[:-1].ravel(), nodes[:, :-1].ravel()], np.r_[nodes[1:].ravel(), nodes[:, 1:].ravel()]
    first, second = minimum_spanning_tree(
        coo_array((1 + rng.random(len(ends[0])), ends), (side**2,) * 2)
    ).nonzero()
    places = 1000.0 * np.column_stack(np.divmod(nodes.ravel(), side)) + (150_000, 5_000_000)
    shares = np.linspace(0, 1, 8)[:, None] * np.where(rng.random((len(first), 1, 1)) < 0.01, 0.97, 1)
    vertices = places[first, None] + shares * (places[second] - places[first])[:, None]
    vertices[:, 2:-2] += rng.normal(0, 40, vertices[:, 2:-2].shape)
    gpd.GeoSeries(shapely.linestrings(vertices), crs="EPSG:32633").to_file(folder / "rivers.shp")
    sites = places[rng.choice(len(places), n_sites, replace=False)] + rng.normal(0, 100, (n_sites, 2))
    pd.DataFrame(sites, columns=["x", "y"]).to_csv(folder / "fish.csv", index_label="site")


def _coasts(folder: Path, n_sites: int, rng: np.random.Generator) -> None:
    """Sites on the long shores from Norway to Turkey."""
    points = np.vstack([line for line in shorelines(-11, 35, 30, 68) if len(line) > 150])
    x, y = points.T
    is_inland = (x > 27) | ((x > 11) & (x < 15) & (y > 57.8) & (y < 59.8))
    points = points[(x > -11) & (y > 35) & (y < 68) & ~is_inland]
    sites = pd.DataFrame(points[rng.choice(len(points), n_sites, replace=False)], columns=["lon", "lat"])
    sites.to_csv(folder / "lobsters.csv", index_label="site")


def run(quick: bool = False) -> dict[str, float]:
    """The whole command, from the files to the tables."""
    rng, found, n_sites = np.random.default_rng(0), {}, 12 if quick else 200
    with tempfile.TemporaryDirectory() as name:
        _rivers(folder := Path(name), 40 if quick else 708, n_sites, rng)
        _coasts(folder, n_sites, rng)
        cases = {
            "river": [folder / "fish.csv", "--crs", "EPSG:32633", "--habitat", folder / "rivers.shp"],
            "sea": [folder / "lobsters.csv", "--habitat", "sea"],
        }
        for title, words in cases.items():
            cost, peak = with_peak_gb("distances", *words, "--out", folder / title)
            if cost.status:
                raise RuntimeError(f"The distances by {title} ended with status {cost.status}.")
            found |= {f"{title}_seconds": cost.wall, f"{title}_gb": peak}
    return found
