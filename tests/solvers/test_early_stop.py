"""Large iterative runs stop at a share of each step's own error, and then remove the divergence."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import channel, curved_mesh, difference, norm, plane, stirring, unit_mesh

import wgstokes as wg
from wgstokes.solvers import choice


@pytest.fixture(autouse=True)
def every_mesh_counts_as_large(monkeypatch):
    monkeypatch.setitem(choice._LIMITS, "stepping", (0, 0))


def flow(kind, dim, extra=0, **options):
    time = fem.Constant((parts := channel(dim))[0], 0.0)
    mesh, inlet, outlet, walls = parts
    options |= {"viscosity": 0.02, "degree": 1 if kind == "circuits" else 2}
    if kind == "curved":
        mesh, bcs = curved_mesh(dim), [wg.NoSlip()]
    elif kind == "periodic":
        mesh, bcs = unit_mesh(dim, 3), [wg.Periodic(plane(0, 0), plane(0, 1)), wg.NoSlip()]
    elif kind == "circuits":
        rate = wg.FlowRate(lambda _: np.sin(3 * time.value), on=inlet, profile="free")
        bcs = [rate, wg.Windkessel(3.0, on=outlet, capacitance=0.2, proximal=0.5), *walls]
    else:
        bcs = [wg.Pressure(101326, on=inlet), wg.Pressure(101325, on=outlet), *walls]
    force = stirring(dim)
    problem = wg.NavierStokesProblem(
        mesh, f=lambda x: force(x) + extra * x[:dim], bcs=bcs, **options
    )
    return problem, time


def run(problem, time, steps=8):
    stepper, iterations = wg.TimeStepper(problem, 0.4 / steps, time=time), 0
    for _ in range(steps):
        stepper.step()
        iterations += problem.iterations
    return problem.u, iterations


@pytest.mark.parametrize("kind", ["curved", "periodic", "circuits", "ambient"])
def test_it_saves_iterations_and_costs_no_accuracy(kind, dim):
    u, few = run(*flow(kind, dim))
    strict, many = run(*flow(kind, dim, petsc_options={"ksp_rtol": 1e-11}))
    finer, _ = run(*flow(kind, dim, method="direct"), steps=16)
    assert few < 0.7 * many
    assert difference(u, strict) < 0.1 * difference(strict, finer)
    assert norm(ufl.div(u)) < 1e-9 * norm(u)


def test_a_large_pressure_does_not_loosen_it(dim):
    u, _ = run(*flow("curved", dim, extra=1e6))
    strict, _ = run(*flow("curved", dim, method="direct"))
    assert difference(u, strict) < 2e-4
