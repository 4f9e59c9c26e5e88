"""The walls whose displacement is given."""

import numpy as np

from wgstokes.geometry import simplex
from wgstokes.physics.boundary import Boundary, sides_in
from wgstokes.physics.coordinates import ON_AXIS
from wgstokes.support.operators import Layout
from wgstokes.support.parallel import accumulate, anywhere, summed

# The share of the walls' gross flux by which they may miss keeping a volume: at least, and over the
# share of the displacement that their facets miss.
_LEAST_ROUGHNESS, _SAFETY = 1e-3, 3.0


class DrivenWalls:
    """Every method is collective.

    Args:
        boundary: Its `Moving` conditions.
        base: The mesh's coordinates, from which displacements are counted.

    Attributes:
        roughness: As in `Motion`, for all that has been read.
    """

    def __init__(self, boundary: Boundary, base: np.ndarray) -> None:
        self._boundary = boundary
        self._base = base
        spaces = boundary.spaces
        d = spaces.dim
        self._start = start = spaces.unjoined.cells.at_start
        self._sides = sides_in(boundary.displacements)
        cell, facet = spaces.split(self._sides)
        nodes = start.element.basix_element.points
        self._points = nodes[np.abs(nodes[:, -1]) < 1e-12, :-1]  # those of a facet, corners first
        inside = start.facet_points(self._points, cell, facet)
        own = np.linalg.norm(inside[:, :, None] - nodes, axis=3).argmin(axis=2)
        self._nodes = start.node_numbers[cell[:, None], own]
        self._vertices = spaces.cells.entities(0)[cell[:, None], own[:, :d]]
        maps = spaces.cells.vertex_map, spaces.mesh.geometry.index_map()
        self._layouts = [Layout(spaces.comm, m, np.zeros(0, dtype=int), d) for m in maps]
        self._counts = [accumulate(m, n, 1.0) for m, n in zip(maps, self._numbers, strict=True)]
        self._middle = np.full((1, d - 1), 1 / d)
        self._areas = start.facet_normals(self._middle, cell, facet)[:, 0]
        self._greatest = np.zeros(2)  # of the flux that facets miss, and of the gross one
        self.roughness = _LEAST_ROUGHNESS

    @property
    def _numbers(self) -> tuple[np.ndarray, np.ndarray]:
        return self._vertices, self._nodes

    def read(self) -> tuple[np.ndarray, np.ndarray]:
        """The present displacement of each local vertex and node; zero off these walls."""
        d = self._start.dim
        values = self._at_the_start(np.vstack([self._points, self._middle]))
        values, middles = values[:, :-1], values[:, -1]
        self._note_roughness(values, middles)
        values = values + (self._start.coordinates - self._base)[self._nodes, :d]
        means = []
        for layout, numbers, counts in zip(self._layouts, self._numbers, self._counts, strict=True):
            sums = layout.zeros().reshape(-1, d)
            np.add.at(sums, numbers, values[:, : numbers.shape[1]])
            sums = layout.spread(layout.collect(sums.ravel())).reshape(-1, d)
            means.append(sums / np.maximum(counts, 1)[:, None])
        return means[0], means[1]

    def place(self, x: np.ndarray, of_nodes: np.ndarray) -> None:
        """Put the nodes of these walls where they belong, in an array of coordinates."""
        driven = np.flatnonzero(self._counts[1])
        d = of_nodes.shape[1]
        x[driven, :d] = self._base[driven, :d] + of_nodes[driven]
        if self._boundary.coordinates.is_revolved:
            slack = ON_AXIS * self._start.length
            on_axis = self._base[driven, 0] <= slack
            if anywhere(self._start.comm, (np.abs(x[driven, 0]) > slack) & on_axis):
                raise ValueError("a Moving wall leaves the axis; give it no radial part there")

    def _at_the_start(self, points: np.ndarray) -> np.ndarray:
        """The displacements, (sides, q, d), as UFL's coordinates too were at the start."""
        x = self._start.mesh.geometry.x
        present = x.copy()
        x[:] = self._start.coordinates
        try:
            parts = [f.on_sides(sides, points) for sides, f in self._boundary.displacements]
        finally:
            x[:] = present
        return np.concatenate([np.zeros((0, len(points), self._start.dim)), *parts])

    def _note_roughness(self, at_nodes: np.ndarray, middles: np.ndarray) -> None:
        start = self._start
        degree = start.element.embedded_superdegree
        modes = simplex.modes(degree, self._middle) @ np.linalg.inv(
            simplex.modes(degree, self._points)
        )
        missed = middles - (modes @ at_nodes)[:, 0]
        fluxes = [np.abs((v * self._areas).sum(axis=1)).sum() for v in (missed, middles)]
        self._greatest = np.maximum(self._greatest, summed(start.comm, np.array(fluxes)))
        self.roughness = _LEAST_ROUGHNESS + _SAFETY * self._greatest[0] / (self._greatest[1] or 1)
