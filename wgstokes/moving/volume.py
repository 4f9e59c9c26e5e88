"""The fluid's volume, as a function of where the boundary's vertices are."""

import numpy as np

from wgstokes.geometry import simplex
from wgstokes.geometry.cells import Cells, adjugates
from wgstokes.physics.boundary import Boundary
from wgstokes.physics.coordinates import Coordinates
from wgstokes.support.parallel import accumulate, total


def whole_volume(coordinates: Coordinates, cells: Cells) -> float:
    """That of all ranks' cells. Collective."""
    points, weights = coordinates.spaces.elements.material_rule
    R = coordinates.weight(cells.positions(points)[0])
    return float(total(cells.comm, R * cells.determinants(points, cells.all) @ weights))


class Volume:
    """Only the cells at the boundaries that move count, as the others cannot change it."""

    def __init__(self, boundary: Boundary) -> None:
        spaces = boundary.spaces
        cells = spaces.cells
        d = spaces.dim
        self._comm = spaces.comm
        self._coordinates = boundary.coordinates
        moves = accumulate(cells.vertex_map, spaces.side_vertices(boundary.moving), 1.0) > 0
        near = np.flatnonzero(moves[cells.vertices].any(axis=1))
        self._vertices = cells.entities(0)[near]
        self._nodes = cells.node_numbers[near]
        self._base = cells.nodes[near, :, :d]
        element = cells.element.basix_element
        self._linear = simplex.barycentric(element.points)
        degree = d * spaces.elements.bend + element.degree * self._coordinates.is_revolved
        points, weights = simplex.quadrature(d, degree)
        self._table = element.tabulate(1, points)[..., 0]
        self._weights = np.sign(cells.own_frame[1][near])[:, None] * weights
        self._first = self._of(self._base)

    def _of(self, nodes: np.ndarray) -> np.ndarray:
        d = nodes.shape[2]
        jacobians = np.tensordot(nodes - nodes[:, :1], self._table[1:], (1, 2)).transpose(
            0, 3, 1, 2
        )
        sizes = adjugates(jacobians.reshape(-1, d, d))[1].reshape(self._weights.shape)
        R = self._coordinates.weight(nodes[:, :, 0] @ self._table[0].T)
        return (sizes * R * self._weights).sum(axis=1)

    def growth(self, of_vertices: np.ndarray, bulges: np.ndarray | None) -> float:
        """That under a displacement, with any further one of the mesh's nodes. Collective."""
        nodes = self._base + self._linear @ of_vertices[self._vertices]
        if bulges is not None:
            nodes += bulges[self._nodes]
        return float(total(self._comm, self._of(nodes) - self._first))
