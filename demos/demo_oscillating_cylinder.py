"""A cylinder that oscillates in fluid at rest, at Re = 100 and a Keulegan–Carpenter number of 5.

A copy needs common.py and cases.py beside it.
"""

# # An oscillating cylinder
#
# The cylinder has the diameter 1 and the greatest speed 1. The force on it is fitted to Morison's
# formula, −(c_d/2) |U| U − c_i (π/4) U′. The small cells around the cylinder move with it, and the
# large ones far away take up the strain.

# +
import common
import numpy as np
from cases import around_circle
from common import say

import wgstokes as wg

PERIOD = 5.0

parser = common.parser(__doc__)
parser.add_argument("--cells", type=int, default=64, help="around the cylinder")
parser.add_argument("--periods", type=int, default=4)
parser.add_argument("--steps", type=int, default=120, help="in one period")
arguments = parser.parse_args()

omega = 2 * np.pi / PERIOD
times = np.linspace(0, PERIOD, 201)
swing = wg.Waveform(times, (1 - np.cos(omega * times)) / omega)


def cylinder(x):
    return np.hypot(x[0], x[1]) < 0.51


outline = 25 * np.exp(2j * np.pi * np.linspace(0, 1, arguments.cells + 1))
mesh = around_circle(0.5, outline, 5 * arguments.cells // 8)
bcs = [wg.Moving(swing * (1, 0), cylinder), wg.NoSlip()]
problem = wg.NavierStokesProblem(mesh, viscosity=0.01, bcs=bcs)
stepper = wg.TimeStepper(problem, PERIOD / arguments.steps)
rows = [(t, problem.force(cylinder)[0]) for t in stepper.run((arguments.periods + 0.25) * PERIOD)]

t, force = np.transpose(rows[-arguments.steps :])
speed, acceleration = np.sin(omega * t), omega * np.cos(omega * t)
terms = -np.column_stack([np.abs(speed) * speed / 2, np.pi / 4 * acceleration])
drag, inertia = np.linalg.lstsq(terms, force)[0]
say(f"c_d = {drag:.3f} and c_i = {inertia:.3f}; Dütsch and others found 2.09 and 1.45")

figure, (left, right) = common.panels(1, 2, (10, 3.8))
around = np.outer(np.geomspace(0.501, 4, 100), np.exp(1j * np.linspace(0, 2 * np.pi, 241)))
around += swing(stepper.t)
vorticity = wg.evaluate(problem.vorticity(), np.column_stack([around.real.flat, around.imag.flat]))
colours = {"cmap": "RdBu_r", "vmin": -5, "vmax": 5, "shading": "gouraud"}
left.pcolormesh(around.real, around.imag, vorticity.reshape(around.shape), **colours)
left.set(xlim=(-2, 3.5), ylim=(-2, 2), aspect="equal", title="vorticity")
right.plot(t, force, label="computed")
right.plot(t, terms @ [2.09, 1.45], "--", label="Morison's, with the published values")
right.set(xlabel="t", ylabel="force")
right.legend(loc="lower left")
common.save(figure, arguments.output / "oscillating_cylinder.png")
# -
