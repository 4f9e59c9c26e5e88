"""Free surfaces and compliant walls, against linear theory and conservation."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import create_box, create_rectangle
from helpers import DATA, box_arrays, comm, integral, largest, mesh_from, norm
from ufl import div, dx

import wgstokes as wg


def at(axis, value):
    return lambda x: np.isclose(x[axis], value)


def volume(mesh, weight=1):
    return integral(mesh, weight * dx(mesh))


def tank(dim, amplitude, n=None, depth=1.0):
    """With half a wave along x. Its last coordinate points up."""
    n = n or {2: 8, 3: 3}[dim]
    corners = [[0] * (dim - 1) + [-depth], [1] * (dim - 1) + [0]]
    mesh = (create_rectangle if dim == 2 else create_box)(comm, corners, [n] * dim)
    x = mesh.geometry.x
    x[:, dim - 1] += amplitude * np.cos(np.pi * x[:, 0]) * (1 + x[:, dim - 1] / depth)
    return mesh, lambda x: np.isclose(x[dim - 1], amplitude * np.cos(np.pi * x[0]), atol=1e-9)


def height(mesh):
    """That of the surface at x = 0."""
    x = mesh.geometry.x
    return max(comm.allgather(x[x[:, 0] < 1e-9, mesh.geometry.dim - 1].max(initial=-np.inf)))


def ball(dim, n, order=1, stretch=1.0, half=False):
    """Its vertices lie unevenly on the sphere."""

    def bend(x):
        y = 2 * x[:, :dim] - 1
        y[:, 0] = x[:, 0] if half else y[:, 0]
        sizes = np.abs(y).max(axis=1, keepdims=True)
        round_ = sizes / np.maximum(np.linalg.norm(y, axis=1, keepdims=True), 1e-30)
        x[:, :dim] = y * (1 - sizes + sizes * round_) * [stretch, 1 / stretch, 1][:dim]
        return x

    x, cells = box_arrays(dim, n, jitter=0)
    if order == 1:
        return mesh_from(bend(x), cells)
    return mesh_from(x, cells, order=order, bend=bend)


def test_a_pool_stays_at_rest(dim, method):
    mesh, top = tank(dim, 0, 3)
    start = mesh.geometry.x.copy()
    bcs = [wg.FreeSurface(top, tension=0.07, pressure=1e5), wg.NoSlip()]
    gravity = -9810 * np.eye(dim)[-1]
    problem = wg.NavierStokesProblem(
        mesh, degree=1, density=1e3, viscosity=1e-3, f=gravity, bcs=bcs, method=method
    )
    list(wg.TimeStepper(problem, 0.1).run(0.3))
    assert norm(problem.u) < 1e-9 and largest(mesh.geometry.x - start) < 1e-9
    assert problem.force(at(dim - 1, -1))[-1] == pytest.approx(-1e5 - 9810)


@pytest.mark.parametrize(("dim", "order"), [(2, 1), (2, 2), (3, 1)])
def test_a_drop_stays_at_rest(dim, order):
    mesh = ball(dim, 4 if dim == 2 else 2, order)
    problem = wg.NavierStokesProblem(mesh, degree=1, bcs=[wg.FreeSurface(tension=2.0)])
    list(wg.TimeStepper(problem, 0.1).run(0.3))
    assert norm(problem.u) < 1e-10
    assert largest(problem.p.x.array - 2 * (dim - 1)) < 1e-9


def test_a_drop_of_revolution_stays_at_rest_and_falls_freely():
    mesh = ball(2, 4, half=True)
    start = mesh.geometry.x.copy()
    problem = wg.NavierStokesProblem(
        mesh, degree=1, axisymmetric=True, bcs=[wg.FreeSurface(tension=2.0)]
    )
    stepper = wg.TimeStepper(problem, 0.05)
    list(stepper.run(0.1))
    assert norm(problem.u) < 1e-10 and largest(problem.p.x.array - 4) < 1e-9
    problem.f = (0, -4)
    list(wg.TimeStepper(problem, 0.05).run(1))
    assert largest(mesh.geometry.x - start - [0, -2, 0]) < 0.01


@pytest.mark.parametrize(("gravity", "tension"), [(1, 0), (0, 0.1)])
def test_the_frequency_of_sloshing(gravity, tension):
    mesh, top = tank(2, 0.01, 10)
    bcs = [wg.FreeSurface(top, tension), wg.Slip()]
    problem = wg.NavierStokesProblem(mesh, viscosity=1e-5, f=(0, -gravity), bcs=bcs)
    period = 2 * np.pi / np.sqrt((gravity * np.pi + tension * np.pi**3) * np.tanh(np.pi))
    before = volume(mesh)
    for t in wg.TimeStepper(problem, period / 60).run(0.75 * period):
        assert height(mesh) == pytest.approx(0.01 * np.cos(2 * np.pi * t / period), abs=7e-4)
        assert volume(mesh) == pytest.approx(before, rel=1e-11)
    assert norm(div(problem.u)) < 1e-10


def test_sloshing_is_of_second_order_and_keeps_a_scalar():
    def run(steps):
        mesh, top = tank(2, 0.1, 4)
        bcs = [wg.FreeSurface(top, 0.02), wg.Slip()]
        problem = wg.NavierStokesProblem(mesh, viscosity=0.01, f=(0, -1), bcs=bcs)
        dye = wg.Scalar(problem, diffusivity=0.01, initial=lambda x: x[0])
        even = wg.Scalar(problem, diffusivity=0.01, initial=1.0, name="even")
        before = dye.total()
        list(wg.TimeStepper(problem, 1 / steps, carry=[dye, even]).run(1))
        assert dye.total() == pytest.approx(before, rel=1e-9)
        assert largest(even.c.x.array - 1) < 1e-10
        return problem.u.x.array

    coarse, middle, fine = map(run, (10, 20, 40))
    assert np.log2(largest(coarse - middle) / largest(middle - fine)) > 1.75


@pytest.mark.parametrize(("gravity", "tension"), [(1, 0), (0, 1)])
def test_steps_far_beyond_the_relaxation_are_stable(dim, method, gravity, tension):
    mesh, top = tank(dim, 0.05, 4 if dim == 2 else 2)
    bcs = [wg.FreeSurface(top, tension), wg.Slip()]
    f = -gravity * np.eye(dim)[-1]
    problem = wg.StokesProblem(mesh, degree=1, density=1e-6, f=f, bcs=bcs, method=method)
    before = volume(mesh)
    heights = [height(mesh) - (before - 1) for _ in wg.TimeStepper(problem, 1e3).run(5e3)]
    assert np.abs(heights).max() < 2e-3 and abs(heights[-1]) < 1e-5
    assert volume(mesh) == pytest.approx(before, rel=1e-11)


def test_a_tolerance_follows_a_relaxing_surface():
    mesh, top = tank(2, 1e-3, 14, depth=2.0)
    problem = wg.StokesProblem(mesh, density=1e-9, f=(0, -1), bcs=[wg.FreeSurface(top), wg.Slip()])
    rate = 1 / (2 * np.pi)  # ρg / 2μk, in a deep layer
    problem.solve()
    assert wg.evaluate(problem.u, (0, 0))[1] == pytest.approx(-1e-3 * rate, rel=0.03)
    stepper = wg.TimeStepper(problem, 10.0, tolerance=1e-2)
    list(stepper.run(1 / rate))
    assert height(mesh) == pytest.approx(1e-3 / np.e, rel=0.04) and stepper.steps < 40


def tube(axisymmetric, length=1.0, cells=(2, 4), inlet=None, viscosity=1.0, **wall):
    mesh = create_rectangle(comm, [[0, 0], [1, length]], list(cells))
    bcs = [inlet or wg.Pressure(3, at(1, 0)), wg.Compliant(on=at(0, 1), **wall), wg.Slip()]
    data = {"viscosity": viscosity, "axisymmetric": axisymmetric, "stress": "symmetric"}
    return wg.NavierStokesProblem(mesh, degree=2 - axisymmetric, bcs=bcs, **data)


@pytest.mark.parametrize("axisymmetric", [False, True])
def test_a_wall_swells_by_the_pressure_over_its_stiffness(axisymmetric):
    problem = tube(axisymmetric, viscosity=0.05, stiffness=20, pressure=1)
    mesh = problem.V.mesh
    on_wall = mesh.geometry.x[:, 0] == 1
    list(wg.TimeStepper(problem, 2.0).run(30))
    assert largest(mesh.geometry.x[on_wall, 0] - 1.1) < 1e-3
    area = 2 * np.pi * 1.1 if axisymmetric else 1
    assert problem.area(at(0, 1)) == pytest.approx(area, rel=1e-3)
    if not axisymmetric:
        assert problem.force(at(0, 1))[0] == pytest.approx(3, rel=1e-4)
    problem.solve()  # in which the wall is at rest
    assert norm(problem.u) < 1e-10 and largest(mesh.geometry.x[on_wall, 0] - 1.1) < 1e-3


def test_a_wall_takes_up_what_enters(dim, method):
    mesh, top = tank(dim, 0, 3)
    rise = wg.Waveform([0, 1], [0, 0.2], periodic=False, interpolation="linear")
    bcs = [wg.FlowRate(rise, at(0, 0)), wg.Compliant(50, top, inertia=0.3), wg.NoSlip()]
    problem = wg.NavierStokesProblem(mesh, degree=1, bcs=bcs, method=method)
    list(wg.TimeStepper(problem, 0.1).run(1))
    assert problem.flux(top) == pytest.approx(0.2, rel=1e-9)
    assert volume(mesh) == pytest.approx(1.1, abs=0.2 * 0.1**2)  # the error of the first step


@pytest.mark.parametrize("axisymmetric", [False, True])
def test_the_speed_of_a_pulse(axisymmetric):
    speed = np.sqrt(100 / (1 + axisymmetric))
    times = np.linspace(0, 2, 41)
    pulse = wg.Waveform(times, 0.1 * np.sin(np.pi * times / 2) ** 2, periodic=False)
    inlet = wg.Pressure(pulse, at(1, 0))
    problem = tube(axisymmetric, 50, (2, 40), inlet, viscosity=1e-4, stiffness=100)
    stepper = wg.TimeStepper(problem, 0.04)
    rows = [(t, wg.evaluate(problem.p, (0.3, 15.2))) for t in stepper.run(1.3 + 15.2 / speed)]
    t, p = np.transpose(rows)
    arrival = np.interp(p.max() / 2, p[: p.argmax()].clip(0), t[: p.argmax()]) - 0.5
    assert 15.2 / arrival == pytest.approx(speed, rel=0.03) and p.max() == pytest.approx(
        0.1, rel=0.05
    )


def run_of_format_4():
    """A free surface, a compliant floor and a driven side."""
    mesh, top = tank(2, 0.05, 3)
    paddle = wg.Waveform([0, 1], [0, 0.1], periodic=False, scale=lambda x: (x[1] + 1, 0 * x[0]))
    bcs = [wg.FreeSurface(top, 0.1), wg.Compliant(30, at(1, -1), 0.2), wg.Moving(paddle, at(0, 1))]
    problem = wg.NavierStokesProblem(mesh, viscosity=0.1, f=(0, -1), bcs=[*bcs, wg.Slip()])
    dye = wg.Scalar(problem, diffusivity=0.01, initial=lambda x: x[0])
    stepper = wg.TimeStepper(problem, 0.05, carry=[dye])

    def results():
        stepper.step(), stepper.step()
        values = [wg.evaluate(f, (0.4, -0.3)) for f in (problem.u, problem.p, dye.c)]
        return np.hstack([*values, height(mesh), volume(mesh), problem.force(at(1, -1))])

    return stepper, results


def test_a_checkpoint_holds_the_surfaces(folder):
    first, results = run_of_format_4()
    list(first.run(0.25))
    first.save(folder / "run.npz")
    expected = results()
    for path in (folder / "run.npz", DATA / "checkpoint_format4_moving.npz"):
        second, found = run_of_format_4()
        second.restore(path)
        assert found() == pytest.approx(expected, abs=1e-8)
    first.restore(folder / "run.npz")
    assert results() == pytest.approx(expected, abs=1e-8)


def test_what_is_refused():
    mesh, top = tank(2, 0, 2)

    def step(*bcs, carry=lambda problem: [], **data):
        problem = wg.StokesProblem(mesh, degree=1, bcs=[*bcs, wg.NoSlip()], **data)
        wg.TimeStepper(problem, 0.1, carry=carry(problem)).step()

    age = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    test = ufl.TestFunction(age.function_space)
    clock = [wg.Unknown(age, -test * dx, mass=age * test * dx)]
    for complaint, make in {
        "tension.* zero or positive": lambda: step(wg.FreeSurface(top, -1)),
        "stiffness.* must be positive": lambda: step(wg.Compliant(0, top)),
        "displacement.* vector": lambda: step(wg.Moving(1.0, top)),
        "Unknown cannot": lambda: step(wg.FreeSurface(top), carry=lambda _: clock),
        "together with swirl": lambda: step(wg.FreeSurface(top), axisymmetric=True, swirl=True),
    }.items():
        with pytest.raises(ValueError, match=complaint):
            make()
