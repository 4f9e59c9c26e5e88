"""Natural convection in a heated cavity, up to Ra = 1e6.

A copy needs common.py and cases.py beside it.
"""

# # A heated cavity
#
# The left wall is hot and the right one cold, at Pr = 0.71. The temperature is a `wg.Scalar`, which
# the flow reads through `f`. One solve finds both, from rest.

# +
import cases
import common
from cases import plane
from common import comm, say
from dolfinx.mesh import create_unit_square

import wgstokes as wg

PRANDTL = 0.71
NUSSELT = {1e3: 1.118, 1e4: 2.243, 1e5: 4.519, 1e6: 8.825}  # de Vahl Davis; the last, Le Quéré

parser = common.parser(__doc__)
parser.add_argument("--rayleigh", type=float, nargs="+", choices=NUSSELT, default=[1e4, 1e6])
arguments = parser.parse_args()

mesh = cases.graded(create_unit_square(comm, 16, 16), 0.8)
figure, axes = common.panels(1, len(arguments.rayleigh), (5 * len(arguments.rayleigh), 4.4))
for rayleigh, ax in zip(arguments.rayleigh, axes, strict=True):
    flow = wg.NavierStokesProblem(mesh, viscosity=PRANDTL)
    walls = [wg.Value(1, on=plane(0, 0)), wg.Value(0, on=plane(0, 1))]
    heat = wg.Scalar(flow, diffusivity=1, bcs=walls, initial=0.5, name="temperature")
    flow.f = (0, PRANDTL * rayleigh * heat.c)
    flow.solve(carry=[heat])
    nusselt = heat.flux(plane(0, 1))
    say(f"Ra = {rayleigh:.0e}: mean Nusselt number {nusselt:.4f}; published {NUSSELT[rayleigh]}")
    wg.plot(heat.c, ax=ax, streamlines=flow.u, title=f"temperature, Ra = {rayleigh:.0e}")

wg.write(arguments.output / "heated_cavity.vtu", flow.u, flow.p, heat.c)
common.save(figure, arguments.output / "heated_cavity.png")
# -
