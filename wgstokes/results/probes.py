"""Values of a function at points, in parallel."""

import hashlib
import weakref

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike

from wgstokes.geometry.cells import Cells
from wgstokes.geometry.expressions import as_function
from wgstokes.geometry.locate import locate, locate_on_wall, share_of
from wgstokes.support import limits
from wgstokes.support.arguments import as_points, whole_number
from wgstokes.support.parallel import anywhere, gathered, private_copy, shared_errors

_last_probes = weakref.WeakKeyDictionary[Mesh, tuple[bytes, "_Probes"]]()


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
    probes = _located(field.function_space.mesh, np.atleast_2d(x))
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
    probes = _located(field.function_space.mesh, x)
    if not probes.inside.any():
        raise ValueError(f"the line from {x[0]} to {x[-1]} lies outside the mesh")
    return x[probes.inside], probes.values(field)[probes.inside]


def _located(mesh: Mesh, x: np.ndarray) -> "_Probes":
    """The last points that were asked for in a mesh are not sought again, unless it has moved."""
    key = hashlib.sha256(mesh.geometry.x.tobytes() + x.tobytes()).digest()
    last = _last_probes.get(mesh)
    if anywhere(mesh.comm, not last or last[0] != key) or not last:
        last = _last_probes[mesh] = key, _Probes(mesh, x)
    return last[1]


class _Probes:
    """Points (n, d), located once for any function on a mesh. All is collective.

    Attributes:
        inside: (n,), whether each is in the mesh.
    """

    def __init__(self, mesh: Mesh, x: np.ndarray) -> None:
        self._comm = private_copy(mesh.comm)
        self._maps = None
        mine = share_of(self._comm, x)
        if mesh.topology.dim == mesh.geometry.dim:
            cells = Cells(mesh)
            self._hits = locate(cells, mine)
            self._maps = cells.map(self._hits.X[:, None], self._hits.cell)
        else:
            self._hits = locate_on_wall(mesh, mine)
        self._counts = self._hits.sums(np.ones(len(self._hits.cell)))
        self.inside = gathered(self._comm, self._counts > 0)

    def values(self, function: fem.Function) -> np.ndarray:
        """The mean over the cells that meet at each point; zero outside the mesh."""
        space = function.function_space
        hits = self._hits
        if self._maps:
            values = _values(function, hits.cell, hits.X, self._maps)
        else:
            table = function.ufl_element().basix_element.tabulate(0, hits.X)[0, :, :, 0]
            dofs = function.x.array.reshape(-1, space.dofmap.bs)[space.dofmap.list[hits.cell]]
            values = np.einsum("ni,nia->na", table, dofs)
        means = hits.sums(values) / np.maximum(self._counts, 1)[:, None]
        return gathered(self._comm, means).reshape(len(self.inside), *function.ufl_shape)


def values_at(function: fem.Function, cells: Cells, cell: np.ndarray, X: np.ndarray) -> np.ndarray:
    """The values at one reference point of each listed cell, (n, value size). Collective.

    `Function.eval` would seek those points again, and fails at that far from the origin.
    """
    return _values(function, cell, X, cells.map(X[:, None], cell))


def _values(
    function: fem.Function, cell: np.ndarray, X: np.ndarray, maps: tuple[np.ndarray, np.ndarray]
) -> np.ndarray:
    space = function.function_space
    element = function.ufl_element()
    if element.is_mixed:
        parts = [function.sub(i).collapse() for i in range(space.num_sub_spaces)]
        return np.hstack([_values(part, cell, X, maps) for part in parts])
    with shared_errors(space.mesh.comm):
        if not len(cell):
            return np.zeros((0, space.value_size))
        x, J = (a[:, 0] for a in maps)
        if element.is_symmetric:
            return function.eval(np.pad(x, [(0, 0), (0, 3 - X.shape[1])]), cell).reshape(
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
