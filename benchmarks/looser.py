"""Stokes solves at several `rtol`: mpirun -n 2 python looser.py [MESH...].

A mesh names its boundaries as for vessels.py. Times include the set-up, and are from one run each.
"""

import sys
from functools import partial
from pathlib import Path

import ufl
from harness import exact_flow, integral, outlets_of, row, table, timed, unit_mesh

import wgstokes as wg


def forced(dim, n):
    mesh = unit_mesh(dim, n)
    u, f = exact_flow(mesh)
    return mesh, {"f": f, "bcs": [wg.Velocity(u)]}


def driven(path):
    mesh = wg.read_mesh(path)
    bcs = [wg.Pressure(1, on="inlet"), wg.Pressure(on=outlets_of(mesh)), wg.NoSlip()]
    return mesh, {"bcs": bcs}


def solve(mesh, data, rtol):
    return wg.StokesProblem(mesh, rtol=rtol, **data).solve()[0]


def norm(u):
    return integral(ufl.inner(u, u) * ufl.dx) ** 0.5


flows = {"128²": partial(forced, 2, 128), "12³": partial(forced, 3, 12)}
flows |= {Path(path).stem: partial(driven, path) for path in sys.argv[1:]}
table("mesh", "rtol", "time over the default's", "error over rtol")
for name, make in flows.items():
    mesh, data = make()
    solve(mesh, data, 1e-2)  # compile
    default, exact = timed(partial(solve, mesh, data, None))
    for rtol in (1e-4, 1e-2):
        seconds, u = timed(partial(solve, mesh, data, rtol))
        row(name, rtol, seconds / default, norm(u - exact) / norm(exact) / rtol)
