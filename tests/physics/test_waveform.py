"""Data that follow a table in time."""

import numpy as np
import pytest
import scipy.interpolate
import ufl
from dolfinx import fem
from helpers import channel, difference, write_on_root
from hypothesis import given, settings
from hypothesis import strategies as st

import wgstokes as wg

pytestmark = pytest.mark.cases()

TIMES = np.linspace(0, 2, 41)


def sine(t):
    return 1 + np.sin(np.pi * t)


@pytest.mark.parametrize("rows", [41, 40], ids=["closed", "without the last row"])
def test_it_is_smooth_and_repeats(rows):
    wave, t = wg.Waveform(TIMES[:rows], sine(TIMES[:rows]), scale=3), np.linspace(-3, 5, 999)
    assert wave.period == pytest.approx(2)
    assert wave(t) == pytest.approx(3 * sine(t), abs=1e-5)


@settings(max_examples=30)
@given(st.lists(st.floats(-5, 5), min_size=2, max_size=9))
def test_it_passes_through_the_table_and_keeps_its_ends(values):
    times = np.arange(len(values)) ** 1.5
    wave = wg.Waveform(times, values, periodic=False)
    assert wave([-1, *times, 99]) == pytest.approx([values[0], *values, values[-1]], abs=1e-12)


def test_a_step_does_not_overshoot():
    values = wg.Waveform(range(8), [0, 0, 0, 0, 1, 1, 1, 1], periodic=False)(np.linspace(0, 7, 99))
    assert values.min() == 0 and values.max() == pytest.approx(1) and np.diff(values).min() > -1e-15


@pytest.mark.parametrize(
    ("rows", "complaint"),
    [
        ([0, 1, 3, 2, 4], "increase, but line 5 of"),
        ([0, 1, 1, 2], "increase, but line 4 of"),
        ([*range(15), *range(25, 41)], "gap from t = 0.7 to 1.25 before line 17 of"),
        (range(10), "line 11 .* periodic=False"),
    ],
)
def test_faults_of_a_table(rows, complaint, folder):
    text = "t,Q\n" + "".join(f"{TIMES[row]:g},{sine(TIMES[row])}\n" for row in rows)
    with pytest.raises(ValueError, match=complaint):
        wg.Waveform(write_on_root(folder / "inflow.csv", text))


def test_each_datum_follows_the_stepper(dim):
    """The reference has a `Constant` for the time, and SciPy's spline."""
    mesh, left, right, walls = channel(dim)
    time, wave = fem.Constant(mesh, 0.0), wg.Waveform(TIMES, sine(TIMES))
    spline = scipy.interpolate.CubicSpline(
        TIMES, np.append(sine(TIMES[:-1]), 1), bc_type="periodic"
    )
    factor, along, x = fem.Constant(mesh, 1.0), (1, 0, 0)[:dim], ufl.SpatialCoordinate(mesh)

    def profile(x):
        return (x[1] * (1 - x[1]), 0, 0)[:dim]

    def run(inflow, pressure, f, source):
        bcs = [wg.Velocity(inflow, left), wg.Pressure(pressure, right), *walls]
        problem = wg.NavierStokesProblem(mesh, bcs=bcs, f=f)
        heat = wg.Scalar(problem, diffusivity=1, source=source)
        problem.solve()
        return problem, heat

    ours = run(wave * profile, 2 * wave, (wave, wave * x[0], 0)[:dim], wave)
    list(wg.TimeStepper(ours[0], 0.07, carry=[ours[1]], start=2.0).run(2.21))

    def now():
        return float(spline(float(time)))

    theirs = run(
        lambda x: [now() * part for part in profile(x)],
        lambda _: 2 * now(),
        lambda x: (now(), now() * x[0], 0)[:dim],
        lambda _: now(),
    )
    list(wg.TimeStepper(theirs[0], 0.07, carry=[theirs[1]], time=time).run(0.21))
    assert difference(ours[0].p, theirs[0].p) < 1e-6 and difference(ours[1].c, theirs[1].c) < 1e-6
    assert ours[0].flux(right) == pytest.approx(sine(0.21) / 6, rel=1e-5)

    ours[0].f = wave * (factor * ufl.as_vector(along))
    ours[0].solve()
    assert ours[0].flux(right) == pytest.approx(1 / 6)  # the first value


@pytest.mark.parametrize(
    "datum",
    [
        lambda s: np.sin(s),
        lambda x, t: x[1] * np.sin(t),
        lambda s: 1.0 if s < 0.5 else 0.0,
        lambda s: np.interp(s, TIMES, sine(TIMES)),
        scipy.interpolate.CubicSpline(TIMES, sine(TIMES)),
        (TIMES, sine(TIMES)),
        np.column_stack([TIMES, sine(TIMES)]),
        "inflow.csv",
    ],
    ids=["sine", "space and time", "branch", "interp", "spline", "pair", "array", "path"],
)
def test_other_ways_to_give_a_waveform_point_to_this_one(datum):
    mesh, left, right, walls = channel(2)
    with pytest.raises((TypeError, ValueError), match=r"wg\.Waveform"):
        wg.StokesProblem(
            mesh, bcs=[wg.FlowRate(datum, left), wg.Pressure(0, right), *walls]
        ).solve()


def test_a_callable_of_time_that_ignores_it_is_not_silent():
    mesh, left, right, walls = channel(2)
    with pytest.warns(UserWarning, match=r"wg\.Waveform"):
        wg.StokesProblem(
            mesh, bcs=[wg.FlowRate(lambda t: 1 + np.sin(t[0]), left), wg.Pressure(0, right), *walls]
        )
