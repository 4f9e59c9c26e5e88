"""A user's terms and circuits beside the built-in ones: mpirun -n 2 python terms.py [TASK...].

The tasks are "terms" and "outlets". Times include the set-up, and are from one run each.
"""

import sys
from functools import partial

import numpy as np
import ufl
from harness import cases, row, table, timed, unit_mesh
from ufl import dx, inner

import wgstokes as wg

LAW = wg.Carreau(at_rest=16, at_infinity=1, time=3, index=0.36)


def brinkman(problem):
    return 100 * inner(problem.u, problem.v) * dx


def carreau(problem):
    D = ufl.sym(problem.grad(problem.u))
    viscosity = LAW.formula(ufl.sqrt(2 * inner(D, D)), **LAW.parameters())
    return 2 * (viscosity - 1) * inner(D, problem.grad(problem.v)) * dx


def anisotropic(problem):
    return 5 * problem.grad(problem.u)[0, 0] * problem.grad(problem.v)[0, 0] * dx


def solve(dim, n, term=None, **data):
    mesh = unit_mesh(dim, n)
    problem = cases.cavity(mesh, wg.StokesProblem, stress="symmetric", method="iterative", **data)
    problem.terms = [term(problem)] if term else []
    problem.solve()
    return problem.iterations


def report_terms():
    table(
        "term", "mesh", "seconds", "over the built-in one's", "iterations", "at ten times the cells"
    )
    for dim, n, larger in [(2, 64, 202), (3, 10, 22)]:
        for term, data in [
            (brinkman, {"resistance": 100}),
            (carreau, {"viscosity": LAW}),
            (anisotropic, {}),
        ]:
            solve(dim, 3, term), solve(dim, 3, **data)  # compile
            seconds, iterations = timed(partial(solve, dim, n, term))
            built_in = timed(partial(solve, dim, n, **data))[0]
            more = solve(dim, larger, term) if "large" in sys.argv else ""
            row(term.__name__, f"{n}^{dim}", seconds, seconds / built_in, iterations, more)


def seconds_of_a_step(count):
    """The top of a square is cut into so many Windkessels."""

    def piece(number):
        return lambda x: np.isclose(x[1], 1) & (np.abs(x[0] * count - number - 0.5) < 0.5 + 1e-9)

    inflow = wg.Waveform([0, 0.5, 1], [1, 2, 1])
    bcs = [wg.FlowRate(inflow, cases.plane(1, 0)), wg.NoSlip()]
    bcs += [wg.Windkessel(10 * count, piece(number), 0.1 / count) for number in range(count)]
    stepper = wg.TimeStepper(
        wg.NavierStokesProblem(unit_mesh(2, 128), degree=1, viscosity=0.01, bcs=bcs), 1e-3
    )
    list(stepper.run(0.01))
    return timed(lambda: list(stepper.run(0.03)))[0] / 20


if "terms" in sys.argv or not sys.argv[1:]:
    report_terms()
if "outlets" in sys.argv or not sys.argv[1:]:
    few, many = seconds_of_a_step(2), seconds_of_a_step(128)
    table("seconds of a step with 2 outlets", "with 128", "ratio")
    row(few, many, many / few)
