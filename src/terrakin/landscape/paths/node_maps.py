"""Place a lattice's nodes on the map, as the cells of a raster."""

import numpy as np

from terrakin.landscape.layers.backdrop import view_of
from terrakin.landscape.paths.lattice import Lattice
from terrakin.landscape.raster_map import RasterMap
from terrakin.landscape.sites import Sites

_SIDE = 400


def map_nodes(lattice: Lattice, sites: Sites) -> RasterMap:
    """Give an empty map with a cell centred on each node."""
    raster, stride, (n_rows, n_columns) = lattice.raster, lattice.stride, lattice.shape
    top, left = lattice.rows[0] + (1 - stride) / 2, lattice.columns[0] + (1 - stride) / 2
    bounds, pixels = view_of(sites, _SIDE)
    rows, columns, inside = raster.locate(*pixels)
    rows, columns = (rows + 0.5 - top) // stride, (lattice.on_this_turn(columns) + 0.5 - left) // stride
    inside &= (rows >= 0) & (rows < n_rows) & (columns >= 0) & (columns < n_columns)
    transform = np.reshape(raster.dataset.transform, (3, 3))[:2] @ [
        [stride, 0, left],
        [0, stride, top],
        [0, 0, 1],
    ]
    return RasterMap(
        np.full(lattice.shape, np.nan, np.float32),
        tuple(transform.ravel().tolist()) if raster.is_even else None,
        raster.crs.to_wkt() if raster.crs else None,
        bounds,
        np.where(inside, rows * n_columns + columns, -1).astype(np.int32),
    )
