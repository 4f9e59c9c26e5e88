"""Means over time."""

import itertools

import layered
import numpy as np
import pytest
import scipy.special
from dolfinx import fem
from helpers import channel, difference, mesh_from, plane

import wgstokes as wg

OMEGA = 50.0
PERIOD = 2 * np.pi / OMEGA
PHASES = np.linspace(0, 2 * np.pi, 2000, endpoint=False)
INFLOW = wg.Waveform(PHASES[::20] / OMEGA, 0.5 + np.cos(PHASES[::20]))


def pulsing(dim, degree=3):
    mesh, left, right, walls = channel(dim)
    bcs = [wg.FlowRate(INFLOW, left, "free"), wg.Pressure(0, right), *walls]
    return wg.StokesProblem(mesh, degree=degree, bcs=bcs)


def check_a_period(problem, wall, point, flow, steady_stress, amplitude, uneven):
    """Run Womersley's flow from its exact state, and compare with its exact stress."""
    statistics = wg.WallStatistics(problem, wall)
    stepper = wg.TimeStepper(problem, PERIOD / 100, initial=flow, carry=[statistics])
    ends = np.linspace(0, 1, 101)
    for start, end in itertools.pairwise(ends + uneven * 0.1 * np.sin(2 * np.pi * ends)):
        stepper.dt = PERIOD * (end - start)
        stepper.step()
    stress = steady_stress + (amplitude * np.exp(1j * PHASES)).real
    tawss = np.abs(stress).mean()
    found = [wg.evaluate(f, point) for f in (statistics.tawss, statistics.osi, statistics.rrt)]
    assert found == pytest.approx(
        [tawss, (1 - steady_stress / tawss) / 2, 1 / steady_stress], rel=0.01
    )


@pytest.mark.parametrize(
    ("dim", "uneven"), [(2, False), (2, True), pytest.param(3, True, marks=pytest.mark.slow)]
)
@pytest.mark.long
def test_womersley_flow_between_plates(dim, uneven):
    a = np.sqrt(1j * OMEGA)
    mean = 1 - 2 / a * np.tanh(a / 2)

    def flow(x):
        wave = (1 - np.cosh(a * (x[1] - 0.5)) / np.cosh(a / 2)) / mean
        return (3 * x[1] * (1 - x[1]) + wave.real, 0, 0)[:dim]

    amplitude = a * np.tanh(a / 2) / mean
    check_a_period(pulsing(dim), plane(1, 0), (1, 0, 0.5)[:dim], flow, 3, amplitude, uneven)


@pytest.mark.slow
@pytest.mark.parametrize("uneven", [False, True])
def test_womersley_flow_in_a_pipe(uneven):
    (x, cells), a, J = layered.pipe(24, 2, aspect=3), np.sqrt(-1j * OMEGA), scipy.special.jv
    mesh, flux = (
        mesh_from(x, cells, order=2, bend=layered.onto_cylinder(24)),
        np.pi * (1 - 2 * J(1, a) / (a * J(0, a))),
    )
    bcs = [
        wg.FlowRate(INFLOW, plane(2, 0), "free"),
        wg.Pressure(0, plane(2, x[:, 2].max())),
        wg.NoSlip(),
    ]

    def flow(x):
        r = np.hypot(x[0], x[1])
        return 0, 0, (1 - r**2) / np.pi + ((1 - J(0, a * r) / J(0, a)) / flux).real

    problem, point = wg.StokesProblem(mesh, bcs=bcs), (1, 0, x[:, 2].max() / 2)
    amplitude = -a * J(1, a) / J(0, a) / flux
    check_a_period(
        problem, lambda x: np.hypot(x[0], x[1]) > 0.999, point, flow, 2 / np.pi, amplitude, uneven
    )


def test_an_average_is_the_trapezoidal_rule_from_its_start(dim):
    problem, point = pulsing(dim, degree=2), (1.1, 0.3, 0.4)[:dim]
    problem.solve()
    velocity, pressure = (wg.Average(f, start=0.004) for f in (problem.u, 2 * problem.p))
    stepper = wg.TimeStepper(problem, 0.004, carry=[velocity, pressure])
    copy = fem.Function(fem.functionspace(problem.V.mesh, ("DG", 2, (dim,))))
    times, velocities, pressures = [], [], []
    for stepper.dt in (0.004, 0.007, 0.01, 0.005):
        copy.interpolate(stepper.step()[0])
        times.append(stepper.t)
        velocities.append(copy.x.array.copy())
        pressures.append(2 * wg.evaluate(problem.p, point))

    def mean(values):
        return np.trapezoid(values, times, axis=0) / 0.022

    assert velocity.mean.x.array == pytest.approx(mean(velocities))
    assert velocity.rms.x.array == pytest.approx(np.sqrt(mean(np.square(velocities))))
    assert wg.evaluate(pressure.mean, point) == pytest.approx(mean(pressures))


def test_they_survive_a_restart(dim, folder):
    def begin():
        problem = pulsing(dim, degree=2)
        carry = wg.WallStatistics(problem, plane(1, 0), start=0.015), wg.Average(problem.u)
        return wg.TimeStepper(problem, 0.01, carry=carry), *carry

    unbroken, resumed = begin(), begin()
    list(unbroken[0].run(0.03))
    unbroken[0].save(folder / "state.npz")
    resumed[0].restore(folder / "state.npz")
    results = []
    for stepper, wall, average in (unbroken, resumed):
        list(stepper.run(0.06))
        results.append([wall.tawss, wall.osi, average.mean, average.rms])
    assert max(map(difference, *results)) < 1e-7


def test_a_restart_tells_walls_and_starts_apart(dim, folder):
    """Both walls have the same number of facets, and a force makes their stresses differ."""

    def begin(*kinds):
        problem = pulsing(dim, degree=2)
        problem.f = lambda x: (20 * (1 - x[1]), 0, 0)[:dim]
        walls = [wg.WallStatistics(problem, plane(1, y), start=start) for y, start in kinds]
        return wg.TimeStepper(problem, 0.01, carry=walls), walls

    kinds = [(0, None), (1, None), (1, 0.02)]
    stepper, stored = begin(*kinds)
    list(stepper.run(0.03))
    stepper.save(folder / "state.npz")
    stepper, restored = begin(*kinds[::-1])
    stepper.restore(folder / "state.npz")
    for before, after in zip(stored, restored[::-1], strict=True):
        assert difference(before.tawss, after.tawss) < 1e-12

    stepper, (later,) = begin((1, 0.04))
    with pytest.warns(UserWarning, match="also holds .* facets from t = 0.02"):
        stepper.restore(folder / "state.npz")
    with pytest.raises(RuntimeError, match="no step yet"):
        _ = later.tawss


def test_without_steps_there_are_none():
    problem = pulsing(2, degree=1)
    with pytest.raises(RuntimeError, match="no step yet; list it in a TimeStepper's carry"):
        _ = wg.WallStatistics(problem, plane(1, 0)).tawss
    with pytest.raises(TypeError, match="no steady state"):
        problem.solve(carry=[wg.Average(problem.u)])


@pytest.mark.filterwarnings("error")
def test_an_average_of_a_derived_field_follows_the_flow(dim):
    problem, point = pulsing(dim, degree=2), (1.1, 0.1, 0.4)[:dim]
    problem.solve()

    def fields():
        return problem.shear_rate(), problem.vorticity(), problem.weak_gradient()[0, 1] * problem.p

    averages = [wg.Average(field) for field in fields()]
    rows = [[wg.evaluate(field, point) for field in fields()]]
    for _ in wg.TimeStepper(problem, 0.01, carry=averages).run(0.04):
        rows.append([wg.evaluate(field, point) for field in fields()])
    for average, values in zip(averages, zip(*rows, strict=True), strict=True):
        mean = np.trapezoid(values, axis=0) / 4
        assert wg.evaluate(average.mean, point) == pytest.approx(mean, abs=1e-7)


def test_an_average_that_cannot_follow_says_why():
    problem = pulsing(2, degree=1)
    average = wg.Average(problem.solve()[0].copy())
    with pytest.raises(ValueError, match=r"lives on a wall.*wg\.WallStatistics"):
        wg.Average(problem.wall_shear_stress(plane(1, 0)))
    wg.TimeStepper(problem, 0.01, carry=[average]).step()
    with pytest.warns(UserWarning, match="kept its first values while the flow changed"):
        _ = average.mean


def test_a_mean_may_start_within_a_step():
    mesh, left, right, walls = channel(2)
    time = fem.Constant(mesh, 0.0)
    problem = wg.StokesProblem(
        mesh, bcs=[wg.Pressure(time, left), wg.Pressure(time, right), *walls]
    )
    average = wg.Average(problem.p, start=0.175)
    list(wg.TimeStepper(problem, 0.1, time=time, carry=[average]).run(0.4))
    assert average.mean.x.array == pytest.approx((0.175 + 0.4) / 2, rel=1e-7)
