"""Blankenbach's cases 1a and 2a: steady convection in the Earth's mantle."""

# # Mantle convection
#
# The floor is hot and the top cold, at Ra = 1e4, and all walls slip. In case 2a the viscosity falls
# a thousandfold with the temperature, which needs the symmetric stress.

# +
import cases
import common
import heat
import numpy as np
import ufl
from common import comm, say
from dolfinx import fem
from dolfinx.mesh import create_unit_square

import wgstokes as wg

RAYLEIGH = 1e4
# The viscosity's contrast, the cells a side, and Blankenbach's Nusselt number and rms velocity.
CASES = {"1a": (1, 10, 4.884409, 42.864947), "2a": (1000, 24, 10.066, 480.4334)}

parser = common.parser(__doc__)
parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
arguments = parser.parse_args()

figure, axes = common.panels(1, len(arguments.cases), (5 * len(arguments.cases), 4.4))
for name, ax in zip(arguments.cases, axes, strict=True):
    contrast, n, *references = CASES[name]
    mesh = cases.graded(create_unit_square(comm, n, n), 0.7)
    temperature = fem.Function(fem.functionspace(mesh, ("Lagrange", 3)), name="temperature")
    temperature.interpolate(lambda x: 1 - x[1] + 0.1 * np.cos(np.pi * x[0]) * np.sin(np.pi * x[1]))
    flow = wg.StokesProblem(
        mesh,
        degree=3,
        viscosity=ufl.exp(-fem.Constant(mesh, np.log(contrast)) * temperature),
        stress="symmetric",
        f=(0, RAYLEIGH * temperature),
        bcs=[wg.Slip()],
    )
    nusselt = heat.couple(flow, temperature, axis=1, relaxation=0.8, tolerance=3e-5)
    found = {"Nu": nusselt, "v_rms": flow.errors(0, 0).velocity_l2}
    for (label, value), reference in zip(found.items(), references, strict=True):
        say(f"case {name}: {label} {value:.6g}, off by {value / reference - 1:.1e}")
    wg.plot(temperature, ax=ax, streamlines=flow.u, cmap="magma", title=f"temperature, case {name}")
common.save(figure, arguments.output / "mantle_convection.png")
# -
