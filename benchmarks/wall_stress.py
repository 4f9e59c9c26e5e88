"""The error of the wall shear stress in faceted pipes: mpirun -n 2 python wall_stress.py MESH...

meshes/make_pipes.py writes the meshes: gmsh pipes of radius 1 with three layers of prisms. A
pressure drives the flow, so that Poiseuille's stress is 1.
"""

import sys
from pathlib import Path

import ufl
from harness import integral, row, table

import wgstokes as wg


def rms(stress, mean):
    """Of the difference from a stress along the pipe, in percent of that."""
    dx, error = ufl.dx(stress.function_space.mesh), stress / mean - ufl.as_vector([1, 0, 0])
    return 100 * (integral(ufl.dot(error, error) * dx) / integral(1 * dx)) ** 0.5


table("mesh", "raw, %", "smooth, %", "mean stress", "smooth about that mean, %")
for path in sys.argv[1:]:
    bcs = [wg.Pressure(12, "inlet"), wg.Pressure(0, "outlet"), wg.NoSlip()]
    problem = wg.StokesProblem(wg.read_mesh(path), bcs=bcs)
    problem.solve()
    raw, smooth = (problem.wall_shear_stress("wall", flag) for flag in (False, True))
    dx = ufl.dx(raw.function_space.mesh)
    mean = integral(raw[0] * dx) / integral(1 * dx)
    row(Path(path).stem, rms(raw, 1), rms(smooth, 1), mean, rms(smooth, mean))
