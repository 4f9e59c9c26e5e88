"""Walls whose displacement is given, against exact flows and conservation."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import create_rectangle
from helpers import comm, curved_mesh, distorted_mesh, integral, largest, norm, unit_mesh
from ufl import div, dx, grad

import wgstokes as wg


def at(axis, value):
    return lambda x: np.isclose(x[axis], value)


def piston(dim, kind=wg.NavierStokesProblem, mesh=None, **data):
    """The wall x = 0 pushes fluid out through x = 1, between slip planes."""
    mesh = mesh or distorted_mesh(dim)
    time = fem.Constant(mesh, 0.0)
    push = ufl.as_vector([0.3 * ufl.sin(2 * time) ** 2] + [0] * (dim - 1))
    bcs = [wg.Moving(push, at(0, 0)), wg.Pressure(on=at(0, 1)), wg.Slip()]
    return kind(mesh, degree=1, bcs=bcs, stress="symmetric", **data), time


@pytest.mark.parametrize("kind", [wg.StokesProblem, wg.NavierStokesProblem])
def test_a_piston_drives_a_uniform_flow(dim, method, kind):
    problem, time = piston(dim, kind, method=method, density=3.0)
    dye = wg.Scalar(problem, diffusivity=0.1, initial=2.0)
    places = [0.0]
    for t in wg.TimeStepper(problem, 0.05, time=time, carry=[dye]).run(0.25):
        places.append(0.3 * np.sin(2 * t) ** 2)
    speed = (1.5 * places[-1] - 2 * places[-2] + 0.5 * places[-3]) / 0.05
    assert problem.errors([speed] + [0] * (dim - 1), 0).velocity_l2 < 1e-9
    assert problem.flux(at(0, 1)) == pytest.approx(speed, rel=1e-9)
    assert problem.flux(at(0, 0)) == pytest.approx(-speed, rel=1e-9)
    assert integral(problem.V.mesh, 1 * dx(problem.V.mesh)) == pytest.approx(1 - places[-1])
    assert largest(dye.c.x.array - 2) < 1e-9
    acceleration = 2.4 * np.cos(1.0)
    assert problem.force(at(0, 0))[0] == pytest.approx(
        -3 * (1 - places[-1]) * acceleration, rel=0.2
    )


@pytest.mark.parametrize("curved", [False, True])
def test_a_gradient_moves_nothing_and_a_scalar_is_kept(dim, curved):
    def run(push):
        mesh = curved_mesh(dim) if curved else unit_mesh(dim, 5 - dim)
        time = fem.Constant(mesh, 0.0)
        x = ufl.SpatialCoordinate(mesh)
        shear = ufl.as_vector([0.2 * ufl.sin(3 * time) * x[1] ** 2] + [0] * (dim - 1))
        f = fem.Constant(mesh, push) * grad(x[0] ** 3 * x[1])
        problem = wg.NavierStokesProblem(mesh, degree=1, f=f, bcs=[wg.Moving(shear)])
        dye = wg.Scalar(problem, diffusivity=0.01, initial=lambda x: x[0] * x[1])
        even = wg.Scalar(problem, diffusivity=0.01, initial=1.0, name="even")
        before = dye.total()
        list(wg.TimeStepper(problem, 0.05, time=time, carry=[dye, even]).run(0.2))
        assert norm(div(problem.u)) < 1e-9
        assert dye.total() == pytest.approx(before, rel=1e-9)
        assert largest(even.c.x.array - 1) < 1e-10
        return problem.u.x.array

    assert largest(run(1e5) - run(0.0)) < 1e-8


@pytest.mark.parametrize("convection", ["explicit", "implicit"])
def test_a_shaken_box_moves_its_fluid_as_one(dim, convection):
    mesh = distorted_mesh(dim)
    time = fem.Constant(mesh, 0.0)
    shake = wg.Moving(lambda x: 0.3 * np.sin(5 * float(time)) ** 2 + 0 * x[:dim])
    problem = wg.NavierStokesProblem(mesh, degree=1, viscosity=1e-3, bcs=[shake])
    list(wg.TimeStepper(problem, 0.02, time=time, convection=convection).run(0.1))
    speed = 0.3 * np.sin([0.5, 0.4, 0.3]) ** 2 @ [1.5, -2, 0.5] / 0.02
    assert problem.errors([speed] * dim, 0).velocity_l2 < 1e-10


def vortex_error(steps, kind, convection="auto"):
    """A flow that knows nothing of the mesh, inside walls that follow it exactly."""
    mesh = unit_mesh(2, 6)
    time = fem.Constant(mesh, 0.0)
    x, y = ufl.SpatialCoordinate(mesh)
    t = ufl.variable(time)
    shift = ufl.as_vector([0.2 * ufl.sin(3 * t), 0])
    psi = (ufl.sin(np.pi * (x - shift[0])) * ufl.sin(np.pi * y)) ** 2 * ufl.cos(3 * t) / np.pi
    u = ufl.as_vector([psi.dx(1), -psi.dx(0)]) + ufl.diff(shift, t)
    f = ufl.diff(u, t) - 0.01 * div(grad(u)) + (kind is wg.NavierStokesProblem) * grad(u) * u
    problem = kind(mesh, degree=3, viscosity=0.01, f=f, bcs=[wg.Moving(shift)])
    stepper = wg.TimeStepper(problem, 0.4 / steps, time=time, initial=u, convection=convection)
    list(stepper.run(0.4))
    return problem.u.x.array.copy(), problem.errors(u, 0).velocity_l2


@pytest.mark.parametrize("kind", [wg.StokesProblem, wg.NavierStokesProblem])
def test_steps_are_of_second_order(kind):
    (coarse, _), (middle, _), (fine, error) = (
        vortex_error(n, kind, "implicit") for n in (10, 20, 40)
    )
    assert np.log2(largest(coarse - middle) / largest(middle - fine)) > 1.8
    assert error < 4e-3


def test_a_squeezed_film_is_of_second_order():
    def run(steps):
        mesh = create_rectangle(comm, [[0, 0], [1, 1]], [4, 4])
        time = fem.Constant(mesh, 0.0)
        x = ufl.SpatialCoordinate(mesh)
        dent = ufl.as_vector([0, -0.3 * ufl.sin(2 * time) ** 3 * (1 - x[0] ** 2)])
        bcs = [wg.Moving(dent, at(1, 1)), wg.Traction(on=at(0, 1)), wg.NoSlip()]
        problem = wg.NavierStokesProblem(mesh, viscosity=0.05, bcs=bcs)
        dye = wg.Scalar(problem, diffusivity=0.01, initial=lambda x: x[0])
        tracers = wg.Particles(problem, [(0.3, 0.8)])
        list(wg.TimeStepper(problem, 0.6 / steps, time=time, carry=[dye, tracers]).run(0.6))
        return problem.u.x.array, dye.c.x.array, tracers.positions

    orders = 1.8, 1.8, 1.5  # a tracer meets the jumps of u between cells
    for coarse, middle, fine, order in zip(*map(run, (24, 48, 96)), orders, strict=True):
        assert np.log2(largest(coarse - middle) / largest(middle - fine)) > order


def test_a_piston_in_a_round_pipe():
    mesh = create_rectangle(comm, [[0, 0], [1, 1]], [3, 3])
    push = wg.Waveform([0, 1], [0, 0.4], periodic=False, scale=(0, 1), interpolation="linear")
    bcs = [wg.Moving(push, at(1, 0)), wg.Pressure(on=at(1, 1)), wg.Slip()]
    problem = wg.NavierStokesProblem(mesh, degree=1, axisymmetric=True, bcs=bcs, stress="symmetric")
    dye = wg.Scalar(problem, diffusivity=0.1, initial=2.0)
    tracers = wg.Particles(problem, [(0.5, 0.2)])
    list(wg.TimeStepper(problem, 0.1, carry=[dye, tracers]).run(0.5))
    assert problem.errors((0, 0.4), 0).velocity_l2 < 1e-9
    assert problem.flux(at(1, 1)) == pytest.approx(0.4 * np.pi)
    assert dye.total() == pytest.approx(2 * 0.8 * np.pi)
    assert tracers.positions == pytest.approx(np.array([[0.5, 0.4]]), abs=1e-3)


def test_particles_probes_and_files_use_the_moved_mesh(dim, folder):
    problem, time = piston(dim)
    start = np.full((1, dim), 0.4)
    tracers = wg.Particles(problem, start)
    heavy = wg.Particles(problem, start, response_time=1e6)
    statistics = wg.WallStatistics(problem, at(0, 0))
    list(wg.TimeStepper(problem, 0.02, time=time, carry=[tracers, heavy, statistics]).run(0.4))
    place = 0.3 * np.sin(0.8) ** 2
    assert tracers.positions == pytest.approx(start + place * np.eye(dim)[0], abs=1e-3)
    assert heavy.positions == pytest.approx(start, abs=3e-3)
    assert largest(statistics.tawss.function_space.mesh.geometry.x[:, 0] - place) < 1e-12
    with pytest.raises(ValueError, match="outside the mesh"):
        wg.evaluate(problem.u, np.full(dim, 0.1))
    assert problem.flux(wg.Section(np.full(dim, 0.5), np.eye(dim)[0])) == pytest.approx(
        0.6, rel=0.01
    )
    wg.write(folder / "u.vtu", problem.u)
    meshio = pytest.importorskip("meshio")
    assert meshio.read(folder / "u.vtu").points[:, 0].min() == pytest.approx(place)


def test_a_checkpoint_holds_the_mesh(dim, folder):
    def stepper_of():
        problem, time = piston(dim, f=lambda x: x[:dim][::-1] ** 2)
        dye = wg.Scalar(problem, diffusivity=0.1, initial=lambda x: x[0])
        tracers = wg.Particles(problem, np.full((1, dim), 0.02))
        stepper = wg.TimeStepper(problem, 0.05, time=time, carry=[dye, tracers], tolerance=1e-2)

        def results():
            values = [wg.evaluate(f, np.full(dim, 0.6)) for f in (problem.u, problem.p, dye.c)]
            return np.hstack([*values, tracers.positions[0], problem.force(at(0, 0))])

        return stepper, results

    first, expected = stepper_of()
    list(first.run(0.3))
    first.save(folder / "run.npz")
    second, found = stepper_of()
    second.restore(folder / "run.npz")
    assert found() == pytest.approx(expected(), abs=1e-8)
    list(first.run(0.4)), list(second.run(0.4))
    assert found() == pytest.approx(expected(), abs=1e-8)


def test_a_fold_leaves_the_last_good_state(dim):
    mesh = distorted_mesh(dim)
    push = wg.Waveform([0, 1], [0, 1], periodic=False, scale=np.eye(dim)[0], interpolation="linear")
    bcs = [wg.Moving(push, at(0, 0)), wg.Pressure(on=at(0, 1)), wg.Slip()]
    problem = wg.StokesProblem(mesh, degree=1, bcs=bcs, stress="symmetric")
    stepper = wg.TimeStepper(problem, 0.45)
    stepper.step(), stepper.step()
    x, u = mesh.geometry.x.copy(), problem.u.x.array.copy()
    with pytest.raises(wg.ConvergenceError, match=r"at t = 1.35 the cell at \[.*inside out"):
        stepper.step()
    assert (mesh.geometry.x == x).all() and (problem.u.x.array == u).all()
    assert stepper.t == 0.9 and problem.flux(at(0, 1)) == pytest.approx(1)
    stepper.dt = 0.05
    stepper.step()
    assert integral(mesh, 1 * dx(mesh)) == pytest.approx(0.05)


def test_a_closed_domain_cannot_shrink(dim):
    mesh = distorted_mesh(dim)
    time = fem.Constant(mesh, 0.0)
    squeeze = -0.1 * time**2 * ufl.SpatialCoordinate(mesh)
    problem = wg.StokesProblem(mesh, degree=1, bcs=[wg.Moving(squeeze)])
    x = mesh.geometry.x.copy()
    with pytest.raises(ValueError, match=r"moving walls.* net inflow"):
        wg.TimeStepper(problem, 0.1, time=time).step()
    assert (mesh.geometry.x == x).all()


def test_small_cells_move_as_one_and_others_slide_or_stay():
    mesh = create_rectangle(comm, [[0, 0], [1, 1]], [6, 12])
    x = mesh.geometry.x
    x[:, 1] = (np.exp(6 * x[:, 1]) - 1) / (np.exp(6) - 1)
    x[:, 0] += 0.1 * x[:, 0] * np.sin(np.pi * x[:, 1]) ** 2  # the right wall is round
    start = x.copy()
    lift = wg.Waveform([0, 1], [0, 1], periodic=False, scale=lambda x: (0 * x[0], 0.2 * (1 - x[0])))
    bcs = [wg.Moving(lift, at(1, 0)), wg.Traction(on=at(1, 1)), wg.NoSlip()]
    list(wg.TimeStepper(wg.StokesProblem(mesh, degree=1, bcs=bcs), 0.5).run(1))
    left, right = start[:, 0] == 0, start[:, 0] >= 1
    assert largest((x - start)[right]) < 1e-14 and largest(x[left, 0]) < 1e-14
    layer = left & (start[:, 1] > 0) & (start[:, 1] < 0.01)
    assert largest((x[layer, 1] - 0.2) / start[layer, 1] - 1) < 0.3


def test_periodic_nodes_move_in_pairs():
    mesh = unit_mesh(2, 6)
    time = fem.Constant(mesh, 0.0)
    start = mesh.geometry.x.copy()

    def wave(x):
        return 0 * x[0], 0.1 * np.sin(2 * np.pi * (x[0] - float(time)))

    bcs = [wg.Moving(wave, at(1, 1)), wg.Periodic(at(0, 0), at(0, 1)), wg.NoSlip()]
    problem = wg.StokesProblem(mesh, bcs=bcs)
    list(wg.TimeStepper(problem, 0.05, time=time).run(0.2))
    rows = np.vstack(comm.allgather(np.hstack([start, mesh.geometry.x - start])))
    left, right = (np.unique(rows[rows[:, 0] == side, 1:].round(12), axis=0) for side in (0, 1))
    assert left == pytest.approx(right, abs=1e-11) and np.abs(left[:, 3]).max() > 0.05
    assert norm(div(problem.u)) < 1e-10


def test_a_second_run_and_a_steady_solve_take_the_mesh_as_it_stands():
    problem, time = piston(2)
    other = wg.StokesProblem(problem.V.mesh, degree=1)
    list(wg.TimeStepper(problem, 0.1, time=time).run(0.3))
    list(wg.TimeStepper(problem, 0.1, time=time, start=0.3).run(0.6))
    length = 1 - 0.3 * np.sin(1.2) ** 2
    problem.bcs = [wg.Pressure(1, at(0, 0)), wg.Pressure(on=at(0, 1)), wg.Slip(friction=1)]
    problem.viscosity = 1e5
    problem.solve()
    assert problem.flux(at(0, 1)) == pytest.approx(1 / (2 * length), rel=1e-4)
    with pytest.raises(ValueError, match="mesh has moved"):
        other.solve()
