"""A capacitor's pressure follows its boundary, whatever else happens to the conditions."""

import numpy as np
import pytest
from helpers import channel, plane
from pytest import approx

import wgstokes as wg


def charging(dim, **options):
    """A unit flow rate into R = 100 and τ = 1, so that P_c = 100 (1 − e⁻ᵗ) from empty."""
    mesh, left, right, walls = channel(dim)
    outlet = wg.Windkessel(100, on=right, capacitance=0.01, **options)
    bcs = [wg.FlowRate(1, on=left, profile="free"), outlet, *walls]
    return wg.StokesProblem(mesh, viscosity=1e-3, density=1e-3, bcs=bcs), right


def test_reordering_changes_nothing(dim, folder):
    mesh, left, right, walls = channel(dim)
    high = wg.Windkessel(100, on=left, capacitance=1, distal_pressure=10)
    low = wg.Windkessel(100, on=right, capacitance=1)
    problem = wg.StokesProblem(mesh, viscosity=100, bcs=[high, low, *walls])
    problem.solve()
    steady, stepper = problem.flux(right), wg.TimeStepper(problem, 0.01)
    stepper.step(), stepper.save(folder / "state.npz")
    problem.bcs = [*walls, low, high]
    for _ in range(2):
        stepper.step()
        assert problem.flux(right) == approx(steady, rel=1e-8)
        stepper.restore(folder / "state.npz")
    assert problem.mean_pressure(left) == approx(10 - 100 * steady, rel=1e-6)


def test_closing_and_opening_valves(dim, folder):
    problem, right = charging(dim)
    problem.solve()
    _, outlet, *walls = problem.bcs
    (stepper := wg.TimeStepper(problem, 0.01)).step()
    stepper.save(folder / "open.npz")
    problem.bcs = [outlet, *walls]
    list(stepper.run(0.11))
    assert problem.mean_pressure(right) == approx(100 * np.exp(-0.1), rel=1e-4)
    problem.bcs = walls  # the capacitor is cut off, and waits
    stepper.step(), stepper.save(folder / "shut.npz")
    problem.bcs = [outlet, *walls]
    for name, decayed in [("shut", 0.11), ("open", 0.01)]:
        stepper.restore(folder / f"{name}.npz")
        stepper.step()
        assert problem.mean_pressure(right) == approx(100 * np.exp(-decayed), rel=1e-2)


@pytest.mark.parametrize(
    ("options", "start"), [({}, 0), ({"distal_pressure": 30}, 30), ({"initial_pressure": 70}, 70)]
)
def test_each_run_starts_alike(options, start):
    problem, right = charging(2, **options)
    level = 100 + options.get("distal_pressure", 0)
    for _ in range(2):
        list(wg.TimeStepper(problem, 0.02, initial=(0, 0)).run(0.5))
        assert problem.mean_pressure(right) == approx(
            level + (start - level) * np.exp(-0.5), rel=1e-3
        )


def test_a_run_that_carries_the_velocity_on_carries_the_charge_on():
    problem, right = charging(2)
    for start in (0, 0.2):
        list(wg.TimeStepper(problem, 0.02, start=start).run(start + 0.2))
    assert problem.mean_pressure(right) == approx(100 * (1 - np.exp(-0.4)), rel=1e-3)


def test_an_initial_pressure_outranks_a_steady_solve():
    problem, right = charging(2, initial_pressure=20)
    problem.solve()
    assert problem.mean_pressure(right) == approx(100, rel=1e-3)
    list(wg.TimeStepper(problem, 0.01).run(0.1))
    assert problem.mean_pressure(right) == approx(100 - 80 * np.exp(-0.1), rel=1e-3)


def test_a_new_stepper_keeps_the_steady_solution(dim):
    problem, _ = charging(dim)
    p, force = problem.solve()[1].x.array.copy(), problem.force(plane(1, 0))
    wg.TimeStepper(problem, 0.1)
    assert problem.p.x.array == approx(p)
    assert problem.force(plane(1, 0)) == approx(force, abs=1e-6 * np.abs(force).max())
