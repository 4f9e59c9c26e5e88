"""Natural convection in a heated cavity, coupled to a temperature equation in plain DOLFINx."""

# # A heated cavity
#
# The left wall is hot and the right one cold, at Pr = 0.71 and Ra = 1e4. The temperature is an
# ordinary DOLFINx function: the flow reads it through `f`, and in heat.py it reads the flow's `u`.

# +
import cases
import common
import heat
from common import comm, say
from dolfinx import fem
from dolfinx.mesh import create_unit_square

import wgstokes as wg

PRANDTL, RAYLEIGH, DE_VAHL_DAVIS = 0.71, 1e4, 2.243

arguments = common.parser(__doc__).parse_args()
mesh = cases.graded(create_unit_square(comm, 16, 16), 0.5)
temperature = fem.Function(fem.functionspace(mesh, ("Lagrange", 2)), name="temperature")
temperature.interpolate(lambda x: 1 - x[0])

flow = wg.NavierStokesProblem(mesh, viscosity=PRANDTL, f=(0, PRANDTL * RAYLEIGH * temperature))
nusselt = heat.couple(flow, temperature, axis=0, relaxation=0.7, tolerance=1e-5)
say(f"mean Nusselt number {nusselt:.4f}; de Vahl Davis has {DE_VAHL_DAVIS}")

wg.write(arguments.output / "heated_cavity.vtu", flow.u, flow.p, temperature)
figure = wg.plot(temperature, streamlines=flow.u, title="temperature and streamlines")
common.save(figure, arguments.output / "heated_cavity.png")
# -
