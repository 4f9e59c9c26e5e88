"""Vortex shedding behind a cylinder at Re = 100 (Schäfer and Turek's case 2D-2); a few minutes.

A copy needs common.py, cases.py and meshes/cylinder_channel.msh beside it.
"""

# # Vortex shedding
#
# A `TimeStepper` advances a problem, and the loop is ours. The inflow rises from rest along a
# `Waveform`, and its developed profile is a parabola. wake.toml is the same study.

# +
import common
import numpy as np
from common import comm, say

import wgstokes as wg

parser = common.parser(__doc__)
parser.add_argument("--degree", type=int, default=2)
parser.add_argument("--dt", type=float, default=1e-3)
parser.add_argument("--until", type=float, default=5.0)
parser.add_argument("--restart", action="store_true", help="continue from the last checkpoint")
arguments = parser.parse_args()

channel = wg.read_mesh(common.MESHES / "cylinder_channel.msh", comm)
inflow = wg.Waveform([0, 0.5, 1], [0, 0.41, 0.41], periodic=False)
problem = wg.NavierStokesProblem(
    channel,
    degree=arguments.degree,
    viscosity=1e-3,
    bcs=[wg.FlowRate(inflow, on="left"), wg.Traction(on="right"), wg.NoSlip()],
)
stepper = wg.TimeStepper(problem, arguments.dt)
checkpoint = arguments.output / "shedding.npz"
if arguments.restart:
    stepper.restore(checkpoint)
# -

# With a mean speed of 1 and a diameter of 0.1, the coefficients are 20 times the force.

# +
rows, table = [], arguments.output / "shedding.csv"
if arguments.restart and table.exists():
    earlier = np.atleast_1d(np.genfromtxt(table, delimiter=",", names=True))
    rows = [
        dict(zip(earlier.dtype.names, r.tolist(), strict=True))
        for r in earlier
        if r["t"] <= stepper.t
    ]
with wg.TimeSeries(arguments.output / "shedding.pvd", append=arguments.restart) as series:
    for t in stepper.run(until=arguments.until):
        if stepper.steps % 5 == 0:
            drag, lift = (20 * problem.force("cylinder")).tolist()
            rows.append({"t": t, "drag": drag, "lift": lift})
        if stepper.steps % 100 == 0:
            series.write(t, problem.u, problem.p)
            common.report(rows, table, show=False)
            stepper.save(checkpoint)
            say(f"t = {t:.2f}  drag {drag:.4f}  lift {lift:+.4f}  Courant {stepper.courant:.2f}")
if not rows:
    raise SystemExit("nothing to plot; give a later --until")

common.report(rows, table, show=False)
figure, (top, *below) = common.panels(3, 1, (9, 6.5))
wg.plot(problem.vorticity(), ax=top, limits=(-30, 30))
for ax, name in zip(below, ("drag", "lift"), strict=True):
    ax.plot([row["t"] for row in rows], [row[name] for row in rows])
    ax.set(xlabel="t", ylabel=f"{name} coefficient")
common.save(figure, arguments.output / "shedding.png")
# -
