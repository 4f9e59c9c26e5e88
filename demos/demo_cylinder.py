"""Stokes flow past a cylinder in a channel, from a gmsh file.

A copy needs common.py, cases.py and meshes/cylinder_channel.msh beside it.
"""

# # Flow past a cylinder
#
# Read a mesh, say what holds on each part of its boundary, and solve.

# +
import time

import common
from common import comm, say

import wgstokes as wg

parser = common.parser(__doc__)
parser.add_argument("--degree", type=int, default=2)
arguments = parser.parse_args()

channel = wg.read_mesh(common.MESHES / "cylinder_channel.msh", comm)


def inflow(x):
    return 4 * 0.3 * x[1] * (0.41 - x[1]) / 0.41**2, 0


# -

# `NoSlip()` takes all the boundary that is left: the walls and the cylinder. The iterative method
# applies the viscous operator without a matrix.

# +
start = time.perf_counter()
problem = wg.StokesProblem(
    channel,
    degree=arguments.degree,
    viscosity=1e-3,
    bcs=[wg.Velocity(inflow, on="left"), wg.Traction(on="right"), wg.NoSlip()],
    method="iterative",
)
u, p = problem.solve()
seconds = time.perf_counter() - start

drag, lift = problem.force("cylinder")
divergence = problem.errors(0, 0).divergence_l2
say(f"unknowns    {problem.b.size:,}")
say(f"iterations  {problem.iterations}")
say(f"time        {seconds:.2f} s on {comm.size} ranks (a first run also compiles the kernels)")
say(f"drag        {drag:.6e}")
say(f"‖div u‖     {divergence:.1e}")

wg.write(arguments.output / "cylinder.bp", u, p)
say(f"wrote {arguments.output / 'cylinder.bp'}")
common.save_flow_picture(u, p, arguments.output / "cylinder.png")
# -
