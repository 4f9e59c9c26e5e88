"""One heartbeat of blood through a branching vessel, and what it does to the wall."""

# # A heartbeat
#
# The inflow pulses, and each branch ends in a Windkessel. The run starts from the steady flow at
# rest between beats. Its steps are far beyond the Courant limit, so convection becomes implicit.

# +
import common
import numpy as np
from cases import BLOOD, BLOOD_DENSITY, pulse
from common import comm, say
from dolfinx import fem

import wgstokes as wg

PERIOD, PEAK = 0.8, 3e-6  # s and m³/s; the peak's Reynolds number is about 300
RESISTANCES = {"outlet_1": 2e10, "outlet_2": 4e10}  # Pa s/m³

parser = common.parser(__doc__)
parser.add_argument("--degree", type=int, default=2)
parser.add_argument("--steps", type=int, default=100, help="in one beat")
parser.add_argument("--until", type=float, default=PERIOD)
arguments = parser.parse_args()

vessel = wg.read_mesh(common.MESHES / "branching_vessel.msh", comm, scale=1e-3)
time = fem.Constant(vessel.mesh, 0.0)
inlet = wg.FlowRate(lambda _: PEAK * pulse(float(time) / PERIOD), on="inlet")
outlets = [
    wg.Windkessel(resistance, on=name, capacitance=1 / resistance, proximal=0.05 * resistance)
    for name, resistance in RESISTANCES.items()
]
problem = wg.NavierStokesProblem(
    vessel,
    degree=arguments.degree,
    viscosity=BLOOD,
    density=BLOOD_DENSITY,
    bcs=[inlet, *outlets, wg.NoSlip()],
)
problem.solve()
# -

# The wall shear stress always comes in the same space, so its values can be added up. The
# oscillatory shear index is 0 where the stress keeps its direction, and 0.5 where it averages out.

# +
stepper = wg.TimeStepper(problem, PERIOD / arguments.steps, time=time)
rows, vectors, magnitudes = [], 0, 0
for t in stepper.run(arguments.until):
    shear = problem.wall_shear_stress("wall")
    vectors += shear.x.array.reshape(-1, 3)
    magnitudes += np.linalg.norm(shear.x.array.reshape(-1, 3), axis=1)
    flows = {name: problem.flux(name) for name in RESISTANCES}
    rows.append(
        {"t": t, "pressure": problem.mean_pressure("inlet"), "courant": stepper.courant} | flows
    )

scalars, nodes = shear.function_space.sub(0).collapse()
average, oscillation = (fem.Function(scalars, name=name) for name in ("TAWSS", "OSI"))
order = np.ravel(nodes) // 3
average.x.array[:] = magnitudes[order] / stepper.steps
oscillation.x.array[:] = (1 - np.linalg.norm(vectors, axis=1) / magnitudes)[order] / 2
wg.write(arguments.output / "heartbeat_wall.vtu", average, oscillation)
common.report(rows, arguments.output / "heartbeat.csv", show=False)
say(f"{stepper.steps} steps, at Courant numbers up to {max(row['courant'] for row in rows):.1f}")
say(f"greatest pressure {max(row['pressure'] for row in rows):.1f} Pa")

figure, (left, right, flow, pressure) = common.panels(2, 2, (11, 6.5))
wg.plot(
    average, ax=left, title="time-averaged wall shear stress (Pa)", cmap="inferno", limits=(0, 3)
)
wg.plot(oscillation, ax=right, title="oscillatory shear index", limits=(0, 0.5))
times = [row["t"] for row in rows]
for name in RESISTANCES:
    flow.plot(times, [1e6 * row[name] for row in rows], label=name)
flow.set(xlabel="t (s)", ylabel="outflow (ml/s)")
flow.legend()
pressure.plot(times, [row["pressure"] / 133.322 for row in rows])
pressure.set(xlabel="t (s)", ylabel="inlet pressure (mmHg)")
common.save(figure, arguments.output / "heartbeat.png")
# -
