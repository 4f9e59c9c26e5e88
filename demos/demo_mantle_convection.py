"""Blankenbach's cases 1a, 1b and 2a: steady convection in the Earth's mantle.

A copy needs common.py and cases.py beside it.
"""

# # Mantle convection
#
# The floor is hot and the top cold, and all walls slip. In case 2a the viscosity falls a
# thousandfold with the temperature, which needs the symmetric stress. Conduction alone is a steady
# state too, but an unstable one: a small disturbance leads the solver away from it.

# +
import cases
import common
import numpy as np
import ufl
from cases import plane
from common import comm, say
from dolfinx import fem
from dolfinx.mesh import create_unit_square

import wgstokes as wg

# Ra, the viscosity's contrast, the cells a side, and Blankenbach's Nusselt number and rms velocity.
CASES = {
    "1a": (1e4, 1, 8, 4.884409, 42.864947),
    "1b": (1e5, 1, 12, 10.534095, 193.21454),
    "2a": (1e4, 1000, 14, 10.066, 480.4334),
}

parser = common.parser(__doc__)
parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
arguments = parser.parse_args()

figure, axes = common.panels(1, len(arguments.cases), (5 * len(arguments.cases), 4.4))
for name, ax in zip(arguments.cases, axes, strict=True):
    rayleigh, contrast, n, *references = CASES[name]
    mesh = cases.graded(create_unit_square(comm, n, n), 0.7)
    flow = wg.StokesProblem(mesh, degree=3, stress="symmetric", bcs=[wg.Slip()], method="direct")
    heat = wg.Scalar(
        flow,
        diffusivity=1,
        bcs=[wg.Value(1, on=plane(1, 0)), wg.Value(0, on=plane(1, 1))],
        initial=lambda x: 1 - x[1] + 0.01 * np.cos(np.pi * x[0]) * np.sin(np.pi * x[1]),
        name="temperature",
    )
    flow.viscosity = ufl.exp(-fem.Constant(mesh, np.log(contrast)) * heat.c)
    flow.f = (0, rayleigh * heat.c)
    flow.solve(carry=[heat])
    found = {"Nu": heat.flux(plane(1, 1)), "v_rms": flow.errors(0, 0).velocity_l2}
    for (label, value), reference in zip(found.items(), references, strict=True):
        say(f"case {name}: {label} {value:.6g}, off by {value / reference - 1:.1e}")
    wg.plot(heat.c, ax=ax, streamlines=flow.u, cmap="magma", title=f"temperature, case {name}")
common.save(figure, arguments.output / "mantle_convection.png")
# -
