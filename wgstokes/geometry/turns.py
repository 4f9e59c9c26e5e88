"""How a part of the boundary turns, within its facets and where they meet."""

import numpy as np

from wgstokes.geometry import simplex
from wgstokes.geometry.spaces import Spaces
from wgstokes.support.parallel import accumulate

_FLAT, _CORNER = 1e-8, 0.07  # 1 − |mean normal|: round-off, and a turn of about 40°


class Turns:
    """Those of some sides. Making one is collective.

    Attributes:
        normals: (sides, d), the mean of each one's unit normals at its vertices.
        curved: (sides,), whether those differ.
        vertices: (sides, d), the local numbers of its vertices.
        kinks: For each local vertex, whether flat sides meet there at a small angle.
    """

    def __init__(self, spaces: Spaces, sides: np.ndarray) -> None:
        normals = spaces.cells.facet_normals(simplex.vertices(spaces.dim - 1), *spaces.split(sides))
        self.normals = (normals / np.linalg.norm(normals, axis=2, keepdims=True)).mean(axis=1)
        self._within = 1 - np.linalg.norm(self.normals, axis=1)
        self.curved = self._within > _FLAT
        self.vertices = spaces.side_vertices(sides)
        flat = np.insert(self.normals, 0, 1, axis=1) * ~self.curved[:, None]
        sums = accumulate(spaces.cells.vertex_map, self.vertices, flat[:, None], spaces.dim + 1)
        counts = sums[:, 0]
        lengths = np.linalg.norm(sums[:, 1:], axis=1)
        self._between = (counts - lengths) / np.maximum(counts, 1)
        self.kinks = (self._between > _FLAT) & (self._between < _CORNER)

    def angles(self) -> np.ndarray:
        """(sides,), about the greatest by which the normal turns across each and its vertices."""
        turns = np.column_stack([self._within, self._between[self.vertices]])
        return np.sqrt(8 * turns.max(axis=1).clip(0))
