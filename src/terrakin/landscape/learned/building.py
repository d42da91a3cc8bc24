"""From layers to a `Surface`, and the distance over it before anything is learned."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace

import numpy as np

from terrakin.errors import InputError
from terrakin.landscape.distance import Distance
from terrakin.landscape.layers.backdrop import draw_backdrop
from terrakin.landscape.layers.raster_sites import find_cells
from terrakin.landscape.learned.features import features_of, review_features, review_raster
from terrakin.landscape.learned.stack import Stack, cell_km
from terrakin.landscape.messages import flag
from terrakin.landscape.paths import path_graph
from terrakin.landscape.paths.grid_checks import describe_grid, note_shared_cells, require_connected
from terrakin.landscape.paths.lattice import Lattice, lay_lattice
from terrakin.landscape.paths.node_maps import map_nodes
from terrakin.landscape.sites import Floats, Integers, Sites, measure_geodesic
from terrakin.landscape.surface import Surface, SurfaceFeature
from terrakin.landscape.terms.kinds import recipe
from terrakin.landscape.terms.resistance_layer import ResistanceLayer
from terrakin.notes import Note, info

NAME = "learned resistance"
_USUAL_CELLS = 250_000
# Cells times sites: each takes 16 bytes. The first limit sets the default, and the second refuses.
_USUAL_POTENTIALS, _MOST_POTENTIALS = 30_000_000, 300_000_000


def _read_lines(stack: Stack, lattice: Lattice) -> tuple[Floats, Floats]:
    """Give (layers, lines, cells) values along the rows that hold nodes, and along the columns."""
    stride, (n_rows, n_columns), n = lattice.stride, lattice.shape, len(stack.readers)
    along_rows, along_columns = (
        np.empty((n, n_rows, n_columns * stride)),
        np.empty((n, n_columns, n_rows * stride)),
    )
    for down, across in path_graph.tiles(lattice):
        rows, columns = lattice.rows[down], lattice.columns[across]
        values = stack.read(rows[0], columns[0], len(rows) * stride, len(columns) * stride)
        along_rows[:, down, across.start * stride : across.stop * stride] = values[:, ::stride]
        along_columns[:, across, down.start * stride : down.stop * stride] = values[..., ::stride].swapaxes(
            1, 2
        )
    return along_rows[..., : (n_columns - 1) * stride + 1], along_columns[..., : (n_rows - 1) * stride + 1]


def _place_sites(
    stack: Stack, layers: Sequence[ResistanceLayer], sites: Sites
) -> tuple[Integers, Integers, list[Note]]:
    """Find each site's cell with data in all layers. A layer that lacks a site is named."""
    for layer, raster in zip(layers, stack.rasters, strict=True):
        if raster:
            find_cells(raster, sites, layer.nearest_km, raster.read)
    within = max((layer.nearest_km for layer in layers if layer.nearest_km), default=None)
    rows, columns, _, moves = find_cells(stack.base, sites, within, lambda *window: stack.read(*window)[0])
    return rows, columns, moves


def _limit(layers: Sequence[ResistanceLayer]) -> int | None:
    if len(limits := {layer.max_cells for layer in layers if layer.max_cells}) > 1:
        raise InputError("All layers of the resistance surface share one grid. Give --max-cells once.")
    return next(iter(limits), None)


def measure_surface(layers: Sequence[ResistanceLayer], sites: Sites) -> Distance:
    """Bring the layers onto one circuit."""
    with ExitStack() as files:
        stack = Stack(layers, sites, limit := _limit(layers), files)
        rows, columns, notes = _place_sites(stack, layers, sites)
        max_cells = limit or min(_USUAL_CELLS, _USUAL_POTENTIALS // len(sites))
        lattice = lay_lattice(stack.base, rows, columns, max_cells)
        if lattice.nodes.size * len(sites) > _MOST_POTENTIALS:
            raise InputError(
                f"{len(sites):,} sites on {lattice.nodes.size:,} cells need too much memory. Lower "
                f"{flag('max-cells', layers[0].name, _MOST_POTENTIALS // len(sites))}."
            )
        weights = path_graph.edge_weights(stack, lattice, circuit=True)
        graph = path_graph.symmetric(lattice.nodes, path_graph.STRAIGHT, weights)
        nodes = path_graph.tie_sites(stack, lattice, graph, rows, columns, circuit=True)
        require_connected(sites, nodes, lattice)
        if len(np.unique(nodes)) < 3:
            raise InputError(f"{stack.base.where} has such large cells that the sites fall in under three.")
        notes += describe_grid(lattice, max_cells, sites, np.sort(nodes)[len(nodes) // 2], circuit=True)
        notes += note_shared_cells(sites, nodes, NAME)

        lines, found = _read_lines(stack, lattice), list[tuple[SurfaceFeature, Floats]]()
        for layer, raster, *along in zip(layers, stack.rasters, *lines, strict=True):
            values = np.concatenate([part.ravel() for part in along])
            notes += review_raster(layer, raster, values, draw_backdrop(raster, sites)) if raster else []
            found += features_of(layer, raster, values, cell_km(stack.base, sites))
        grid, notes = map_nodes(lattice, sites), stack.notes() + notes
    features, values = tuple(feature for feature, _ in found), np.array([cells for _, cells in found])
    notes += review_features(features, values[:, known := ~np.isnan(values[0])])
    if not known.all():
        notes.append(
            info(f"{1 - known.mean():.1%} of the cells lack data in some layer, and are impassable.")
        )
    along_rows, along_columns = np.split(np.nan_to_num(values).astype(np.float32), [lines[0][0].size], axis=1)
    factors, geodesic = (
        np.concatenate([w.ravel() for w in weights]),
        measure_geodesic(sites).matrix.to_numpy(),
    )
    starts, stops = (
        ends[np.isfinite(factors)] for ends in path_graph.edge_ends(lattice.nodes, path_graph.STRAIGHT)
    )
    surface = Surface(
        features,
        along_rows.reshape(-1, *lines[0].shape[1:]),
        along_columns.reshape(-1, *lines[1].shape[1:]),
        lattice.stride,
        np.isfinite(factors),
        starts,
        stops,
        factors[np.isfinite(factors)],
        nodes,
        grid,
        geodesic,
        geodesic,
    )
    flat = surface.in_km(surface.flow(np.zeros(len(features))))
    return Distance(
        NAME,
        "learned",
        "km",
        sites.square(flat),
        notes=tuple(notes),
        sources=tuple(stack.sources),
        recipe={"term": "learn-resistance", "layers": [{"name": x.name} | recipe(x) for x in layers]},
        _surface=replace(surface, flat_distance=flat),
    )
