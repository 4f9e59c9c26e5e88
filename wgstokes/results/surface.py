"""Quadrature on a part of the boundary, and the velocity there."""

import numpy as np

from wgstokes.geometry import simplex
from wgstokes.geometry.cells import Cells
from wgstokes.results.flow import Flow
from wgstokes.support.memo import remembered


class Surface:
    """Points on ascending sides: by default a quadrature rule, or else `points` and `weights`.

    Attributes:
        table: (q, modes), the polynomials that boundary data are held in.
        x, n: (sides, q, d), the points and the unit normals.
        ds: (sides, q), the weights.
    """

    def __init__(
        self, flow: Flow, sides: np.ndarray, rule: tuple[np.ndarray, np.ndarray] | None = None
    ) -> None:
        cells = flow.spaces.cells
        degree = flow.spaces.elements.boundary_degree
        self.flow = flow
        self.sides = sides
        self.cell, self.facet = flow.spaces.split(sides)
        self.points, self.weights = rule or simplex.quadrature(cells.dim - 1, 2 * degree + 2)
        self.table, self.x, self.n, self.ds = _geometry(
            cells, sides, degree, self.points, self.weights
        )

    def pick(self, known: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Values on these sides, given those on the `known` ones; zero elsewhere."""
        result = np.zeros((len(self.sides), *values.shape[1:]))
        wanted = self.flow.spaces.among(known, self.sides)
        result[np.searchsorted(self.sides, known[wanted])] = values[wanted]
        return result

    def velocity(self) -> np.ndarray:
        """û, (sides, modes, d): what is given, and the free part of the trace. Collective."""
        flow = self.flow
        jumps = self.flow.discretisation.jumps
        d = self.flow.spaces.dim
        jumps.load(flow.u)
        velocity = self.pick(*flow.loads.given)
        jump = jumps.on(self.sides)
        free = flow.system.operator.gaps.of(self.sides, jump) - jump
        velocity[:, : jumps.size // d] += free.reshape(-1, jumps.size // d, d)
        return velocity

    def slopes(self) -> np.ndarray:
        """The surface gradients of the reference facet's coordinates, (sides, q, d − 1, d)."""
        cells = self.flow.spaces.cells
        X = cells.facet_points(self.points, self.cell, self.facet)
        corners = simplex.vertices(cells.dim)[cells.facet_corners(self.cell, self.facet)]
        tangents = (corners[:, 1:] - corners[:, :1])[:, None] @ cells.map(X, self.cell)[1].mT
        return np.linalg.solve(tangents @ tangents.mT, tangents)


@remembered
def _geometry(
    cells: Cells, sides: np.ndarray, degree: int, points: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, ...]:
    cell, facet = np.divmod(sides, cells.dim + 1)
    normals = cells.facet_normals(points, cell, facet)
    areas = np.linalg.norm(normals, axis=2)
    x = cells.facet_positions(points, cell, facet)
    return simplex.modes(degree, points), x, normals / areas[:, :, None], areas * weights
