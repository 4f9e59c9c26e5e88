"""A closed loop: a beating ventricle drives blood through a narrowed vessel, and back to itself.

A copy needs common.py and cases.py beside it.
"""

# # A circuit of your own
#
# The states are the volumes of a ventricle, an artery and a vein. The ventricle's elastance rises
# with each beat. The aortic valve opens into the vessel, and the mitral valve comes from the vein.
# The vessel is plane, so volumes are per metre of depth; all else is in SI units.

# +
import common
import numpy as np
from cases import plane
from common import comm, say
from dolfinx.mesh import create_rectangle

import wgstokes as wg

PERIOD, MMHG = 0.8, 133.32
OPEN, SHUT, PERIPHERAL = 2e4, 2e9, 2.4e6  # resistances
ARTERIAL, VENOUS = 6e-7, 1e-5  # capacitances

parser = common.parser(__doc__)
parser.add_argument("--beats", type=int, default=4)
parser.add_argument("--steps", type=int, default=160, help="in a beat")
arguments = parser.parse_args()


def chamber_pressures(t, volumes):
    contraction = np.sin(np.pi * min(t % PERIOD / 0.3, 1)) ** 2
    return (1.4e5 + 5e6 * contraction) * volumes[0], volumes[1] / ARTERIAL, volumes[2] / VENOUS


def rates(t, volumes, Q):
    ventricle, artery, vein = chamber_pressures(t, volumes)
    filling = (vein - ventricle) / (OPEN if vein > ventricle else SHUT)
    draining = (artery - vein) / PERIPHERAL
    return Q[0] + filling, Q[1] - draining, draining - filling


def pressures(t, volumes, Q):
    ventricle, artery, _ = chamber_pressures(t, volumes)
    return ventricle + Q[0] * (OPEN if Q[0] < 0 else SHUT), artery


mesh = create_rectangle(comm, [[0, -0.015], [0.1, 0.015]], [24, 8])
x = mesh.geometry.x.T
x[1] *= 1 - 0.4 * np.exp(-(((x[0] - 0.04) / 0.015) ** 2))
inlet, outlet = plane(0, 0), plane(0, 0.1)
loop = wg.Circuit([inlet, outlet], rates, pressures, initial=[7e-3, 6.5e-3, 1e-2])
problem = wg.NavierStokesProblem(
    mesh, degree=1, viscosity=3.5e-3, density=1060, bcs=[loop, wg.NoSlip()]
)

rows, first = [], problem.circuit_state(inlet).sum()
for t in wg.TimeStepper(problem, PERIOD / arguments.steps).run(arguments.beats * PERIOD):
    volumes = problem.circuit_state(inlet)
    ventricle, artery, _ = np.array(chamber_pressures(t, volumes)) / MMHG
    rows.append({"t": t, "volume": volumes[0], "ventricle": ventricle, "artery": artery})
say(f"the loop's volume has changed by {abs(volumes.sum() / first - 1):.0e}")
# -

# +
common.report(rows, arguments.output / "closed_loop.csv", show=False)
t, volume, ventricle, artery = np.array([list(row.values()) for row in rows]).T
say(
    f"ejection fraction {np.ptp(volume[-arguments.steps :]) / volume[-arguments.steps :].max():.2f}"
)
figure, (left, right) = common.panels(1, 2, (10, 4.2))
left.plot(1e3 * volume, ventricle)
left.set(xlabel="the ventricle's volume (l/m)", ylabel="its pressure (mmHg)")
right.plot(t, ventricle, label="ventricle")
right.plot(t, artery, label="artery")
right.set(xlabel="t (s)", ylabel="pressure (mmHg)")
right.legend()
common.save(figure, arguments.output / "closed_loop.png")
# -
