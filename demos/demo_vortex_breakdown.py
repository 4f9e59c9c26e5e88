"""Vortex breakdown in a closed cylinder whose lid turns.

A copy needs common.py and cases.py beside it.
"""

# # Vortex breakdown
#
# The lid flings fluid outwards, and it returns along the axis as a vortex. Above a Reynolds number
# of about 1450 that vortex bursts into a bubble, in which the flow on the axis runs backwards. The
# problem is axisymmetric with swirl, so its vectors are (u_r, u_z, u_θ).

# +
import common
import numpy as np
from common import comm, say
from dolfinx.mesh import create_rectangle

import wgstokes as wg

PUBLISHED = {1492: "0.671 0.831", 1854: "0.420 0.775 0.955 1.117"}  # NekExamples

parser = common.parser(__doc__)
parser.add_argument("--cells", type=int, default=16, help="along the radius")
parser.add_argument("--reynolds", type=float, default=1854)
arguments = parser.parse_args()

mesh = create_rectangle(comm, [[0, 0], [1, 2]], [arguments.cells, 2 * arguments.cells])
r, z = mesh.geometry.x.T[:2]
r[:], z[:] = r + 0.25 * np.sin(np.pi * r) * r, z - 0.22 * np.sin(np.pi * z)  # finer at the walls


def turning(x):
    """The side turns with the lid just below it, so that the velocity has no jump."""
    return 0, 0, x[0] * np.maximum((x[1] - 1.95) / 0.05, 0) ** 5


problem = wg.NavierStokesProblem(
    mesh, axisymmetric=True, swirl=True, bcs=[wg.Velocity(turning)], method="direct"
)
for reynolds in np.geomspace(100, arguments.reynolds, 6):  # each starts from the one before
    problem.viscosity = 1 / reynolds
    u, p = problem.solve()

heights = np.linspace(0.1, 1.9, 3601)
speed = wg.evaluate(u, np.column_stack([0 * heights, heights]))[:, 1]
stops = heights[np.flatnonzero(speed[:-1] * speed[1:] < 0)]
say("the flow on the axis stops at z = " + " ".join(f"{stop:.3f}" for stop in stops))
if arguments.reynolds in PUBLISHED:
    say(f"the published values are {PUBLISHED[arguments.reynolds]}")

figure, (left, right) = common.panels(1, 2, (9, 4.2))
wg.plot(u[2], ax=left, title="swirl", streamlines=u, mirror=True)
wg.plot(u[1], ax=right, title="axial velocity", limits=(-0.01, 0.01), cmap="RdBu_r", mirror=True)
common.save(figure, arguments.output / "vortex_breakdown.png")
# -
