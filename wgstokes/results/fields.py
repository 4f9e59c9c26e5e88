"""Fields derived from the velocity: vorticity, Q-criterion, shear rate and stream function."""

import numpy as np
import ufl
from dolfinx import fem

from wgstokes.geometry import simplex
from wgstokes.geometry.spaces import broken_function
from wgstokes.lift.gradient import strain_rates
from wgstokes.results.flow import Flow
from wgstokes.results.probes import evaluate
from wgstokes.support.mumps import mumps_options
from wgstokes.support.parallel import anywhere, global_indices

_CURL = 1e-10  # the squared misfit, relative to the velocity, up to which that counts as a curl


def weak_gradient(flow: Flow) -> fem.Function:
    """∇_w u, in discontinuous P_{k+1}."""
    values = flow.gradient(flow.spaces.cells.all)
    return broken_function(flow.spaces.gradient_space, values, "weak_gradient")


def vorticity(flow: Flow) -> fem.Function:
    """The antisymmetric part of the weak gradient, in discontinuous Lagrange P_{k+1}."""
    spaces = flow.spaces
    d = flow.spaces.dim
    space = fem.functionspace(spaces.mesh, ("DG", spaces.degree + 1, (3,) if d == 3 else None))
    table = simplex.modes(spaces.degree + 1, space.element.interpolation_points)
    G = flow.gradient(spaces.cells.all).reshape(-1, table.shape[1], d, d)
    i, j = ([1], [0]) if d == 2 else ([2, 0, 1], [1, 2, 0])
    return broken_function(space, table @ (G[:, :, i, j] - G[:, :, j, i]), "vorticity")


def q_criterion(flow: Flow) -> fem.Function:
    """−G : Gᵀ / 2 for the weak gradient G, at the nodes of discontinuous P_{k+1}."""
    spaces = flow.spaces
    space = fem.functionspace(spaces.mesh, ("DG", spaces.degree + 1))
    table = simplex.modes(spaces.degree + 1, space.element.interpolation_points)
    G = table @ flow.gradient(spaces.cells.all).reshape(-1, table.shape[1], spaces.dim**2)
    G = G.reshape(*G.shape[:2], spaces.dim, spaces.dim)
    return broken_function(space, -np.einsum("cnab,cnba->cn", G, G) / 2, "q_criterion")


def shear_rate(flow: Flow) -> fem.Function:
    """√(2 D:D) at the nodes of discontinuous P_{k+1}, and nowhere negative between them."""
    spaces = flow.spaces
    space = fem.functionspace(spaces.mesh, ("DG", spaces.degree + 1))
    nodes = space.element.interpolation_points
    D = strain_rates(spaces, flow.gradient(spaces.cells.all), nodes)
    rates = simplex.non_negative(spaces.degree + 1, nodes, np.sqrt(2 * (D**2).sum(axis=(2, 3))))
    return broken_function(space, rates, "shear_rate")


def stream_function(flow: Flow, u: fem.Function) -> fem.Function:
    """A divergence-free BDM_k field is exactly the curl of a continuous P_{k+1} function."""
    # Imported late: with the binary DOLFINx, h5py cannot be imported after this module.
    from dolfinx.fem.petsc import LinearProblem

    spaces = flow.spaces
    mesh = flow.spaces.mesh
    if spaces.dim != 2:
        raise ValueError("a stream function exists only in 2D; see vorticity() for 3D flows")
    space = fem.functionspace(mesh, ("Lagrange", spaces.degree + 1))
    psi = ufl.TrialFunction(space)
    phi = ufl.TestFunction(space)

    def curl(f: ufl.Argument) -> ufl.core.expr.Expr:
        return ufl.as_vector([f.dx(1), -f.dx(0)])

    pinned = np.flatnonzero(global_indices(space.dofmap.index_map) == 0)
    dx = ufl.dx(degree=2 * spaces.degree + 2 * spaces.elements.bend)
    problem = LinearProblem(
        ufl.inner(curl(psi), curl(phi)) * dx,
        ufl.inner(u, curl(phi)) * dx,
        bcs=[fem.dirichletbc(np.float64(0), pinned.astype(np.int32), space)],
        u=(result := fem.Function(space, name="stream_function")),
        petsc_options_prefix="wgstokes_stream_function_",
        petsc_options={
            "ksp_type": "preonly",
            "pc_type": "cholesky",
            **mumps_options(spaces.comm),
            "ksp_error_if_not_converged": True,
        },
    )
    problem.solve()

    # Only a flux through a hole keeps u from being a curl; without one, the rest is round-off.
    misfit = u - curl(result)
    squares = [fem.assemble_scalar(fem.form(ufl.inner(w, w) * dx)) for w in (misfit, u)]
    left_over, whole = spaces.comm.allreduce(np.array(squares))
    permeable = anywhere(spaces.comm, flow.loads.normal) or anywhere(
        spaces.comm, flow.boundary.open.size > 0
    )
    vertices, edges, faces = (mesh.topology.index_map(dim).size_global for dim in range(3))
    if permeable and vertices - edges + faces < 1 and left_over > _CURL * whole:
        raise ValueError("this flow has no stream function: a net flux leaves or enters a hole")

    corners = spaces.cells.nodes[:, :3, :2].reshape(-1, 2)
    candidates = spaces.comm.allgather(corners[np.lexsort(corners.T[::-1])[:1]].tolist())
    result.x.array[:] -= evaluate(result, min(point for some in candidates for point in some))
    return result
