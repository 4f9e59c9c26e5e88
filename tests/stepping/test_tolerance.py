"""Steps that a tolerance chooses, where the data jump, pulse or only charge a capacitor."""

import numpy as np
import pytest
from dolfinx import fem
from helpers import channel, plane, unit_mesh
from pytest import approx

import wgstokes as wg


def driven(port, waveform, outlet=wg.Pressure, start=0.0, **options):
    mesh, left, right, walls = channel(2, 3, length=1.0)
    time = fem.Constant(mesh, start)
    bcs = [port(lambda _: waveform(float(time)), on=left), outlet(on=right), *walls]
    problem = wg.StokesProblem(mesh, bcs=bcs)
    return problem, wg.TimeStepper(problem, 0.01, time=time, start=start, **options), right


def beat(t):
    return 0.2 + np.sin(np.pi * (t % 1) / 0.3) ** 2 * (t % 1 < 0.3)


@pytest.mark.parametrize("start", [0.0, 1e3])
@pytest.mark.parametrize("power", [0, 1], ids=["jump", "ramp"])
@pytest.mark.serial
def test_a_pressure_that_is_switched_on(start, power):
    problem, stepper, right = driven(
        wg.Pressure,
        lambda t: (t > start + 0.3) * (t - start - 0.3) ** power,
        start=start,
        tolerance=1e-3,
    )
    assert list(stepper.run(start + 0.4))[-1] == start + 0.4 and stepper.steps < 200
    rates = (np.arange(1, 99, 2) * np.pi) ** 2  # the series for the flux between plates
    risen = 1 - np.exp(-0.1 * rates)
    exact = 8 / rates**2 * (0.1 - risen / rates if power else risen)
    assert problem.flux(right) == approx(exact.sum(), rel=5e-3)


def test_a_flow_rate_that_is_switched_on_and_off():
    problem, stepper, right = driven(
        wg.FlowRate, lambda t: float(0.3 < t < 0.6), tolerance=1e-2, max_dt=0.1
    )
    times, fluxes = np.transpose([(t, problem.flux(right)) for t in stepper.run(1)])
    assert np.trapezoid(fluxes, times) == approx(0.3, rel=1e-2) and len(times) < 150
    assert np.diff(times).max() <= 0.1 * (1 + 1e-9)


def test_data_that_never_settle_raise():
    rng = np.random.default_rng(0)
    problem, stepper, _ = driven(wg.FlowRate, lambda _: rng.uniform(), tolerance=1e-3)
    with pytest.raises(wg.ConvergenceError, match="smooth the data"):
        list(stepper.run(1))
    assert np.isfinite(problem.u.x.array).all() and stepper.steps < 30


def test_no_beat_is_skipped_even_after_a_restart(folder):
    problem, stepper, right = driven(wg.FlowRate, beat, tolerance=1e-2)
    list(stepper.run(0.7))
    stepper.save(folder / "state.npz")
    problem, stepper, right = driven(wg.FlowRate, beat, tolerance=1e-2)
    stepper.restore(folder / "state.npz")
    times, fluxes = np.transpose([(t, problem.flux(right)) for t in stepper.run(2.5)])
    assert [fluxes[times // 1 == n].max() for n in (1, 2)] == approx([1.2, 1.2], rel=0.02)


@pytest.mark.serial
def test_one_pulse_does_not_hold_the_steps_down_for_ever():
    _, stepper, _ = driven(wg.FlowRate, lambda t: beat(min(t, 0.5)), tolerance=1e-2)
    assert len(list(stepper.run(300))) < 400


@pytest.mark.parametrize("distal", [0, 1e5])
@pytest.mark.serial
def test_the_capacitor_follows_the_tolerance(distal):
    def outlet(on):
        return wg.Windkessel(100, on=on, capacitance=0.01, distal_pressure=distal)

    poiseuille = {"initial": lambda x: (6 * x[1] * (1 - x[1]), 0), "tolerance": 1e-4}
    problem, stepper, right = driven(wg.FlowRate, lambda _: 1.0, outlet, **poiseuille)
    errors = [
        problem.mean_pressure(right) - distal - 100 * (1 - np.exp(-t)) for t in stepper.run(3)
    ]
    assert np.abs(errors).max() < 100 * 5e-4


def test_an_end_that_is_near_is_reached():
    stepper = wg.TimeStepper(wg.StokesProblem(unit_mesh(2, 2)), 1e9, tolerance=1e-3)
    assert list(stepper.run(1.0)) == [1.0] and list(stepper.run(1 + 1e-9)) == [1 + 1e-9]
    with pytest.raises(ValueError, match="max_dt must be positive"):
        wg.TimeStepper(wg.StokesProblem(unit_mesh(2, 2)), 1, tolerance=1e-3, max_dt=0)


@pytest.mark.parametrize("change", [1, -1])
def test_a_scalar_takes_the_same_steps_in_kelvin_and_in_celsius(dim, change):
    def run(offset):
        problem = wg.StokesProblem(unit_mesh(dim, 5 - dim))
        walls = [wg.Transfer(1, ambient=offset + change)]
        heat = wg.Scalar(problem, diffusivity=1, initial=offset, bcs=walls)
        times = list(
            wg.TimeStepper(problem, 0.01, carry=[heat], frozen=True, tolerance=1e-3).run(1)
        )
        return times, heat.flux(lambda x: x[0] < 2)

    root = 0.653271  # of z tan z = 1/2; only this mode is left at t = 1
    share = 2 * np.sin(root) ** 2 / (root * (root + np.sin(root) * np.cos(root)))
    rate = 4 * dim * root**2
    (times, loss), celsius = run(309.15), run(0)
    assert times == approx(celsius[0], rel=1e-5) and loss == approx(celsius[1], rel=1e-5)
    assert loss == approx(-change * rate * share**dim * np.exp(-rate), abs=5e-3)


PULSES = {
    "after a silence": ([0, 5, 5.1, 5.2, 6], [0, 0, 1, 0, 0], {"periodic": False}),
    "a dip": ([0, 5, 5.1, 5.2, 6], [1, 1, 0, 1, 1], {"periodic": False}),
    "on a ramp": ([0, 5, 5.01, 5.02, 6], [0, 50, 55, 50.2, 60], {"periodic": False}),
    "before a larger one": ([0, 5, 5.1, 5.2, 7, 8], [0, 0, 1, 0, 0, 1e5], {"periodic": False}),
    "in each period": ([0, 1.5, 1.55, 1.6, 2], [0, 0, 1, 0, 0], {}),
    "a sawtooth": ([0, 2, 2.1], [0, 0, 1], {"period": 2.1}),
}


@pytest.mark.parametrize("frozen", [True, False], ids=["scalar", "flow"])
@pytest.mark.parametrize(("times", "values", "options"), PULSES.values(), ids=PULSES)
@pytest.mark.long
def test_no_pulse_in_a_waveform_is_missed(times, values, options, frozen):
    """Both the scalar and the plug flow are the integral of their datum."""
    wave = wg.Waveform(times, values, **options)
    ends = [plane(0, 0), plane(0, 1)]
    bcs = [wg.Pressure(0, ends), wg.Slip()]
    problem = wg.StokesProblem(unit_mesh(2, 2), degree=1, f=0 if frozen else wave * (1, 0), bcs=bcs)
    dye = wg.Scalar(problem, diffusivity=1, source=wave if frozen else 0)
    stepper = wg.TimeStepper(problem, 1.0, carry=[dye], frozen=frozen, tolerance=1e-3)
    steps = np.array(list(stepper.run(6)))
    t = np.linspace(0, 6, 600_001)
    found = dye.total() if frozen else problem.flux(ends[1])
    assert found == approx(np.trapezoid(wave(t), t), rel=1e-2) and len(steps) < 500
    assert np.abs(steps - times[2]).min() < (times[2] - times[1]) / 2


def test_fixed_steps_warn_of_a_pulse_that_they_miss():
    wave = wg.Waveform([0, 0.12, 0.13, 0.14, 1], [0, 0, 1, 0, 0], periodic=False)
    stepper = wg.TimeStepper(wg.StokesProblem(unit_mesh(2, 2), f=wave * (1, 0)), 0.1)
    with pytest.warns(UserWarning, match="leap over a pulse"):
        list(stepper.run(0.2))


@pytest.mark.long
def test_a_scalar_s_pulses_bound_the_steps_beside_a_steady_flow():
    problem = wg.StokesProblem(mesh := unit_mesh(2, 2), degree=1)
    time = fem.Constant(mesh, 0.0)
    dye = wg.Scalar(
        problem, diffusivity=1, decay=50, source=lambda _: 50 * (beat(float(time)) - 0.2)
    )
    stepper = wg.TimeStepper(problem, 0.01, time=time, carry=[dye], tolerance=1e-2)
    times, totals = np.transpose([(t, dye.total()) for t in stepper.run(3.5)])
    assert min(totals[times // 1 == n].max() for n in range(4)) > 0.9


def test_round_off_at_rest_does_not_shorten_the_steps():
    problem = wg.NavierStokesProblem(unit_mesh(2, 3), f=lambda x: (0, -9.81 * x[1]))
    heat = wg.Scalar(problem, diffusivity=1, initial=293.15)
    stepper = wg.TimeStepper(problem, 0.01, carry=[heat], tolerance=1e-3)
    assert len(list(stepper.run(1e3))) < 20
