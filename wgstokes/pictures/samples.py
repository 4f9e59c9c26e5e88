"""A function as many small straight simplices, on each of which it is nearly linear."""

import functools
import itertools

import basix
import basix.ufl
import numpy as np
from dolfinx import fem

from wgstokes.geometry import simplex, slices
from wgstokes.support.parallel import anywhere

_PIECES, _MOST_SPLITS = 150_000, 24  # in a whole picture; finer ones would be smaller than pixels


@functools.cache
def _subdivision(dim: int, splits: int) -> tuple[np.ndarray, np.ndarray]:
    """Freudenthal's: a lattice in the reference simplex, and splits^dim simplices on it."""
    lattice = simplex.lattice(dim, splits)[:, 1:]
    falling = lattice[:, ::-1].cumsum(axis=1)[:, ::-1]
    number = np.full((splits + 2,) * dim, -1)
    number[tuple(falling.T)] = np.arange(len(lattice))
    paths = [
        np.vstack([np.zeros(dim, dtype=int), np.eye(dim, dtype=int)[list(order)].cumsum(axis=0)])
        for order in itertools.permutations(range(dim))
    ]
    pieces = number[tuple(np.moveaxis(falling[:, None, None] + np.array(paths), 3, 0))]
    pieces = pieces.reshape(-1, dim + 1)
    return lattice / splits, pieces[(pieces >= 0).all(axis=1)]


class Samples:
    """A function's polynomials on the owned cells. Making them, and each method, is collective.

    Attributes:
        nodes: (cells, nodes, 3), of the mesh.
        dim: The dimension of the cells.
    """

    def __init__(self, function: fem.Function) -> None:
        mesh = function.function_space.mesh
        self.comm = mesh.comm
        self.dim = mesh.topology.dim
        if mesh.basix_cell() != simplex.SIMPLEX[self.dim] or function.ufl_element().is_mixed:
            raise ValueError("plot draws one field on simplices; collapse a part of a mixed one")
        self._geometry = mesh.ufl_domain().ufl_coordinate_element().basix_element
        degree = max(function.ufl_element().embedded_superdegree, self._geometry.degree)
        real = mesh.geometry.x.dtype
        element = basix.ufl.element(
            "DG", mesh.basix_cell(), degree, shape=function.ufl_shape or None, dtype=real
        )
        copy = fem.Function(fem.functionspace(mesh, element), dtype=real)
        copy.interpolate(function)
        count = mesh.topology.index_map(self.dim).size_local
        dofmap = copy.function_space.dofmap
        self._element = element.basix_element
        self._degree = degree
        self._values = copy.x.array.reshape(-1, dofmap.bs)[dofmap.list[:count]]
        self._numbers = mesh.geometry.dofmaps[0][:count]
        self.nodes = mesh.geometry.x[self._numbers].astype(float)
        if anywhere(self.comm, ~np.isfinite(self._values)):
            raise ValueError(f"{function.name} contains NaN or infinity; nothing was drawn")

    def hull(self) -> np.ndarray:
        """(triangles, 3, 3): the faces that belong to one owned cell, or in 2D the cells."""
        triples = list(itertools.combinations(range(self.dim + 1), 3))
        numbers = np.sort(self._numbers[:, triples].reshape(-1, 3), axis=1)
        _, first, counts = np.unique(numbers, axis=0, return_index=True, return_counts=True)
        cell, face = np.divmod(first[counts == 1], len(triples))
        return self.nodes[cell[:, None], np.array(triples)[face]]

    def pieces(self, cells: np.ndarray | slice = slice(None)) -> np.ndarray:
        """(pieces, corners, 3 + components): the position and the value at each corner."""
        nodes = self.nodes[cells]
        wanted = (_PIECES / max(self.comm.allreduce(len(nodes)), 1)) ** (1 / self.dim)
        points, pieces = _subdivision(self.dim, int(np.clip(wanted, self._degree, _MOST_SPLITS)))
        parts = [
            element.tabulate(0, points.astype(element.dtype))[0, :, :, 0] @ values
            for element, values in [(self._geometry, nodes), (self._element, self._values[cells])]
        ]
        corners = np.concatenate(parts, axis=2)[:, pieces]
        return corners.reshape(-1, *corners.shape[2:])

    def slice(self, origin: np.ndarray, normal: np.ndarray) -> np.ndarray:
        """As `pieces`, for the triangles in which a plane cuts tetrahedra."""
        heights = (self.nodes - origin) @ normal
        reach = np.ptp(heights, axis=1) * (self._geometry.degree > 1) / 4
        pieces = self.pieces(
            np.flatnonzero((heights.min(axis=1) <= reach) & (heights.max(axis=1) >= -reach))
        )
        return slices.cut(pieces, (pieces[:, :, :3] - origin) @ normal)[0]
