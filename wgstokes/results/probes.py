"""Values of a function at points, in parallel."""

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from wgstokes.geometry import simplex
from wgstokes.geometry.cells import Cells, adjugates
from wgstokes.support.arguments import as_points, whole_number
from wgstokes.support.parallel import shared_errors

# Distances from a cell, as fractions of its height.
_TOUCHING = 1e-9
_NEAR = 1e-2  # lets points on a round wall count as inside the cells that approximate it
_BULGE = 0.25  # of a curved cell's size, by which it may reach beyond its nodes
_NEWTON_STEPS, _CONVERGED = 12, 1e-7  # the step after one so small is round-off


def evaluate(function: fem.Function, points: ArrayLike) -> np.ndarray:
    """The values at points that every rank passes alike; every rank gets them all.

    Where cells meet, the result is the mean of their values.

    Args:
        function: Any function on a mesh of triangles or tetrahedra.
        points: One point (d,), or several (n, d).

    Returns:
        The function's shape, after a leading axis if `points` has one.

    Raises:
        ValueError: If a point lies outside the mesh.
    """
    x = as_points("points", points, _dimension(function))
    values, inside = _values(function, np.atleast_2d(x))
    if not inside.all():
        outside = np.atleast_2d(x)[~inside]
        raise ValueError(f"{len(outside)} of the points lie outside the mesh, such as {outside[0]}")
    return values if x.ndim == 2 else values[0]


def sample_line(
    function: fem.Function, start: ArrayLike, end: ArrayLike, count: int = 101
) -> tuple[np.ndarray, np.ndarray]:
    """Evenly spaced points from start to end, (n, d), and the values there, as in `evaluate`.

    Points outside the mesh, such as those in an obstacle, are left out.
    """
    d = _dimension(function)
    ends = as_points("start", start, d).reshape(d), as_points("end", end, d).reshape(d)
    x = np.linspace(*ends, whole_number("count", count, least=2))
    values, inside = _values(function, x)
    if not inside.any():
        raise ValueError(f"the line from {x[0]} to {x[-1]} lies outside the mesh")
    return x[inside], values[inside]


def _dimension(function: fem.Function) -> int:
    if not isinstance(function, fem.Function):
        raise TypeError(f"expected a dolfinx.fem.Function, not {type(function).__name__}")
    return function.function_space.mesh.geometry.dim


def _values(function: fem.Function, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The values at x, and whether each point is in the mesh."""
    cells = Cells(function.function_space.mesh)
    comm = cells.comm
    if any(other.shape != x.shape or (other != x).any() for other in comm.allgather(x)):
        raise ValueError("every rank must pass the same points")
    point, cell = _candidates(cells, x)
    X, distance = _pull_back(cells, x[point], cell)

    nearest = np.full(len(x), np.inf)
    np.minimum.at(nearest, point, distance)
    nearest = np.min(comm.allgather(nearest), axis=0)
    chosen = distance <= np.minimum(nearest[point] + _TOUCHING, _NEAR)
    point, cell, X = point[chosen], cell[chosen], X[chosen]

    sums = np.zeros((len(x), function.function_space.value_size))
    np.add.at(sums, point, values_at(function, cells, cell, X))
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


def _candidates(cells: Cells, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of a point and an owned cell whose bounding box, a little enlarged, holds it."""
    nodes = cells.nodes[:, :, : cells.dim]
    centres, reach = (nodes.max(axis=1) + nodes.min(axis=1)) / 2, np.ptp(nodes, axis=1) / 2
    reach *= 1 + 2 * cells.dim * _NEAR
    reach += _BULGE * cells.curved[:, None] * reach.max(axis=1, keepdims=True)
    tree, radii = KDTree(x), reach.max(axis=1)
    near = np.flatnonzero(tree.query(centres, p=np.inf)[0] <= radii)
    found = tree.query_ball_point(centres[near], radii[near], p=np.inf) if near.size else []
    point, cell = np.concatenate([[], *found]).astype(int), np.repeat(near, list(map(len, found)))
    inside = (np.abs(x[point] - centres[cell]) <= reach[cell]).all(axis=1)
    return point[inside], cell[inside]


def _pull_back(cells: Cells, x: np.ndarray, cell: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each point in its cell's reference cell, by Newton's method, and how far outside it lies."""
    X, moving = np.full(x.shape, 1 / (cells.dim + 1)), np.arange(len(x))
    offsets = x - cells.nodes[cell, 0, : cells.dim]
    for _ in range(_NEWTON_STEPS):
        images, jacobians = cells.map(X[moving, None], cell[moving], relative=True)
        adjugate, determinant = adjugates(jacobians[:, 0])
        step = np.einsum("nja,na->nj", adjugate, offsets[moving] - images[:, 0])
        step /= np.where(determinant == 0, 1, determinant)[:, None]
        X[moving] = np.clip(X[moving] + step, -1, 2)
        moving = moving[cells.curved[cell[moving]] & (np.abs(step).max(axis=1) > _CONVERGED)]
    outside = np.maximum(-simplex.barycentric(X).min(axis=1), 0)
    outside[moving] = np.inf
    return X, outside
