"""The lid-driven cavity in Stokes flow, with streamlines and the corner eddy.

A copy needs common.py and cases.py beside it.
"""

# # The lid-driven cavity
#
# The lid's velocity jumps at its corners. That needs no smoothing here, as only the normal velocity
# is imposed strongly. The mesh is graded towards the walls to resolve those corners.

# +
import cases
import common
import numpy as np
from common import say

import wgstokes as wg

PSI_MIN, EDDY = -0.10007627, 2.2276e-6

parser = common.parser(__doc__)
parser.add_argument("--degree", type=int, default=3)
parser.add_argument("--levels", type=int, nargs="+", default=[4, 5, 6])
arguments = parser.parse_args()


def extremum(function, centre, sign):
    """The maximum of sign · function near a point, on ever finer grids."""
    offsets = np.stack(np.meshgrid(*[np.linspace(-1, 1, 11)] * 2), axis=-1).reshape(-1, 2)
    for width in (0.025, 0.005, 0.001, 0.0002):
        points = centre + width * offsets
        values = wg.evaluate(function, points)
        centre = points[np.argmax(sign * values)]
    return float(sign * np.max(sign * values))


rows = []
for level in arguments.levels:
    mesh = cases.graded(common.paper_mesh(2, level), 0.8)
    problem = cases.cavity(mesh, wg.StokesProblem, degree=arguments.degree)
    problem.solve()
    say(f"level {level}: solved for {problem.b.size:,} unknowns")

    psi = problem.stream_function()
    least, eddy = extremum(psi, (0.5, 0.765), -1), extremum(psi, (0.038, 0.038), 1)
    rows.append(
        {"level": level, "psi_min": f"{least:.8f}", "error": abs(least - PSI_MIN), "eddy": eddy}
    )
common.report(common.with_rates(rows, ["error"]), arguments.output / "cavity.csv")
say(f"reference: psi_min {PSI_MIN}, eddy {EDDY}")
# -

# The corner eddy turns the other way, and is 45,000 times weaker than the main vortex.

# +
figure, axes = common.panels(1, 2, (9, 4.5))
eddy = EDDY * np.array([0.05, 0.3, 0.6, 0.9])
main = PSI_MIN * np.array([0.99, 0.9, 0.7, 0.5, 0.3, 0.15, 0.05, 0.01, 1e-3, 1e-4])
for ax, size, title in zip(axes, (1, 0.15), ("streamlines", "the corner eddy"), strict=True):
    x, y = np.meshgrid(*[np.linspace(0, size, 120)] * 2)
    values = wg.evaluate(psi, np.column_stack([x.ravel(), y.ravel()])).reshape(x.shape)
    ax.contour(x, y, values, main, colors="C0", linestyles="-", linewidths=1)
    ax.contour(x, y, values, eddy, colors="C4", linewidths=1)
    ax.set(aspect="equal", title=title)
common.save(figure, arguments.output / "cavity.png")
# -
