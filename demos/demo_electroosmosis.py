"""Electro-osmosis between charged walls: a weak field drives a flow beside a huge gradient force.

A copy needs common.py and cases.py beside it.
"""

# # Electro-osmosis
#
# The potential ψ obeys the Poisson–Boltzmann equation Δψ = κ² sinh ψ, so the fluid has the charge
# −κ² sinh ψ. The force on that charge is nearly all the gradient of κ² cosh ψ, which only raises
# the pressure. The applied field E moves the fluid, with u = E(ψ − ζ).

# +
import common
import numpy as np
import ufl
from cases import graded, plane, unit_mesh
from common import comm, say
from dolfinx import fem
from ufl import dot, dx, grad

import wgstokes as wg

KAPPA, ZETA, FIELD = 30.0, -3.0, 1e-4

parser = common.parser(__doc__)
parser.add_argument("--cells", type=int, default=24)
arguments = parser.parse_args()

mesh = graded(unit_mesh(2, arguments.cells), 0.85)
space = fem.functionspace(mesh, ("Lagrange", 2))
psi, test = fem.Function(space, name="potential"), ufl.TestFunction(space)
walls = fem.locate_dofs_geometrical(space, lambda x: np.isclose(np.abs(x[1] - 0.5), 0.5))
charge = -(KAPPA**2) * ufl.sinh(psi)
residual = (dot(grad(psi), grad(test)) - charge * test) * dx
potential = wg.Unknown(psi, residual, bcs=[fem.dirichletbc(np.float64(ZETA), walls, space)])

ends = wg.Pressure(KAPPA**2 * ufl.cosh(psi), on=[plane(0, 0), plane(0, 1)])  # the osmotic one
problem = wg.StokesProblem(mesh, bcs=[ends, wg.NoSlip()])
problem.terms = [-charge * dot(ufl.as_vector([FIELD, 0]) - grad(psi), problem.v) * dx]
u, p = problem.solve(carry=[potential])
# -

# Gouy and Chapman's layer on each wall gives the exact flow.

# +
y = np.linspace(0, 1, 201)
layers = 4 * np.arctanh(np.tanh(ZETA / 4) * np.exp(-KAPPA * np.array([y, 1 - y])))
exact = FIELD * (layers.sum(axis=0) - ZETA)
found = wg.evaluate(u, np.column_stack([0.37 + 0 * y, y]))
error = np.abs(found - np.outer(exact, [1, 0])).max() / exact.max()
pressure = max(comm.allgather(np.abs(p.x.array).max()))
say(f"greatest speed {found[:, 0].max():.4e}; greatest pressure {pressure:.3g}")
say(f"relative error {error:.1e}")

figure, (ax,) = common.panels()
ax.plot(y, exact, label="exact")
ax.plot(y[::4], found[::4, 0], "k.", label="wgstokes")
ax.set(xlabel="y", ylabel="u", title="Electro-osmotic flow")
ax.legend()
common.save(figure, arguments.output / "electroosmosis.png")
# -
