"""Fields derived from the velocity: vorticity, stream function and wall shear stress."""

from dataclasses import replace

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import create_submesh

from wgstokes.geometry import simplex
from wgstokes.geometry.spaces import broken_function
from wgstokes.lift.gradient import stress
from wgstokes.results.flow import Flow
from wgstokes.results.probes import evaluate
from wgstokes.support.parallel import anywhere, global_indices


def vorticity(flow: Flow) -> fem.Function:
    """The antisymmetric part of the weak gradient, in discontinuous Lagrange P_{k+1}."""
    spaces, d = flow.spaces, flow.spaces.dim
    space = fem.functionspace(spaces.mesh, ("DG", spaces.degree + 1, (3,) if d == 3 else None))
    table = simplex.modes(spaces.degree + 1, space.element.interpolation_points)
    G = flow.gradient(spaces.cells.all).reshape(-1, table.shape[1], d, d)
    i, j = ([1], [0]) if d == 2 else ([2, 0, 1], [1, 2, 0])
    return broken_function(space, table @ (G[:, :, i, j] - G[:, :, j, i]), "vorticity")


def stream_function(flow: Flow) -> fem.Function:
    """A divergence-free BDM_k field is exactly the curl of a continuous P_{k+1} function."""
    # Imported late: with the binary DOLFINx, h5py cannot be imported after this module.
    from dolfinx.fem.petsc import LinearProblem

    spaces, mesh = flow.spaces, flow.spaces.mesh
    if spaces.dim != 2:
        raise ValueError("a stream function exists only in 2D; see vorticity() for 3D flows")
    space = fem.functionspace(mesh, ("Lagrange", spaces.degree + 1))
    psi, phi = ufl.TrialFunction(space), ufl.TestFunction(space)

    def curl(f: ufl.Argument) -> ufl.core.expr.Expr:
        return ufl.as_vector([f.dx(1), -f.dx(0)])

    pinned = np.flatnonzero(global_indices(space.dofmap.index_map) == 0)
    dx = ufl.dx(degree=2 * spaces.degree + 2 * spaces.elements.bend)
    problem = LinearProblem(
        ufl.inner(curl(psi), curl(phi)) * dx,
        ufl.inner(flow.u, curl(phi)) * dx,
        bcs=[fem.dirichletbc(np.float64(0), pinned.astype(np.int32), space)],
        u=(result := fem.Function(space, name="stream_function")),
        petsc_options_prefix="wgstokes_stream_function_",
        petsc_options={
            "ksp_type": "preonly",
            "pc_type": "cholesky",
            "pc_factor_mat_solver_type": "mumps",
            "ksp_error_if_not_converged": True,
        },
    )
    problem.solve()

    # Only a flux through a hole keeps u from being a curl; without one, the rest is round-off.
    misfit = flow.u - curl(result)
    squares = [fem.assemble_scalar(fem.form(ufl.inner(w, w) * dx)) for w in (misfit, flow.u)]
    left_over, whole = spaces.comm.allreduce(np.array(squares))
    boundary = flow.system.discretisation.boundary
    permeable = anywhere(spaces.comm, flow.right_side.loads.normal) or not boundary.closed
    vertices, edges, faces = (mesh.topology.index_map(dim).size_global for dim in range(3))
    if permeable and vertices - edges + faces < 1 and left_over > 1e-10 * whole:
        raise ValueError("this flow has no stream function: a net flux leaves or enters a hole")

    corners = spaces.cells.nodes[:, :3, :2].reshape(-1, 2)
    candidates = spaces.comm.allgather(corners[np.lexsort(corners.T[::-1])[:1]].tolist())
    result.x.array[:] -= evaluate(result, min(point for some in candidates for point in some))
    return result


def wall_shear_stress(flow: Flow, sides: np.ndarray) -> fem.Function:
    """The tangential part of −μ(∇_w u + ∇_w uᵀ)n, in discontinuous P_{k+1} on the sides' mesh."""
    spaces, d = flow.spaces, flow.spaces.dim
    facets = np.sort(spaces.facets.index[sides]).astype(np.int32)
    wall, to_parent, _, _ = create_submesh(spaces.mesh, d - 1, facets)
    element = basix.ufl.element("DG", wall.basix_cell(), spaces.degree + 1, shape=(d,))
    space = fem.functionspace(wall, element)
    count = wall.topology.index_map(d - 1).size_local
    parents = to_parent.sub_topology_to_topology(np.arange(count, dtype=np.int32), False)
    by_facet = np.argsort(spaces.facets.index[sides])
    sides = sides[by_facet][np.searchsorted(facets, parents)]
    cells, local_facets = spaces.split(sides)

    # Match the vertices of each facet of the new mesh to those of its cell.
    corners = wall.geometry.x[wall.geometry.dofmaps[0][:count, :d]]
    distances = corners[:, :, None] - spaces.cells.nodes[cells, None, : d + 1]
    vertices = np.linalg.norm(distances, axis=3).argmin(axis=2)
    points = simplex.barycentric(space.element.interpolation_points) @ simplex.vertices(d)[vertices]

    material = replace(flow.system.material, symmetric=True)
    tensors = stress(spaces, material, cells, flow.gradient_beside(sides))
    modes = simplex.count_modes(d, spaces.degree + 1)
    table = simplex.modes(spaces.degree + 1, points.reshape(-1, d)).reshape(
        *points.shape[:2], modes
    )
    n = spaces.cells.normals(points, cells, local_facets)
    n /= np.linalg.norm(n, axis=2, keepdims=True)
    traction = -np.einsum("sqm,smab,sqb->sqa", table, tensors.reshape(count, modes, d, d), n)
    shear = traction - n * (traction * n).sum(axis=2, keepdims=True)
    return broken_function(space, shear, "wall_shear_stress")
