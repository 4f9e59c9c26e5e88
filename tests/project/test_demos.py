"""Each demo runs as a user would run it, and prints the right numbers."""

import csv
import re

import numpy as np
import pytest
from helpers import DATA, ROOT, point_array, read_vtu, run

from wgstokes.command.main import main

pytestmark = pytest.mark.serial


@pytest.fixture
def demo(tmp_path):
    def run_demo(name, *arguments, ranks=1):
        script = ROOT / "demos" / f"demo_{name}.py"
        text = run("-m", "mpi4py", script, "--output", tmp_path, *arguments, ranks=ranks).stdout
        assert any(picture.stat().st_size > 10_000 for picture in tmp_path.glob("*.png"))
        return text

    return run_demo


@pytest.fixture
def case(tmp_path):
    """Run a shipped case with some of its text replaced, and return its history file."""

    def run_case(name, **replacements):
        text = (ROOT / "demos" / f"{name}.toml").read_text("utf-8")
        text += "pictures = false\n" if "[output]" in text else "[output]\npictures = false\n"
        for key, line in replacements.items():
            text, count = re.subn(rf"(?m)^{key} = .*", line, text)
            assert count == 1
        (file := tmp_path / "case.toml").write_text(
            text.replace('path = "', f'path = "{ROOT}/demos/'), "utf-8"
        )
        assert main([str(file)]) == 0
        return tmp_path / "case_results" / "history.csv"

    return run_case


def number_after(label, text):
    (found,) = re.findall(rf"{label}\s+(\S+?)[,;\s]", text)  # once, not once for each rank
    return float(found)


def column(path, name, **where):
    with open(path, encoding="utf-8") as file:
        rows = [row for row in csv.DictReader(file) if where.items() <= row.items()]
    return [float(row[name]) for row in rows]


@pytest.mark.slow
def test_example_1(demo, tmp_path):
    assert demo("example1", "--degree", 2, "--levels", 3, 4, ranks=2).count("velocity_l2") == 1
    expected = column(DATA / "expected_errors.csv", "energy", example="1", degree="2")[:2]
    assert column(tmp_path / "example1.csv", "energy") == pytest.approx(expected, rel=1e-4)


@pytest.mark.slow
def test_example_2(demo, tmp_path):
    demo("example2", "--degree", 3, "--levels", 4)
    ours, theirs = (
        column(tmp_path / "example2.csv", "velocity_l2", method=method, viscosity="1e-06")[0]
        for method in ("wgstokes", "Taylor–Hood")
    )
    assert ours < 1e-9 and theirs == pytest.approx(0.7690, rel=1e-3)


@pytest.mark.slow
def test_example_3(demo, tmp_path):
    demo("example3", "--degree", 1, "--levels", 2, 3)
    expected = column(DATA / "expected_errors.csv", "energy", example="3", degree="1")[1:3]
    assert column(tmp_path / "example3.csv", "energy") == pytest.approx(expected, rel=1e-4)
    coarse, fine = column(tmp_path / "example3_smooth.csv", "velocity_l2")
    assert coarse / fine == pytest.approx(4, rel=0.1)


@pytest.mark.slow
def test_penalty(demo, tmp_path):
    demo("penalty", "--levels", 4)
    assert all(0.5 < ratio < 2 for ratio in column(tmp_path / "penalty.csv", "best/ours"))
    assert min(column(tmp_path / "penalty.csv", "penalty_1e5/ours")) > 2


def test_cavity(demo, tmp_path):
    demo("cavity", "--levels", 5)
    assert column(tmp_path / "cavity.csv", "psi_min") == pytest.approx([-0.10007627], rel=1e-5)
    assert column(tmp_path / "cavity.csv", "eddy") == pytest.approx([2.2276e-6], rel=1e-2)


@pytest.mark.slow
def test_block_system(demo, tmp_path):
    demo("block_system", "--levels", 4, 5, ranks=2)
    coarse, fine = column(tmp_path / "block_system.csv", "velocity")
    assert coarse / fine == pytest.approx(8, rel=0.1) and fine < 2e-3


def test_mesh_file(demo):
    text = demo("mesh_file", DATA / "square_order1_v4_text.msh", "--inlet", "inlet", "--outlet", 2)
    assert number_after("resistance", text) == pytest.approx(12)  # of plane Poiseuille flow


@pytest.mark.slow
def test_confined_cylinder(demo, tmp_path):
    demo("confined_cylinder", "--degree", 3)
    drag = column(tmp_path / "confined_cylinder.csv", "drag")
    assert drag == pytest.approx([132.35745], rel=2e-5)


@pytest.mark.slow
def test_solcx(demo):
    assert number_after("‖u‖ =", demo("solcx")) == pytest.approx(1.2618886364e-3, rel=1e-7)


@pytest.mark.slow
def test_sphere(demo):
    assert number_after("K =", demo("sphere")) == pytest.approx(1.6797, rel=0.01)


@pytest.mark.slow
def test_heated_cavity(demo):
    text = demo("heated_cavity", "--rayleigh", 1e6)
    assert number_after("Nusselt number", text) == pytest.approx(8.825, rel=3e-3)


@pytest.mark.slow
def test_rotation(demo, tmp_path):
    demo("rotation")
    ours, theirs = (
        column(tmp_path / "rotation.csv", name)[-1] for name in ("wgstokes", "Taylor–Hood")
    )
    assert ours < 1e-6 and theirs > 0.1


@pytest.mark.slow
def test_rayleigh_taylor(demo):
    text = demo("rayleigh_taylor", "--cells", 20, "--until", 230)
    assert number_after("greatest v_rms", text) == pytest.approx(3.10e-3, rel=0.02)
    assert number_after("at t =", text) == pytest.approx(210.5, rel=0.02)


@pytest.mark.slow
def test_micromixer(demo, case):
    text, history = demo("micromixer", "--degree", 1), case("mixer", degree="degree = 1")
    for label, name in [
        ("inlet pressure", "mean_pressure(dye)"),
        ("the channel", "total[dye](domain)"),
    ]:
        assert column(history, name) == pytest.approx([number_after(label, text)], rel=1e-6, abs=0)
    expected = number_after("volume over flow rate", text)
    assert number_after("mean age at the outlet", text) == pytest.approx(expected, rel=1e-3)
    assert number_after("mean time of the tracers", text) == pytest.approx(expected, rel=0.1)
    assert 0.3 < number_after("mixing index", text) < 1


@pytest.mark.slow
def test_vortex_shedding_restarts(demo, case, tmp_path):
    demo("vortex_shedding", "--until", 0.11)
    unbroken = column(tmp_path / "shedding.csv", "drag")
    forces = column(case("wake", until="until = 0.11", start=""), "force_x(cylinder)")
    assert 20 * np.array(forces[4::5]) == pytest.approx(unbroken, rel=1e-9)
    demo("vortex_shedding", "--until", 0.11, "--restart", ranks=2)
    assert column(tmp_path / "shedding.csv", "drag") == pytest.approx(unbroken, rel=1e-8)


@pytest.mark.slow
def test_vortex_shedding(demo, tmp_path):
    """The well-known greatest drag and lift of Schäfer and Turek's case 2D-2."""
    demo("vortex_shedding")
    drag, lift = (np.max(column(tmp_path / "shedding.csv", name)) for name in ("drag", "lift"))
    assert (drag, lift) == pytest.approx((3.23, 1.0), rel=0.02)


@pytest.mark.slow
def test_blood_flow(demo):
    text = demo("blood_flow", "--degree", 1)
    assert number_after("share of outlet_1", text) == pytest.approx(2 / 3, rel=1e-3)
    tube = number_after("a round tube has", text)
    assert number_after("wall shear stress", text) == pytest.approx(tube, rel=0.1)


@pytest.mark.parametrize(
    ("dim", "drag", "tolerance"),
    [(2, 51.53, 1e-3), pytest.param(3, 4.292, 5e-3, marks=pytest.mark.slow)],
)
@pytest.mark.slow
def test_permeability(demo, dim, drag, tolerance):
    text = demo("permeability", "--dim", dim, ranks=2)
    assert number_after("drag", text) == pytest.approx(drag, rel=tolerance)


@pytest.mark.parametrize(
    ("case", "values"),
    [
        ("1a", (4.884409, 42.864947)),
        pytest.param("1b", (10.534095, 193.21454), marks=pytest.mark.slow),
        pytest.param("2a", (10.066, 480.4334), marks=pytest.mark.slow),
    ],
)
@pytest.mark.slow
def test_mantle_convection(demo, case, values):
    text = demo("mantle_convection", "--cases", case)
    assert [number_after(f"{case}: {name}", text) for name in ("Nu", "v_rms")] == pytest.approx(
        values, rel=1e-3
    )


@pytest.mark.slow
def test_adaptive_corner(demo):
    text = demo("adaptive_corner", "--degree", 1, "--unknowns", 8000)
    assert number_after("adaptive rate", text) == pytest.approx(0.5, rel=0.1)
    assert number_after("uniform rate", text) == pytest.approx(0.272, rel=0.1)


@pytest.mark.slow
def test_pipe_bend(demo):
    text = demo("pipe_bend", "--cells", 20)
    assert 9 < number_after("half the dissipation", text) < 11
    assert number_after("a volume of", text) == pytest.approx(0.08 * np.pi, rel=0.02)
    assert number_after("iterations up to", text) < 80


@pytest.mark.slow
def test_heartbeat(demo, case, tmp_path):
    demo("heartbeat", "--degree", 1, "--until", 0.016)
    table = tmp_path / "heartbeat.csv"
    outflow = column(table, "outlet_1")[1] + column(table, "outlet_2")[1]
    assert outflow == pytest.approx(0.4661e-6, rel=1e-9, abs=0)  # the table's second row
    history = case(
        "heartbeat",
        degree="degree = 1",
        beats="until = 0.016",
        beat_tolerance="",
        initial='initial = "steady"',
    )
    for ours, theirs in [("flux(outlet_1)", "outlet_1"), ("mean_pressure(inlet)", "pressure")]:
        assert column(history, ours) == pytest.approx(column(table, theirs), rel=1e-7, abs=0)
    for name in ("TAWSS", "OSI", "RRT"):
        ours, theirs = (
            point_array(read_vtu(file), name)
            for file in (history.with_name("wall.vtu"), tmp_path / "heartbeat_wall.vtu")
        )
        assert ours == pytest.approx(theirs, rel=1e-5, abs=1e-8)


@pytest.mark.slow
def test_taylor_green(demo):
    text = demo("taylor_green", "--cells", 5, "--until", 0.3)
    assert number_after("first dissipation", text) == pytest.approx(0.75 / 1600, rel=0.01)


@pytest.mark.slow
def test_nozzle(demo, tmp_path):
    demo("nozzle", "--cells", 4, "--degree", 1)
    speeds, measured = (column(tmp_path / "nozzle.csv", name) for name in ("speed", "measured"))
    assert speeds == pytest.approx(measured, rel=0.15)  # the laboratories differ by up to 0.1


@pytest.mark.slow
def test_vortex_breakdown(demo):
    stops = demo("vortex_breakdown").partition("stops at z = ")[2].split()[:4]
    assert list(map(float, stops)) == pytest.approx([0.420, 0.775, 0.955, 1.117], abs=0.01)


@pytest.mark.slow
def test_electroosmosis(demo):
    assert number_after("relative error", demo("electroosmosis", "--cells", 16)) < 5e-3


@pytest.mark.slow
def test_closed_loop(demo):
    text = demo("closed_loop", "--beats", 1, "--steps", 40)
    assert number_after("has changed by", text) < 1e-10
    assert 0.3 < number_after("ejection fraction", text) < 0.8


@pytest.mark.slow
def test_polymer(demo):
    assert number_after("drag", demo("polymer", ranks=2)) == pytest.approx(123.19, abs=0.05)


@pytest.mark.slow
def test_bubble(demo):
    text = demo("bubble", "--until", 1.2, ranks=2)
    assert number_after("number of wgstokes", text) < 1e-12 < number_after("of Taylor–Hood", text)
    assert number_after("greatest speed", text) == pytest.approx(0.2417, rel=0.02)
    assert number_after("has changed by", text) < 1e-10


@pytest.mark.slow
def test_stability(demo):
    text = demo("stability", "--cases", "wake", "layer", ranks=2)
    assert number_after("Reynolds number", text) == pytest.approx(46.6, abs=0.5)
    assert number_after("Rayleigh number", text) == pytest.approx(1707.76, rel=1e-3)


@pytest.mark.slow
def test_peristalsis(demo):
    assert number_after("acχ:", demo("peristalsis", ranks=2)) == pytest.approx(0.5591, rel=3e-3)


@pytest.mark.slow
def test_oscillating_cylinder(demo):
    text = demo("oscillating_cylinder", ranks=2)
    assert number_after("c_d =", text) == pytest.approx(2.09, rel=0.04)
    assert number_after("c_i =", text) == pytest.approx(1.45, rel=0.01)


@pytest.mark.slow
def test_sloshing(demo):
    text = demo("sloshing", ranks=2)
    assert number_after("the period is", text) == pytest.approx(0.2553, rel=5e-3)
    assert number_after("changes by", text) < 1e-9


@pytest.mark.slow
def test_topography(demo):
    """The published rate is that of a low range; one of 7 km decays 2% more slowly."""
    assert number_after("decays at", demo("topography")) == pytest.approx(
        2.139e-12, rel=0.025, abs=0
    )


@pytest.mark.slow
def test_pulse_wave(demo):
    assert number_after("travels at", demo("pulse_wave")) == pytest.approx(4.344, rel=0.02)


@pytest.mark.slow
def test_a_compliant_vessel(demo):
    text = demo("heartbeat", "--degree", 1, "--stiffness", 2e7, "--until", 0.2, ranks=2)
    assert 1 < float(re.findall(r"swells by (\S+)%", text)[0]) < 15
