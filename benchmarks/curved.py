"""What a curved wall costs: mpirun -n 2 python curved.py.

One pipe with a faceted wall, and with its wall's edges bent onto the cylinder, at k = 2. The two
take turns, three times.
"""

import importlib

import numpy as np
from harness import cases, in_turns, row, table

import wgstokes as wg

layered, helpers = map(importlib.import_module, ("layered", "helpers"))
AROUND, SLICES = 24, 24
LENGTH = 2 * np.pi * SLICES / AROUND


def meshes():
    arrays = layered.pipe(AROUND, SLICES)
    return helpers.mesh_from(*arrays), helpers.mesh_from(
        *arrays, order=2, bend=layered.onto_cylinder(AROUND)
    )


def problem(mesh, kind):
    ends = [wg.Pressure(1, on=cases.plane(2, 0)), wg.Pressure(on=cases.plane(2, LENGTH))]
    return kind(mesh, viscosity=0.01, bcs=[*ends, wg.NoSlip()])


def stokes(mesh):
    problem(mesh, wg.StokesProblem).solve()


def steps(mesh):
    list(wg.TimeStepper(problem(mesh, wg.NavierStokesProblem), 0.02).run(1.0))


table("task", "seconds, faceted", "curved, over that")
for name, task in [("Stokes flow", stokes), ("50 steps", steps)]:
    solvers = [lambda pair, i=i, task=task: task(pair[i]) for i in range(2)]
    in_turns(solvers, meshes, 1)  # compiles
    faceted, curved = in_turns(solvers, meshes)
    row(name, faceted, curved / faceted)
