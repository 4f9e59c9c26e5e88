"""A stenosis as a body of revolution, beside the plane flow of one degree more on the same mesh.

mpirun -n 2 python axisymmetric.py. Times are from one run each, and those of solves include the
set-up.
"""

from functools import partial

import numpy as np
from dolfinx.mesh import create_rectangle
from harness import cases, comm, row, table, timed

import wgstokes as wg


def stenosis(kind, n, axisymmetric):
    mesh = create_rectangle(comm, [[0, 0], [1, 4]], [n, 4 * n])
    r, z = mesh.geometry.x.T[:2]
    r *= 1 - 0.4 * np.exp(-4 * (z - 1.5) ** 2)
    bcs = [wg.FlowRate(1, cases.plane(1, 0)), wg.Pressure(on=cases.plane(1, 4)), wg.NoSlip()]
    degree = 2 - axisymmetric
    return kind(mesh, degree=degree, viscosity=0.01, bcs=bcs, axisymmetric=axisymmetric)


def solve(n, axisymmetric):
    problem = stenosis(wg.StokesProblem, n, axisymmetric)
    problem.solve()


def steps(n, axisymmetric):
    stepper = wg.TimeStepper(stenosis(wg.NavierStokesProblem, n, axisymmetric), 0.1 / n)
    list(stepper.run(0.5 / n))
    return timed(lambda: list(stepper.run(1.5 / n)))[0]


for flag in (False, True):  # compile
    solve(20, flag), steps(4, flag)
table("cells", "a Stokes solve, over the plane one", "a step, likewise")
for n in (8, 24):
    plane, seconds = (timed(partial(solve, n, flag))[0] for flag in (False, True))
    row(8 * n * n, seconds / plane, steps(n, True) / steps(n, False))
