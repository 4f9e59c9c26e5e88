"""The ridges of the boundary, where its facets meet: vertices in 2D, and edges in 3D."""

import basix
import numpy as np

from wgstokes.geometry import simplex
from wgstokes.geometry.cells import Cells
from wgstokes.support.operators import Layout


class Ridges:
    """Each exterior side's d ridges; the i-th lies opposite its i-th sorted corner.

    Attributes:
        numbers: (sides, d), the mesh's local numbers for them.
    """

    def __init__(self, cells: Cells, exterior: np.ndarray) -> None:
        d = cells.dim
        cell, facet = np.divmod(exterior, cells.dim + 1)
        ends = cells.facet_corners(cell, facet)[:, simplex.facet_vertices(d - 1)]
        local = np.zeros(2 ** (d + 1), dtype=int)  # from a set of vertices, as bits
        for number, vertices in enumerate(basix.topology(simplex.SIMPLEX[d])[d - 2]):
            local[sum(2**v for v in vertices)] = number
        self.numbers = cells.entities(d - 2)[cell[:, None], local[(2**ends).sum(axis=2)]]
        self._comm = cells.comm
        self._map = cells.skeleton.topology.index_map(d - 2)

    def sums(self, values: np.ndarray) -> np.ndarray:
        """Values (sides, d, n), each summed over the sides that share its ridge. Collective."""
        width = values.shape[2]
        layout = Layout(self._comm, self._map, np.zeros(0, dtype=int), width)
        sums = layout.zeros()
        np.add.at(sums.reshape(-1, width), self.numbers, values)
        return layout.spread(layout.collect(sums)).reshape(-1, width)[self.numbers]


def ridge_points(along: np.ndarray) -> np.ndarray:
    """Points (q, d − 2) of the reference ridge on each of the reference facet's, (d · q, d − 1)."""
    dim = along.shape[1] + 1
    corners = simplex.vertices(dim)[simplex.facet_vertices(dim)]
    return (simplex.barycentric(along) @ corners).reshape(-1, dim)
