"""A stirred square in a rotating frame: the flow must not notice, and ours does not.

A copy needs common.py, cases.py and taylor_hood.py beside it.
"""

# # Rotation in a plane
#
# In 2D the Coriolis force on a divergence-free flow is a gradient, so the pressure should bear all
# of it. Taylor–Hood's velocity is only nearly divergence-free, and changes as the Ekman number
# ν / ΩL² falls.

# +
import common
import numpy as np
import taylor_hood
import ufl
from cases import unit_mesh
from common import comm
from dolfinx import fem

import wgstokes as wg

arguments = common.parser(__doc__).parse_args()
mesh = unit_mesh(2, 16)
x, y = ufl.SpatialCoordinate(mesh)
f = 100 * ufl.as_vector([-(y**2), x * y])

METHODS = {
    "Taylor–Hood": lambda spin: taylor_hood.solve(mesh, 2, 1.0, f, spin)[0],
    "wgstokes": lambda spin: wg.StokesProblem(mesh, f=f, rotation=spin, method="direct").solve()[0],
}


def norm(u):
    return comm.allreduce(fem.assemble_scalar(fem.form(ufl.inner(u, u) * ufl.dx))) ** 0.5


rows = [{"ekman": ekman} for ekman in np.logspace(-1, -6, 6)]
figure, axes = common.panels(1, 3, (13, 3.8))
for ax, (name, solve) in zip(axes, METHODS.items(), strict=False):
    at_rest = solve(0.0)
    for row in rows:
        row[name] = norm((u := solve(1 / row["ekman"])) - at_rest) / norm(at_rest)
    wg.plot(u, ax=ax, title=f"{name}: speed at an Ekman number of 1e-6", limits=(0, 1.1))
    axes[2].loglog(
        *np.transpose([(r["ekman"], r[name]) for r in rows]),
        "o-",
        color=common.COLOURS[name],
        label=name,
    )
axes[2].set(xlabel="Ekman number", title="relative change in the velocity")
axes[2].invert_xaxis()
axes[2].legend()
common.report(rows, arguments.output / "rotation.csv")
common.save(figure, arguments.output / "rotation.png")
# -
