"""The wall shear stress, on a mesh of the wall."""

import hashlib
from dataclasses import dataclass, replace

import basix.ufl
import numpy as np
from dolfinx import fem
from dolfinx.mesh import create_submesh

from wgstokes.geometry import simplex
from wgstokes.geometry.spaces import Spaces
from wgstokes.lift.gradient import stress
from wgstokes.results.flow import Flow


@dataclass(frozen=True)
class _Wall:
    """Discontinuous P_{k+1} vectors on a mesh of some sides.

    Attributes:
        blank: A function there.
        sides: The side of each of its owned cells.
        table: (sides, nodes, modes), the modes of each side's cell at its nodes.
        normals: (sides, nodes, d), the unit normals there.
    """

    blank: fem.Function
    sides: np.ndarray
    table: np.ndarray
    normals: np.ndarray


def wall_shear_stress(flow: Flow, sides: np.ndarray) -> fem.Function:
    """The tangential part of −μ(∇_w u + ∇_w uᵀ)n. The same sides always give the same space."""
    spaces, d, home = flow.spaces, flow.spaces.dim, flow.spaces.home
    key = tuple(spaces.comm.allgather(hashlib.sha256(sides.tobytes()).digest()))
    wall = home.walls.get(key)
    if not isinstance(wall, _Wall):
        wall = home.walls[key] = _mesh_of(home, sides)
    cells = spaces.split(wall.sides)[0]

    material = replace(flow.system.material, symmetric=True)
    tensors = stress(spaces, material, cells, flow.gradient_beside(wall.sides))
    tensors, n = tensors.reshape(len(cells), wall.table.shape[2], d * d), wall.normals
    traction = -((wall.table @ tensors).reshape(*n.shape, d) @ n[..., None])[..., 0]

    shear = wall.blank.copy()
    dofs = shear.function_space.dofmap.list[: len(cells)]
    shear.x.array.reshape(-1, d)[dofs] = traction - n * (traction * n).sum(axis=2, keepdims=True)
    shear.x.scatter_forward()
    return shear


def _mesh_of(spaces: Spaces, sides: np.ndarray) -> _Wall:
    d, facets = spaces.dim, np.sort(spaces.facets.index[sides]).astype(np.int32)
    mesh, to_parent, _, _ = create_submesh(spaces.mesh, d - 1, facets)
    space = fem.functionspace(
        mesh, basix.ufl.element("DG", mesh.basix_cell(), spaces.degree + 1, shape=(d,))
    )
    count = mesh.topology.index_map(d - 1).size_local
    parents = to_parent.sub_topology_to_topology(np.arange(count, dtype=np.int32), False)
    sides = sides[np.argsort(spaces.facets.index[sides])][np.searchsorted(facets, parents)]

    # Match the vertices of each facet of the new mesh to those of its cell.
    corners = mesh.geometry.x[mesh.geometry.dofmaps[0][:count, :d]]
    distances = corners[:, :, None] - spaces.cells.nodes[spaces.split(sides)[0], None, : d + 1]
    vertices = np.linalg.norm(distances, axis=3).argmin(axis=2)
    points = simplex.barycentric(space.element.interpolation_points) @ simplex.vertices(d)[vertices]
    table = simplex.modes(spaces.degree + 1, points.reshape(-1, d))
    table = table.reshape(*points.shape[:2], table.shape[1])
    n = spaces.cells.normals(points, *spaces.split(sides))
    n /= np.linalg.norm(n, axis=2, keepdims=True)
    return _Wall(fem.Function(space, name="wall_shear_stress"), sides, table, n)
