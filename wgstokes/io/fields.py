"""A function in any space, as values on its cells that no numbering of the mesh changes."""

import numpy as np
import ufl
from dolfinx import fem, la

from wgstokes.geometry import simplex
from wgstokes.support.parallel import accumulate

_ENTRIES_AT_ONCE = 1 << 20


class CellValues:
    """The values of each component at `simplex.even_points`, (cells, components, points)."""

    def __init__(self, space: fem.FunctionSpace, name: str) -> None:
        if space.ufl_element().has_custom_quadrature:
            raise ValueError(
                f"a checkpoint cannot hold {name}; use a DG space for quadrature points"
            )
        mesh = space.mesh
        dim = mesh.topology.dim
        self._space = space
        self.degree = space.ufl_element().embedded_superdegree
        self._points = simplex.even_points(dim, self.degree)
        self._cells = np.arange(mesh.topology.index_map(dim).size_local, dtype=np.int32)
        self._function = fem.Function(space)
        self.components = int(np.prod(self._function.ufl_shape))
        self._values = fem.Expression(self._function, self._points, mesh.comm)

    def of(self, dofs: np.ndarray) -> np.ndarray:
        """Those of owned dofs. Collective."""
        self._function.x.array[: len(dofs)] = dofs
        self._function.x.scatter_forward()
        values = self._values.eval(self._space.mesh, self._cells)
        return values.reshape(len(self._cells), len(self._points), self.components).mT

    def dofs(self, values: np.ndarray) -> np.ndarray:
        """The inverse of `of`. Collective."""
        space = self._space
        basis = fem.Expression(ufl.TestFunction(space), self._points, space.mesh.comm)
        dofmap = space.dofmap
        count = dofmap.list.shape[1] * dofmap.bs
        sums = self._function.x.array.reshape(-1, dofmap.bs)
        sums[:] = 0
        for cells in np.array_split(self._cells, 1 + values.size * count // _ENTRIES_AT_ONCE):
            tables = basis.eval(space.mesh, cells).reshape(len(cells), values[0:1].size, count)
            sizes = np.linalg.norm(tables, axis=1, keepdims=True)
            orthogonal, triangle = np.linalg.qr(tables / sizes)
            wanted = values[cells].mT.reshape(*tables.shape[:2], 1)
            found = np.linalg.solve(triangle, orthogonal.mT @ wanted)[:, :, 0] / sizes[:, 0]
            np.add.at(sums, dofmap.list[cells], found.reshape(*dofmap.list[cells].shape, dofmap.bs))
        self._function.x.scatter_reverse(la.InsertMode.add)
        size = dofmap.index_map.size_local
        cells_at = accumulate(dofmap.index_map, dofmap.list[self._cells], 1.0)
        return (sums[:size] / cells_at[:size, None]).ravel()
