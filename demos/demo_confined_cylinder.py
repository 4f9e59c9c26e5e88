"""The drag on a cylinder between two walls, on curved cells.

A copy needs common.py, cases.py and meshes/confined_cylinder.msh beside it.
"""

# # The confined cylinder
#
# The mesh has cubic cells along the cylinder, and nothing in the script needs to know. The force
# comes from the residual, so it converges twice as fast as the stress.

# +
import common
from common import comm, say

import wgstokes as wg

REFERENCE = 132.35745

parser = common.parser(__doc__)
parser.add_argument("--degree", type=int, nargs="+", default=[2, 3, 4])
arguments = parser.parse_args()

channel = wg.read_mesh(common.MESHES / "confined_cylinder.msh", comm)
say(f"{channel.mesh.topology.index_map(2).size_global} cells")
ends = wg.Velocity(lambda x: (1.5 * (1 - x[1] ** 2 / 4), 0), on="ends")

rows = []
for k in arguments.degree:
    problem = wg.StokesProblem(channel, degree=k, bcs=[ends, wg.NoSlip()])
    u, p = problem.solve()
    drag, _ = problem.force("cylinder")
    say(f"k = {k}: solved for {problem.b.size:,} unknowns")
    rows.append({"degree": k, "drag": f"{drag:.6f}", "relative_error": abs(drag / REFERENCE - 1)})

common.report(rows, arguments.output / "confined_cylinder.csv")
common.save_flow_picture(u, p, arguments.output / "confined_cylinder.png")
# -
