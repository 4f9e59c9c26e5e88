"""Values of a function at points, in parallel."""

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike

from wgstokes.geometry.cells import Cells
from wgstokes.geometry.expressions import as_function
from wgstokes.geometry.locate import locate, locate_on_wall
from wgstokes.support import limits
from wgstokes.support.arguments import as_points, whole_number
from wgstokes.support.parallel import shared_errors


def evaluate(function: object, points: ArrayLike) -> np.ndarray:
    """The values at points that every rank passes alike; every rank gets them all.

    Where cells meet, the result is the mean of their values.

    Args:
        function: Any function or UFL expression on a mesh of triangles or tetrahedra, or on a wall.
            There a point is taken to the nearest one on the wall.
        points: One point (d,), or several (n, d).

    Returns:
        The function's shape, after a leading axis if `points` has one.

    Raises:
        ValueError: If a point lies outside the mesh.
    """
    field = as_function(function)
    x = as_points("points", points, field.function_space.mesh.geometry.dim)
    probes = Probes(field.function_space.mesh, np.atleast_2d(x))
    if not probes.inside.all():
        outside = np.atleast_2d(x)[~probes.inside]
        raise ValueError(f"{len(outside)} of the points lie outside the mesh, such as {outside[0]}")
    values = probes.values(field)
    return values if x.ndim == 2 else values[0]


def sample_line(
    function: object, start: ArrayLike, end: ArrayLike, count: int = 101
) -> tuple[np.ndarray, np.ndarray]:
    """Evenly spaced points from start to end, (n, d), and the values there, as in `evaluate`.

    Points outside the mesh, such as those in an obstacle, are left out.
    """
    field = as_function(function)
    d = field.function_space.mesh.geometry.dim
    ends = as_points("start", start, d).reshape(d), as_points("end", end, d).reshape(d)
    x = np.linspace(*ends, whole_number("count", count, limits.POINTS_ON_A_LINE, least=2))
    probes = Probes(field.function_space.mesh, x)
    if not probes.inside.any():
        raise ValueError(f"the line from {x[0]} to {x[-1]} lies outside the mesh")
    return x[probes.inside], probes.values(field)[probes.inside]


class Probes:
    """Points (n, d), located once for any function on a mesh. All is collective.

    Attributes:
        inside: (n,), whether each is in the mesh.
    """

    def __init__(self, mesh: Mesh, x: np.ndarray) -> None:
        self._comm = mesh.comm
        self._cells = Cells(mesh) if mesh.topology.dim == mesh.geometry.dim else None
        self._point, self._cell, self._X = (
            locate(self._cells, x) if self._cells else locate_on_wall(mesh, x)
        )
        self._counts = self._comm.allreduce(np.bincount(self._point, minlength=len(x)))
        self.inside = self._counts > 0

    def values(self, function: fem.Function) -> np.ndarray:
        """The mean over the cells that meet at each point; zero outside the mesh."""
        space = function.function_space
        count = len(self._counts)
        if self._cells:
            values = values_at(function, self._cells, self._cell, self._X)
        else:
            table = function.ufl_element().basix_element.tabulate(0, self._X)[0, :, :, 0]
            dofs = function.x.array.reshape(-1, space.dofmap.bs)[space.dofmap.list[self._cell]]
            values = np.einsum("ni,nia->na", table, dofs)
        sums = np.zeros((count, space.value_size))
        np.add.at(sums, self._point, values)
        means = self._comm.allreduce(sums) / np.maximum(self._counts, 1)[:, None]
        return means.reshape(count, *function.ufl_shape)


def values_at(function: fem.Function, cells: Cells, cell: np.ndarray, X: np.ndarray) -> np.ndarray:
    """The values at one reference point of each listed cell, (n, value size). Collective.

    `Function.eval` would seek those points again, and fails at that far from the origin.
    """
    space = function.function_space
    element = function.ufl_element()
    if element.is_mixed:
        parts = [function.sub(i).collapse() for i in range(space.num_sub_spaces)]
        return np.hstack([values_at(part, cells, cell, X) for part in parts])
    with shared_errors(cells.comm):
        if not len(cell):
            return np.zeros((0, space.value_size))
        x, J = (a[:, 0] for a in cells.map(X[:, None], cell))
        if element.is_symmetric:
            return function.eval(np.pad(x, [(0, 0), (0, 3 - cells.dim)]), cell).reshape(
                len(cell), -1
            )
        basis = element.basix_element
        blocks = space.dofmap.bs
        dofs = function.x.array.reshape(-1, blocks)[space.dofmap.list[cell]]
        if space.element.needs_dof_transformations:
            space.element.Tt_apply(
                dofs.reshape(-1), space.mesh.topology.get_cell_permutation_info()[cell], blocks
            )
        values = np.einsum("nia,nib->nba", basis.tabulate(0, X)[0], dofs, order="C")
        return basis.push_forward(
            values, np.ascontiguousarray(J), np.linalg.det(J), np.linalg.inv(J)
        ).reshape(len(cell), -1)
