"""Least-cost terms."""

from scipy.sparse import csr_array

from terrakin.landscape.messages import flag
from terrakin.landscape.paths.lattice import Lattice
from terrakin.landscape.paths.routes import shortest_routes
from terrakin.landscape.sites import Integers, Sites
from terrakin.landscape.terms.base import Traits, term_kind
from terrakin.landscape.terms.cost_raster import CostRasterTerm, Paths
from terrakin.notes import warn


@term_kind
class LeastCostTerm(CostRasterTerm):
    """The cost of the cheapest path between two sites: the sum of cost times ground km along it.

    Parameters
    ----------
    name : str
        What outputs call the term.
    path : path
        A local raster of costs per km, all above 0. Cells with no data are impassable.
    slope : float, optional
        The raster holds heights instead, and a km costs 1 + (tan(its slope) / tan(`slope`))**2, so that
        `slope` is the angle in degrees at which the cost doubles.
    costs : path or dict, optional
        The raster holds classes instead, and this table (columns class and cost) or mapping gives their
        costs; "impassable" or infinity closes a class.
    obstacles : path or GeoDataFrame, optional
        Lines or polygons; every cell that they touch is impassable.
    max_cells : int, default 1000000
        A larger raster is cropped around the sites, then coarsened, keeping thin barriers.
    unit : str, optional
        A label for the result; "cost-km" by default.
    band : int or str, optional
        As for `raster_term`.
    layer : str, optional
        As for `raster_term`.
    layer_crs : str or pyproj.CRS, optional
        As for `raster_term`.
    nodata : float, optional
        As for `raster_term`.
    valid_range : tuple of float, optional
        As for `raster_term`.
    nearest_km : float, optional
        As for `raster_term`.

    Examples
    --------
    >>> term = tk.least_cost_term("walk", "elevation.tif", slope=5)
    >>> tk.measure_landscape(tk.read_samples("samples.csv"), [term]).terms[0].unit
    'cost-km'
    """

    _traits = Traits("least-cost distance over a cost raster", layer="paths", is_always_valid=False)
    _is_circuit, _kind_and_unit = False, ("least-cost", "cost-km")
    _most_cells, _gb_per_million_cells = 25_000_000, 0.6

    def _solve(self, graph: csr_array, nodes: Integers, lattice: Lattice, sites: Sites) -> Paths:
        routes = shortest_routes(graph, nodes)
        geometry, notes = routes.layer(sites, lattice.lonlat), routes.notes(self.name)
        if any(map(lattice.on_open_edge, routes.nodes.values())):
            notes.append(
                warn(
                    f"Term {self.name}: some paths run along the edge of the cropped raster, so cheaper "
                    f"ones may lie beyond it. Raise {flag('max-cells', self.name, 'N')}."
                )
            )
        return Paths(routes.lengths, geometry, notes)
