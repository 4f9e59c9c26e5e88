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


def between_rows(wave, times):
    """Its values on each interval, (intervals, samples)."""
    return wave(np.linspace(times[:-1], times[1:], 40, endpoint=False).T)


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("unevenness", [0, 0.1, 3])
def test_it_stays_within_its_rows_where_the_table_is_flat_or_monotone(periodic, unevenness):
    for rng in map(np.random.default_rng, range(200)):
        times = np.cumsum(np.exp(unevenness * rng.normal(size=8)))
        values = np.cumsum(rng.choice([-1, 0, 1, 1], 8) * np.exp(rng.normal(size=8)))
        values -= values.min()
        period = {"period": 1.2 * times[-1]} if periodic else {}
        found = between_rows(wg.Waveform(times, values, periodic=periodic, **period), times)
        signs = np.pad(np.sign(np.diff(values)), 1)
        if periodic:
            signs[[0, -1]] = np.sign(values[0] - values[-1])
        plain = (signs[1:-1] * signs[:-2] >= 0) & (signs[1:-1] * signs[2:] >= 0)
        low, high = np.sort([values[:-1], values[1:]], axis=0)
        beyond = np.maximum(low - found.min(axis=1), found.max(axis=1) - high)
        assert beyond[plain].max(initial=0) < 1e-9 and found.min() > -1e-9
        assert beyond.max() < 0.2 * np.ptp(values)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("rows", [200, 201])
def test_a_fine_table_that_ends_at_its_peak_has_the_right_period(rows):
    times = np.arange(rows) / 200
    assert wg.Waveform(times, np.cos(2 * np.pi * times)).period == pytest.approx(1)


def test_a_smooth_peak_between_two_rows_is_kept():
    wave, t = wg.Waveform(TIMES, 1 + sine(TIMES + 0.02)), np.linspace(0, 2, 999)
    assert wave(t) == pytest.approx(1 + sine(t + 0.02), abs=1e-5)


@pytest.mark.parametrize("name", ["rows.txt", "rows.flow"])
def test_a_last_row_that_differs_from_the_first_is_kept(name, folder):
    wave = wg.Waveform(write_on_root(folder / name, "0 1\n0.1 2\n0.2 3\n0.3 4\n"), period=0.3)
    t = np.array([0, 0.15, 0.3 - 1e-9, 3 * 0.1, 0.35, 0.3 * 3])
    assert wave(t) == pytest.approx([1, 2.5, 4, 4, 1.5, 4])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("rows", [20, 21])
def test_a_flat_end_asks_for_the_period(rows):
    times = 0.05 * np.arange(rows)
    values = np.where(times < 0.34, np.sin(np.pi * times / 0.35), 0)
    with pytest.warns(UserWarning, match="ends flat.*period="):
        wg.Waveform(times, values)
    assert wg.Waveform(times, values, period=1)(10.1) == pytest.approx(values[2])
    assert wg.Waveform([0, 0.1, 0.3, 1], [0, 1, 0, 0]).period == 1  # its author has closed it


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("name", "head"), [("in.flow", ""), ("in.dat", "3 10\n")])
def test_simvasculars_sign_is_pointed_out(name, head, folder):
    path = write_on_root(folder / name, head + "0 -1\n0.5 -3\n1 -1\n")
    with pytest.warns(UserWarning, match="negative.*scale=-1"):
        wg.FlowRate(2 * wg.Waveform(path))
    assert wg.FlowRate(wg.Waveform(path, scale=-1)).value(0.5) == 3
    assert wg.FlowRate(-wg.Waveform(path)).value(0.5) == 3


def test_linear_and_stepped_waveforms():
    times, values = [0, 0.1, 0.3, 0.4], [1, 3, 2, 1]
    t = np.random.default_rng(0).uniform(-1, 2, 200)
    linear = wg.Waveform(times, values, interpolation="linear")
    assert linear(t) == pytest.approx(np.interp(t % 0.4, times, values))
    stepped = wg.Waveform(times, values, interpolation="step")
    assert stepped(t) == pytest.approx(np.take(values, np.searchsorted(times, t % 0.4) - 1))
    assert stepped([0, 0.1, 0.7 - 0.4, 0.4, 0.5]).tolist() == [1, 3, 2, 1, 3]
    once = wg.Waveform([0, 1], [5, 7], periodic=False, interpolation="step")
    assert once([-1, 0.99, 1, 9]).tolist() == [5, 5, 7, 7]
    with pytest.raises(ValueError, match="interpolation must be one of"):
        wg.Waveform(times, values, interpolation="cubic")


@pytest.mark.parametrize(
    "text",
    [
        "time,left,right (ml/s)\n0,1,4.5\n1,2,6\n2,1,4.5\n",
        "\ufeffRun 7\r\ntime;left;right (ml/s)\r\ns;ml/s;ml/s\r\n0;1;4,5\r\n1;;6\r\n2;1;4,5\r\n",
        "# time\tleft\tRight (ml/s)\n0\t1\t4.5\n1\t2\t6\n2\t1\t4.5\n",
        'row,t,"right (ml/s)"\n1,0,4.5\n2,1,6\n3,2,4.5\n',
    ],
)
def test_one_column_of_a_wider_table(text, tmp_path):
    (path := tmp_path / "flows.csv").write_text(text, "utf-8", newline="")
    for column in (2, "right (ml/s)"):
        assert wg.Waveform(path, column=column)([0, 1, 2]).tolist() == [4.5, 6, 4.5]
    for column, complaint in [
        (3, "counted from 0"),
        ("middle", "no one column"),
        (None, "column="),
    ]:
        with pytest.raises(ValueError, match=complaint):
            wg.Waveform(path, column=column)
