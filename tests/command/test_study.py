"""What a blood-flow study asks of a case file."""

import csv
import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from helpers import DATA, ROOT, point_array, read_vtu, write_on_root

# A plug flow of 2 + sin 2πt through the unit square, into a Windkessel with RC = 5.
CASE = """
[mesh]
path = "{mesh}"
[fluid]
degree = 2
type = "StokesProblem"
viscosity = 1
[[boundaries]]
type = "FlowRate"
on = "inlet"
value = {{ times = {times}, values = {values} }}
[[boundaries]]
type = "Windkessel"
on = "outlet"
resistance = 100
capacitance = 0.05
[[boundaries]]
type = "Slip"
[time]
dt = 0.05
beats = 40
beat_tolerance = 1e-3
initial = "mean"
[output]
pictures = false
"""


def case(folder, text=CASE):
    times = np.linspace(0, 1, 21)
    values = (2 + np.sin(2 * np.pi * times)).round(12)
    mesh = DATA / "square_order1_v4_text.msh"
    text = text.format(mesh=mesh, times=times.tolist(), values=values.tolist())
    return write_on_root(folder / "case.toml", text)


def columns(path):
    with open(path, encoding="utf-8", newline="") as file:
        headings, *rows = csv.reader(file)
    return dict(zip(headings, np.array(rows, dtype=float).T, strict=True))


def periodic_pressure(t):
    return 200 + (100 * np.exp(2j * np.pi * t) / (1 + 10j * np.pi)).imag


def test_three_beats_serve_from_the_mean(command, folder):
    assert command(case(folder))[0] == 0
    history = columns(folder / "case_results" / "history.csv")
    assert history["t"][-1] == pytest.approx(4)  # the fourth shows that the third was periodic
    exact = periodic_pressure(history["t"][40:])
    assert history["state(outlet)"][40:] == pytest.approx(exact, rel=1e-3)


def test_beats_are_judged_by_the_distance_that_is_left(command, folder):
    """Without the jump, the third beat changes by 0.2%, and is still 1% off."""
    text = CASE.replace('"mean"', '"steady"').replace("1e-3", "5e-3")
    status, report = command(case(folder, text))
    assert status == 0 and "from the periodic one by" in report
    history = columns(folder / "case_results" / "history.csv")
    assert history["mean_pressure(outlet)"][-20:].mean() == pytest.approx(200, rel=5e-3)


def test_a_coronary_and_the_output_for_a_paper(command, folder):
    outlet = '"Coronary"\nresistances = [1, 2, 3]\ncapacitances = [0.01, 0.01]\non = "outlet"'
    text = CASE.replace('"Windkessel"\non = "outlet"\nresistance = 100\ncapacitance = 0.05', outlet)
    text = text.replace("beats = 40\nbeat_tolerance = 1e-3", "beats = 2")
    text = text.replace(
        "pictures = false", 'units = {{ length = "mm", time = "s", pressure = "$" }}'
    )
    text += """fields = ["vorticity", "q_criterion", "shear_rate", "wall_shear_stress"]
wall = "outlet"
continuous = true
phases = 4
scalar_sections = true
sections.half = {{ origin = [0.5, 0], normal = [1, 0] }}
[[scalars]]
diffusivity = 0
initial = 3
[particles]
on = "inlet"
volume = 0.01
"""
    status, report = command(case(folder, text))
    assert status == 0, report
    results = folder / "case_results"
    history = columns(results / "history.csv")
    assert history["state_a(outlet)"][-20:].mean() == pytest.approx(10, rel=1e-3)
    assert history["flux[c](half)"] == pytest.approx(3 * history["flux(outlet)"])
    frame = read_vtu(max((results / "flow_steps").iterdir()))
    assert np.abs(point_array(frame, "q_criterion")).max() < 1e-9
    assert len(list((results / "wall_stress_steps").iterdir())) == 4
    mean = read_vtu(results / "mean.vtu")
    for name, speed in [("mean", 2), ("phase_1", 3), ("phase_3", 1)]:
        assert point_array(mean, f"{name}_velocity")[:, 0] == pytest.approx(speed)
    stays = columns(results / "residence_times.csv")["residence_time"]
    assert len(stays) == pytest.approx(400, abs=5)
    early = stays[:200]  # a whole beat, whose mean stay is the volume over the mean flux
    assert early.mean() == pytest.approx(0.5, rel=0.02)
    assert (results / "fields.png").stat().st_size > 10_000


def test_a_body_of_revolution_at_rest(command, folder):
    text = f"""
        mesh.path = "{DATA / "square_order1_v4_text.msh"}"
        fluid = {{ viscosity = 1, axisymmetric = true, f = [0, -3] }}
        boundaries = [{{ type = "NoSlip" }}]
        output = {{ pictures = false, probes.middle = [0.5, 0.25] }}
    """
    status, report = command(write_on_root(folder / "case.toml", text))
    assert status == 0, report
    with open(folder / "case_results" / "history.csv", encoding="utf-8") as file:
        (row,) = csv.DictReader(file)
    assert float(row["p(middle)"]) == pytest.approx(0.75)
    assert abs(float(row["u_r(middle)"])) < 1e-10


@pytest.mark.serial
@pytest.mark.parametrize("kind", [signal.SIGTERM, signal.SIGUSR1])
def test_a_signal_saves_a_checkpoint_and_stops(kind, command, folder):
    text = CASE.replace("beats = 40\nbeat_tolerance = 1e-3", "until = 1000") + "every = 100000\n"
    arguments = [sys.executable, "-m", "wgstokes", case(folder, text)]
    process = subprocess.Popen(arguments, cwd=ROOT, stdout=subprocess.PIPE, text=True)
    path, started = folder / "case_results" / "history.csv", time.monotonic()
    while not path.exists() or path.read_text().count("\n") < 4:
        assert process.poll() is None and time.monotonic() < started + 200
        time.sleep(0.01)
    os.kill(process.pid, kind)
    assert "stopped by a signal" in process.communicate(timeout=60)[0]
    assert process.returncode == 0
    last = columns(path)["t"][-1]
    report = command(case(folder, text.replace("1000\n", f"{last + 0.1}\n")), "--resume")[1]
    assert f"resumed at t = {last:.6g}," in report
