"""Iterative time over direct time, by size. It sets the limits of "auto"."""

from unittest import mock

from harness import cases, row, table, timed, unit_mesh

import wgstokes as wg
from wgstokes.solvers import choice


def stokes(mesh, method):
    problem = cases.cavity(mesh, wg.StokesProblem, method=method)
    problem.solve()
    return problem


def newton(mesh, method):
    """The cavity at Re = 100."""
    problem = cases.cavity(mesh, method=method, viscosity=0.01)
    problem.solve()
    return problem


def coupled_steps(mesh, method):
    """Its first 50 steps."""
    return steps(mesh, method, petsc_options={"ksp_rtol": 1e-11})


def split_steps(mesh, method):
    """The same, where the iterative method splits them at any size."""
    with mock.patch.dict(choice._LIMITS, stepping=(0, 0)):
        return steps(mesh, method)


def steps(mesh, method, **options):
    problem = cases.cavity(mesh, method=method, viscosity=0.01, **options)
    list(wg.TimeStepper(problem, 0.002).run(0.1))
    return problem


def compare(name, task, mesh):
    direct, problem = timed(lambda: task(mesh, "direct"))
    try:
        iterative, problem = timed(lambda: task(mesh, "iterative"))
    except wg.ConvergenceError:
        row(name, f"{problem.b.size:,}", direct, "fails", "")
    else:
        row(name, f"{problem.b.size:,}", direct, iterative / direct, problem.iterations)


SIZES = {
    stokes: {2: (8, 16, 32), 3: (2, 3, 4)},
    newton: {2: (16, 32, 64), 3: (2, 3, 4)},
    coupled_steps: {2: (16, 32, 64), 3: (3, 4, 5)},
    split_steps: {2: (8, 12, 16, 32), 3: (2, 3, 4)},
}
table("case", "unknowns", "direct seconds", "iterative / direct", "iterations")
for task, sizes in SIZES.items():
    for dim in sizes:
        for method in ("direct", "iterative"):
            task(unit_mesh(dim, 2), method)  # compiles
        for n in sizes[dim]:
            compare(f"{task.__name__}, {dim}D", task, unit_mesh(dim, n))
