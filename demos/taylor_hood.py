"""Taylor–Hood in plain DOLFINx, for comparison: continuous P_k and P_{k-1}, with no slip."""

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from dolfinx.mesh import exterior_facet_indices
from ufl import div, dx, grad, inner


def solve(mesh, degree, viscosity, f, rotation=0.0):
    """The velocity, and the pressure: it is zero at the origin and holds any centrifugal part."""
    V = fem.functionspace(mesh, ("Lagrange", degree, (2,)))
    Q = fem.functionspace(mesh, ("Lagrange", degree - 1))
    (u, v), (p, q) = ((ufl.TrialFunction(W), ufl.TestFunction(W)) for W in (V, Q))
    mesh.topology.create_connectivity(1, 2)
    wall = fem.locate_dofs_topological(V, 1, exterior_facet_indices(mesh.topology))
    origin = fem.locate_dofs_geometrical(Q, lambda x: np.isclose(x[0] + x[1], 0))
    coriolis = fem.Constant(mesh, 2 * rotation / viscosity) * inner(ufl.perp(u), v)
    # Solving for μu keeps the matrix well scaled at any viscosity.
    scaled, pressure = LinearProblem(
        [
            [(inner(grad(u), grad(v)) + coriolis) * dx, -p * div(v) * dx],
            [-div(u) * q * dx, fem.Constant(mesh, 0.0) * p * q * dx],
        ],
        [inner(f, v) * dx, ufl.ZeroBaseForm((q,))],
        bcs=[fem.dirichletbc(np.zeros(2), wall, V), fem.dirichletbc(np.float64(0), origin, Q)],
        kind="mpi",
        petsc_options_prefix="taylor_hood_",
        petsc_options={
            "ksp_type": "preonly",
            "pc_type": "lu",
            "pc_factor_mat_solver_type": "mumps",
            "mat_mumps_icntl_14": 100,
            "ksp_error_if_not_converged": True,
        },
    ).solve()
    scaled.x.array[:] /= viscosity
    return scaled, pressure


def errors(u, p, p_exact):
    """‖u‖, ‖∇u‖ and ‖p − p_exact‖ at zero mean, for a fluid at rest in the unit square."""

    def integral(integrand):
        return u.function_space.mesh.comm.allreduce(fem.assemble_scalar(fem.form(integrand * dx)))

    offset = fem.Constant(u.function_space.mesh, integral(p - p_exact))
    return [integral(inner(e, e)) ** 0.5 for e in (u, grad(u), p - p_exact - offset)]
