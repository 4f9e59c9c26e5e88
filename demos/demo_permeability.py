"""The permeability of a periodic array of cylinders or spheres.

A copy needs common.py, cases.py and meshes/*_array.msh beside it.
"""

# # A periodic cell
#
# One cell of the array is enough: its opposite sides are joined, and a uniform force stands for the
# mean pressure gradient. The obstacle need not lie in the middle.

# +
import common
import numpy as np
from common import comm, say

import wgstokes as wg

parser = common.parser(__doc__)
parser.add_argument("--dim", type=int, choices=(2, 3), default=2)
parser.add_argument("--degree", type=int, default=3)
arguments = parser.parse_args()
dim = arguments.dim

cell = wg.read_mesh(common.MESHES / f"{('cylinder', 'sphere')[dim - 2]}_array.msh", comm)
sides = [wg.Periodic(on=f"{axis}0", to=f"{axis}1") for axis in "xyz"[:dim]]
problem = wg.StokesProblem(
    cell, degree=arguments.degree, f=np.eye(dim)[0], bcs=[*sides, wg.NoSlip(on="obstacle")]
)
u, p = problem.solve()
# -

# The cell, the viscosity and the force are all 1. So the flux is the permeability, and its inverse
# is the drag over μU.

# +
permeability = problem.flux("x1")
say(f"{problem.b.size:,} unknowns; the permeability is {permeability:.6e}")
if dim == 2:
    say(f"drag {1 / permeability:.3f} at a solid fraction of 0.2; Sangani and Acrivos have 51.53")
else:
    factor = 1 / (6 * np.pi * (0.125 * 3 / (4 * np.pi)) ** (1 / 3) * permeability)
    say(f"drag {factor:.4f} times Stokes's at a solid fraction of 0.125; Zick and Homsy have 4.292")
common.save(wg.plot(u), arguments.output / "permeability.png")
# -
