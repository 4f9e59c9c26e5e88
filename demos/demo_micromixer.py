"""A serpentine micromixer in 3D: how well it mixes a dye, and how long the fluid stays in it.

A copy needs common.py, cases.py and meshes/serpentine.msh beside it.
"""

# # A micromixer
#
# Water enters a channel 200 µm wide at a Reynolds number of 40, with dye in one half. The channel
# turns in all three directions, and the eddies of its bends fold the two streams. The mixing index
# is 0 for streams that are still apart, and 1 for a perfect mixture. mixer.toml is the same study.

# +
import common
import numpy as np
import ufl
from common import comm, say
from dolfinx import fem

import wgstokes as wg

WIDTH, SPEED, DIFFUSIVITY = 2e-4, 0.2, 1e-9  # m, m/s and m²/s
VOLUME, LENGTH = 16 * WIDTH**3, 8 * WIDTH  # the second along x

parser = common.parser(__doc__)
parser.add_argument("--degree", type=int, default=2)
arguments = parser.parse_args()

mixer = wg.read_mesh(common.MESHES / "serpentine.msh", comm, scale=WIDTH)
inlet, flow_rate = ["dye", "water"], SPEED * WIDTH**2
bcs = [wg.FlowRate(flow_rate, inlet), wg.Pressure(0, "outlet"), wg.NoSlip()]
flow = wg.NavierStokesProblem(mixer, degree=arguments.degree, viscosity=1e-3, density=1e3, bcs=bcs)
streams = [wg.Value(1, "dye"), wg.Value(0, "water")]
dye = wg.Scalar(flow, diffusivity=DIFFUSIVITY, bcs=streams, bounds=(0, 1), name="dye")
age = wg.Scalar(flow, diffusivity=DIFFUSIVITY, source=1, bcs=[wg.Value(0, inlet)], name="age")
flow.solve(carry=[dye, age])

at_outlet = ufl.conditional(ufl.SpatialCoordinate(mixer.mesh)[0] > 0.999 * LENGTH, 1, 0)
spread = fem.form(at_outlet * flow.u[0] * (dye.c - dye.flux("outlet") / flow_rate) ** 2 * ufl.ds)
say(f"mixing index {1 - 2 * np.sqrt(comm.allreduce(fem.assemble_scalar(spread)) / flow_rate):.3f}")
say(f"inlet pressure {flow.mean_pressure('dye'):.7g} Pa, dye in the channel {dye.total():.7g} m³")
say(f"volume over flow rate {VOLUME / flow_rate:.4e} s")
say(f"mean age at the outlet {age.flux('outlet') / flow_rate:.4e} s")
# -

# Tracers give the whole distribution of residence times. Each counts by the flux where it starts.

# +
across = WIDTH * (np.arange(60) + 0.5) / 60
points = np.stack(np.meshgrid(0, across, across, indexing="ij"), axis=3).reshape(-1, 3)
tracers, weights = wg.Particles(flow, points), wg.evaluate(flow.u, points)[:, 0]
stepper = wg.TimeStepper(flow, dt=1e-3, carry=[tracers], frozen=True)
list(stepper.run(0.01))
figure, (first, second, third) = common.panels(1, 3, (15, 4))
wg.plot(tracers, ax=second, normal=(0.3, -1, 0.5), title="tracers after 10 ms")
stepper.dt = 1.0
stepper.step()
times, left = tracers.exit_times, np.isfinite(tracers.exit_times)
say(f"mean time of the tracers {np.average(times[left], weights=weights[left]):.4e} s")

wg.plot(
    dye.c,
    ax=first,
    normal=(1, 0, 0),
    origin=(LENGTH, 0, 0),
    title="dye at the outlet",
    limits=(0, 1),
)
third.hist(1e3 * times[left], 50, range=(0, 50), weights=weights[left], density=True)
third.set(xlabel="residence time (ms)", ylabel="share of the flow in each ms")
wg.write(arguments.output / "micromixer.vtu", flow.u, dye.c, age.c)
common.save(figure, arguments.output / "micromixer.png")
# -
