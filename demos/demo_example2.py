"""Example 2 of Ye and Zhang: a fluid at rest stays at rest, unlike with Taylor–Hood.

A copy needs common.py, cases.py and taylor_hood.py beside it.
"""

# # Pressure robustness
#
# The force is a gradient, so the pressure should balance all of it and the velocity be zero. A
# method whose velocity is only nearly divergence-free turns some of the force into flow, in
# proportion to 1/μ.

# +
import common
import numpy as np
import taylor_hood
import ufl
from common import NORMS, say

import wgstokes as wg

arguments = common.parser(__doc__, degrees=True).parse_args()


def weak_gradient_method(mesh, k, viscosity, p_exact):
    problem = wg.StokesProblem(mesh, degree=k, viscosity=viscosity, f=ufl.grad(p_exact))
    u, _ = problem.solve()
    return u, problem.errors(0, p_exact)[:3]


def taylor_hood_method(mesh, k, viscosity, p_exact):
    u, p = taylor_hood.solve(mesh, k, viscosity, ufl.grad(p_exact))
    return u, taylor_hood.errors(u, p, p_exact)


METHODS = {"Taylor–Hood": taylor_hood_method, "wgstokes": weak_gradient_method}


def solve(method, k, level, viscosity):
    mesh = common.paper_mesh(2, level)
    x, _ = ufl.SpatialCoordinate(mesh)
    u, errors = METHODS[method](mesh, k, viscosity, (x - x**2) * (x - 0.5))
    row = {"method": method, "degree": k, "viscosity": f"{viscosity:g}", "level": level}
    return u, row | dict(zip(NORMS, errors, strict=True))


# -

# First the paper's Tables 2 and 3.

# +
rows = []
for k in arguments.degree or [2, 3]:
    coarsest = 5 if k == 2 else 4
    levels = range(coarsest, coarsest + 3) if arguments.full else [coarsest - 1, coarsest]
    for method in METHODS:
        for viscosity in (1, 1e-6):
            say(f"k = {k}, {method}, μ = {viscosity:g}")
            study = [solve(method, k, level, viscosity)[1] for level in arguments.levels or levels]
            rows += common.with_rates(study, NORMS)
common.report(rows, arguments.output / "example2.csv")
# -

# Then both velocities on one scale, and the error as μ falls. Ours grows as 1/μ too, but from
# round-off.

# +
figure, axes = common.panels(1, 3, (13, 3.8))
viscosities, sweep = np.logspace(0, -10, 6), []
for ax, method in zip(axes, METHODS, strict=False):
    u, _ = solve(method, 3, 4, 1e-6)
    wg.plot(u, ax=ax, title=f"{method}: speed at μ = 1e-6", limits=(0, 3), streamlines=False)
    sweep += [solve(method, 3, 4, viscosity)[1] for viscosity in viscosities]
    errors = [row["velocity_l2"] for row in sweep if row["method"] == method]
    axes[2].loglog(viscosities, errors, "o-", color=common.COLOURS[method], label=method)
axes[2].set(xlabel="μ", title="‖u − uₕ‖, k = 3, level 4")
axes[2].invert_xaxis()
axes[2].legend()
common.report(sweep, arguments.output / "example2_viscosity.csv")
common.save(figure, arguments.output / "example2.png")
# -
