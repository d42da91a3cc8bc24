"""A map that terrakin computes on a lattice, with all that it takes to save it and draw it."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True, eq=False)
class RasterMap:
    """Values on a grid.

    Attributes
    ----------
    values : (rows, columns), NaN where there are none.
    transform : the six numbers of the affine map from column and row; None for an unevenly spaced grid.
    crs : as WKT; None on a plane.
    bounds, cells_in_view : a picture's extent as in `Backdrop`, and the flat index of the cell under each of
        its pixels; -1 for none.
    """

    values: NDArray[np.float32]
    transform: tuple[float, ...] | None
    crs: str | None
    bounds: tuple[float, float, float, float]
    cells_in_view: NDArray[np.int32]

    def showing(self, values: NDArray[np.floating]) -> "RasterMap":
        """Other values on the same grid."""
        return replace(self, values=values.astype(np.float32))

    def picture(self) -> NDArray[np.float32]:
        """The values in view, north up."""
        return np.where(self.cells_in_view < 0, np.float32("nan"), self.values.ravel()[self.cells_in_view])
