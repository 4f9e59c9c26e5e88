"""Van Keken's Rayleigh–Taylor case: a light layer rises through a viscous fluid.

A copy needs common.py and cases.py beside it.
"""

# # A rising layer
#
# The composition is 1 in the light layer and 0 above it. Nothing diffuses, and `bounds` keep the
# sharp front from overshooting. The density is so small that inertia plays no part.

# +
import common
import numpy as np
from cases import plane
from common import comm, say
from dolfinx.mesh import create_rectangle

import wgstokes as wg

WIDTH, PEAK = 0.9142, 3.10e-3  # the greatest rms velocity, which comes at t = 210 to 211

parser = common.parser(__doc__)
parser.add_argument("--cells", type=int, default=40, help="a side; a multiple of 5")
parser.add_argument("--until", type=float, default=500)
arguments = parser.parse_args()


def interface(x):
    return 0.2 + 0.02 * np.cos(np.pi * x[0] / WIDTH)


mesh = create_rectangle(comm, [[0, 0], [WIDTH, 1]], [arguments.cells] * 2)
x = mesh.geometry.x.T
x[1] += (interface(x) - 0.2) * np.interp(x[1], [0, 0.2, 1], [0, 1, 0])  # to fit the interface

flow = wg.StokesProblem(
    mesh, density=1e-6, bcs=[wg.Slip([plane(0, 0), plane(0, WIDTH)]), wg.NoSlip()], method="direct"
)
light = wg.Scalar(
    flow, diffusivity=0, initial=lambda x: x[1] < interface(x), bounds=(0, 1), name="composition"
)
flow.f = (0, light.c)
flow.solve()

volume, rows = light.total(), []
for t in wg.TimeStepper(flow, dt=2.0, carry=[light]).run(arguments.until):
    rows.append({"t": t, "v_rms": flow.errors(0, 0).velocity_l2 / np.sqrt(WIDTH)})
peak = max(rows, key=lambda row: row["v_rms"])
say(f"greatest v_rms {peak['v_rms']:.4e} at t = {peak['t']:g}; published {PEAK:.2e} near 210")
say(f"the layer's volume has changed by {light.total() / volume - 1:.0e}")

common.report(rows, arguments.output / "rayleigh_taylor.csv", show=False)
figure, (left, right) = common.panels(1, 2, (10, 4.4))
wg.plot(light.c, ax=left, streamlines=flow.u, title=f"composition at t = {t:g}", cmap="cividis")
right.plot([row["t"] for row in rows], [row["v_rms"] for row in rows], label="wgstokes")
right.plot(210.5, PEAK, "ko", label="published peak")
right.set(xlabel="t", ylabel="rms velocity")
right.legend()
common.save(figure, arguments.output / "rayleigh_taylor.png")
# -
