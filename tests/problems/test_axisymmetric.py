"""Bodies of revolution, against exact solutions and published values."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import scipy.special
import ufl
from dolfinx import fem
from dolfinx.mesh import create_mesh, create_rectangle
from helpers import DATA, comm, unit_mesh
from ufl import div, dot, dx, grad

import wgstokes as wg


def at(axis, value):
    return lambda x: np.isclose(x[axis], value)


def section(n, radii=(0, 1), height=1, m=None):
    return create_rectangle(comm, [[radii[0], 0], [radii[1], height]], [n, m or n])


def pipe(kind=wg.StokesProblem, inlet=None, n=3, radius=1, **data):
    bcs = [inlet or wg.FlowRate(2, at(1, 0)), wg.Pressure(on=at(1, 1)), wg.NoSlip()]
    return kind(section(n, (0, radius), m=3), axisymmetric=True, bcs=bcs, **data)


def smooth_flow(mesh, convects):
    """A velocity with the forces that give it, at a pressure of zero."""
    r, z = ufl.SpatialCoordinate(mesh)
    shape = (1 - r**2) ** 2 * ufl.sin(2 * z + 1)
    u = ufl.as_vector([-r * shape.dx(1), 2 * shape + r * shape.dx(0)])
    f = -div(grad(u)) - u.dx(0) / r + ufl.as_vector([u[0] / r**2, 0])
    return u, f + convects * 5 * grad(u) * u


@pytest.mark.parametrize("solver", ["direct", "iterative"])
@pytest.mark.parametrize("kind", [wg.StokesProblem, wg.NavierStokesProblem])
def test_poiseuilles_flow_is_exact(kind, solver):
    problem = pipe(kind, viscosity=0.5, method=solver)
    problem.solve()
    drop = 8 * 0.5 * 2 / np.pi
    errors = problem.errors(lambda x: (0, 4 / np.pi * (1 - x[0] ** 2)), lambda x: drop * (1 - x[1]))
    assert max(errors) < 1e-7 and errors.divergence_l2 < 1e-11
    assert problem.flux(at(1, 1)) == pytest.approx(2)
    assert problem.mean_pressure(at(1, 0)) == pytest.approx(drop)
    assert problem.force(at(0, 1)) == pytest.approx([0, np.pi * drop])
    assert problem.dissipation() == pytest.approx(2 * drop)
    stress = problem.wall_shear_stress(at(0, 1))
    assert wg.evaluate(stress, (1, 0.4)) == pytest.approx([0, drop / 2], abs=1e-6)
    assert wg.evaluate(problem.vorticity(), (0.5, 0.4)) == pytest.approx(4 / np.pi)


@pytest.mark.parametrize(
    "degree", [1, pytest.param(2, marks=pytest.mark.slow), pytest.param(3, marks=pytest.mark.slow)]
)
def test_the_order_and_a_gradient_force(degree):
    errors, on_axis = [], []
    axis = np.column_stack([np.zeros(200), np.linspace(0, 1, 200)])
    for n in (4, 8):
        mesh = section(n)
        u, f = smooth_flow(mesh, True)
        problem = wg.NavierStokesProblem(
            mesh, degree=degree, axisymmetric=True, density=5, f=f, bcs=[wg.Velocity(u)]
        )
        before = problem.solve()[0].x.array.copy()
        errors.append(problem.errors(u, 0))
        exact = np.outer(2 * np.sin(2 * axis[:, 1] + 1), (0, 1))
        on_axis.append(np.linalg.norm(wg.evaluate(problem.u, axis) - exact))
    assert np.log2(on_axis[0] / on_axis[1]) > degree + 0.7
    assert np.log2(errors[0].velocity_l2 / errors[1].velocity_l2) > degree + 0.8
    assert errors[1].divergence_l2 < 1e-11
    r, z = ufl.SpatialCoordinate(mesh)
    problem.f = f + 1e5 * grad(r**2 * z + z**3)
    assert problem.solve()[0].x.array == pytest.approx(before, abs=1e-7)


@pytest.mark.slow
def test_a_sphere_in_a_sphere_on_curved_cells():
    """The exact drag is Haberman and Sayre's, for radii of 1 and 2."""
    radii, angles = np.meshgrid(np.linspace(1, 2, 9), np.linspace(0, np.pi, 25), indexing="ij")
    x = np.column_stack([(radii * np.sin(angles)).ravel(), (radii * np.cos(angles)).ravel()])
    first = (50 * np.arange(4)[:, None] + 2 * np.arange(12)).reshape(-1, 1)
    cells = np.vstack([first + np.array([0, 2 * a, 52, a + 26, 26, a]) for a in (1, 25)])
    element = basix.ufl.element("P", "triangle", 2, shape=(2,))
    mine = slice(None if comm.rank == 0 else 0)
    mesh = create_mesh(comm, cells[mine], ufl.Mesh(element), x[mine])

    def inner(x):
        return np.hypot(x[0], x[1]) < 1.01

    for stress in ("gradient", "symmetric"):
        bcs = [wg.Velocity((0, 1), inner), wg.NoSlip()]
        problem = wg.StokesProblem(mesh, axisymmetric=True, bcs=bcs, stress=stress)
        problem.solve()
        factor = (1 - 1 / 32) / (1 - 9 / 8 + 5 / 16 - 9 / 128 + 1 / 64)
        assert problem.force(inner)[1] == pytest.approx(-6 * np.pi * factor, rel=1e-3)
        assert problem.errors(0, 0).divergence_l2 < 1e-10


def test_womersleys_flow_and_a_restart(folder):
    def run():
        time = fem.Constant((mesh := section(8, m=2)), 0.0)
        bcs = [wg.Pressure(ufl.cos(9 * time), at(1, 0)), wg.Pressure(on=at(1, 1)), wg.NoSlip()]
        problem = wg.NavierStokesProblem(mesh, axisymmetric=True, bcs=bcs)
        return problem, wg.TimeStepper(problem, 0.005, time=time, initial=exact(0))

    def exact(t):
        def velocity(x):
            bessel = scipy.special.jv(0, 3 * 1j**1.5 * x[0]) / scipy.special.jv(0, 3 * 1j**1.5)
            return 0, ((1 - bessel) * np.exp(9j * t) / 9j).real

        return velocity

    problem, stepper = run()
    list(stepper.run(0.1))
    stepper.save(folder / "run.npz")
    list(stepper.run(0.2))
    assert problem.errors(exact(0.2), 0).velocity_l2 < 2e-4
    other, resumed = run()
    resumed.restore(folder / "run.npz")
    list(resumed.run(0.2))
    assert other.u.x.array == pytest.approx(problem.u.x.array, abs=1e-8)


@pytest.mark.slow
def test_a_shear_law_and_a_term():
    """A power-law fluid has Q = πn/(3n + 1) · (G/2K)^(1/n); and a term equals a resistance."""
    inlet = wg.Pressure(4, at(1, 0))
    problem = pipe(inlet=inlet, n=8, viscosity=wg.Carreau(100, 0, 1e4, 0.5))
    problem.solve()
    assert problem.flux(at(1, 1)) == pytest.approx(np.pi / 5 * 4, rel=1e-3)

    porous, stated = pipe(inlet=inlet, n=8, resistance=9), pipe(inlet=inlet, n=8)
    r = ufl.SpatialCoordinate(stated.V.mesh)[0]
    stated.terms = [9 * dot(stated.u, stated.v) * 2 * np.pi * r * dx]
    flux = 4 * np.pi / 9 * (1 - 2 * scipy.special.iv(1, 3) / (3 * scipy.special.iv(0, 3)))
    for problem in (porous, stated):
        problem.solve()
        assert problem.flux(at(1, 1)) == pytest.approx(flux, rel=1e-5)


def test_scalars_tracers_and_an_unknown():
    problem = pipe()
    problem.solve()
    heat = wg.Scalar(problem, diffusivity=0.5, source=2, bcs=[wg.Transfer(1, 0, at(0, 1))])
    heat.bcs = [*heat.bcs, wg.Value(lambda x: 2 - x[0] ** 2, at(1, 0))]
    assert wg.evaluate(heat.solve(), (0.3, 0.8)) == pytest.approx(1.91)
    assert heat.total() == pytest.approx(1.5 * np.pi)
    assert heat.flux(at(0, 1)) == pytest.approx(2 * np.pi)

    tracers = wg.Particles(problem, [(0.01, 0.1), (0.5, 0.1)])
    copy = fem.Function(fem.functionspace(problem.V.mesh, ("P", 2)))
    follower = wg.Unknown(copy, (copy - problem.u[1]) * ufl.TestFunction(copy.function_space) * dx)
    list(wg.TimeStepper(problem, 0.1, carry=[tracers, follower]).run(0.3))
    speeds = 4 / np.pi * (1 - np.array([0.01, 0.5]) ** 2)
    assert tracers.positions[:, 1] == pytest.approx(0.1 + 0.3 * speeds)
    assert wg.evaluate(copy, (0.5, 0.5)) == pytest.approx(speeds[1])


def test_a_closed_body_keeps_a_scalars_total():
    problem = wg.StokesProblem(section(4), axisymmetric=True, f=lambda x: (0, 100 * x[0] ** 2))
    dye = wg.Scalar(problem, diffusivity=0.01, initial=lambda x: x[0] * x[1], source=3)
    list(wg.TimeStepper(problem, 0.1, carry=[dye], tolerance=1e-2).run(0.3))
    assert dye.total() == pytest.approx(np.pi / 3 + 0.9 * np.pi, rel=1e-11)


def test_a_rigid_rotation_moves_nothing():
    turning = wg.Velocity(lambda x: (0, 0, 30 * x[0]))
    problem = wg.NavierStokesProblem(section(4), axisymmetric=True, swirl=True, bcs=[turning])
    problem.solve(initial=lambda x: (0, 0, 25 * x[0]))
    assert max(problem.errors(turning.value, lambda x: 450 * x[0] ** 2)) < 1e-7
    list(wg.TimeStepper(problem, 0.01).run(0.03))
    assert max(problem.errors(turning.value, lambda x: 450 * x[0] ** 2)) < 1e-7


def inertial_wave(dt, periods, method="auto"):
    """Kelvin's lowest mode in a turning cylinder: its amplitude, and the exact one."""
    root, size = scipy.special.jn_zeros(1, 1)[0], 1e-4
    frequency = 2 * np.pi / np.hypot(np.pi, root)

    def initial(x):
        r, z = root * x[0], np.pi * x[1]
        radial = scipy.special.j1(r) * np.cos(z)
        axial = -root / np.pi * scipy.special.j0(r) * np.sin(z)
        return size * radial, size * axial, x[0]

    options = {"axisymmetric": True, "swirl": True, "viscosity": 1e-9, "method": method}
    problem = wg.NavierStokesProblem(section(4, height=1), bcs=[wg.Slip()], **options)
    stepper = wg.TimeStepper(problem, dt, initial=initial)
    point = [[0.45, 0.1]]
    first = wg.evaluate(problem.u, point)[0, 0]
    history = [(t, wg.evaluate(problem.u, point)[0, 0]) for t in stepper.run(periods * 5)]
    times, values = np.transpose(history)
    return values / first, np.cos(frequency * times)


@pytest.mark.parametrize("method", ["direct", pytest.param("iterative", marks=pytest.mark.slow)])
def test_an_inertial_wave_converges_in_time(method):
    errors = [np.abs(np.subtract(*inertial_wave(dt, 0.6, method))).max() for dt in (0.1, 0.05)]
    assert errors[1] < min(errors[0] / 3, 6e-3)


@pytest.mark.parametrize("dt", [0.2, 2.0])
def test_an_inertial_wave_dies_away_in_long_steps(dt):
    amplitudes = np.abs(inertial_wave(dt, periods=8 * dt)[0])
    assert amplitudes[20:].max() < min(amplitudes[:20].max(), 1)


def test_taylor_couette_flow():
    """The inner cylinder bears the torque −16πμ/3 per length; vortices set in at Re = 68.19."""
    bcs = [wg.Velocity((0, 0, 1), at(0, 1)), wg.NoSlip(at(0, 2)), wg.Slip()]
    height = np.pi / 3.16
    problem = wg.NavierStokesProblem(
        section(6, (1, 2), height), axisymmetric=True, swirl=True, bcs=bcs
    )
    rates = []
    for reynolds in (68.1, 68.3):
        problem.viscosity = 1 / reynolds
        problem.solve()
        (rate,), ((mode, _),) = problem.eigenmodes(1, near=0.01)
        rates.append(rate.real)
    assert rates[0] < 0 < rates[1] and mode.ufl_shape == (3,)
    assert problem.torque(at(0, 1)) == pytest.approx(-16 * np.pi / 3 / 68.3 * height, rel=1e-5)


def test_a_developed_profile_beside_a_wall_with_friction():
    bcs = [wg.FlowRate(np.pi, at(1, 0)), wg.Pressure(on=at(1, 1)), wg.Slip(friction=2)]
    problem = wg.StokesProblem(section(3), axisymmetric=True, bcs=bcs)
    problem.solve()
    assert problem.errors(lambda x: (0, (4 - 2 * x[0] ** 2) / 3), 0).velocity_l2 < 1e-9


def run_of_format_4(steps):
    """It has each kind of record that the other stored checkpoints lack."""
    inlet = wg.Velocity(lambda x: (0, 1 - x[0] ** 2, x[0] * (1 - x[0])), at(1, 0))
    bcs = [inlet, wg.Coronary([1, 2, 3], [0.1, 0.2], at(1, 1)), wg.NoSlip()]
    problem = wg.NavierStokesProblem(section(3), axisymmetric=True, swirl=True, bcs=bcs)
    tracers, means = (
        wg.Particles(problem, [(0.2, 0.1)]),
        wg.Average(problem.u, period=0.2, phases=2),
    )
    stepper = wg.TimeStepper(problem, 0.1, carry=[tracers, means], convection="implicit")
    for _ in range(steps):
        stepper.step()
        tracers.release([(0.5, 0.1)])

    def results():
        stepper.step()
        fields = [wg.evaluate(u, (0.4, 0.3)) for u in (problem.u, *means.phase_means)]
        states = problem.circuit_state(at(1, 1))
        return np.concatenate([*fields, states, tracers.release_times, *tracers.positions])

    return stepper, results


def test_its_stored_checkpoint_stays_readable():
    path = DATA / "checkpoint_format4_axisymmetric.npz"
    stepper, results = run_of_format_4(0)
    stepper.restore(path)
    assert results() == pytest.approx(run_of_format_4(3)[1](), abs=1e-6)
    with pytest.raises(ValueError, match="axisymmetric=True"):
        wg.TimeStepper(wg.StokesProblem(section(3), degree=3), 0.1).restore(path)


def test_what_is_refused():
    for complaint, make in {
        "is 3D": lambda: wg.StokesProblem(unit_mesh(3, 1), axisymmetric=True),
        "reaches x": lambda: wg.StokesProblem(section(2, (-1, 1)), axisymmetric=True),
        "add axisymmetric": lambda: wg.StokesProblem(section(2), swirl=True),
        "includes the axis": lambda: pipe(inlet=wg.NoSlip(at(0, 0))),
        "no rotation": lambda: pipe(rotation=1),
        "together with swirl": lambda: pipe(swirl=True, forchheimer=1),
        "no inertial": lambda: wg.Particles(pipe(), [(0.5, 0.5)], response_time=1),
    }.items():
        with pytest.raises(ValueError, match=complaint):
            make()


@pytest.mark.parametrize("stress", ["gradient", "symmetric"])
def test_the_kernel_is_the_viscous_form(stress):
    def flow(viscosity, more):
        lid = wg.Velocity(lambda x: (x[0] * (1 - x[0]), 0 * x[0]), at(1, 1))
        problem = wg.StokesProblem(
            mesh, axisymmetric=True, degree=1, bcs=[lid, wg.NoSlip()], viscosity=viscosity,
            stress=stress, resistance=3,
        )  # fmt: skip
        if more:
            G = problem.grad(problem.u)
            work = ufl.inner(G + G.T if stress == "symmetric" else G, problem.grad(problem.v))
            problem.terms = [more * work * 2 * np.pi * ufl.SpatialCoordinate(mesh)[0] * dx]
        return problem.solve()[0].x.array, problem.force(at(0, 1))

    mesh = section(3)
    for ours, by_the_form in zip(flow(3, 0), flow(1, 2), strict=True):
        assert ours == pytest.approx(by_the_form, abs=1e-8)


@pytest.mark.parametrize("convection", ["explicit", "implicit"])
def test_split_steps_are_the_coupled_ones(convection):
    def run(method):
        mesh = section(12, height=2, m=42)
        r, z = mesh.geometry.x.T[:2]
        r *= 1 - 0.3 * np.exp(-8 * (z - 1) ** 2)
        inflow = wg.Waveform([0, 1], [0, 20], periodic=False)
        bcs = [wg.FlowRate(inflow, at(1, 0)), wg.Pressure(on=at(1, 2)), wg.NoSlip()]
        problem = wg.NavierStokesProblem(
            mesh, axisymmetric=True, degree=1, viscosity=0.02, bcs=bcs, method=method, rtol=1e-6
        )
        list(wg.TimeStepper(problem, 0.004, convection=convection).run(0.02))
        assert problem.errors((0, 0), 0).divergence_l2 < 1e-8
        return wg.evaluate(problem.u, [(0, 1), (0.02, 0.7), (0.5, 1.2)])

    assert run("auto") == pytest.approx(run("direct"), abs=1e-5)


@pytest.mark.skipif(comm.size == 1, reason="it compares several ranks with one")
def test_a_cut_through_the_axis_slows_no_split_step():
    def iterations(communicator):
        mesh = create_rectangle(communicator, [[0, 0], [1, 4]], [12, 48])
        bcs = [wg.FlowRate(1, at(1, 0)), wg.Pressure(on=at(1, 4)), wg.NoSlip()]
        problem = wg.NavierStokesProblem(mesh, axisymmetric=True, degree=1, viscosity=0.01, bcs=bcs)
        return sum(problem.iterations for _ in wg.TimeStepper(problem, 0.002).run(0.01))

    assert iterations(comm) <= 1.15 * iterations(MPI.COMM_SELF)


def test_iterations_stay_level():
    counts = []
    for n in (4, 13):
        problem = wg.StokesProblem(
            section(n), axisymmetric=True, degree=1, f=lambda x: x[1::-1] ** 2, method="iterative"
        )
        problem.solve()
        counts.append(problem.iterations)
    assert counts[1] <= min(1.2 * counts[0], 80)


def test_a_periodic_pipe_that_slips_has_a_free_motion():
    bcs = [wg.Periodic(at(1, 0), at(1, 1)), wg.Slip()]
    with pytest.raises(ValueError, match="rigid motion free"):
        wg.StokesProblem(section(3), axisymmetric=True, degree=1, f=(0, 1), bcs=bcs).solve()


def test_a_bounded_scalar_keeps_its_total():
    problem = wg.StokesProblem(section(4), axisymmetric=True, degree=1, f=lambda x: (0, 200 * x[0]))
    problem.solve()
    dye = wg.Scalar(problem, diffusivity=0, bounds=(0, 1), initial=lambda x: 1.0 * (x[1] < 0.5))
    list(wg.TimeStepper(problem, 0.05, carry=[dye], frozen=True).run(0.3))
    assert dye.total() == pytest.approx(np.pi / 2, rel=1e-9)
    assert dye.c.x.array.min(initial=0) >= 0 and dye.c.x.array.max(initial=1) <= 1


def test_sections_and_areas_are_those_of_the_body():
    problem = pipe(viscosity=lambda x: 0.5 + 0 * x[0])
    problem.solve()
    cut = wg.Section((0, 0.4), (0, 1))
    assert problem.area(cut) == pytest.approx(np.pi) == problem.area(at(1, 0))
    assert problem.area() == pytest.approx(2 * np.pi)
    assert problem.mean_pressure(cut) == pytest.approx(0.6 * 8 / np.pi)
