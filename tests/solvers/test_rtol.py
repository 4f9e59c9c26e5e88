"""`rtol`, beside exact solves."""

import numpy as np
import pytest
import ufl
from helpers import channel, curved_mesh, norm, plane, stirring

import wgstokes as wg


def relative_error(problem, exact):
    change = exact.u.copy()
    change.x.array[:] -= problem.u.x.array
    return norm(change) / norm(exact.u)


@pytest.mark.parametrize("kind", [wg.StokesProblem, wg.NavierStokesProblem])
@pytest.mark.plane
def test_a_steady_solve_keeps_it_and_the_invariants(dim, kind):
    mesh = curved_mesh(dim, n=8 if dim == 2 else 2)
    x = ufl.SpatialCoordinate(mesh)
    force = ufl.as_vector([x[1] ** 2, *[x[0]] * (dim - 1)])
    options = {"degree": 4 - dim, "viscosity": 0.02, "method": "iterative"}
    exact = kind(mesh, f=force, **options)
    loose = kind(mesh, f=force, rtol=1e-3, **options)
    pushed = kind(mesh, f=force + 100 * ufl.grad(x[0] ** 3 * x[1]), rtol=1e-3, **options)
    for problem in (exact, loose, pushed):
        problem.solve()
    assert 1e-9 < relative_error(loose, exact) < 1e-3
    assert loose.iterations < 0.7 * exact.iterations
    assert loose.errors(0, 0).divergence_l2 < 1e-11 * norm(loose.u)
    assert relative_error(pushed, loose) < 1e-8


@pytest.mark.parametrize("n", [6, 22], ids=["coupled", "split"])
def test_a_whole_run_keeps_it(n):
    mesh, left, right, walls = channel(2, n)
    inflow = wg.Waveform(np.linspace(0, 1, 21), np.sin(np.linspace(0, np.pi, 21)) ** 2)
    bcs = [wg.FlowRate(inflow, on=left), wg.Windkessel(1, on=right), *walls]
    problems = [
        wg.NavierStokesProblem(
            mesh, viscosity=0.003, f=stirring(2), bcs=bcs, method="iterative", rtol=rtol
        )
        for rtol in (1e-6, 1e-3)
    ]
    runs = [wg.TimeStepper(problem, 0.02, convection="implicit").run(0.4) for problem in problems]
    for _ in zip(*runs, strict=True):
        assert relative_error(problems[1], problems[0]) < 1e-3
    assert problems[1].errors(0, 0).divergence_l2 < 1e-9 * norm(problems[1].u)
    assert problems[1].iterations < problems[0].iterations
    assert abs(problems[1].flux(plane(0, 2)) / inflow(0.4) - 1) < 1e-9


@pytest.mark.parametrize("rtol", [0, -1e-3, 1, np.nan, "tight"])
def test_it_is_a_share(rtol):
    with pytest.raises((TypeError, ValueError), match="rtol"):
        wg.StokesProblem(channel(2)[0], rtol=rtol)
