"""The Taylor–Green vortex at Re = 1600: how fast a flow that turns turbulent loses its energy.

A copy needs common.py and cases.py beside it.
"""

# # The Taylor–Green vortex
#
# Smooth vortices in a periodic box stretch, roll up and break down. A spectral simulation on 512³
# points has the mean kinetic energy E fall fastest at t = 8.97, by 0.01286 in unit time (as quoted
# by the Lethe project). A coarse mesh lacks the smallest eddies. Upwinding then takes the energy
# that they would have lost, so −dE/dt is larger than the viscous dissipation.
#
# The flow keeps its mirror planes, so an eighth of the box with slip walls is enough. With
# `--smagorinsky`, one term of our own adds that model's eddy viscosity.

# +
import common
import numpy as np
import ufl
from common import comm, say
from dolfinx import fem
from dolfinx.mesh import create_box

import wgstokes as wg

PEAK_TIME, PEAK = 8.97, 0.01286

parser = common.parser(__doc__)
parser.add_argument("--cells", type=int, default=8, help="along each side of the eighth")
parser.add_argument("--until", type=float, default=14.0)
parser.add_argument("--smagorinsky", type=float, default=0.0, help="that constant, such as 0.1")
arguments = parser.parse_args()


def vortices(x):
    (sin_x, sin_y, _), (cos_x, cos_y, cos_z) = np.sin(x), np.cos(x)
    return sin_x * cos_y * cos_z, -cos_x * sin_y * cos_z, 0


mesh = create_box(comm, [[0, 0, 0], [np.pi] * 3], [arguments.cells] * 3)
stress = "symmetric" if arguments.smagorinsky else "gradient"
problem = wg.NavierStokesProblem(mesh, viscosity=1 / 1600, bcs=[wg.Slip()], stress=stress)
D = ufl.sym(problem.grad(problem.u))
if arguments.smagorinsky:
    length = arguments.smagorinsky * np.pi / (2 * arguments.cells)  # the nodes' spacing, scaled
    eddy_viscosity = length**2 * ufl.sqrt(2 * ufl.inner(D, D))
    problem.terms = [2 * eddy_viscosity * ufl.inner(D, problem.grad(problem.v)) * ufl.dx]
stepper = wg.TimeStepper(problem, dt=0.4 / arguments.cells, initial=vortices)
energy = fem.form(ufl.inner(problem.u, problem.u) / (2 * np.pi**3) * ufl.dx)
friction = fem.form(2 / 1600 * ufl.inner(D, D) / np.pi**3 * ufl.dx)
rows = [
    {
        "t": t,
        "energy": comm.allreduce(fem.assemble_scalar(energy)),
        "viscous": comm.allreduce(fem.assemble_scalar(friction)),
    }
    for t in stepper.run(arguments.until)
]
# -

# +
times, energies, viscous = np.array([list(row.values()) for row in rows]).T
losses = -np.gradient(energies, times, edge_order=2)
common.report(rows, arguments.output / "taylor_green.csv", show=False)
say(f"first dissipation {viscous[0]:.4e}; at t = 0 it is exactly {0.75 / 1600:.4e}")
say(f"greatest loss {losses.max():.5f} at t = {times[losses.argmax()]:.2f}")
say(f"the spectral run has {PEAK} at t = {PEAK_TIME}")

figure, (ax,) = common.panels()
ax.plot(times, losses, label="−dE/dt")
ax.plot(times, viscous, label="viscous dissipation")
ax.plot(PEAK_TIME, PEAK, "k*", markersize=10, label="peak of the spectral run")
ax.set(xlabel="t", title=f"Taylor–Green vortex, Re = 1600, {2 * arguments.cells}³ cubes")
ax.legend()
common.save(figure, arguments.output / "taylor_green.png")
# -
