"""Steady heat transport in the unit square, in plain DOLFINx, coupled to a flow."""

import numpy as np
import ufl
from common import comm, say
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from ufl import dot, dx, grad


def couple(flow, temperature, axis, relaxation, tolerance):
    """Solve each in turn until they agree, and return the mean Nusselt number.

    The temperature is 1 where the coordinate `axis` is 0, and 0 on the opposite wall. Every
    `flow.solve()` reads its current values, and starts from the last flow.
    """
    W = temperature.function_space
    conduction = fem.Function(W)
    conduction.interpolate(lambda x: 1 - x[axis])
    T, S = ufl.TrialFunction(W), ufl.TestFunction(W)
    transport = (dot(flow.u, grad(T)) * S + dot(grad(T), grad(S))) * dx
    walls = fem.locate_dofs_geometrical(W, lambda x: np.isclose(x[axis] * (1 - x[axis]), 0))
    heat = LinearProblem(
        transport,
        fem.Constant(W.mesh, 0.0) * S * dx,
        bcs=[fem.dirichletbc(conduction, walls)],
        petsc_options_prefix="heat_",
        petsc_options={
            "pc_type": "lu",
            "pc_factor_mat_solver_type": "mumps",
            "ksp_error_if_not_converged": True,
        },
    )
    # The residual, tested with a function that is 1 on the hot wall and 0 on the cold.
    heat_flux = fem.form(ufl.replace(transport, {T: temperature, S: conduction}))
    for iteration in range(1, 101):
        flow.solve()
        update = heat.solve().x.array - temperature.x.array
        temperature.x.array[:] += relaxation * update
        change = max(comm.allgather(np.abs(update).max(initial=0)))
        nusselt = comm.allreduce(fem.assemble_scalar(heat_flux))
        say(f"iteration {iteration:2}: Nu = {nusselt:.5f}, change in temperature {change:.1e}")
        if change < tolerance:
            return nusselt
    raise SystemExit("the coupled iteration did not converge")
