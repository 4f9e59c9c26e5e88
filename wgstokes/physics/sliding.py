"""The directions in which a vertex may move without changing the boundary that stays."""

import numpy as np

from wgstokes.geometry import simplex
from wgstokes.physics.boundary import Boundary, sides_in
from wgstokes.support.parallel import accumulate, distinct

_FLAT = 1e-10  # the mean square of the angles between facets that is only a mesh file's rounding


def free_directions(boundary: Boundary) -> np.ndarray:
    """The projector on them for each local vertex, (vertices, d, d). Collective.

    They lie in all the facets around. Nothing slides from one condition or tag to another in the
    same plane, and the vertices of a `Moving` wall have no freedom.
    """
    spaces = boundary.spaces
    d = spaces.dim
    vertex_map = spaces.cells.vertex_map
    sides = np.setdiff1d(spaces.facets.exterior, boundary.moving)
    vertices = spaces.side_vertices(sides)
    normals = spaces.cells.facet_normals(simplex.even_points(d - 1, 2), *spaces.split(sides))
    normals = normals / np.linalg.norm(normals, axis=2, keepdims=True)
    products = (normals.mT @ normals).reshape(len(sides), 1, d * d)
    spread = accumulate(vertex_map, vertices, products, width=d * d).reshape(-1, d, d)
    values, vectors = np.linalg.eigh(spread)
    is_free = values <= _FLAT * values[:, -1:]

    parts = np.zeros(len(spread))
    labels = boundary.labels[sides]
    for label in distinct(spaces.comm, labels):
        parts += accumulate(vertex_map, vertices[labels == label], 1.0) > 0
    is_free[parts > (~is_free).sum(axis=1)] = False
    driven = spaces.side_vertices(sides_in(boundary.displacements))
    is_free[accumulate(vertex_map, driven, 1.0) > 0] = False
    return (vectors * is_free[:, None]) @ vectors.mT
