"""Peristaltic pumping: a wave runs along the walls of a periodic channel.

A copy needs common.py and cases.py beside it.
"""

# # Peristalsis
#
# The wall's half-width is a(1 + χ sin 2π(x − ct)/L). No pressure drives the flow, and yet it has a
# mean flux, which Jaffrin found for long waves. We solve the upper half, and the mesh follows the
# wall by itself. The fluid is so light that it creeps.

# +
import common
import numpy as np
from cases import plane
from common import comm, say
from dolfinx import fem
from dolfinx.mesh import create_rectangle

import wgstokes as wg

parser = common.parser(__doc__)
parser.add_argument("--cells", type=int, default=48, help="along one wave")
parser.add_argument("--amplitude", type=float, default=0.4, help="χ")
arguments = parser.parse_args()
chi, width = arguments.amplitude, 0.05  # the wave has the length 1 and the speed 1

mesh = create_rectangle(comm, [[0, 0], [1, width]], [arguments.cells, 4])
time = fem.Constant(mesh, 0.0)


def wave(x):
    return 0 * x[0], width * chi * np.sin(2 * np.pi * (x[0] - float(time)))


bcs = [
    wg.Moving(wave, plane(1, width)),
    wg.Slip(plane(1, 0)),
    wg.Periodic(plane(0, 0), plane(0, 1)),
]
problem = wg.StokesProblem(mesh, density=1e-6, bcs=bcs, stress="symmetric")
stepper = wg.TimeStepper(problem, 1 / 100, time=time)
list(stepper.run(0.05))
fluxes = [problem.flux(wg.Section((0.5, 0), (1, 0))) for _ in stepper.run(1.05)]

s, rest = 2 * np.pi * width, 1 - chi**2
published = 15 * chi**2 + 2 * s**2 * (4 * rest**2.5 + (7 * chi**2 - 4) * rest)
published /= chi * (5 * (2 + chi**2) + 6 * s**2 * chi**2 * rest)
say(f"mean flux / acχ: {np.mean(fluxes) / (width * chi):.4f}, and Jaffrin's {published:.4f}")

figure, (top, bottom) = common.panels(2, 1, (9, 3.4))
wg.plot(problem.u[0], ax=top, title="velocity along the channel", cmap="RdBu_r")
wg.plot(problem.p, ax=bottom, title="pressure")
common.save(figure, arguments.output / "peristalsis.png")
# -
