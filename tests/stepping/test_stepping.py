import io

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import (
    comm,
    distorted_mesh,
    largest,
    norm,
    plane,
    polynomial_flow,
    stirring,
    stokes_force,
    unit_mesh,
)

import wgstokes as wg


@pytest.mark.parametrize("kind", [wg.StokesProblem, wg.NavierStokesProblem])
def test_second_order_in_time(dim, kind):
    """The flow is exact in space, so all the error comes from the steps."""
    mesh = distorted_mesh(dim, 5 - dim)
    time, (shape, p) = fem.Constant(mesh, 0.0), polynomial_flow(mesh, 2)
    u = ufl.cos(3 * time) * shape / 4
    f = -3 * ufl.sin(3 * time) * shape / 4 + stokes_force(u, p, 0.1)
    f += ufl.grad(u) * u if kind is wg.NavierStokesProblem else ufl.zero(dim)
    problem, errors = kind(mesh, viscosity=0.1, f=f, bcs=[wg.Velocity(u)]), []
    for dt in (0.01, 0.005):
        stepper = wg.TimeStepper(problem, dt, initial=u, start=0.3, time=time)
        assert list(stepper.run(until=0.5))[-1] == stepper.t == float(time) == pytest.approx(0.5)
        errors.append(problem.errors(u, p))
    assert np.log2(errors[0].velocity_l2 / errors[1].velocity_l2) == pytest.approx(2, abs=0.15)
    assert np.log2(errors[0].pressure_l2 / errors[1].pressure_l2) == pytest.approx(2, abs=0.15)
    assert errors[1].velocity_l2 < 1e-5


def test_the_initial_velocity_is_projected(dim, method):
    mesh = distorted_mesh(dim)
    x, (u, _) = ufl.SpatialCoordinate(mesh), polynomial_flow(mesh, 2)
    problem = wg.StokesProblem(mesh, bcs=[wg.Velocity(u)], method=method)
    wg.TimeStepper(problem, 0.1, initial=u + ufl.grad(ufl.sin(x[0] * x[1])))
    assert norm(problem.u - u) < 1e-9


def test_the_operator_is_set_up_once_and_the_force_has_inertia(dim, method):
    mesh = distorted_mesh(dim)
    time, push = fem.Constant(mesh, 0.0), np.array([3.0, 1, 2])[:dim]
    bcs = [wg.Velocity(lambda x: float(time) * push)]
    problem = wg.NavierStokesProblem(mesh, bcs=bcs, method=method)
    stepper = wg.TimeStepper(problem, 0.01, time=time)
    solvers = [problem.solver for _ in stepper.run(0.03)]
    assert len(solvers) == 3 and solvers[0] is solvers[-1]
    assert problem.force(lambda x: x[0] == x[0]) == pytest.approx(-push, abs=1e-7)


def test_rigid_rotation_is_kept(dim):
    mesh = distorted_mesh(dim)
    x = ufl.SpatialCoordinate(mesh)
    u = ufl.as_vector([0.5 - x[1], x[0] - 0.5, 0][:dim])
    problem = wg.NavierStokesProblem(mesh, viscosity=1e-6, bcs=[wg.Velocity(u)])
    assert len(list(wg.TimeStepper(problem, 0.01, initial=u).run(0.5))) == 50
    assert norm(problem.u - u) < 1e-9


@pytest.mark.parametrize(
    "bcs", [[wg.NoSlip()], [wg.Slip()], [wg.Traction()]], ids=["walls", "slip", "open"]
)
def test_kinetic_energy_does_not_grow(dim, bcs):
    problem = wg.NavierStokesProblem(distorted_mesh(dim), viscosity=1e-6, bcs=bcs)
    stepper = wg.TimeStepper(problem, 0.005, initial=lambda x: stirring(dim)(2 * x))
    energy = fem.form(ufl.inner(problem.u, problem.u) * ufl.dx)
    energies = [comm.allreduce(fem.assemble_scalar(energy))]
    energies += [comm.allreduce(fem.assemble_scalar(energy)) for _ in stepper.run(0.4)]
    assert (np.diff(energies) < 0).all() and energies[-1] > 0.2 * energies[0]


def test_a_steady_solution_stays():
    bcs = [wg.Velocity((1, 0), on=plane(1, 1)), wg.NoSlip()]
    problem = wg.NavierStokesProblem(unit_mesh(2, 6), viscosity=0.02, bcs=bcs)
    steady, force = problem.solve()[0].x.array.copy(), problem.force(plane(1, 0))
    u, _ = wg.TimeStepper(problem, 0.01).step()
    assert largest(u.x.array - steady) < 1e-10
    assert problem.force(plane(1, 0)) == pytest.approx(force, abs=1e-9)


def test_a_blow_up_is_stopped(dim):
    problem = wg.NavierStokesProblem(distorted_mesh(dim), viscosity=1e-5)
    stepper = wg.TimeStepper(
        problem, 0.5, initial=lambda x: stirring(dim)(2 * x), convection="explicit"
    )
    start = norm(problem.u)
    with pytest.raises(wg.ConvergenceError, match=r"Courant number.*a dt that"):
        list(stepper.run(100))
    assert norm(problem.u) < 10 * start


@pytest.mark.parametrize("terminal", [False, True])
def test_progress_is_shown_on_a_terminal_only(terminal, monkeypatch):
    screen = io.StringIO()
    screen.isatty = lambda: terminal
    monkeypatch.setattr("sys.stderr", screen)
    list(wg.TimeStepper(wg.StokesProblem(unit_mesh(2, 2)), 0.1).run(0.3))
    assert ("3/3" in screen.getvalue()) == (terminal and comm.rank == 0)


@pytest.mark.parametrize(
    ("options", "error"),
    [({"dt": 0}, ValueError), ({"dt": np.nan}, ValueError), ({"dt": 1, "time": 0.0}, TypeError)],
)
def test_bad_arguments(options, error):
    with pytest.raises(error, match=list(options)[-1]):
        wg.TimeStepper(wg.StokesProblem(unit_mesh(2, 2)), **options)


def test_a_force_accelerates_a_dense_fluid_by_newton_s_law(dim):
    bcs = [wg.Periodic(plane(0, 0), plane(0, 1)), wg.Slip()]
    problem = wg.StokesProblem(unit_mesh(dim, 3), density=4, f=(2, 0, 0)[:dim], bcs=bcs)
    list(wg.TimeStepper(problem, 0.1).run(0.4))
    assert problem.errors((0.2, 0, 0)[:dim], 0).velocity_l2 < 1e-9
