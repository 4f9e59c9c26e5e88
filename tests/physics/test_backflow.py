"""Fluid that enters through open boundaries, and profiles beside walls with friction."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import create_rectangle
from helpers import channel, comm, difference, plane
from pytest import approx

import wgstokes as wg


def side_inlet(**options):
    mesh = create_rectangle(comm, [[0, 0], [4, 1]], [8, 3])
    rate = fem.Constant(mesh, 0.5)

    def side(x):
        return np.isclose(x[1], 1) & (np.abs(x[0] - 1.5) < 0.51)

    ends = (
        wg.FlowRate(1, on=plane(0, 0)),
        wg.FlowRate(rate, side, "free"),
        wg.Pressure(on=plane(0, 4)),
    )
    problem = wg.NavierStokesProblem(mesh, viscosity=0.05, bcs=[*ends, wg.NoSlip()], **options)
    return problem, rate, side


def test_a_side_inlet_stays_calm(method):
    problem, rate, side = side_inlet(method=method)
    steady = problem.solve()[0].copy()
    assert 1.5 < np.abs(wg.sample_line(steady, (1, 1), (2, 1))[1]).max() < 3
    assert problem.flux(side) == approx(-0.5, rel=1e-12)
    everywhere = problem.force(lambda x: x[0] == x[0])
    u, n = problem.u, ufl.FacetNormal(problem.V.mesh)
    carried = [
        comm.allreduce(fem.assemble_scalar(fem.form(u[i] * ufl.dot(u, n) * ufl.ds)))
        for i in range(2)
    ]
    assert everywhere == approx(-np.array(carried), abs=0.05)

    goal = ufl.inner(u, u) * ufl.dx
    slope, values = problem.derivative(goal, rate), []
    for rate.value in (0.4999, 0.5001, 0.5):
        problem.solve()
        values.append(comm.allreduce(fem.assemble_scalar(fem.form(goal))))
    assert slope == approx((values[1] - values[0]) / 2e-4, rel=1e-4)
    list(wg.TimeStepper(problem, 0.5, initial=(0, 0)).run(15))
    assert difference(problem.u, steady) < 1e-2


@pytest.mark.parametrize(
    "inlet",
    [
        wg.Pressure(4, total=True),
        wg.Windkessel(0, distal_pressure=4),
        wg.Traction(lambda x: [4] + [0] * 1),
    ],
    ids=["total", "Windkessel", "traction"],
)
def test_the_force_on_an_inlet_has_the_backflow_term(inlet):
    """Uniform flow with u = 2: of the 4 that is applied, ρu²/2 is not pressure."""
    mesh, left, right, _ = channel(2, length=1.0)
    bcs = [inlet, wg.Pressure(on=right), wg.Slip(on=[plane(1, 0), plane(1, 1)])]
    problem = wg.NavierStokesProblem(mesh, resistance=1, bcs=bcs)
    problem.solve()
    assert problem.force(left) == approx([-2, 0], abs=1e-8)


def test_a_developed_profile_follows_the_friction(dim):
    mesh, left, right, _ = channel(dim)
    friction, walls = fem.Constant(mesh, 0.0), [plane(1, 0), plane(1, 1)]
    bcs = [wg.FlowRate(1, on=left), wg.Pressure(on=right), wg.Slip(walls, friction)]
    problem = wg.StokesProblem(mesh, viscosity=2, bcs=bcs + [wg.Slip()] * (dim - 2))
    for friction.value in (1e4, 3):
        problem.solve()
        slip_length = 2 / float(friction)
        assert problem.mean_pressure(left) == approx(2 * 24 / (1 + 6 * slip_length), rel=1e-8)
    with pytest.raises(ValueError, match="shapes a developed profile"):
        problem.derivative("dissipation", friction)
