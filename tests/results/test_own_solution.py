"""Results belong to the data that were solved for, and derivatives are right or raise."""

import functools

import pytest
import ufl
from dolfinx import fem
from helpers import channel, plane, stirring
from pytest import approx

import wgstokes as wg


@pytest.mark.parametrize("law", ["Carreau", "formula"])
@pytest.mark.parametrize("stepping", [False, True])
def test_results_ignore_later_changes(law, stepping):
    found = []
    for change in (False, True):
        mesh, left, right, walls = channel(2)
        c, factor = fem.Constant(mesh, 1.0), [1.0]
        laws = {
            "Carreau": wg.Carreau(c, 0.1, 1, 0.5),
            "formula": wg.ShearLaw(lambda g, c=c: c / (1 + g) ** 0.3),
        }
        bcs = [wg.Pressure(c, on=left), wg.Pressure(on=right), *walls]
        problem = wg.StokesProblem(
            mesh, viscosity=laws[law], f=lambda x, a=factor: a[0] * stirring(2)(x), bcs=bcs
        )
        wg.TimeStepper(problem, 0.1).step() if stepping else problem.solve()
        if change:
            c.value, factor[0] = 3, 100
            with pytest.raises(RuntimeError):  # which reads all the data
                problem.derivative("dissipation", c)
        results = problem.estimate(), problem.wall_shear_stress(plane(1, 0))
        found.append(
            [*problem.force(left), problem.dissipation(), *(r.x.array.sum() for r in results)]
        )
    assert found[1] == approx(found[0], rel=1e-9)


def test_data_that_hold_the_solution_are_pointed_out():
    mesh, left, right, walls = channel(2)
    problem = wg.StokesProblem(mesh, bcs=[wg.FlowRate(1, on=left), wg.Pressure(on=right), *walls])
    problem.f = -2 * ufl.perp(problem.u)
    with pytest.warns(UserWarning, match="f holds the problem's own u"):
        problem.solve()
    problem.f, problem.resistance = None, problem.u[0] ** 2
    with pytest.warns(UserWarning, match="resistance holds"):
        wg.TimeStepper(problem, 0.1).step()


@pytest.mark.parametrize("profiles", [("developed", "free"), ("free", "plug"), ("free", "free")])
def test_the_derivative_in_a_closed_circuit(dim, profiles):
    mesh, left, right, walls = channel(dim)
    rate = fem.Constant(mesh, 1.5)
    ends = wg.FlowRate(rate, left, profiles[0]), wg.FlowRate(-rate, right, profiles[1])
    problem = wg.StokesProblem(mesh, bcs=[*ends, *walls])
    problem.solve()
    assert problem.derivative("dissipation", rate) == approx(2 * problem.dissipation() / 1.5)


class Reader:
    def __init__(self, values):
        self.values = values

    def __call__(self, x):
        return 1 + self.values.sum() + 0 * x[0]


@pytest.mark.parametrize(
    "hide",
    [
        lambda c: lambda x, c=c: float(c) + 0 * x[0],
        lambda c: functools.partial(lambda c, x: float(c), c),
        lambda c: Reader(c.value),
    ],
)
@pytest.mark.parametrize("where", ["viscosity", "pressure"])
def test_a_control_that_a_callable_reads_raises(hide, where):
    mesh, left, right, walls = channel(2)
    c = fem.Constant(mesh, 1.0)
    data = {"viscosity": 1, "pressure": 1} | {where: hide(c)}
    bcs = [wg.Pressure(data["pressure"], on=left), wg.Pressure(on=right), *walls]
    problem = wg.StokesProblem(mesh, f=(c, 0), viscosity=data["viscosity"], bcs=bcs)
    u, _ = problem.solve()
    with pytest.raises(TypeError, match="Python function that uses the control"):
        problem.derivative(u[0] * ufl.dx, c)
    assert float(c) == 1


def test_goals_that_hide_the_solution_raise():
    mesh, left, right, walls = channel(2)
    push = fem.Constant(mesh, 1.0)
    problem = wg.StokesProblem(mesh, f=(push, 0), bcs=[wg.Pressure(on=[left, right]), *walls])
    u, _ = problem.solve()
    for part in (problem.vorticity(), problem.shear_rate(), problem.weak_gradient()[0, 1]):
        with pytest.raises(ValueError, match="taken from the solution"):
            problem.derivative((part**2 + u[0]) * ufl.dx, push)
    with pytest.raises(ValueError, match=r"none of problem\.u"):
        problem.derivative(u.copy()[0] * ufl.dx, push)
    assert problem.derivative(ufl.dot(u, u.copy()) * ufl.dx, push) == approx(2 / 120)
