"""One heartbeat of blood through a branching vessel, and what it does to the wall.

A copy needs common.py, cases.py, heartbeat_inflow.csv and meshes/branching_vessel.msh beside it.
"""

# # A heartbeat
#
# The inflow follows a table, and each branch ends in a Windkessel. The run starts from the steady
# flow between beats. Its steps are far beyond the Courant limit, so convection becomes implicit.
# heartbeat.toml is the same study, which goes on until the beats repeat.

# +
from pathlib import Path

import common
from cases import BLOOD, BLOOD_DENSITY
from common import comm, say

import wgstokes as wg

INFLOW = wg.Waveform(Path(__file__).with_name("heartbeat_inflow.csv"), scale=1e-6)  # ml/s to m³/s
RESISTANCES = {"outlet_1": 2e10, "outlet_2": 4e10}  # Pa s/m³

parser = common.parser(__doc__)
parser.add_argument("--degree", type=int, default=2)
parser.add_argument("--steps", type=int, default=100, help="in one beat")
parser.add_argument("--until", type=float, default=INFLOW.period)
parser.add_argument("--stiffness", type=float, help="of a compliant wall, in Pa/m; try 2e7")
arguments = parser.parse_args()

vessel = wg.read_mesh(common.MESHES / "branching_vessel.msh", comm, scale=1e-3)
outlets = [
    wg.Windkessel(resistance, on=name, capacitance=1 / resistance, proximal=0.05 * resistance)
    for name, resistance in RESISTANCES.items()
]
vessel_wall = wg.Compliant(arguments.stiffness) if arguments.stiffness else wg.NoSlip()
problem = wg.NavierStokesProblem(
    vessel,
    degree=arguments.degree,
    viscosity=BLOOD,
    density=BLOOD_DENSITY,
    bcs=[wg.FlowRate(INFLOW, on="inlet"), *outlets, vessel_wall],
)
problem.solve()
if arguments.stiffness:  # the mesh is the vessel as this pressure has already stretched it
    vessel_wall = wg.Compliant(arguments.stiffness, pressure=problem.mean_pressure("wall"))
    problem.bcs = [*problem.bcs[:-1], vessel_wall]
areas = [problem.area("wall")]
# -

# The run carries the wall's statistics. The oscillatory shear index is 0 where the stress keeps its
# direction, and 0.5 where it averages out.

# +
wall = wg.WallStatistics(problem, "wall")
stepper, rows = wg.TimeStepper(problem, INFLOW.period / arguments.steps, carry=[wall]), []
for t in stepper.run(arguments.until):
    areas.append(problem.area("wall"))
    flows = {name: problem.flux(name) for name in RESISTANCES}
    rows.append(
        {"t": t, "pressure": problem.mean_pressure("inlet"), "courant": stepper.courant} | flows
    )

wg.write(arguments.output / "heartbeat_wall.vtu", wall.tawss, wall.osi, wall.rrt)
common.report(rows, arguments.output / "heartbeat.csv", show=False)
say(f"{stepper.steps} steps, at Courant numbers up to {max(row['courant'] for row in rows):.1f}")
say(f"greatest pressure {max(row['pressure'] for row in rows):.1f} Pa")
if arguments.stiffness:
    say(f"the wall's area swells by {max(areas) / areas[0] - 1:.2%}")

figure, (left, right, flow, pressure) = common.panels(2, 2, (11, 6.5))
wg.plot(
    wall.tawss, ax=left, title="time-averaged wall shear stress (Pa)", cmap="inferno", limits=(0, 3)
)
wg.plot(wall.osi, ax=right, title="oscillatory shear index", limits=(0, 0.5))
times = [row["t"] for row in rows]
for name in RESISTANCES:
    flow.plot(times, [1e6 * row[name] for row in rows], label=name)
flow.set(xlabel="t (s)", ylabel="outflow (ml/s)")
flow.legend()
pressure.plot(times, [row["pressure"] / 133.322 for row in rows])
pressure.set(xlabel="t (s)", ylabel="inlet pressure (mmHg)")
common.save(figure, arguments.output / "heartbeat.png")
# -
