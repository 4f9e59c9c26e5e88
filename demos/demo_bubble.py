"""Two fluids, by a phase field: a drop at rest, and the rising bubble of Hysing and others.

A copy needs common.py, cases.py and taylor_hood.py beside it.
"""

# # Two fluids
#
# The phase φ is 1 in the liquid and −1 in the bubble. It follows Cahn and Hilliard's equations,
# with the chemical potential m. Surface tension is the force m∇φ.

# +
import functools

import basix.ufl
import common
import numpy as np
import taylor_hood
import ufl
from cases import plane
from common import comm, say
from dolfinx import fem
from dolfinx.mesh import create_rectangle
from ufl import dot, dx, grad

import wgstokes as wg

TENSION, GRAVITY = 24.5, 0.98
PUBLISHED = "0.2417 at t = 0.9213, 0.9013 at t = 1.9041, and 1.0813 at t = 3"

parser = common.parser(__doc__)
parser.add_argument("--cells", type=int, default=32, help="across the box; an even number")
parser.add_argument("--dt", type=float, default=0.02)
parser.add_argument("--until", type=float, default=3.0)
parser.add_argument("--no-drop", dest="drop", action="store_false", help="only the bubble")
arguments = parser.parse_args()
width = 0.64 / arguments.cells  # of the interface


@functools.cache
def compiled(integrand):
    return fem.form(integrand * dx(degree=6))


def integral(integrand):
    return comm.allreduce(fem.assemble_scalar(compiled(integrand)))


def phase_field(problem, mobility):
    """A bubble of radius 0.25 at (0.5, 0.5), as an unknown; and its φ and m."""
    mesh = problem.V.mesh
    element = basix.ufl.element("Lagrange", "triangle", 2)
    fields = fem.Function(fem.functionspace(mesh, basix.ufl.mixed_element([element] * 2)))
    fields.sub(0).interpolate(
        lambda x: np.tanh((np.hypot(x[0] - 0.5, x[1] - 0.5) - 0.25) / (np.sqrt(2) * width))
    )
    phi, m = ufl.split(fields)
    a, b = ufl.TestFunctions(fields.function_space)
    energy = 3 * TENSION / np.sqrt(8)
    residual = dot(mobility * grad(m) - phi * problem.u, grad(a)) * dx
    residual += (m - energy / width * (phi**3 - phi)) * b * dx
    residual -= energy * width * dot(grad(phi), grad(b)) * dx
    return wg.Unknown(fields, residual, mass=phi * a * dx), phi, m


# -

# ## A drop at rest
#
# Once the phase has settled, m is uniform and the force is a gradient. Any flow is then spurious.

# +
if arguments.drop:
    mesh = create_rectangle(comm, [[0, 0], [1, 1]], [arguments.cells] * 2)
    still = wg.StokesProblem(mesh, viscosity=10)
    drop, phi, m = phase_field(still, mobility=fem.Constant(mesh, 1e-2))
    settling = wg.TimeStepper(still, 1e-3, carry=[drop], frozen=True)
    for _ in range(30):
        settling.step()
        settling.dt *= 1.6
    still.terms = [-dot(m * grad(phi), still.v) * dx]
    theirs, _ = taylor_hood.solve(mesh, 2, 10, m * grad(phi))
    for name, u in [("wgstokes", still.solve()[0]), ("Taylor–Hood", theirs)]:
        say(f"capillary number of {name} {10 * integral(dot(u, u)) ** 0.5 / TENSION:.1e}")
# -

# ## The rising bubble
#
# It is symmetric, so half of the box is enough. The density and the viscosity follow the phase.

# +
mesh = create_rectangle(comm, [[0, 0], [0.5, 2]], [arguments.cells // 2, 2 * arguments.cells])
bcs = [wg.Slip([plane(0, 0), plane(0, 0.5)]), wg.NoSlip()]
problem = wg.NavierStokesProblem(mesh, degree=1, stress="symmetric", bcs=bcs, rtol=1e-4)
bubble, phi, m = phase_field(problem, mobility=fem.Constant(mesh, 1e-3 * width))
liquid = (1 + ufl.max_value(ufl.min_value(phi, 1), -1)) / 2
problem.density = 100 + 900 * liquid
problem.viscosity = 1 + 9 * liquid
problem.f = (0, -GRAVITY * problem.density)
problem.terms = [-dot(m * grad(phi), problem.v) * dx]

inside, y = ufl.conditional(phi < 0, 1, 0), ufl.SpatialCoordinate(mesh)[1]
start, rows = integral(phi), []
for t in wg.TimeStepper(problem, arguments.dt, carry=[bubble]).run(arguments.until):
    area = 2 * integral(inside)
    rim = 1.5 * integral((1 - phi**2) * ufl.sqrt(dot(grad(phi), grad(phi))))
    speed, centre = (2 * integral(inside * value) / area for value in (problem.u[1], y))
    rows.append(
        {"t": t, "speed": speed, "circularity": np.sqrt(4 * np.pi * area) / rim, "y": centre}
    )

fastest = max(rows, key=lambda row: row["speed"])
flattest = min(rows, key=lambda row: row["circularity"])
say(f"greatest speed {fastest['speed']:.4f} at t = {fastest['t']:g}")
say(f"least circularity {flattest['circularity']:.4f} at t = {flattest['t']:g}")
say(f"last height {centre:.4f}; the published values are {PUBLISHED}")
say(f"each fluid's mass has changed by {abs(integral(phi) / start - 1):.0e}")

common.report(rows, arguments.output / "bubble.csv", show=False)
figure, (left, right) = common.panels(1, 2, (8, 4.6))
wg.plot(phi, ax=left, streamlines=problem.u, title=f"phase at t = {t:g}")
right.plot([row["t"] for row in rows], [row["speed"] for row in rows], label="wgstokes")
right.plot(0.9213, 0.2417, "ko", label="published peak")
right.set(xlabel="t", ylabel="the bubble's speed")
right.legend()
common.save(figure, arguments.output / "bubble.png")
# -
