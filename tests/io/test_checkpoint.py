import sys

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as meshes
from helpers import (
    DATA,
    ROOT,
    box_arrays,
    comm,
    distorted_mesh,
    mesh_from,
    plane,
    polynomial_flow,
    run,
    stirring,
    stokes_force,
    unit_mesh,
    write_on_root,
)

import wgstokes as wg

PROBES = np.random.default_rng(0).uniform(0, 1, (10, 3))


def start(dim, comm=comm, dt=0.01, mesh=None, **options):
    mesh = (
        mesh
        or wg.read_mesh(DATA / f"{'square' if dim == 2 else 'cube'}_order1_v4_text.msh", comm).mesh
    )
    time = fem.Constant(mesh, 0.0)
    lid = wg.Velocity(lambda x: [np.sin(9 * float(time)), 0, 0][:dim], on=plane(1, 1))
    problem = wg.NavierStokesProblem(mesh, viscosity=0.01, bcs=[lid, wg.NoSlip()], **options)
    return problem, wg.TimeStepper(problem, dt, initial=stirring(dim), time=time)


def finish(problem, stepper):
    list(stepper.run(0.06))
    points = PROBES[:, : problem.V.mesh.geometry.dim]
    return np.column_stack([wg.evaluate(f, points) for f in (problem.u, problem.p)])


@pytest.mark.parametrize("steps", [0, 3])
@pytest.mark.parametrize(
    ("writers", "readers"),
    [(comm, MPI.COMM_SELF), (MPI.COMM_SELF, comm)],
    ids=["to one", "from one"],
)
def test_a_restart_equals_an_unbroken_run(dim, method, steps, writers, readers, folder):
    problem, stepper = start(dim, writers, method=method)
    list(stepper.run(0.01 * steps))
    if writers.size == comm.size or comm.rank == 0:
        stepper.save(folder / "state.npz")
    expected = finish(problem, stepper)
    comm.barrier()
    problem, stepper = start(dim, readers, method=method)
    stepper.restore(folder / "state.npz")
    assert stepper.steps == steps
    assert finish(problem, stepper) == pytest.approx(expected, abs=1e-10)


def test_format_1_stays_readable(dim):
    """The files were saved after three steps, and must never be regenerated."""
    problem, stepper = start(dim)
    stepper.restore(DATA / f"checkpoint_format1_{dim}d.npz")
    assert (stepper.steps, stepper.t) == (3, 0.03)
    assert finish(problem, stepper) == pytest.approx(finish(*start(dim)), abs=1e-10)


def start_with_ports(dim, order=1, **options):
    """A run that uses all of format 2: steps that vary, a Windkessel and a free flow rate."""
    box = wg.read_mesh(DATA / f"{'square' if dim == 2 else 'cube'}_order2_v2_binary.msh")
    time = fem.Constant(box.mesh, 0.0)
    bcs = [
        wg.FlowRate(1 + ufl.sin(9 * time), on="inlet", profile="free"),
        wg.Windkessel(5, on="outlet", capacitance=0.02, proximal=1),
        wg.NoSlip(),
    ]
    problem = wg.NavierStokesProblem(box, viscosity=0.1, density=2, bcs=bcs[::order])
    problem.solve()
    return problem, wg.TimeStepper(problem, 0.01, time=time, convection="implicit", **options)


def three_uneven_steps(stepper):
    for stepper.dt in (0.01, 0.005, 0.015):
        stepper.step()
    stepper.dt = 0.01


def test_format_2_stays_readable(dim):
    """The files were saved after `three_uneven_steps`, and must never be regenerated."""
    (problem, stepper), unbroken = start_with_ports(dim), start_with_ports(dim)
    three_uneven_steps(unbroken[1])
    stepper.restore(DATA / f"checkpoint_format2_{dim}d.npz")
    assert (stepper.steps, stepper.t) == (3, pytest.approx(0.03))
    assert problem.force("outlet") == pytest.approx(unbroken[0].force("outlet"), rel=1e-3, abs=1e-3)
    assert finish(problem, stepper) == pytest.approx(finish(*unbroken), abs=1e-9)


def test_format_3_stays_readable(dim):
    """The files were saved at t = 0.3 with this tolerance, and must never be regenerated."""
    problem, stepper = start_with_ports(dim, order=-1, tolerance=1e-2)
    stepper.restore(path := DATA / f"checkpoint_format3_{dim}d.npz")
    assert stepper.t == 0.3 and problem.flux("outlet") == pytest.approx(1 + np.sin(2.7), rel=1e-9)
    # 0.1 P_c′ + P_c = 5 (1 + sin 9t), from its steady value
    exact = 5 + 5 * (np.sin(2.7) - 0.9 * np.cos(2.7) + 0.9 * np.exp(-3)) / 1.81
    with np.load(path) as arrays:
        assert arrays["capacitor_pressures"][0] == pytest.approx([exact], rel=1e-2)
        assert arrays["speeds"][-1] == pytest.approx([0.3, problem.errors(0, 0).velocity_l2])
    list(stepper.run(0.31))
    exact = 5 + 5 * (np.sin(2.79) - 0.9 * np.cos(2.79) + 0.9 * np.exp(-3.1)) / 1.81
    assert problem.mean_pressure("outlet") == pytest.approx(exact + 1 + np.sin(2.79), rel=2e-2)


def refined(dim, comm):
    mesh = unit_mesh(dim, 2, comm)
    mesh.topology.create_entities(1)
    return meshes.refine(mesh)[0]


def half(dim, comm):
    mesh = unit_mesh(dim, 4, comm)
    cells = meshes.locate_entities(mesh, dim, lambda x: x[0] < 0.51)
    return meshes.create_submesh(mesh, dim, cells)[0]


def one_cell(dim, comm):
    return mesh_from(np.eye(dim + 1)[:, 1:], np.arange(dim + 1)[None], comm)


@pytest.mark.parametrize(
    ("make", "dim"), [(refined, 2), (half, 2), (half, 3), (one_cell, 2), (one_cell, 3)]
)
@pytest.mark.plane
def test_any_mesh_and_results_at_once(make, dim, folder):
    saved, restored = (
        wg.NavierStokesProblem(make(dim, ranks), degree=3, f=stirring(dim), method="direct")
        for ranks in (comm, MPI.COMM_SELF)
    )
    stepper = wg.TimeStepper(saved, 0.01)
    list(stepper.run(0.03))
    stepper.save(folder / "state.npz")
    wg.TimeStepper(restored, 0.01).restore(folder / "state.npz")
    assert restored.errors(0, 0)[:3] == pytest.approx(saved.errors(0, 0)[:3], rel=1e-9, abs=1e-14)
    assert restored.force(plane(1, 0)) == pytest.approx(saved.force(plane(1, 0)), abs=1e-10)


def test_curved_cells_are_another_mesh(dim, folder):
    arrays = box_arrays(dim, 2)
    straight, curved = (
        wg.TimeStepper(wg.StokesProblem(mesh_from(*arrays, order=order)), 0.1) for order in (1, 2)
    )
    straight.save(folder / "state.npz")
    with pytest.raises(ValueError, match="another mesh"):
        curved.restore(folder / "state.npz")


def test_a_restart_may_change_the_step(dim, folder):
    """The scheme is exact for a flow that is linear in time, whatever the steps."""
    mesh = distorted_mesh(dim)
    time, (shape, p) = fem.Constant(mesh, 0.0), polynomial_flow(mesh, 2)
    u = (1 + 3 * time) * shape
    problem = wg.StokesProblem(mesh, f=3 * shape + stokes_force(u, p), bcs=[wg.Velocity(u)])
    coarse = wg.TimeStepper(problem, 0.1, initial=u, time=time)
    list(coarse.run(0.3))
    coarse.save(folder / "state.npz")
    fine = wg.TimeStepper(problem, 0.04, time=time)
    fine.restore(folder / "state.npz")
    fine.step()
    assert fine.t == pytest.approx(0.34) and max(problem.errors(u, p)) < 1e-9


def test_unsuitable_files(folder):
    saved = DATA / "checkpoint_format1_2d.npz"
    _, stepper = start(2)
    with pytest.raises(FileNotFoundError):
        stepper.restore(folder / "missing.npz")
    data = saved.read_bytes()
    middle = data.index(b"velocity.npy") + 400
    for damaged in (b"", data[:-100], data[:middle] + b"flipped!" + data[middle + 8 :]):
        with pytest.raises(ValueError, match="not a whole"):
            stepper.restore(write_on_root(folder / "damaged.npz", damaged))
    if comm.rank == 0:
        np.savez(folder / "later.npz", format_version=99)
    with pytest.raises(ValueError, match="later wgstokes"):
        stepper.restore(folder / "later.npz")
    for options in ({"degree": 1}, {"mesh": distorted_mesh(2)}):
        with pytest.raises(ValueError, match="same mesh and degree"):
            start(2, **options)[1].restore(saved)
    mesh = wg.read_mesh(DATA / "square_order1_v4_text.msh").mesh
    mesh.geometry.x[:, 0] = mesh.geometry.x[:, 0] ** 1.01
    with pytest.raises(ValueError, match="another mesh"):
        start(2, mesh=mesh)[1].restore(saved)


KILLED = """
import os, signal, sys, zipfile
sys.path.append("io")
from test_checkpoint import start
_, stepper = start(2)
stepper.step()
stepper.save(sys.argv[1])
stepper.step()
zipfile.ZipFile.close = lambda _: os.kill(os.getpid(), signal.SIGKILL)
stepper.save(sys.argv[1])
"""


@pytest.mark.serial
def test_a_run_killed_while_writing_leaves_the_last_checkpoint(folder):
    process = run(
        sys.executable, "-c", KILLED, folder / "state.npz", check=False, cwd=ROOT / "tests"
    )
    assert process.returncode == -9, process.stderr
    _, stepper = start(2)
    stepper.restore(folder / "state.npz")
    assert stepper.steps == 1


def start_with_cargo(dim, comm=comm, names=("heat", "dye"), **options):
    """A flow that heat drives, with two scalars and two kinds of particles."""
    problem = start(dim, comm)[0]
    bcs = [wg.Value(1, plane(0, 0)), wg.Transfer(2.0)]
    heat = wg.Scalar(problem, diffusivity=0.05, bcs=bcs, name=names[0])
    dye = wg.Scalar(
        problem,
        diffusivity=0,
        initial=lambda x: x[0] * x[1],
        bounds=(0, 1),
        degree=1,
        name=names[1],
    )
    problem.f, problem.bcs = (0, 30 * heat.c, 0)[:dim], [wg.Traction(on=plane(1, 1)), wg.NoSlip()]
    swarms = [
        wg.Particles(problem, PROBES[:, :dim]),
        wg.Particles(problem, PROBES[:4, :dim], response_time=0.1, gravity=(0, 500, 0)[:dim]),
    ]
    stepper = wg.TimeStepper(
        problem, 0.01, initial=stirring(dim), carry=[heat, dye, *swarms], **options
    )

    def results():
        flow = finish(problem, stepper)
        scalars = [wg.evaluate(s.c, PROBES[:, :dim]) for s in (heat, dye)]
        particles = [a for s in swarms for a in (s.positions, s.exit_times)]
        return np.concatenate([np.ravel(a) for a in (flow, *scalars, *particles)])

    return stepper, results


@pytest.mark.parametrize("options", [{}, {"frozen": True}, {"tolerance": 3e-2}], ids=str)
def test_what_is_carried_restarts_on_other_ranks(dim, options, folder):
    stepper, results = start_with_cargo(dim, **options)
    list(stepper.run(0.03))
    stepper.save(folder / "state.npz")
    stepper, restarted = start_with_cargo(dim, MPI.COMM_SELF, **options)
    stepper.restore(folder / "state.npz")
    assert restarted() == pytest.approx(results(), abs=1e-7)


def test_format_3_with_cargo_stays_readable(dim):
    """The files were saved after three steps, and must never be regenerated."""
    stepper, results = start_with_cargo(dim)
    stepper.restore(DATA / f"checkpoint_format3_carried_{dim}d.npz")
    assert stepper.steps == 3 and results() == pytest.approx(start_with_cargo(dim)[1](), abs=1e-6)


def start_with_means(dim):
    problem, _ = start(dim)
    problem.bcs = [wg.NoSlip()]
    wall = wg.WallStatistics(problem, plane(1, 0), start=0.015)
    averages = wg.Average(problem.u), wg.Average(2 * problem.p)
    stepper = wg.TimeStepper(problem, 0.01, initial=stirring(dim), carry=[wall, *averages])

    def results():
        list(stepper.run(0.06))
        fields = wall.tawss, wall.rrt, *(f for a in averages for f in (a.mean, a.rms))
        points = PROBES[:, :dim] * [1, 0, 1][:dim]
        return np.concatenate([wg.evaluate(f, points).ravel() for f in fields])

    return stepper, results


def test_format_3_with_means_stays_readable(dim):
    """The files were saved after three steps, and must never be regenerated."""
    stepper, results = start_with_means(dim)
    stepper.restore(DATA / f"checkpoint_format3_means_{dim}d.npz")
    assert stepper.steps == 3 and results() == pytest.approx(start_with_means(dim)[1](), rel=1e-6)


def start_with_everything(dim, order=1):
    """A run that uses all of format 4: places, a scalar's origin, and the speed of each unknown."""
    problem, _ = start_with_ports(dim, order)
    time = fem.Constant(problem.V.mesh, 0.0)
    inflow = wg.FlowRate(1 + ufl.sin(9 * time), on="inlet", profile="free")
    outlet = wg.Windkessel(5, on="outlet", capacitance=0.02, proximal=1)
    problem.bcs = [inflow, outlet, wg.NoSlip()][::order]
    heat = wg.Scalar(problem, diffusivity=0.1, initial=293.0, bcs=[wg.Value(303.0, "inlet")])
    walls = [wg.WallStatistics(problem, plane(1, y)) for y in (0, 1)]
    carry = [heat, *walls][::order]
    stepper = wg.TimeStepper(problem, 0.01, time=time, tolerance=3e-2, carry=carry)

    def results():
        list(stepper.run(0.06))
        points = PROBES[:, :dim]
        on_walls = [np.where(np.arange(dim) == 1, y, points) for y in (0, 1)]
        found = [wg.evaluate(f, points) for f in (problem.u, problem.p, heat.c)]
        found += [wg.evaluate(wall.tawss, x) for wall, x in zip(walls, on_walls, strict=True)]
        return np.concatenate([[stepper.steps], *map(np.ravel, found)])

    return stepper, results


def test_format_4_stays_readable(dim):
    """The files were saved at t = 0.03, and must never be regenerated."""
    stepper, results = start_with_everything(dim, order=-1)
    stepper.restore(DATA / f"checkpoint_format4_{dim}d.npz")
    assert stepper.t == 0.03
    unbroken, expected = start_with_everything(dim)
    list(unbroken.run(0.03))
    assert results() == pytest.approx(expected(), rel=1e-5, abs=1e-6)


def test_cargo_that_does_not_match_the_checkpoint():
    path = DATA / "checkpoint_format3_carried_2d.npz"
    with pytest.warns(UserWarning, match="also holds Scalar dye, which this run leaves behind"):
        start_with_cargo(2, names=("heat", "ink"))[0].restore(path)
    stepper, _ = start_with_cargo(2, names=("dye", "heat"))
    with pytest.raises(ValueError, match="stored Scalar dye has degree 1"):
        stepper.restore(path)
    problem = start(2)[0]
    with pytest.raises(ValueError, match="10 particles where this run has 1"):
        wg.TimeStepper(problem, 1, carry=[wg.Particles(problem, [0.5, 0.5])]).restore(path)
    assert stepper.steps == 0


def test_the_same_vertices_with_other_curves_are_another_mesh(dim, folder):
    arrays = box_arrays(dim, 2, jitter=0)
    bends = None, lambda x: x + 0.02 * np.sin(2 * np.pi * np.roll(x, 1, axis=1))
    straight, curved = (
        wg.TimeStepper(wg.StokesProblem(mesh_from(*arrays, order=2, bend=bend)), 0.1)
        for bend in bends
    )
    straight.save(folder / "state.npz")
    with pytest.raises(ValueError, match="another mesh"):
        curved.restore(folder / "state.npz")
