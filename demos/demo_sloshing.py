"""Water that sloshes in a tank, under gravity and surface tension.

A copy needs common.py and cases.py beside it.
"""

# # Sloshing
#
# The tank is 5 cm wide and holds 3 cm of water, whose surface starts as half a cosine. A small wave
# has the frequency ω² = (gk + σk³/ρ) tanh kH. The walls let the water slip, and so the surface
# slides along them. Its volume stays the same to round-off.

# +
import common
import numpy as np
import ufl
from common import comm, say
from dolfinx import fem
from dolfinx.mesh import create_rectangle

import wgstokes as wg

WIDTH, DEPTH, DENSITY, GRAVITY, TENSION = 0.05, 0.03, 998.0, 9.81, 0.072

parser = common.parser(__doc__)
parser.add_argument("--cells", type=int, default=24, help="across the tank")
parser.add_argument("--amplitude", type=float, default=1e-3, help="in metres")
parser.add_argument("--periods", type=float, default=3.2)
arguments = parser.parse_args()

k = np.pi / WIDTH
period = 2 * np.pi / np.sqrt((GRAVITY * k + TENSION * k**3 / DENSITY) * np.tanh(k * DEPTH))
mesh = create_rectangle(comm, [[0, 0], [WIDTH, DEPTH]], [arguments.cells, arguments.cells // 2])
x, y = mesh.geometry.x.T[:2]
y *= 1 + arguments.amplitude / DEPTH * np.cos(k * x)


def surface(x):
    return np.isclose(x[1], DEPTH + arguments.amplitude * np.cos(k * x[0]), atol=1e-9)


bcs = [wg.FreeSurface(surface, tension=TENSION), wg.Slip()]
weight = (0, -DENSITY * GRAVITY)
problem = wg.NavierStokesProblem(mesh, density=DENSITY, viscosity=1e-3, f=weight, bcs=bcs)
forms = fem.form([1 * ufl.dx(mesh), (ufl.SpatialCoordinate(mesh)[0] - WIDTH / 2) * ufl.dx])


def measure():
    """The volume, and its moment about the middle of the tank."""
    return comm.allreduce(np.array([fem.assemble_scalar(form) for form in forms]))


rows = [(0, *measure())]
rows += [
    (t, *measure()) for t in wg.TimeStepper(problem, period / 100).run(arguments.periods * period)
]
t, volume, moment = np.transpose(rows)
i = np.flatnonzero(moment[:-1] * moment[1:] < 0)
crossings = t[i] + (t[i + 1] - t[i]) * moment[i] / (moment[i] - moment[i + 1])
say(f"the period is {2 * np.diff(crossings).mean():.5f} s, and by linear theory {period:.5f} s")
say(f"the volume changes by {np.ptp(volume) / volume[0]:.1e} of itself")

figure, (left, right) = common.panels(1, 2, (10, 3.4))
wg.plot(problem.u, ax=left, title="speed (m/s)")
right.plot(t, moment / moment[0], label="computed")
right.plot(t, np.cos(2 * np.pi * t / period), "--", label="linear theory")
right.set(xlabel="t (s)", ylabel="shift of the centre of mass, over its first")
right.legend(loc="lower right")
common.save(figure, arguments.output / "sloshing.png")
# -
