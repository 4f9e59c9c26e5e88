"""A stenosis as a body of revolution, beside the plane flow of one degree more on the same mesh.

mpirun -n 2 python axisymmetric.py. Times are medians of three, and those of solves include the
set-up. Both flows have the same mean speed in the throat.
"""

import numpy as np
from dolfinx.mesh import create_rectangle
from harness import cases, comm, row, table, timed

import wgstokes as wg

THROAT = 0.6


def stenosis(kind, n, axisymmetric, swirl=False):
    mesh = create_rectangle(comm, [[0, 0], [1, 4]], [n, 4 * n])
    r, z = mesh.geometry.x.T[:2]
    r *= 1 - (1 - THROAT) * np.exp(-4 * (z - 1.5) ** 2)
    inflow = wg.FlowRate(np.pi * THROAT**2 if axisymmetric else THROAT, cases.plane(1, 0))
    wall = (
        wg.Velocity(lambda x: (0, 0, x[0] * np.sin(np.pi * x[1] / 4) ** 2))
        if swirl
        else wg.NoSlip()
    )
    bcs = [inflow, wg.Pressure(on=cases.plane(1, 4)), wg.Slip(cases.plane(0, 0)), wall]
    options = {"degree": 2 - axisymmetric, "axisymmetric": axisymmetric, "swirl": swirl}
    return kind(mesh, viscosity=0.01, bcs=bcs, **options)


def solve(n, axisymmetric):
    problem = stenosis(wg.StokesProblem, n, axisymmetric)
    return timed(problem.solve)[0], problem.iterations


def steps(n, axisymmetric, swirl=False, convection="auto"):
    problem = stenosis(wg.NavierStokesProblem, n, axisymmetric, swirl)
    stepper = wg.TimeStepper(problem, 0.1 / n, convection=convection)
    list(stepper.run(1 / n))
    return timed(lambda: list(stepper.run(2 / n)))[0]


table("cells", "iterations, plane and revolved", "a solve over the plane one", "a step likewise")
for n in (16, 48):
    solves = np.median([[solve(n, flag) for flag in (False, True)] for _ in range(3)], axis=0)
    plane, revolved = np.median([[steps(n, flag) for flag in (False, True)] for _ in range(3)], 0)
    row(8 * n * n, solves[:, 1], solves[1, 0] / solves[0, 0], revolved / plane)

table("a turning wall, on 2,048 cells", "a step over the plane one")
for convection in ("auto", "implicit"):
    pairs = [[steps(16, False), steps(16, True, True, convection)] for _ in range(3)]
    plane, swirling = np.median(pairs, axis=0)
    row(convection, swirling / plane)
