"""SolCx: buoyant flow across a millionfold jump in viscosity.

A copy needs common.py and cases.py beside it.
"""

# # SolCx
#
# A test from mantle convection. The walls slip freely, and a varying viscosity needs the symmetric
# stress. The jump lies along facets, where the pressure may jump too.

# +
import common
import numpy as np
from common import comm, say
from dolfinx.mesh import create_unit_square

import wgstokes as wg

REFERENCE = 1.2618886364e-3

parser = common.parser(__doc__)
parser.add_argument("--degree", type=int, default=3)
arguments = parser.parse_args()

mesh = create_unit_square(comm, 32, 32)
problem = wg.StokesProblem(
    mesh,
    degree=arguments.degree,
    viscosity=lambda x: np.where(x[0] < 0.5, 1, 1e6),
    stress="symmetric",
    f=lambda x: (0, np.sin(np.pi * x[1]) * np.cos(np.pi * x[0])),
    bcs=[wg.Slip()],
)
u, p = problem.solve()
norm = problem.errors(0, 0).velocity_l2
say(
    f"‖u‖ = {norm:.10e}, off by {abs(norm / REFERENCE - 1):.1e}, in {problem.iterations} iterations"
)

figure, (left, right) = common.panels(1, 2, (10, 4))
wg.plot(u, ax=left)
wg.plot(p, ax=right)
common.save(figure, arguments.output / "solcx.png")
# -
