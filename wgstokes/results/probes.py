"""Values of a function at points, in parallel."""

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from wgstokes.geometry.cells import Cells
from wgstokes.geometry.expressions import as_function
from wgstokes.geometry.locate import locate, locate_on_wall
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
    values, inside = _values(field, np.atleast_2d(x))
    if not inside.all():
        outside = np.atleast_2d(x)[~inside]
        raise ValueError(f"{len(outside)} of the points lie outside the mesh, such as {outside[0]}")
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
    x = np.linspace(*ends, whole_number("count", count, least=2))
    values, inside = _values(field, x)
    if not inside.any():
        raise ValueError(f"the line from {x[0]} to {x[-1]} lies outside the mesh")
    return x[inside], values[inside]


def _values(function: fem.Function, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The values at x, and whether each point is in the mesh."""
    space, mesh = function.function_space, function.function_space.mesh
    if mesh.topology.dim < mesh.geometry.dim:
        point, cell, X = locate_on_wall(mesh, x)
        table = function.ufl_element().basix_element.tabulate(0, X)[0, :, :, 0]
        dofs = function.x.array.reshape(-1, space.dofmap.bs)[space.dofmap.list[cell]]
        values = np.einsum("ni,nia->na", table, dofs)
    else:
        point, cell, X = locate(cells := Cells(mesh), x)
        values = values_at(function, cells, cell, X)
    comm, sums = mesh.comm, np.zeros((len(x), space.value_size))
    np.add.at(sums, point, values)
    counts = comm.allreduce(np.bincount(point, minlength=len(x)))
    means = comm.allreduce(sums) / np.maximum(counts, 1)[:, None]
    return means.reshape(len(x), *function.ufl_shape), counts > 0


def values_at(function: fem.Function, cells: Cells, cell: np.ndarray, X: np.ndarray) -> np.ndarray:
    """The values at one reference point of each listed cell, (n, value size). Collective.

    `Function.eval` would seek those points again, and fails at that far from the origin.
    """
    space, element = function.function_space, function.ufl_element()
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
        basis, blocks = element.basix_element, space.dofmap.bs
        dofs = function.x.array.reshape(-1, blocks)[space.dofmap.list[cell]]
        if space.element.needs_dof_transformations:
            space.element.Tt_apply(
                dofs.reshape(-1), space.mesh.topology.get_cell_permutation_info()[cell], blocks
            )
        values = np.einsum("nia,nib->nba", basis.tabulate(0, X)[0], dofs, order="C")
        return basis.push_forward(
            values, np.ascontiguousarray(J), np.linalg.det(J), np.linalg.inv(J)
        ).reshape(len(cell), -1)
