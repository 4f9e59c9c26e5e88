"""The drag on a sphere that moves along a tube, in 3D on curved cells.

A copy needs common.py, cases.py and meshes/sphere_in_tube.msh beside it.
"""

# # A sphere in a tube
#
# In the sphere's frame, the tube and the distant fluid move at unit speed. The walls raise the drag
# above Stokes's 6πμa by a factor K, which Haberman and Sayre's approximation gives.

# +
import common
import numpy as np
from common import comm, say

import wgstokes as wg

RADIUS, REFERENCE = 0.2, 1.6797

parser = common.parser(__doc__)
parser.add_argument("--degree", type=int, default=2)
arguments = parser.parse_args()

tube = wg.read_mesh(common.MESHES / "sphere_in_tube.msh", comm)
problem = wg.StokesProblem(
    tube, degree=arguments.degree, bcs=[wg.NoSlip(on="sphere"), wg.Velocity((1, 0, 0))]
)
u, p = problem.solve()
factor = problem.force("sphere")[0] / (6 * np.pi * RADIUS)
say(f"{problem.b.size:,} unknowns, {problem.iterations} iterations")
say(f"K = {factor:.4f}; the reference is {REFERENCE}")

wg.write(arguments.output / "sphere.bp", u, p)
common.save_flow_picture(u, p, arguments.output / "sphere.png")
# -
