"""Studies from case files."""

import csv
import os
import re
import signal
import subprocess
import sys
import time
from xml.etree import ElementTree

import numpy as np
import pytest
from helpers import DATA, ROOT, comm, point_array, read_vtu, run, write_on_root

import wgstokes as wg
from wgstokes.command.case import read_case
from wgstokes.command.study import Study

MESHES = {2: DATA / "square_order1_v4_text.msh", 3: DATA / "cube_order1_v4_text.msh"}
STEADY = """
[mesh]
path = "{mesh}"
[fluid]
viscosity = 2
[[boundaries]]
type = "FlowRate"
on = "inlet"
value = {{ times = [0, 0.1, 0.2, 0.3], values = [1, 2, 1, 0] }}
[[boundaries]]
type = "Windkessel"
on = "outlet"
resistance = 100
capacitance = 0.002
[[boundaries]]
type = "NoSlip"
[output]
pictures = false
every = 4
"""
UNSTEADY = STEADY + "[time]\ndt = 0.05\nuntil = 0.5\n"
BEATS = UNSTEADY.replace("until = 0.5", "beats = 9\nbeat_tolerance = 1e-2")


@pytest.fixture
def case(folder):
    def write(text, dim=2):
        comm.barrier()
        return write_on_root(folder / "case.toml", text.format(mesh=MESHES[dim]))

    return write


def history(folder):
    with open(folder / "history.csv", encoding="utf-8", newline="") as file:
        headings, *rows = csv.reader(file)
    return dict(zip(headings, np.array(rows, dtype=float).T, strict=True))


def frames(folder):
    return [
        float(e.attrib["timestep"]) for e in ElementTree.parse(folder / "flow.pvd").iter("DataSet")
    ]


def contents(folder):
    comm.barrier()
    found = {file: file.read_bytes() for file in folder.rglob("*") if file.is_file()}
    comm.barrier()
    return found


def test_a_steady_study_has_poiseuilles_numbers(command, case, folder):
    extra = """probes = {{ '=1+1, "$x$"' = [0.5, 0.25] }}\n"""
    extra += "sections.half = {{ origin = [0.5, 0], normal = [1, 0] }}"
    status, text = command(case(STEADY.replace("pictures = false", extra)))
    found = history(results := folder / "case_results")
    assert not status and re.search(r"flux\(outlet\) +1\.0+e", text)
    names = "mean_pressure(inlet)", "mean_pressure(half)", "flux(half)", 'u_x(=1+1, "$x$")'
    assert np.ravel([found[name] for name in names]) == pytest.approx([124, 112, 1, 1.125])
    assert all(heading[0].isalpha() for heading in found)
    stress = point_array(read_vtu(results / "wall.vtu"), "wall_shear_stress")
    assert stress[:, 0] == pytest.approx(12) and (results / "fields.png").stat().st_size > 10_000


def test_the_stored_case_of_format_1_is_its_python_twin(command, folder):
    assert not command(DATA / "case_format1.toml", "--output", folder)[0]
    inflow = wg.Waveform([0, 0.05, 0.1, 0.15], [1, 2, 1.5, 0.5], period=0.2)
    problem = wg.StokesProblem(
        wg.read_mesh(MESHES[2], scale=2),
        viscosity=wg.Carreau(3, 1, 0.5, 0.5),
        density=1.5,
        f=(0, wg.Waveform([0, 0.1, 0.2], [0, -2, 0])),
        resistance=[[1, 0], [0, 2]],
        forchheimer=0.1,
        rotation=0.2,
        quadrature_degree=6,
        bcs=[
            wg.FlowRate(inflow, "inlet", "plug"),
            wg.Windkessel(3, 2, 0.01, 1, 0.5, 2),
            wg.NoSlip(),
        ],
    )
    bcs = [wg.Value(1, "inlet"), wg.Influx(0, "outlet"), wg.Transfer(2, 0.5)]
    heat = wg.Scalar(
        problem,
        diffusivity=0.1,
        source=1,
        decay=0.5,
        initial=0.25,
        bounds=(0, None),
        degree=1,
        bcs=bcs,
    )
    problem.solve()
    section, rows = wg.Section((1, 1), (1, 0), 0.5), []
    for t in wg.TimeStepper(problem, 0.05, start=1, carry=[heat]).run(1.4):
        rows.append(
            [
                t,
                problem.force("inlet")[1],
                problem.flux(section),
                heat.flux(2),
                wg.evaluate(problem.p, (1, 1)),
            ]
        )
    names = "t", "force_y(inlet)", "flux(middle)", "flux[heat](outlet)", "p(centre)"
    assert np.transpose([history(folder)[name] for name in names]) == pytest.approx(np.array(rows))


def test_beats_go_on_until_they_repeat(dim, command, case, folder):
    status, text = command(case(BEATS.replace("beats = 9", "beats = 2"), dim))
    assert status == 1 and re.search("still changed by .* raise beats", text)
    status, text = command(case(BEATS, dim), "--resume")
    results = folder / "case_results"
    _, changes = np.loadtxt(results / "beats.csv", delimiter=",", skiprows=1).T
    assert not status and changes[-1] < 1e-2 < changes[-2] and "beat 3 differs" in text

    found = history(results)
    assert found["t"] == pytest.approx(0.05 * np.arange(1, 8 * len(changes) + 9))
    pressures = np.array([found[f"mean_pressure({on})"] for on in ("inlet", "outlet")])
    change = np.abs(pressures[:, -8:] - pressures[:, -16:-8]).max() / pressures[:, -8:].max()
    assert changes[-1] == pytest.approx(change, rel=0.5) and changes[-1] > change * (1 - 1e-9)
    if dim == 2:  # over a whole beat, and that alone, the mean stress is that of the mean flux
        assert point_array(read_vtu(results / "wall.vtu"), "RRT") == pytest.approx(1 / 12, rel=1e-3)


def test_beats_resumed_with_another_step_still_end_on_time(command, case, folder):
    """As after a failure in the middle of a beat."""
    command(case(UNSTEADY.replace("until = 0.5", "until = 0.15")))
    assert not command(case(BEATS.replace("dt = 0.05", "dt = 0.04")), "--resume")[0]
    t = history(results := folder / "case_results")["t"]
    assert t[-1] < 3.5 and np.isin(np.arange(0.4, t[-1] + 0.1, 0.4).round(9), t.round(9)).all()
    assert np.diff(t)[-10:] == pytest.approx(0.04)
    assert point_array(read_vtu(results / "wall.vtu"), "RRT") == pytest.approx(1 / 12, rel=1e-3)


def test_round_off_does_not_keep_beats_from_repeating(command, case):
    """Nothing crosses the boundary of a cavity."""
    text = BEATS.replace('"FlowRate"', '"Velocity"').replace("1, 0] }}", "1, 0], scale = [0, 1] }}")
    text = re.sub(r'"Windkessel"[^[]*', '"Slip"\non = "outlet"\n', text)
    status, text = command(
        case(text.replace("every = 4", "sections.s = {{ origin = [0.4, 0], normal = [1, 0] }}"))
    )
    assert not status and "beat 4" not in text


@pytest.mark.parametrize("text", [STEADY, UNSTEADY], ids=["steady", "unsteady"])
def test_an_earlier_run_is_kept_unless_asked(text, command, case, folder):
    command(case(text))
    write_on_root(folder / "case_results" / "notes.txt", "mine")
    before = contents(folder / "case_results")
    status, said = command(case(text))
    assert status == 1 and "--overwrite" in said
    unsolvable = text.replace('"Windkessel"', '"NoSlip"').replace(
        "resistance = 100\ncapacitance = 0.002", ""
    )
    assert command(case(unsolvable), "--overwrite")[0] == 1
    assert contents(folder / "case_results") == before
    assert not command(case(STEADY.replace("viscosity = 2", "viscosity = 1")), "--overwrite")[0]
    assert history(folder / "case_results")["mean_pressure(inlet)"] == pytest.approx([112])
    names = {file.name for file in contents(folder / "case_results")}
    assert "notes.txt" in names and "checkpoint.npz" not in names and len(names) == 5


@pytest.mark.parametrize("flag", [[], ["--overwrite"], ["--resume"]])
def test_a_second_run_is_kept_out_of_a_folder_in_use(flag, command, case, folder):
    first = Study(read_case(case(UNSTEADY), comm), None).run(resume=False, overwrite=False)
    next(first)  # it has written nothing yet
    status, text = command(case(UNSTEADY.replace("[1, 2, 1, 0]", "[7, 7, 7, 7]")), *flag)
    assert status == 1 and "another run is at work" in text
    list(first)
    fluxes = history(folder / "case_results")["flux(outlet)"]
    assert len(fluxes) == 10 and fluxes.max() == pytest.approx(2)
    assert not command(case(UNSTEADY), "--resume")[0]


def test_frames_may_be_linked_to_another_disk(command, case, folder):
    command(case(UNSTEADY))
    link, disk = folder / "case_results" / "flow_steps", folder / "disk"
    if comm.rank == 0:
        link.rename(disk), link.symlink_to(disk), (disk / "notes.txt").touch()
    assert not command(case(STEADY), "--overwrite")[0]
    assert link.is_symlink() and sorted(file.suffix for file in contents(disk)) == [".txt", ".vtu"]
    if comm.rank == 0:
        disk.rename(folder / "unmounted")
    before = contents(folder / "case_results")
    status, text = command(case(UNSTEADY), "--overwrite")
    assert status == 1 and "cannot write to" in text and contents(link.parent) == before


def test_a_history_that_does_not_fit_is_not_resumed(command, case, folder):
    command(case(STEADY))
    assert "finished study" in command(case(STEADY), "--resume")[1]
    status, text = command(case(UNSTEADY), "--resume")
    assert status == 1 and "other columns" in text
    command(case(UNSTEADY), "--overwrite")
    for other in (STEADY, UNSTEADY.replace("every = 4", "probes.a = [0, 0]")):
        status, text = command(case(other), "--resume")
        assert status == 1 and "other columns" in text
    path = folder / "case_results" / "history.csv"
    write_on_root(path, contents(folder)[path][:-200])
    status, text = command(case(UNSTEADY), "--resume")
    assert status == 1 and "lacks rows" in text
    if comm.rank == 0:
        path.with_name("checkpoint.npz").unlink()
    status, text = command(case(UNSTEADY), "--resume")
    assert status == 1 and "no checkpoint" in text


def test_a_finished_run_cannot_be_averaged_from_another_start(command, case, folder):
    command(case(UNSTEADY))
    wall, later = folder / "case_results" / "wall.vtu", UNSTEADY.replace("every = 4", "start = 0.3")
    before = contents(folder)[wall]
    with pytest.warns(UserWarning, match="leaves behind"):
        status, text = command(case(later), "--resume")
    assert status == 1 and "another wall or start" in text and contents(folder)[wall] == before


def test_statistics_of_a_run_without_beats_are_not_taken_for_the_last_beats(command, case, folder):
    command(case(UNSTEADY.replace("until = 0.5", "until = 0.6")))
    two_beats = UNSTEADY.replace("until = 0.5", "beats = 2")
    status, text = command(case(two_beats), "--resume")
    assert not status and "statistics cover t = 0.6 to 0.8, and not from 0.4" in text
    status, text = command(case(two_beats.replace("beats = 2", "beats = 3")), "--resume")
    assert not status and "warning" not in text
    wall = read_vtu(folder / "case_results" / "wall.vtu")
    assert point_array(wall, "RRT") == pytest.approx(1 / 12, rel=1e-3)
    text = command(case(UNSTEADY.replace("until = 0.5", "until = 1.3")), "--resume")[1]
    assert "statistics cover t = 0.8 to 1.3, and not from 0," in text


@pytest.mark.serial
def test_a_killed_run_resumes_on_other_ranks(command, case, folder):
    file = case(UNSTEADY.replace("until = 0.5", "until = 3").replace("every = 4", "every = 7"))
    command(file, "--output", unbroken := folder / "unbroken")
    results, started = folder / "case_results", time.monotonic()
    process = subprocess.Popen(
        [sys.executable, "-m", "wgstokes", file], cwd=ROOT, start_new_session=True
    )
    while not (path := results / "history.csv").exists() or path.read_text().count("\n") < 18:
        assert process.poll() is None and time.monotonic() < started + 200
        time.sleep(0.002)
    os.killpg(process.pid, signal.SIGKILL)
    assert process.wait() == -signal.SIGKILL
    with open(path, "a") as torn:
        torn.write("0.95,1.")

    assert "resumed at" in run("-m", "wgstokes", file, "--resume", ranks=2).stdout
    for name, values in history(unbroken).items():
        assert history(results)[name] == pytest.approx(values, rel=1e-7, abs=1e-7)
    assert frames(results) == frames(unbroken)
    ours, theirs = (
        np.sort(point_array(read_vtu(f / "wall.vtu"), "TAWSS")) for f in (results, unbroken)
    )
    assert ours == pytest.approx(theirs, rel=1e-7)


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        ("viscosity", "viscosty", "fluid has the unknown key 'viscosty'; did you mean 'viscosity'"),
        ("[output]", "[outputs]", "did you mean 'output'"),
        ('"outlet"', '"Outlet1"', r"boundaries\[2\].on names 'Outlet1'.* did you mean 'outlet'"),
        ('"outlet"', "7", "names 7, .* There are: .*inlet"),
        ("Windkessel", "windkesel", "did you mean 'Windkessel'"),
        ("resistance = 100", "", "lacks the key 'resistance'"),
        ("= 100", '= "__import__(1)"', "resistance must be a number, not text"),
        ("= 100", "= nan", "must be a finite number"),
        ("= 100", "= 1,5", "no valid TOML: .*line 13"),
        ("dt = 0.05", "dt = -1", "time.dt must be a positive number"),
        ("until = 0.5", "", "either until, .* or beats"),
        ("0.2, 0.3]", "0.3, 0.2]", r"boundaries\[1\].value .* times must increase"),
        ("times = [0, 0.1, 0.2, 0.3], values = [1, 2, 1, 0]", 'path = "q.csv"', "no table .*q.csv"),
        ("every = 4", "probes.far = [2, 0]", "probes.far .* outside the mesh"),
        (
            "every = 4",
            "sections.s = {{ origin = [2, 0], normal = [1, 0] }}",
            "sections.s .* misses",
        ),
        ("every = 4", "start = 1", "must end after"),
        ("until = 0.5", "beats = 1_000_000_000_000", "time.beats must be .* to 100,000"),
        ("dt = 0.05", "dt = 1e-300", "more than 1,000,000,000 steps"),
        ("viscosity = 2", "viscosity = 2\ndegree = 200", "fluid.degree must be .* to 12"),
        ("viscosity = 2", "viscosity = 2\nquadrature_degree = 99999", "quadrature_degree must"),
        pytest.param("= 100", "= 1" + 400 * "0", "must be a finite number", id="huge integer"),
        pytest.param("= 100", "= " + 200 * "[" + 200 * "]", "too deeply", id="deep"),
        pytest.param("= 100", "= " + 9000 * "[" + 9000 * "]", "too deeply", id="deeper"),
        pytest.param(
            "[time]",
            201 * "[[scalars]]\ndiffusivity = 1\n" + "[time]",
            "limit is 200",
            id="scalars",
        ),
        ("[mesh]", "format = 2\n[mesh]", "upgrade wgstokes"),
        ('"{mesh}"', '"none.msh"', "none.msh"),
        ("[time]", "[scalars]\ndiffusivity = 1\n[time]", r"write \[\[scalars\]\]"),
    ],
)
def test_a_fault_is_named_before_any_work(old, new, complaint, command, case, folder):
    status, text = command(case(UNSTEADY.replace(old, new)))
    assert status == 1 and re.fullmatch(f"error: .*case.toml: .*{complaint}.*\n", text), text
    assert not (folder / "case_results").exists()


def test_a_table_that_one_rank_lacks(command, tmp_path, monkeypatch):
    (own := tmp_path / str(comm.rank)).mkdir()
    monkeypatch.chdir(own)
    text = re.sub(r"{{ times.*", "{{ path = 'inflow.csv' }}", STEADY).format(mesh=MESHES[2])
    (own / "case.toml").write_text(text)
    if comm.rank < comm.size - 1:
        (own / "inflow.csv").write_text("0,1\n1,1")
    status, text = command("case.toml")
    assert status == 1 and "there is no table inflow.csv" in text


def test_a_periodic_frozen_flow_on_a_mesh_without_tags(command, folder):
    """The patches 1 and 4 are the ends of the unit square."""
    text = f"""
    mesh = {{ path = "{DATA / "meshio_cells.xdmf"}" }}
    fluid = {{ viscosity = 1 }}
    boundaries = [{{ type = "Periodic", on = 1, to = 4, flow_rate = 2 }}, {{ type = "NoSlip" }}]
    scalars = [{{ diffusivity = 1, source = 3 }}]
    time = {{ dt = 0.1, until = 0.5, tolerance = 1e-3, max_dt = 0.2, frozen = true }}
    output = {{ pictures = false }}
    """
    status, said = command(write_on_root(folder / "case.toml", text))
    assert not status, said
    assert not command(write_on_root(folder / "case.toml", text.replace("0.5", "1")), "--resume")[0]
    found = history(folder / "case_results")
    assert found["t"][-1] == 1 and found["total[c](domain)"] == pytest.approx(3 * found["t"])
    assert found["flux(4)"] == pytest.approx(2) and "force_x(4)" not in found
    assert found["force_x(2)"] == pytest.approx(12)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_case_as_windows_saves_it(encoding, command, folder):
    path = os.path.relpath(MESHES[2], folder).replace("/", "\\")
    text = STEADY.replace('"{mesh}"', "'{mesh}'").format(mesh=path).replace("\n", "\r\n")
    assert not command(write_on_root(folder / "Fluß.TOML", text.encode(encoding)))[0]
    assert history(folder / "Fluß_results")["mean_pressure(inlet)"] == pytest.approx([124])


@pytest.mark.serial
def test_a_template_runs_as_it_stands_and_with_all_its_hints(command, folder):
    text = MESHES[2].read_text().replace('"outlet"', '"out \\ {c} #d"')
    status, text = command(write_on_root(folder / "mesh.msh", text), "--template", "--viscosity", 2)
    assert not status and not command(write_on_root(folder / "case.toml", text))[0]
    assert history(folder / "case_results")["flux(inlet)"] == pytest.approx([-1 / 24])
    head, tail = text.split('type = "NoSlip"')
    tail = re.sub(r"(?m)^# (?=\[|\w+ = )", "", tail).replace("until = 1.0", "until = 0.02")
    assert not command(write_on_root(folder / "case.toml", f'{head}type = "NoSlip"{tail}'))[0]
    assert len(history(folder / "results")["c[dye](middle)"]) == 2
    assert (folder / "results" / "history.png").stat().st_size > 10_000


MOVING = """
[mesh]
path = "{mesh}"
[fluid]
viscosity = 2
degree = 1
[[boundaries]]
type = "Moving"
on = "inlet"
displacement = {{ times = [0, 1], values = [0, 0.2], periodic = false, scale = [1, 0] }}
[[boundaries]]
on = "outlet"
OUTLET
[[boundaries]]
type = "Slip"
[output]
pictures = false
every = 2
[time]
dt = 0.1
until = 0.4
"""


@pytest.mark.parametrize(
    ("outlet", "pressure"),
    [
        ('type = "FreeSurface"\ntension = 0.1\npressure = 3', 3),
        ('type = "Compliant"\nstiffness = 50', 50 * 0.2 * 0.6),
    ],
)
def test_a_piston_moves_the_far_end_and_resumes(command, case, folder, outlet, pressure):
    text = MOVING.replace("OUTLET", outlet)
    command(case(text))
    command(case(text.replace("until = 0.4", "until = 0.6")), "--resume")
    columns = history(folder / "case_results")
    assert columns["flux(outlet)"] == pytest.approx([0.2] * 6)
    assert columns["mean_pressure(outlet)"][-1] == pytest.approx(pressure, rel=1e-6)
