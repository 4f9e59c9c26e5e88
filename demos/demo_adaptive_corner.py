"""Flow past a re-entrant corner, on meshes refined by the error estimate and on uniform ones.

A copy needs common.py and cases.py beside it.
"""

# # Adaptive refinement
#
# The gradient is infinite at the corner, so uniform refinement gains only N^(−0.27) at any degree.
# Refining where the estimate is large restores N^(−k/2). In 3D the corner is the edge of a step.

# +
import common
import numpy as np
from cases import corner_flow, l_shape
from common import comm, say

import wgstokes as wg

parser = common.parser(__doc__)
parser.add_argument("--degree", type=int, default=2)
parser.add_argument("--dim", type=int, choices=(2, 3), default=2)
parser.add_argument("--unknowns", type=int, default=50_000, help="stop beyond this many")
arguments = parser.parse_args()


def exact(x):
    return [*corner_flow(x), 0][: arguments.dim]


def study(name, fraction):
    mesh, rows = l_shape(arguments.dim), []
    while True:
        problem = wg.StokesProblem(
            mesh, degree=arguments.degree, bcs=[wg.Velocity(exact)], method="iterative"
        )
        u, _ = problem.solve()
        indicators = problem.estimate()
        owned = indicators.x.array[: indicators.x.index_map.size_local]
        row = {"refinement": name, "unknowns": problem.b.size, "iterations": problem.iterations}
        errors = problem.errors(exact, 0).energy, comm.allreduce(owned @ owned) ** 0.5
        rows.append(row | dict(zip(("error", "estimate"), errors, strict=True)))
        if problem.b.size > arguments.unknowns:
            return rows, u
        mesh = wg.refine(mesh, indicators, fraction)


(uniform, _), (adaptive, u) = study("uniform", 1), study("adaptive", 0.5)
common.report(uniform + adaptive, arguments.output / "adaptive_corner.csv")
# -

# +
figure, (left, right) = common.panels(1, 2, (10, 4.4))
wg.plot(u, ax=left, normal=(0, 0, 1))
for rows, colour in [(uniform, "C7"), (adaptive, common.COLOURS["wgstokes"])]:
    unknowns, error, estimate = (
        [row[n] for row in rows] for n in ("unknowns", "error", "estimate")
    )
    late = slice(min(len(rows) // 2, len(rows) - 2), None)
    rate = -np.polyfit(np.log(unknowns[late]), np.log(error[late]), 1)[0]
    say(f"{rows[0]['refinement']} rate {rate:.3f}")
    right.loglog(
        unknowns, error, "o-", color=colour, label=f"{rows[0]['refinement']}: N^−{rate:.2f}"
    )
    right.loglog(unknowns, estimate, ":", color=colour)
right.set(xlabel="unknowns N", title="energy error, and its estimate (dotted)")
right.legend()
common.save(figure, arguments.output / "adaptive_corner.png")
# -
