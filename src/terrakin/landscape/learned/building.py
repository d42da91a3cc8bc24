"""From layers to the standardised features of a `Surface`, and its distance before anything is learned."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace

import numpy as np

from terrakin.errors import InputError
from terrakin.landscape.distance import Backdrop, Distance
from terrakin.landscape.layers.class_names import class_namer
from terrakin.landscape.layers.raster_file import Raster
from terrakin.landscape.layers.raster_sites import draw_backdrop, find_cells
from terrakin.landscape.learned.stack import Stack, cell_km
from terrakin.landscape.paths import path_graph
from terrakin.landscape.paths.lattice import Lattice, lay_lattice, map_nodes
from terrakin.landscape.paths.path_graph import describe_grid, note_shared_cells, require_connected
from terrakin.landscape.sites import Floats, Integers, Sites, flag, measure_geodesic
from terrakin.landscape.surface import Surface, SurfaceFeature
from terrakin.landscape.terms.kinds import recipe
from terrakin.landscape.terms.raster import (
    refuse_lone_code,
    refuse_marked_classes,
    warn_of_common_code,
    warn_of_few_values,
)
from terrakin.landscape.terms.resistance_layer import ResistanceLayer
from terrakin.runtime.notes import Note, info, name_some, warn

_MOST_CLASSES = 20
_COLLINEAR, _THE_SAME = 0.9, 1e-6
# In standard deviations.
_OUTLYING = 12


def _standardised(
    name: str, part: str | None, kind: str, unit: str, values: Floats
) -> tuple[SurfaceFeature, Floats]:
    known = values[~np.isnan(values)].astype(float)
    mean, sd = float(known.mean()), float(known.std())
    if sd <= 1e-9 * abs(mean):
        cause = "touches no cell, or all," if kind == "shapes" else f"is {mean:.6g} in every cell"
        raise InputError(
            f"Layer {name} {cause} around the sites, so it has no effect to learn. Leave it out."
        )
    feature = SurfaceFeature(name, part, kind, unit, mean, sd, float(known.min()), float(known.max()))  # type: ignore[arg-type]
    return feature, (values - mean) / sd


def features_of(
    layer: ResistanceLayer, raster: Raster | None, values: Floats, cell_km: float
) -> Iterator[tuple[SurfaceFeature, Floats]]:
    """Give each feature, with its value in the same cells as the layer's."""
    name, missing = layer.name, np.where(np.isnan(values), np.nan, 0)
    if raster is None:
        yield _standardised(name, None, "shapes", f"{cell_km:.2g} km", values)
    elif layer.categorical:
        classes, sizes = np.unique(values[~np.isnan(values)], return_counts=True)
        if not 2 <= len(classes) <= _MOST_CLASSES:
            raise InputError(
                f"{raster.where} needs 2 to {_MOST_CLASSES} classes around the sites, and has "
                f"{len(classes):,}. Reclassify it in a GIS."
            )
        name_of = class_namer(raster, layer.class_names, "class {:.10g}")
        usual = classes[sizes.argmax() if len(classes) > 2 else 0]
        for code in classes[classes != usual]:
            yield _standardised(name, name_of(code), "class", name_of(usual), (values == code) + missing)
    else:
        unit = "degrees" if layer.as_slope else "log10" if layer.log else layer.unit or raster.unit or "unit"
        yield (plain := _standardised(name, None, "amount", unit, values))
        if layer.squared:
            if len(np.unique(values[~np.isnan(values)])) < 3:
                raise InputError(
                    f"{raster.where} has only two values, so it has no optimum. Leave out --squared."
                )
            yield _standardised(name, "squared", "squared", unit, plain[1] ** 2)


def review_raster(
    layer: ResistanceLayer, raster: Raster, values: Floats, backdrop: Backdrop | None
) -> list[Note]:
    """Refuse, or warn of, values that may not be the amounts that they are read as."""
    if layer.categorical:
        return []
    if layer.as_slope:
        # The values are slopes, so a sea that is coded -999 shows only in the picture of the heights.
        if layer.nodata is None and backdrop:
            refuse_lone_code(raster, backdrop.values.astype(float), None)
        return []
    if layer.nodata is None:
        refuse_lone_code(raster, values, backdrop)
    if layer.categorical is None:
        refuse_marked_classes(raster)
    few = warn_of_few_values(raster, backdrop) if layer.categorical is None else []
    return few or warn_of_common_code(raster, backdrop)


def review_features(features: Sequence[SurfaceFeature], values: Floats) -> list[Note]:
    """Describe (features, cells) values, and check that the features can be told apart."""
    notes = []
    for f in (f for f in features if f.kind == "amount"):
        unit = "" if f.unit == "unit" else f" {f.unit}"
        text = (
            f"Layer {f.layer} runs from {f.low:.4g} to {f.high:.4g}{unit}, with mean "
            f"{round(f.mean / f.sd, 6) * f.sd + 0:.4g} and SD {f.sd:.4g}."
        )
        if max(f.high - f.mean, f.mean - f.low) > _OUTLYING * f.sd:
            notes.append(warn(f"{text} A few extreme cells may decide its effect. Consider --log."))
        else:
            notes.append(info(text))
    correlation = values @ values.T / values.shape[1]
    sizes, directions = np.linalg.eigh(correlation)
    if sizes[0] < _THE_SAME:
        names = dict.fromkeys(
            f.layer for f, x in zip(features, directions[:, 0], strict=True) if abs(x) > 0.05
        )
        raise InputError(f"The layers {name_some(names)} are the same map, but for scale. Leave one out.")
    for i, j in zip(*np.nonzero(np.triu(np.abs(correlation) >= _COLLINEAR, 1)), strict=True):
        if features[i].layer != features[j].layer:
            notes.append(
                warn(
                    f"Layers {features[i].label} and {features[j].label} are nearly collinear (correlation "
                    f"{correlation[i, j]:.2f} over cells), so the data can hardly tell their effects apart."
                )
            )
    return notes


NAME = "learned resistance"
_USUAL_CELLS = 250_000
# Cells times sites: each takes 16 bytes. The first limit sets the default, and the second refuses.
_USUAL_POTENTIALS, _MOST_POTENTIALS = 30_000_000, 300_000_000


def _read_lines(stack: Stack, lattice: Lattice) -> tuple[Floats, Floats]:
    """Give (layers, lines, cells) values along the rows that hold nodes, and along the columns."""
    stride, (n_rows, n_columns), n = lattice.stride, lattice.shape, len(stack.readers)
    along_rows = np.empty((n, n_rows, n_columns * stride))
    along_columns = np.empty((n, n_columns, n_rows * stride))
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
    factors = np.concatenate([w.ravel() for w in weights])
    geodesic = measure_geodesic(sites).matrix.to_numpy()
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
