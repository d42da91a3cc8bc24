"""Resistance terms."""

from scipy.sparse import csr_array, triu

from terrakin.errors import InputError
from terrakin.landscape.circuit import Circuit
from terrakin.landscape.messages import flag
from terrakin.landscape.paths.lattice import Lattice
from terrakin.landscape.paths.node_maps import map_nodes
from terrakin.landscape.sites import Integers, Sites
from terrakin.landscape.terms.base import Traits, term_kind
from terrakin.landscape.terms.cost_raster import CostRasterTerm, Paths

# Beyond this ratio of resistors, double precision no longer gives four digits on a million cells.
_MOST_CONTRAST = 1e10
# With more cells times sites than this, the map of current is that between a sample of the sites.
_MOST_POTENTIALS = 60_000_000


@term_kind
class ResistanceTerm(CostRasterTerm):
    """The effective resistance between two sites, over all paths at once (McRae and Beier 2007).

    The raster is a conducting sheet, in which a square of cost c has resistance c from side to side. The
    parameters are those of `least_cost_term`, but the unit is "unit" by default.

    Parameters
    ----------
    name : str
        What outputs call the term.
    path : path
        As for `least_cost_term`.
    slope : float, optional
        As for `least_cost_term`.
    costs : path or dict, optional
        As for `least_cost_term`.
    obstacles : path or GeoDataFrame, optional
        As for `least_cost_term`.
    max_cells : int, default 1000000
        As for `least_cost_term`.
    unit : str, optional
        As for `least_cost_term`.
    band : int or str, optional
        As for `least_cost_term`.
    layer : str, optional
        As for `least_cost_term`.
    layer_crs : str or pyproj.CRS, optional
        As for `least_cost_term`.
    nodata : float, optional
        As for `least_cost_term`.
    valid_range : tuple of float, optional
        As for `least_cost_term`.
    nearest_km : float, optional
        As for `least_cost_term`.

    Examples
    --------
    >>> term = tk.resistance_term("flow", "elevation.tif", slope=5)
    >>> tk.measure_landscape(tk.read_samples("samples.csv"), [term]).terms[0].unit
    'unit'
    """

    _traits = Traits("resistance distance over a cost raster")
    _is_circuit, _kind_and_unit = True, ("resistance", "unit")
    _most_cells, _gb_per_million_cells = 4_000_000, 2

    def _solve(self, graph: csr_array, nodes: Integers, lattice: Lattice, sites: Sites) -> Paths:
        if graph.nnz and (contrast := graph.data.max() / graph.data.min()) > _MOST_CONTRAST:
            raise InputError(
                f"{lattice.raster.where} has costs that differ {contrast:.0e} times, too much to solve "
                "accurately. Make the dearest cells impassable with "
                f"{flag('valid-range', self.name, ':HIGH')}."
            )
        edges = triu(graph).tocoo()
        flow = Circuit(edges.row, edges.col, lattice.nodes.size, nodes).solve(edges.data, _MOST_POTENTIALS)
        return Paths(flow.distances, current=map_nodes(lattice, sites).showing(flow.current()[lattice.nodes]))
