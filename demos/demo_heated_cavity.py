"""Natural convection in a heated cavity, coupled to a temperature equation in plain DOLFINx."""

# # A heated cavity
#
# The left wall is hot and the right one cold, at Pr = 0.71 and Ra = 1e4. The temperature is an
# ordinary DOLFINx function: the flow reads it through `f`, and it reads the flow through `u`.

# +
import common
import numpy as np
import ufl
from common import comm, say
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from dolfinx.mesh import create_unit_square
from ufl import dot, dx, grad

import wgstokes as wg

PRANDTL, RAYLEIGH, REFERENCE = 0.71, 1e4, 2.243

arguments = common.parser(__doc__).parse_args()

mesh = create_unit_square(comm, 16, 16)
mesh.geometry.x[:] -= 0.5 * np.sin(2 * np.pi * mesh.geometry.x) / (2 * np.pi)
W = fem.functionspace(mesh, ("Lagrange", 2))
temperature, conduction = fem.Function(W, name="temperature"), fem.Function(W)
conduction.interpolate(lambda x: 1 - x[0])
temperature.interpolate(conduction)

flow = wg.NavierStokesProblem(mesh, viscosity=PRANDTL, f=(0, PRANDTL * RAYLEIGH * temperature))

T, S = ufl.TrialFunction(W), ufl.TestFunction(W)
transport = (dot(flow.u, grad(T)) * S + dot(grad(T), grad(S))) * dx
sides = fem.locate_dofs_geometrical(W, lambda x: np.isclose(x[0] * (1 - x[0]), 0))
heat = LinearProblem(
    transport,
    fem.Constant(mesh, 0.0) * S * dx,
    bcs=[fem.dirichletbc(conduction, sides)],
    petsc_options_prefix="heat_",
    petsc_options={
        "pc_type": "lu",
        "pc_factor_mat_solver_type": "mumps",
        "ksp_error_if_not_converged": True,
    },
)
# -

# Solve each in turn. Every `solve()` reads the current temperature, and starts from the last flow.
# The mean Nusselt number is the residual of the heat equation, tested with a function that is 1 on
# the hot wall and 0 on the cold.

# +
heat_flux = fem.form(ufl.replace(transport, {T: temperature, S: conduction}))
for iteration in range(1, 61):
    u, p = flow.solve()
    update = heat.solve().x.array - temperature.x.array
    temperature.x.array[:] += 0.7 * update
    change = max(comm.allgather(np.abs(update).max(initial=0)))
    nusselt = comm.allreduce(fem.assemble_scalar(heat_flux))
    say(f"iteration {iteration:2}: Nu = {nusselt:.5f}, change in temperature {change:.1e}")
    if change < 1e-5:
        break
else:
    raise SystemExit("the coupled iteration did not converge")
say(f"mean Nusselt number {nusselt:.4f}; the reference is {REFERENCE}")

wg.write(arguments.output / "heated_cavity.vtu", u, p, temperature)
figure, (ax,) = common.panels(size=(5.5, 4.5))
common.plot_field(ax, mesh, temperature, "temperature and streamlines")
ax.tricontour(
    *common.sample_cells(mesh, flow.stream_function()),
    9,
    colors="w",
    linestyles="-",
    linewidths=0.7,
)
common.save(figure, arguments.output / "heated_cavity.png")
# -
