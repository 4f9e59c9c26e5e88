"""The wall shear stress, on a mesh of the wall."""

import functools
import hashlib
from dataclasses import replace

import basix.ufl
import numpy as np
from dolfinx import fem
from dolfinx.mesh import create_submesh

from wgstokes.geometry import simplex
from wgstokes.geometry.spaces import Spaces
from wgstokes.results.flow import Flow
from wgstokes.support.memo import forget
from wgstokes.support.parallel import accumulate


def wall_of(spaces: Spaces, sides: np.ndarray) -> "Wall":
    """The same sides always give the same wall, and so the same function spaces. Collective."""
    key = tuple(spaces.comm.allgather(hashlib.sha256(sides.tobytes()).digest()))
    wall = spaces.unjoined.walls.get(key)
    if not isinstance(wall, Wall):
        wall = spaces.unjoined.walls[key] = Wall(spaces.unjoined, sides)
    return wall


class Wall:
    """A mesh of some sides. Every method is collective.

    Attributes:
        sides: The side of each of its owned facets.
        cells: Their cells.
        corners: (sides, d), each cell's own numbers for the facet's vertices.
    """

    def __init__(self, spaces: Spaces, sides: np.ndarray) -> None:
        d = spaces.dim
        facets = np.sort(spaces.facets.index[sides]).astype(np.int32)
        self._mesh, to_parent, _, self._nodes = create_submesh(spaces.mesh, d - 1, facets)
        count = self._mesh.topology.index_map(d - 1).size_local
        parents = to_parent.sub_topology_to_topology(np.arange(count, dtype=np.int32), False)
        self.sides = sides[np.argsort(spaces.facets.index[sides])][np.searchsorted(facets, parents)]
        self._spaces = spaces
        self.cells, self._facets = spaces.split(self.sides)
        x = self._mesh.geometry.x[self._mesh.geometry.dofmaps[0][:count, :d]]
        distances = x[:, :, None] - spaces.cells.nodes[self.cells, None, : d + 1]
        self.corners = np.linalg.norm(distances, axis=3).argmin(axis=2)

        self._element = basix.ufl.element(
            "DG", self._mesh.basix_cell(), spaces.degree + 1, shape=(d,)
        )
        points = self._in_cells(self._element.basix_element.points)
        table = simplex.modes(spaces.degree + 1, points.reshape(-1, d))
        self._table = table.reshape(*points.shape[:2], table.shape[1])
        self._blanks: dict[object, fem.Function] = {}

    def follow_mesh(self) -> None:
        """Take up the present coordinates of the fluid's mesh."""
        self._mesh.geometry.x[:] = self._spaces.mesh.geometry.x[self._nodes]
        forget(self, "_normals", "_hats")

    @functools.cached_property
    def _normals(self) -> np.ndarray:
        points = self._in_cells(self._element.basix_element.points)
        normals = self._spaces.cells.normals(points, self.cells, self._facets)
        return normals / np.linalg.norm(normals, axis=2, keepdims=True)

    def _in_cells(self, points: np.ndarray) -> np.ndarray:
        return simplex.barycentric(points) @ simplex.vertices(self._spaces.dim)[self.corners]

    def _new_function(self, element: object, name: str) -> fem.Function:
        """Copies share their communicators, of which MPI has few."""
        if element not in self._blanks:
            self._blanks[element] = fem.Function(fem.functionspace(self._mesh, element))
        function = self._blanks[element].copy()
        function.name = name
        return function

    def _stress(self, flow: Flow) -> np.ndarray:
        """The tangential part of −μ(∇_w u + ∇_w uᵀ)n at the nodes of P_{k+1}, (sides, nodes, d)."""
        coordinates = flow.boundary.coordinates
        if coordinates.swirl is not None:
            coordinates.refuse("wall stress with swirl", "take it from weak_gradient()")
        d = self._spaces.dim
        n = self._normals
        material = replace(flow.system.material, symmetric=True)
        tensors = flow.stress_beside(self.sides, material)
        tensors = self._table @ tensors.reshape(len(n), self._table.shape[2], d * d)
        traction = -np.einsum("snab,snb->sna", tensors.reshape(*n.shape, d), n)
        return traction - n * np.einsum("sna,sna->sn", traction, n)[:, :, None]

    def raw_stress(self, flow: Flow) -> fem.Function:
        """The wall shear stress τ, in discontinuous P_{k+1}."""
        shear = self._new_function(self._element, "wall_shear_stress")
        dofs = shear.function_space.dofmap.list[: len(self.sides)]
        shear.x.array.reshape(-1, self._spaces.dim)[dofs] = self._stress(flow)
        shear.x.scatter_forward()
        return shear

    def smooth_stress(self, flow: Flow) -> np.ndarray:
        """∫τφ / ∫φ for the hat function φ of each facet's vertices, (sides, d, d)."""
        cells = flow.spaces.cells  # on a periodic wall, their vertices are joined
        integrals = self._hats @ np.insert(self._stress(flow), 0, 1, axis=2)
        vertices = cells.entities(0)[self.cells[:, None], self.corners]
        sums = accumulate(cells.vertex_map, vertices, integrals, width=cells.dim + 1)[vertices]
        return sums[:, :, 1:] / sums[:, :, :1]

    @functools.cached_property
    def _hats(self) -> np.ndarray:
        """(sides, d, nodes), the integrals of each hat function times each node's polynomial."""
        spaces = self._spaces
        degree = spaces.elements.boundary_degree + 9  # a curved facet's measure is no polynomial
        points, weights = simplex.quadrature(spaces.dim - 1, degree)
        normals = spaces.cells.normals(self._in_cells(points), self.cells, self._facets)
        hats = (np.linalg.norm(normals, axis=2) * weights)[:, None] * simplex.barycentric(points).T
        return hats @ self._element.basix_element.tabulate(0, points)[0, :, :, 0]

    def continuous(self, values: np.ndarray, name: str) -> fem.Function:
        """The function in continuous P_1 with values (sides, d, ...) at the facets' vertices."""
        function = self._new_function(("Lagrange", 1, values.shape[2:] or None), name)
        dofmap = function.function_space.dofmap
        dofs = dofmap.list[: len(self.sides)]
        counted = np.insert(values.reshape(*dofs.shape, dofmap.bs), 0, 1, axis=2)
        sums = accumulate(dofmap.index_map, dofs, counted, width=dofmap.bs + 1)
        function.x.array[:] = (sums[:, 1:] / sums[:, :1]).ravel()
        return function
