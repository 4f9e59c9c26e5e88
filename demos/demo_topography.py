"""A mountain range that sinks into the Earth's mantle: case 1 of Crameri and others.

A copy needs common.py and cases.py beside it.
"""

# # Relaxing topography
#
# A stiff lid of 100 km lies on the mantle, and its surface starts as a cosine of 7 km. The flow
# creeps, so the surface decays exponentially. The viscosity is a function in DG0, which moves with
# the cells. Gravity is implicit, so steps of any length are stable; here a tolerance chooses them.

# +
import common
import numpy as np
from cases import plane
from common import comm, say
from dolfinx import fem
from dolfinx.mesh import create_rectangle

import wgstokes as wg

WIDTH, DEPTH, LID, HEIGHT, RATE, YEAR = 2800e3, 700e3, 100e3, 7e3, 0.2139e-11, 3.15576e7

parser = common.parser(__doc__)
parser.add_argument("--cells", type=int, default=56, help="across the width")
arguments = parser.parse_args()

mesh = create_rectangle(comm, [[0, -DEPTH], [WIDTH, 0]], [arguments.cells, 14])
viscosity = fem.Function(fem.functionspace(mesh, ("DG", 0)))
viscosity.interpolate(lambda x: np.where(x[1] > -LID, 1e23, 1e21))
x, y = mesh.geometry.x.T[:2]
y += HEIGHT * np.cos(2 * np.pi * x / WIDTH) * np.maximum(1 + y / LID, 0)


def surface(x):
    return x[1] > -2 * HEIGHT


def summit():
    return max(comm.allgather(y.max(initial=-np.inf)))


bcs = [wg.FreeSurface(surface), wg.NoSlip(plane(1, -DEPTH)), wg.Slip()]
problem = wg.StokesProblem(mesh, viscosity=viscosity, density=3300, f=(0, -33000), bcs=bcs)
problem.solve()  # the velocity at the start
stepper = wg.TimeStepper(problem, 100 * YEAR, tolerance=2e-3)
t, heights = np.transpose([(0, summit()), *((t, summit()) for t in stepper.run(2 / RATE))])
rate = np.log(HEIGHT / heights[-1]) / t[-1]
say(f"in {stepper.steps} steps it decays at {rate:.4g} /s; the published rate is {RATE:.4g} /s")

figure, (left, right) = common.panels(1, 2, (11, 3.2))
wg.plot(100 * YEAR * problem.u, ax=left, title="speed (cm a year)")
right.plot(t / YEAR / 1e3, heights / 1e3, ".", label="computed")
right.plot(t / YEAR / 1e3, HEIGHT * np.exp(-RATE * t) / 1e3, label="published")
right.set(xlabel="thousands of years", ylabel="greatest height (km)")
right.legend()
common.save(figure, arguments.output / "topography.png")
# -
