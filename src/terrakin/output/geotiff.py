"""Resistance and current as GeoTIFFs, each with the style that QGIS finds beside it."""

from pathlib import Path

import numpy as np
from rasterio import Affine
from rasterio.io import MemoryFile

from terrakin.display.styled_maps import StyledMap, current_maps, surface_maps
from terrakin.findings import Findings
from terrakin.output.qml import raster_style
from terrakin.text.safe_names import printable


def _as_bytes(styled: StyledMap) -> bytes:
    grid, crs = styled.first, styled.first.crs
    if grid.transform:
        values, transform = np.array([band.values for band in styled.bands.values()]), Affine(*grid.transform)
    else:  # a GeoTIFF cannot hold an unevenly spaced grid
        values, (west, south, east, north) = (
            np.array([b.picture() for b in styled.bands.values()]),
            grid.bounds,
        )
        transform = Affine(
            (east - west) / values.shape[2], 0, west, 0, (south - north) / values.shape[1], north
        )
        crs = crs and "EPSG:4326"
    count, height, width = values.shape
    layout = {"count": count, "height": height, "width": width, "dtype": "float32", "nodata": np.nan}
    # Made in memory, because GDAL does not report every write that fails.
    with MemoryFile() as memory:
        with memory.open(
            driver="GTiff", crs=crs, transform=transform, compress="deflate", **layout
        ) as raster:
            raster.write(values)
            raster.descriptions = tuple(map(printable, styled.bands))
        return memory.read()


def write_rasters(result: Findings, folder: Path) -> None:
    """Write whichever maps the result has."""
    for styled in (*surface_maps(result), *current_maps(result).values()):
        (folder / f"{styled.stem}.tif").write_bytes(_as_bytes(styled))
        (folder / f"{styled.stem}.qml").write_text(raster_style(styled.stops), encoding="utf-8")
