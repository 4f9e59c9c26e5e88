"""A pulse of pressure that runs along an artery with a compliant wall.

A copy needs common.py and cases.py beside it.
"""

# # A pulse wave
#
# The artery is a body of revolution, and its wall has no inertia. That is the hardest case for a
# solver that treats wall and fluid in turn; here the wall is implicit. A long wave travels at Moens
# and Korteweg's speed √(βR/2ρ), for the stiffness β and the radius R.

# +
import common
import numpy as np
from cases import BLOOD_DENSITY, plane
from common import comm, say
from dolfinx.mesh import create_rectangle

import wgstokes as wg

RADIUS, LENGTH, STIFFNESS, PULSE = 0.01, 0.6, 4e6, 0.05  # m, m, Pa/m, s
GAUGES = 0.1, 0.3

parser = common.parser(__doc__)
parser.add_argument("--cells", type=int, default=120, help="along the artery")
parser.add_argument("--pressure", type=float, default=200, help="the pulse's, in Pa")
arguments = parser.parse_args()

mesh = create_rectangle(comm, [[0, 0], [RADIUS, LENGTH]], [6, arguments.cells])
r = mesh.geometry.x[:, 0]
r[:] = RADIUS * np.tanh(3 * r / RADIUS) / np.tanh(3)  # finer at the wall
times = np.linspace(0, PULSE, 41)
pulse = wg.Waveform(times, arguments.pressure * np.sin(np.pi * times / PULSE) ** 2, periodic=False)
bcs = [wg.Pressure(pulse, plane(1, 0)), wg.Pressure(0, plane(1, LENGTH)), wg.Compliant(STIFFNESS)]
problem = wg.NavierStokesProblem(
    mesh, axisymmetric=True, degree=1, density=BLOOD_DENSITY, viscosity=3.5e-3, bcs=bcs
)

gauges = [(RADIUS / 2, z) for z in GAUGES]
stepper = wg.TimeStepper(problem, PULSE / 80)
t, *pressures = np.transpose([(t, *wg.evaluate(problem.p, gauges)) for t in stepper.run(0.12)])
arrivals = [t @ p.clip(0) ** 4 / (p.clip(0) ** 4).sum() for p in pressures]
speed = np.diff(GAUGES)[0] / np.diff(arrivals)[0]
theory = np.sqrt(STIFFNESS * RADIUS / (2 * BLOOD_DENSITY))
say(f"the pulse travels at {speed:.3f} m/s; Moens and Korteweg's speed is {theory:.3f} m/s")

figure, (left, right) = common.panels(1, 2, (10, 3.4))
z = mesh.geometry.x[:, 1]
wall = np.vstack(comm.allgather(np.column_stack([z, r - RADIUS])[r > 0.998 * RADIUS]))
left.plot(*(wall[wall[:, 0].argsort()] * [1, 1e6]).T)
left.set(xlabel="z (m)", ylabel="the wall's displacement (µm)", title=f"t = {t[-1]:.2f} s")
for z, p in zip(GAUGES, pressures, strict=True):
    right.plot(t, p, label=f"z = {z} m")
right.set(xlabel="t (s)", ylabel="pressure (Pa)")
right.legend()
common.save(figure, arguments.output / "pulse_wave.png")
# -
