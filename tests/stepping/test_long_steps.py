"""Implicit convection, steps of changing size, and steps chosen by a tolerance."""

import numpy as np
import pytest
from dolfinx import fem
from helpers import cavity, channel, difference, largest, unit_mesh

import wgstokes as wg


def swinging(dim=2, n=3, **options):
    """A flow of degree 2 in space, so that all of its error is the time step's."""
    mesh = unit_mesh(dim, n)
    time = fem.Constant(mesh, 0.0)

    def exact(x):
        t = float(time)
        return [np.sin(3 * t + 1) * x[1] ** 2, np.cos(2 * t) * x[0] ** 2, 0 * x[0]][:dim]

    def f(x):
        t = float(time)
        a, b, da, db = np.sin(3 * t + 1), np.cos(2 * t), 3 * np.cos(3 * t + 1), -2 * np.sin(2 * t)
        return [
            da * x[1] ** 2 + 2 * a * b * x[0] ** 2 * x[1] - 0.02 * a,
            db * x[0] ** 2 + 2 * a * b * x[0] * x[1] ** 2 - 0.02 * b,
            0 * x[0],
        ][:dim]

    problem = wg.NavierStokesProblem(mesh, viscosity=0.01, f=f, bcs=[wg.Velocity(exact)], **options)

    def stepper(dt, **options):
        return wg.TimeStepper(problem, dt, initial=exact, time=time, **options)

    return problem, stepper, lambda: problem.errors(exact, 0).velocity_l2


@pytest.mark.parametrize("convection", ["implicit", "explicit"])
@pytest.mark.long
def test_uneven_steps_are_second_order(dim, method, convection):
    _, new_stepper, error = swinging(dim, 5 - dim, method=method)
    errors = []
    for count in (4, 8):
        stepper = new_stepper(1, convection=convection)
        for stepper.dt in np.tile([0.1, 0.15, 0.25], count) / count:
            stepper.step()
        errors.append(error())
    assert stepper.t == pytest.approx(0.5) and 3.3 < errors[0] / errors[1] < 6


def test_a_restart_with_another_step_is_second_order(folder):
    _, new_stepper, error = swinging()
    errors = []
    for dt in (0.02, 0.01):
        list((stepper := new_stepper(dt)).run(0.2))
        stepper.save(folder / "state.npz")
        (stepper := new_stepper(2 * dt)).restore(folder / "state.npz")
        list(stepper.run(0.4))
        errors.append(error())
    assert 3.3 < errors[0] / errors[1] < 6


@pytest.mark.serial
def test_the_error_follows_the_tolerance():
    _, new_stepper, error = swinging()
    ratios = []
    for tolerance in (1e-2, 1e-3, 1e-4, 1e-5):
        times = list(new_stepper(0.5, tolerance=tolerance).run(0.5))
        assert times[-1] == 0.5
        ratios.append(error() / tolerance)
    assert max(ratios) < 1 and max(ratios) < 5 * min(ratios)


def test_rejected_steps_leave_no_trace():
    problem, new_stepper, _ = swinging()
    times = list(new_stepper(10.0, tolerance=1e-3).run(0.3))
    controlled, stepper = problem.u.copy(), new_stepper(1.0)
    for stepper.dt in np.diff([0, *times]):
        stepper.step()
    assert difference(problem.u, controlled) < 1e-9


def test_a_restart_continues_as_the_unbroken_run(folder):
    problem, new_stepper, _ = swinging()
    stepper = new_stepper(0.1, tolerance=1e-3)
    list(stepper.run(0.2))
    stepper.save(folder / "state.npz")
    times, unbroken = list(stepper.run(0.5)), problem.u.copy()
    (resumed := new_stepper(7.0, tolerance=1e-3)).restore(folder / "state.npz")
    assert list(resumed.run(0.5)) == pytest.approx(times, rel=1e-6)
    assert difference(problem.u, unbroken) < 1e-8


@pytest.mark.serial
def test_a_tolerance_survives_a_jump_in_the_data():
    mesh = unit_mesh(2, 3)
    time = fem.Constant(mesh, 0.0)
    problem = cavity(mesh, speed=lambda _: float(float(time) > 0.3), viscosity=1.0)
    list(wg.TimeStepper(problem, 0.1, time=time, tolerance=1e-2).run(2))
    assert difference(problem.u.copy(), problem.solve()[0]) < 1e-2


@pytest.mark.parametrize("courant", [0.2, 0.8, 5, 50])
@pytest.mark.serial
@pytest.mark.long
def test_a_steady_flow_stays_put(method, courant):
    mesh, left, right, walls = channel(2, 6)
    bcs = [wg.Velocity((1, 0), on=left), wg.Traction(on=right), *walls]
    problem = wg.NavierStokesProblem(mesh, viscosity=1e-3, bcs=bcs, method=method)
    steady = problem.solve()[0].copy()
    stepper = wg.TimeStepper(problem, 1.0)
    stepper.dt = courant / stepper.courant
    problem.u.x.array[:] *= 1 + 1e-6
    for _ in range(40):
        stepper.step()
    assert difference(problem.u, steady) < 1e-5


@pytest.mark.serial
def test_backflow_at_a_courant_number_of_50(dim, method):
    mesh, left, right, _ = channel(dim)
    time = fem.Constant(mesh, 0.0)
    inlet = wg.FlowRate(lambda _: np.sin(float(time) / 10), on=left)
    bcs = [inlet, wg.Windkessel(1, on=right, capacitance=1), wg.NoSlip()]
    problem = wg.NavierStokesProblem(mesh, viscosity=2e-3, bcs=bcs, method=method)
    stepper = wg.TimeStepper(problem, 5.0, time=time)
    runs = [(stepper.courant, problem.errors(0, 0).velocity_l2) for _ in stepper.run(64)]
    courant, size = np.max(runs, axis=0)
    assert courant > 50 and size < 2.5


@pytest.mark.serial
def test_a_slow_flow_may_have_any_courant_number():
    mesh, found = unit_mesh(2, 4), []
    time = fem.Constant(mesh, 0.0)
    for kind in (wg.StokesProblem, wg.NavierStokesProblem):
        problem = cavity(mesh, kind, lambda _: 3 * min(float(time), 1) ** 2, viscosity=100.0)
        list(wg.TimeStepper(problem, 0.25, time=time, convection="explicit").run(3))
        found.append(problem.u)
    assert difference(*found) < 1e-3 and largest(found[0].x.array) > 0.1


def test_a_forgotten_time_is_pointed_out():
    mesh = unit_mesh(2, 2)
    t = fem.Constant(mesh, 0.0)
    problem = wg.StokesProblem(mesh, f=lambda x: (np.sin(float(t)) * x[1], 0))
    with pytest.warns(UserWarning, match="time="):
        list(wg.TimeStepper(problem, 0.1).run(0.3))
    t.value, stepper = 0, wg.TimeStepper(problem, 0.1)
    for t.value in (0.1, 0.2, 0.3):  # set by hand, which is no mistake
        stepper.step()
