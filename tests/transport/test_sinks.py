"""A source that is linear in its own scalar is solved as a decay is."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import integral, plane, stirring, unit_mesh

import wgstokes as wg
from wgstokes.transport.sink import sink_of


@pytest.mark.parametrize("bounds", [None, (0, 3)])
@pytest.mark.parametrize("steady", [True, False])
def test_it_gives_the_decay_s_answer_in_as_many_iterations(dim, steady, bounds):
    problem = wg.StokesProblem(unit_mesh(dim, 3), f=stirring(dim), method="iterative")
    problem.solve()
    rate = 1 + ufl.SpatialCoordinate(problem.V.mesh)[0]
    common = {"diffusivity": 0.01, "bcs": [wg.Value(1, plane(0, 0))], "bounds": bounds}
    decaying = wg.Scalar(problem, decay=rate, source=2 * rate, **common)
    sinking = wg.Scalar(problem, **common)
    sinking.source = -rate * (sinking.c - 2)
    if steady:
        problem.solve(carry=[decaying, sinking])
    else:
        list(wg.TimeStepper(problem, 0.1, carry=[decaying, sinking], frozen=True).run(0.3))
    assert sinking.c.x.array == pytest.approx(decaying.c.x.array, abs=1e-11)
    assert sinking._carried.solver.iterations == pytest.approx(
        decaying._carried.solver.iterations, abs=1
    )


def test_only_what_is_linear_counts():
    scalar = wg.Scalar(wg.StokesProblem(unit_mesh(2, 2)), diffusivity=1)
    c, x = scalar.c, ufl.SpatialCoordinate(scalar.c.function_space.mesh)
    linear = [c, 1 - c / (1 + x[0]), ufl.conditional(x[0] > 0.5, -c, 1), ufl.exp(x[1]) * (2 - c)]
    others = [-c * c, 1 / (1 + c), ufl.conditional(c > 1, -1, 0), c.dx(0), abs(c), x[0]]
    for source in linear + others:
        scalar.source = source
        assert (sink_of(scalar._carried) is not None) == any(source is one for one in linear), (
            source
        )


@pytest.mark.parametrize("growth", [-2.0, 1.0, 7.0])
def test_a_rate_may_change_its_sign(growth):
    problem = wg.StokesProblem(mesh := unit_mesh(2, 2))
    scalar, rate = wg.Scalar(problem, diffusivity=1, initial=1), fem.Constant(mesh, -1.0)
    scalar.source = rate * scalar.c
    stepper = wg.TimeStepper(problem, 0.125, carry=[scalar], frozen=True)
    stepper.step()
    rate.value = growth
    stepper.step()
    first = 1 / 1.125  # backward Euler, and then BDF2
    expected = (2 * first - 0.5) / (1.5 - 0.125 * growth)
    assert integral(mesh, scalar.c * ufl.dx) == pytest.approx(expected, rel=1e-7)
    assert np.ptp(scalar.c.x.array) < 1e-7
