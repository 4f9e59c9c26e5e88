"""Borrvall and Petersson's pipe bend: where to put the fluid so that it dissipates least.

A copy needs common.py and cases.py beside it.
"""

# # Topology optimisation
#
# Each cell holds a share of fluid, and resists the flow as far as it is solid. A quarter of the
# square may be fluid. PETSc's optimiser TAO gets the exact derivative, with no further solve.

# +
from petsc4py import PETSc

import common
import numpy as np
import ufl
from cases import unit_mesh
from common import comm, say
from dolfinx import fem

import wgstokes as wg

VOLUME, SOLID, FLUID = 0.08 * np.pi, 2.5e4, 2.5e-2  # the last two are resistances
PENALTY = 2e3  # on the squared excess of fluid

parser = common.parser(__doc__)
parser.add_argument("--cells", type=int, default=50, help="a side; a multiple of 10")
parser.add_argument("--degree", type=int, default=2)
arguments = parser.parse_args()

mesh = unit_mesh(2, arguments.cells)
fluid = fem.Function(fem.functionspace(mesh, ("DG", 0)), name="fluid")
fluid.x.array[:] = VOLUME
sharpness = fem.Constant(mesh, 0.01)  # the larger, the less a mixture pays


def ends(x):
    def parabola(s):
        return np.maximum(1 - ((s - 0.8) / 0.1) ** 2, 0)

    return parabola(x[1]) * np.isclose(x[0], 0), -parabola(x[0]) * np.isclose(x[1], 0)


problem = wg.StokesProblem(
    mesh,
    degree=arguments.degree,
    resistance=FLUID + (SOLID - FLUID) * sharpness * (1 - fluid) / (fluid + sharpness),
    bcs=[wg.Velocity(ends)],
    method="iterative",
)
# -

# The limit on the volume enters through an augmented Lagrangian. It is scaled by the number of
# cells, so that its gradient does not shrink with them.

# +
count, owned = fluid.x.petsc_vec.size, fluid.x.index_map.size_local
iterations, multiplier = [], 50.0


def objective(_, shares, gradient):
    fluid.x.array[:owned] = shares.array_r
    fluid.x.scatter_forward()
    problem.solve()
    iterations.append(problem.iterations)
    excess, slope = shares.sum() / count - VOLUME, problem.derivative("dissipation", fluid)
    gradient.array_w[:] = count * slope.x.array[:owned] / 2 + multiplier + PENALTY * excess
    return count * (problem.dissipation() / 2 + (multiplier + PENALTY * excess / 2) * excess)


shares, low, high = (fluid.x.petsc_vec.copy() for _ in range(3))
low.set(0), high.set(1)
for sharpness.value, steps in [(0.01, 15), (0.03, 10), (0.1, 15), (0.1, 15)]:
    tao = PETSc.TAO().create(comm)
    tao.setType(PETSc.TAO.Type.BQNLS)
    tao.setObjectiveGradient(objective, shares.duplicate())
    tao.setVariableBounds(low, high)
    tao.setMaximumIterations(steps)
    tao.solve(shares)
    tao.destroy()
    objective(None, shares, shares.duplicate())
    volume = comm.allreduce(fem.assemble_scalar(fem.form(fluid * ufl.dx)))
    multiplier += PENALTY * (volume - VOLUME)
    say(f"sharpness {float(sharpness)}: power {problem.dissipation() / 2:.4f}, fluid {volume:.4f}")

say(f"half the dissipation {problem.dissipation() / 2:.4f}, with a volume of {volume:.4f}")
say(f"{len(iterations)} solves, with iterations up to {max(iterations)}")
figure, (left, right) = common.panels(1, 2, (10, 4.4))
wg.plot(fluid, ax=left, cmap="gray", limits=(0, 1), title="share of fluid")
wg.plot(problem.u, ax=right, streamlines=False)
common.save(figure, arguments.output / "pipe_bend.png")
# -
