"""Derivatives of goals, against differences of whole solves."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import cavity, channel, comm, curved_mesh, integral, plane, stirring, unit_mesh

import wgstokes as wg


def function(mesh, element, values):
    result = fem.Function(fem.functionspace(mesh, element))
    result.interpolate(values)
    return result


def goal_of(problem):
    return (ufl.inner(problem.u, problem.u) + problem.u[1] + 0.1 * problem.p**2) * ufl.dx(degree=4)


def assert_taylor(problem, goals, control, step=1e-3, direction=None):
    """The linear prediction is off at second order, and a central difference agrees."""
    values = control.x.array if isinstance(control, fem.Function) else control.value
    start = values.copy()
    if isinstance(control, fem.Function):
        shape = control.function_space.value_size
        (change := control.copy()).interpolate(
            direction or (lambda x: np.cos(x[:shape] + 2 * x[1]))
        )
        direction, owned = change.x.array, change.x.index_map.size_local * change.x.block_size
    else:
        direction = 1 + np.arange(values.size).reshape(values.shape)

    def evaluate(h):
        values[...] = start + h * direction
        problem.solve()
        return np.array(
            [
                problem.dissipation() if g == "dissipation" else integral(problem.V.mesh, g)
                for g in goals
            ]
        )

    ahead, near, behind, here = (evaluate(h) for h in (step, step / 2, -step, 0))
    noise = 2e-10 * np.abs(here).max()  # the solver's tolerance
    slopes = [problem.derivative(goal, control) for goal in goals]
    if isinstance(control, fem.Function):
        slopes = [comm.allreduce(s.x.array[:owned] @ direction[:owned]) for s in slopes]
    else:
        slopes = [np.vdot(s, direction) for s in slopes]
    assert np.array(slopes) == pytest.approx(
        (ahead - behind) / (2 * step), rel=1e-4, abs=noise / step
    )
    far, close = (
        np.abs(v - here - h * np.array(slopes)) for v, h in [(ahead, step), (near, step / 2)]
    )
    assert (close < 0.27 * far + noise).all()


@pytest.mark.parametrize("kind", [wg.StokesProblem, wg.NavierStokesProblem])
def test_every_datum_of_an_open_domain(dim, method, kind):
    mesh = curved_mesh(dim) if dim == 2 else unit_mesh(dim, 2)
    scalar = function(mesh, ("P", 1), lambda x: 1 + x[0] * x[1])
    vector = function(mesh, ("P", 1, (dim,)), lambda x: np.cos(x[:dim] + x[1]))
    inflow, density = vector.copy(), fem.Constant(mesh, 2.0)
    bcs = [
        wg.Velocity(inflow, plane(0, 0)),
        wg.Traction(0.1 * vector, lambda x: x[0] > 0.8),
        wg.Slip(lambda x: (np.abs(x[1]) < 1e-9) & (x[0] < 0.51), friction=scalar),
        wg.NoSlip(),
    ]
    data = {"viscosity": 0.3 * scalar, "resistance": scalar**2, "f": vector, "density": density}
    data["petsc_options"] = {"ksp_rtol": 2e-11}  # the finite differences need it
    problem = kind(mesh, bcs=bcs, method=method, stress="symmetric", degree=4 - dim, **data)
    goals = [goal_of(problem) + scalar * problem.u[0] * ufl.ds(degree=4), "dissipation"]
    for control in (scalar, vector, inflow):
        assert_taylor(problem, goals, control)
    if kind is wg.NavierStokesProblem:  # it is so nearly linear that a short step shows only noise
        assert_taylor(problem, goals, density, step=3e-2)


def test_constants_in_ports(method):
    mesh, left, right, walls = channel(2)
    rate, resistance, pressure, free = (fem.Constant(mesh, v) for v in (1.0, 3.0, 2.0, 0.3))
    proximal = fem.Constant(mesh, 0.7)
    bcs = [
        wg.FlowRate(rate, left),
        wg.Windkessel(resistance, right, distal_pressure=pressure, proximal=proximal),
        wg.Pressure(pressure**2, lambda x: plane(1, 1)(x) & (x[0] > 0.3) & (x[0] < 1.7)),
        wg.FlowRate(free, lambda x: plane(1, 0)(x) & (x[0] > 0.3) & (x[0] < 1.7), "free"),
        *walls,
    ]
    problem = wg.NavierStokesProblem(mesh, viscosity=0.5, bcs=bcs, method=method)
    for control in (rate, resistance, proximal, pressure, free):
        assert_taylor(problem, [goal_of(problem), "dissipation"], control)


@pytest.mark.plane
def test_a_closed_periodic_domain(dim):
    mesh = unit_mesh(dim, 3)
    lid, push = fem.Constant(mesh, np.zeros(dim)), fem.Constant(mesh, 1.0)
    f = push * function(mesh, ("P", 1, (dim,)), stirring(dim))
    given = ufl.as_vector([lid[0] + lid[1] ** 2, 0, 0][:dim])
    bcs = [wg.Periodic(plane(0, 0), plane(0, 1)), wg.Velocity(given, plane(1, 1)), wg.NoSlip()]
    problem = wg.StokesProblem(mesh, degree=4 - dim, viscosity=0.1, f=f, bcs=bcs)
    assert_taylor(problem, [goal_of(problem), "dissipation"], push)
    assert_taylor(problem, [goal_of(problem)], lid)


def test_given_velocities_in_a_closed_domain():
    mesh = unit_mesh(2, 4)
    given = function(mesh, ("P", 2, (2,)), lambda x: (x[1] ** 2 + 1, x[0]))
    problem = wg.NavierStokesProblem(mesh, bcs=[wg.Velocity(given)])
    goals = [goal_of(problem), "dissipation"]
    assert_taylor(problem, goals, given, direction=lambda x: (x[0] * x[1], -(x[1] ** 2) / 2))


def test_a_viscosity_that_jumps_steeply():
    mesh = unit_mesh(2, 4)
    viscosity = function(mesh, ("DG", 0), lambda x: np.where(x[0] + x[1] < 1.2, 1, 40))
    problem = cavity(mesh, wg.StokesProblem, viscosity=viscosity, stress="symmetric")
    assert_taylor(problem, [goal_of(problem), "dissipation"], viscosity)


def test_shear_laws(method):
    mesh = unit_mesh(2, 4)
    index, speed = fem.Constant(mesh, 0.5), fem.Constant(mesh, 1.0)
    heat = function(mesh, ("P", 1), lambda x: x[0])
    bcs = [wg.Velocity((speed, 0), plane(1, 1)), wg.NoSlip()]
    for law, controls in [
        (wg.Carreau(1 + heat, 0.1, 2, index), [index, heat, speed]),
        (wg.ShearLaw(lambda rate: ufl.exp(-heat) / (1 + rate) ** 0.5), [heat]),
    ]:
        problem = wg.StokesProblem(mesh, viscosity=law, bcs=bcs, method=method)
        for control in controls:
            assert_taylor(problem, [goal_of(problem), "dissipation"], control)


@pytest.mark.parametrize("kind", [wg.StokesProblem, wg.NavierStokesProblem])
def test_the_cost(kind, method):
    mesh = unit_mesh(2, 8)
    resistance = function(mesh, ("DG", 0), lambda x: 1 + x[0])
    problem = cavity(mesh, kind, viscosity=0.02, resistance=resistance, method=method)
    problem.solve()
    iterations, solver = problem.iterations, problem.solver
    problem.derivative(goal_of(problem), resistance)
    assert 0 < problem.iterations <= iterations + 3 and problem.solver is solver
    if kind is wg.StokesProblem:
        assert_taylor(problem, ["dissipation"], resistance, step=0.02)
        assert problem.iterations == 0


def test_what_cannot_work():
    mesh = unit_mesh(2, 2)
    control, hidden, stranger = (fem.Constant(mesh, 1.0) for _ in range(3))
    problem = cavity(mesh, viscosity=control, f=lambda x: (float(hidden) * x[1], 0))
    with pytest.raises(RuntimeError, match="call solve"):
        problem.derivative("dissipation", control)
    problem.solve()
    for arguments, error, message in [
        (("drag", control), TypeError, "goal must be"),
        ((ufl.TestFunction(problem.Q) * ufl.dx, control), TypeError, "goal must be"),
        (("dissipation", 1.0), TypeError, "control must be"),
        (("dissipation", problem.u), ValueError, "cannot be the solution"),
        (("dissipation", stranger), ValueError, "hold the control"),
        (("dissipation", hidden), TypeError, "UFL expression"),
    ]:
        with pytest.raises(error, match=message):
            problem.derivative(*arguments)
    control.value = 1.1
    with pytest.raises(RuntimeError, match="have changed"):
        problem.derivative("dissipation", control)
    wg.TimeStepper(problem, 0.1).step()
    with pytest.raises(RuntimeError, match="steady"):
        problem.derivative("dissipation", control)
