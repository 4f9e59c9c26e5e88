"""Values of a function at points, in parallel."""

import numpy as np
from dolfinx import fem, geometry
from numpy.typing import ArrayLike

from wgstokes.geometry import simplex
from wgstokes.geometry.cells import Cells, adjugates
from wgstokes.support.arguments import as_points, whole_number

# Distances from a cell, as fractions of its height.
_TOUCHING = 1e-9
_NEAR = 1e-2  # lets points on a round wall count as inside the cells that approximate it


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
    padded = np.zeros((len(x), 3))
    padded[:, : cells.dim] = x
    point, cell = _candidates(cells, padded)
    distance = _distances(cells, x[point], cell)

    nearest = np.full(len(x), np.inf)
    np.minimum.at(nearest, point, distance)
    nearest = np.min(comm.allgather(nearest), axis=0)
    chosen = distance <= np.minimum(nearest[point] + _TOUCHING, _NEAR)
    point, cell = point[chosen], cell[chosen]

    sums = np.zeros((len(x), function.function_space.value_size))
    if point.size:
        values = function.eval(padded[point], cell, tol=1e-9, maxit=50)
        np.add.at(sums, point, values.reshape(len(point), -1))
    counts = comm.allreduce(np.bincount(point, minlength=len(x)))
    means = comm.allreduce(sums) / np.maximum(counts, 1)[:, None]
    return means.reshape(len(x), *function.ufl_shape), counts > 0


def _candidates(cells: Cells, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of a point and an owned cell whose bounding box is near it."""
    if not cells.count:
        return np.zeros(0, dtype=int), np.zeros(0, dtype=np.int32)
    padding = 10 * _NEAR * np.abs(cells.jacobian).max()
    tree = geometry.bb_tree(
        cells.mesh, cells.dim, padding=padding, entities=cells.all.astype(np.int32)
    )
    hits = geometry.compute_collisions_points(tree, x)
    return np.repeat(np.arange(len(x)), np.diff(hits.offsets)), hits.array


def _distances(cells: Cells, x: np.ndarray, cell: np.ndarray) -> np.ndarray:
    """How far each point lies outside its cell, by Newton's method on the cell's map."""
    X, moving = np.full(x.shape, 1 / (cells.dim + 1)), np.arange(len(x))
    for _ in range(12):
        images, jacobians = cells.map(X[moving, None], cell[moving])
        adjugate, determinant = adjugates(jacobians[:, 0])
        step = np.einsum("nja,na->nj", adjugate, x[moving] - images[:, 0])
        step /= np.where(determinant == 0, 1, determinant)[:, None]
        X[moving] = np.clip(X[moving] + step, -1, 2)
        moving = moving[cells.curved[cell[moving]] & (np.abs(step).max(axis=1) > 1e-7)]
    outside = np.maximum(-simplex.barycentric(X).min(axis=1), 0)
    outside[moving] = np.inf
    return outside
