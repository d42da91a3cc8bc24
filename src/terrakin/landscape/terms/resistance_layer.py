"""A layer of the resistance surface that is learned in the fit."""

from collections.abc import Mapping
from dataclasses import KW_ONLY

from terrakin.errors import InputError
from terrakin.landscape.distance import Distance
from terrakin.landscape.paths.path_graph import check_max_cells
from terrakin.landscape.sites import Sites
from terrakin.landscape.terms.base import File, Traits, VectorSource, term_kind
from terrakin.landscape.terms.raster import RasterOptions, check_class_names


@term_kind
class ResistanceLayer(RasterOptions):
    """A map whose effect on resistance is estimated. Give a list of these as `learn_resistance`.

    Parameters
    ----------
    name : str
        What outputs call the layer.
    path : path or GeoDataFrame
        A raster of amounts or classes, or lines or polygons.
    squared : bool, default False
        Add the square of an amount, so that resistance can be lowest or highest in between.
    as_slope : bool, default False
        The raster holds heights, and the layer is their slope in degrees.
    max_cells : int, optional
        The finest raster is cropped around the sites and coarsened to this; 250,000 by default.

    Examples
    --------
    >>> layer = tk.resistance_layer("slope", "elevation.tif", as_slope=True)
    >>> tk.prepare(counts, "samples.csv", learn_resistance=[layer]).distance.name
    'learned resistance'
    """

    path: VectorSource
    _: KW_ONLY
    squared: bool = False
    as_slope: bool = False
    max_cells: int | None = None
    categorical: bool | None = None
    select: str | None = None
    class_names: File | Mapping[float, str] | None = None
    log: bool = False

    _traits = Traits(
        "resistance distance over a surface whose logarithm was linear in the layers, with coefficients "
        "estimated in the same model, scaled to the mean geodesic distance",
        axis="Resistance distance",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        check_class_names(self)
        if self.categorical and (self.unit or self.squared or self.as_slope):
            raise InputError(f"Term {self.name}: classes have no --unit, --squared or --as-slope.")
        if self.as_slope and self.unit:
            raise InputError(f"Term {self.name}: a slope is in degrees. Leave out --unit.")
        if self.max_cells is not None:
            check_max_cells(self.name, self.max_cells, 4_000_000, 3)

    def _measure(self, sites: Sites) -> Distance:
        raise InputError(f"{self.name} is a layer of a resistance surface. Give it under learn_resistance.")
