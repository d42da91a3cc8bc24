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
    name : what outputs call the term.
    path : a local raster of costs per km, all above 0. Cells with no data are impassable.
    slope : the raster holds heights instead, and a km costs 1 + (tan(its slope) / tan(`slope`))**2, so that
        `slope` is the angle in degrees at which the cost doubles.
    costs : the raster holds classes instead, and this table (columns class and cost) or mapping gives
        their costs; "impassable" or infinity closes a class.
    obstacles : lines or polygons; every cell that they touch is impassable.
    max_cells : a larger raster is cropped around the sites, then coarsened, keeping thin barriers.
    unit : a label for the result; "cost-km" by default.
    band, layer, layer_crs, nodata, valid_range, nearest_km : as for `raster_term`.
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
