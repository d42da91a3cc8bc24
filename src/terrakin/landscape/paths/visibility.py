"""The straight legs of which shortest ways around polygons are made, on a plane."""

import numpy as np
import shapely
from shapely import Geometry

from terrakin.landscape.layers.shapes import POLYGON, parts
from terrakin.landscape.sites import Floats, Integers

_CHUNK = 128


def _cross(first: Floats, second: Floats) -> Floats:
    return first[..., 0] * second[..., 1] - first[..., 1] * second[..., 0]


def _unit(vectors: Floats) -> Floats:
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def find_corners(obstacles: Geometry, clearance: float) -> Floats:
    """List the corners that jut out, which are the only places where a shortest way turns.

    Returns (n, 3, 2): a point `clearance` outside each corner, and unit vectors along its two edges.
    """
    found = [np.empty((0, 3, 2))]
    for polygon in parts(shapely.remove_repeated_points(obstacles), POLYGON):
        for ring in shapely.get_rings(shapely.geometry.polygon.orient(polygon)):
            vertices = shapely.get_coordinates(ring)[:-1]
            back, on = (_unit(np.roll(vertices, shift, axis=0) - vertices) for shift in (1, -1))
            juts = _cross(on, back) > 1e-12
            outside = vertices[juts] - clearance * _unit(back[juts] + on[juts])
            found.append(np.stack([outside, back[juts], on[juts]], axis=1))
    return np.concatenate(found)


def find_legs(obstacles: Geometry, nodes: Floats, clearance: float) -> tuple[Integers, Integers]:
    """Give the pairs of nodes that see each other along a line that only grazes their corners.

    `nodes` is (n, 3, 2), as from `find_corners`; a site is a corner whose edge vectors are 0.
    """
    shapely.prepare(obstacles)
    points, firsts, seconds = nodes[:, 0], [], []
    for start in range(0, len(nodes), _CHUNK):
        chunk = nodes[start : start + _CHUNK]
        offsets = points[start:] - chunk[:, None, 0]
        grazes = np.triu(np.ones(offsets.shape[:2], dtype=bool), 1)
        for ends in (chunk[:, None], nodes[None, start:]):
            back, on = _cross(offsets, ends[..., 1, :]), _cross(offsets, ends[..., 2, :])
            # The second test keeps a leg that runs along one of the edges.
            grazes &= (back * on >= 0) | (np.minimum(np.abs(back), np.abs(on)) < 4 * clearance)
        first, second = (index + start for index in np.nonzero(grazes))
        clear = ~shapely.intersects(
            obstacles, shapely.linestrings(np.stack([points[first], points[second]], 1))
        )
        firsts.append(first[clear])
        seconds.append(second[clear])
    return np.concatenate(firsts), np.concatenate(seconds)
