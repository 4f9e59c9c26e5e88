"""Steady blood flow through a branching vessel, in SI units.

A copy needs common.py, cases.py and meshes/branching_vessel.msh beside it.
"""

# # Blood in a branching vessel
#
# The mesh is in millimetres, and has layers of prisms along its wall. A given flow rate enters, and
# each branch ends in the resistance of the vessels that lie beyond it.

# +
import common
import numpy as np
import scipy.integrate
import scipy.optimize
import ufl
from cases import BLOOD, BLOOD_DENSITY
from common import comm, say
from dolfinx import fem

import wgstokes as wg

FLOW_RATE = 5e-7  # m³/s
RESISTANCES = {"outlet_1": 1.6e10, "outlet_2": 3.2e10}  # Pa s/m³

parser = common.parser(__doc__)
parser.add_argument("--degree", type=int, default=2)
arguments = parser.parse_args()

vessel = wg.read_mesh(common.MESHES / "branching_vessel.msh", comm, scale=1e-3)
outlets = [wg.Windkessel(resistance, on=name) for name, resistance in RESISTANCES.items()]
problem = wg.NavierStokesProblem(
    vessel,
    degree=arguments.degree,
    viscosity=BLOOD,
    density=BLOOD_DENSITY,
    bcs=[wg.FlowRate(FLOW_RATE, on="inlet"), *outlets, wg.NoSlip()],
)
u, p = problem.solve()
say(f"{problem.b.size:,} unknowns, {len(problem.residuals) - 1} nonlinear steps")
say(f"inlet pressure {problem.mean_pressure('inlet'):.1f} Pa")
for name in RESISTANCES:
    say(f"share of {name} {problem.flux(name) / FLOW_RATE:.4f}")
# -

# Before the fork, the flow is that of a long round tube. There the stress grows linearly from the
# axis, so one integral ties the flow rate to the wall shear stress.


# +
def tube_flow_rate(wall_stress, radius):
    def stress(rate):
        thinning = (1 + (BLOOD.time * rate) ** 2) ** ((BLOOD.index - 1) / 2)
        return rate * (BLOOD.at_infinity + (BLOOD.at_rest - BLOOD.at_infinity) * thinning)

    def rate_at(r):
        return scipy.optimize.brentq(lambda rate: stress(rate) - wall_stress * r / radius, 0, 1e6)

    return np.pi * scipy.integrate.quad(lambda r: r**2 * rate_at(r), 0, radius)[0]


def mean(expression, mesh):
    whole, area = (fem.assemble_scalar(fem.form(e * ufl.dx(mesh))) for e in (expression, 1))
    return comm.allreduce(whole) / comm.allreduce(area), comm.allreduce(area)


inlet, trunk = (problem.wall_shear_stress(name) for name in ("inlet", "trunk"))
radius = np.sqrt(mean(inlet[0], inlet.function_space.mesh)[1] / np.pi)
found, _ = mean(trunk[0], trunk.function_space.mesh)
expected = scipy.optimize.brentq(lambda s: tube_flow_rate(s, radius) - FLOW_RATE, 1e-3, 1e2)
say(f"wall shear stress {found:.4f} Pa in the trunk; a round tube has {expected:.4f} Pa")

shear = problem.wall_shear_stress("wall", smooth=True)
wg.write(arguments.output / "blood_flow.vtu", u, p)
wg.write(arguments.output / "blood_flow_wall.vtu", shear)
figure, (left, right) = common.panels(1, 2, (11, 3.8))
wg.plot(u, ax=left, title="speed (m/s)")
wg.plot(shear, ax=right, title="wall shear stress (Pa)", cmap="inferno", limits=(0, 1.2))
common.save(figure, arguments.output / "blood_flow.png")
# -
