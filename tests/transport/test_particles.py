import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import (
    annulus,
    box_arrays,
    cavity,
    channel,
    curved_mesh,
    distorted_mesh,
    mesh_from,
    plane,
    point_array,
    read_vtu,
    shared_mesh,
    stirring,
    unit_mesh,
)
from scipy.integrate import solve_ivp
from scipy.stats import chisquare

import wgstokes as wg


def scattered(count, dim, low=0.0, high=1.0):
    return np.random.default_rng(1).uniform(low, high, (count, dim))


def carried(problem, particles, dt, until):
    list(wg.TimeStepper(problem, dt, carry=[particles], frozen=True).run(until))
    return particles.positions


@pytest.mark.parametrize(
    ("make", "degree"), [(distorted_mesh, 1), (distorted_mesh, 3), (curved_mesh, 2)]
)
def test_a_tracer_keeps_its_stream_function_over_ten_turns(make, degree):
    problem = wg.StokesProblem(make(2, n=8), degree=degree, f=lambda x: [-100 * x[1], 0 * x[0]])
    problem.solve()
    psi, points = problem.stream_function(), scattered(200, 2, 0.25, 0.75)
    tracers, angles = wg.Particles(problem, points), []
    for _ in wg.TimeStepper(problem, 0.25, carry=[tracers], frozen=True).run(50):
        angles.append(np.angle((tracers.positions - 0.5) @ [1, 1j]))
    assert np.median(np.ptp(np.unwrap(angles, axis=0), axis=0)) > 20 * np.pi
    before = wg.evaluate(psi, points)
    assert wg.evaluate(psi, tracers.positions) == pytest.approx(before, rel=1e-6)


@pytest.mark.parametrize("response_time", [0, 1e-7, 0.2])
def test_paths_in_an_unsteady_flow_against_an_ode_solver(dim, response_time):
    """The flow is linear in time, and a polynomial in space, so the solver has it exactly."""

    def velocity(t, x):
        return [(1 + t) * (0.5 - x[1]), (1 + t) * (x[0] - 0.5) + 0.1 * x[0] ** 2, 0.1 * x[1]][:dim]

    def slope(t, y):
        u = np.array(velocity(t, y))
        return (
            np.append(y[dim:], (u - y[dim:]) / response_time + gravity)
            if heavy
            else np.append(u, 0 * u)
        )

    mesh, heavy = distorted_mesh(dim), response_time > 1e-3
    time, gravity = fem.Constant(mesh, 0.0), np.array([0, -0.3, 0.1][:dim])
    u = ufl.as_vector(velocity(time, ufl.SpatialCoordinate(mesh)))
    f = (
        ufl.as_vector(velocity(1, ufl.SpatialCoordinate(mesh)))
        - ufl.as_vector(velocity(0, ufl.SpatialCoordinate(mesh)))
        - ufl.div(ufl.grad(u))
    )
    problem = wg.StokesProblem(mesh, f=f, bcs=[wg.Velocity(u)])
    points = scattered(6, dim, 0.4, 0.65)
    particles = wg.Particles(
        problem, points, response_time=response_time, gravity=gravity if heavy else None
    )
    list(wg.TimeStepper(problem, 0.25, initial=u, time=time, carry=[particles]).run(1.5))
    ends = [
        solve_ivp(slope, (0, 1.5), [*x, *velocity(0, x)], rtol=1e-11, atol=1e-11).y[:dim, -1]
        for x in points
    ]
    assert particles.positions == pytest.approx(np.array(ends), abs=1e-4 if response_time else 1e-7)


def test_no_tracer_is_lost_and_an_even_spread_stays_even(dim):
    problem = cavity(unit_mesh(dim, 16 // dim**2 + 2), wg.StokesProblem)
    problem.solve()
    on_facets = np.indices([7] * dim).reshape(dim, -1).T / 6  # with walls, edges and corners
    tracers = wg.Particles(problem, np.vstack([scattered(6000, dim), on_facets]))
    x = carried(problem, tracers, 2.0, 10)
    assert np.isinf(tracers.exit_times).all() and np.abs(x - 0.5).max() < 0.5 + 1e-12
    assert np.median(np.linalg.norm(x[:6000] - scattered(6000, dim), axis=1)) > 0.2
    assert chisquare(np.histogramdd(x[:6000], 5, [(0, 1)] * dim)[0].ravel()).pvalue > 0.01


@pytest.mark.parametrize("order", [1, 2])
def test_a_turning_wall_takes_no_tracer(order):
    inner = wg.Velocity(lambda x: [-x[1], x[0]], on=lambda x: np.hypot(x[0], x[1]) < 1.1)
    problem = wg.StokesProblem(annulus(order), bcs=[inner, wg.NoSlip()])
    problem.solve()
    radii = np.array([1, 1.0001, 1.01, 1.5])
    tracers = wg.Particles(problem, np.column_stack([radii, 0 * radii]))
    assert np.hypot(*carried(problem, tracers, 1.0, 20).T) == pytest.approx(
        radii, abs=0.02 / order**3
    )
    assert np.isinf(tracers.exit_times).all()


@pytest.mark.parametrize("outlet", ["open", "given"])
def test_exit_times(dim, outlet):
    mesh, left, right, walls = channel(dim)
    end = wg.Pressure(0, right) if outlet == "open" else wg.FlowRate(-1, right)
    problem = wg.StokesProblem(mesh, bcs=[wg.FlowRate(1, left), end, *walls])
    problem.solve()
    points = scattered(100, dim) * [0, 1, 1][:dim]
    tracers, times = wg.Particles(problem, points), 2 / (6 * points[:, 1] * (1 - points[:, 1]))
    list(wg.TimeStepper(problem, 0.7, start=1, carry=[tracers], frozen=True).run(4.5))
    assert tracers.exit_times == pytest.approx(np.where(times < 3.5, 1 + times, np.inf), rel=1e-6)
    points[:, 0] = 2 * np.minimum(3.5 / times, 1)
    assert tracers.positions == pytest.approx(points, abs=1e-6)


def test_settling_particles_stop_on_the_floor(dim):
    problem, points = wg.StokesProblem(curved_mesh(dim)), scattered(50, dim, 0.3, 0.7)
    dust = wg.Particles(problem, points, response_time=0.1, gravity=[-2, 0, 0][:dim])
    points[:, 0] -= 0.2 * (3 - 0.1 * (1 - np.exp(-30)))
    points[:, 0] = points[:, 0].clip(0)
    assert carried(problem, dust, 0.5, 3) == pytest.approx(points, abs=1e-4)
    assert np.isinf(dust.exit_times).all() and 5 < (points[:, 0] == 0).sum() < 45


def test_tracers_come_round_a_periodic_box(dim):
    mesh = mesh_from(*box_arrays(dim, 3, jitter=0))
    bcs = [wg.Periodic(plane(a, 0), plane(a, 1)) for a in range(dim)]
    problem = wg.StokesProblem(mesh, f=[1, 0.7, -0.4][:dim], resistance=1, bcs=bcs, degree=1)
    problem.solve()
    tracers = wg.Particles(problem, points := scattered(50, dim))
    assert carried(problem, tracers, 1.0, 3) == pytest.approx(
        (points + [3, 2.1, -1.2][:dim]) % 1, abs=1e-6
    )


def test_tracers_in_a_vessel_split_as_the_flow_does():
    channel = shared_mesh("cylinder_channel.msh")
    bcs = [wg.FlowRate(0.082, "left", "plug"), wg.Pressure(0, "right"), wg.NoSlip()]
    problem = wg.NavierStokesProblem(channel, viscosity=1e-2, bcs=bcs)
    problem.solve()
    heights = 0.41 * (np.arange(2000) + 0.5) / 2000
    tracers = wg.Particles(problem, np.column_stack([0 * heights, heights]))
    assert carried(problem, tracers, 1000, 1000)[:, 0] == pytest.approx(2.2)
    assert tracers.exit_times.mean() == pytest.approx((2.2 * 0.41 - np.pi / 400) / 0.082, rel=0.02)
    assert (np.diff(tracers.positions[:, 1]) > 0).all()


def test_files_and_pictures(dim, folder):
    problem = wg.StokesProblem(distorted_mesh(dim), f=stirring(dim), viscosity=0.01)
    problem.solve()
    tracers = wg.Particles(problem, scattered(30, dim))
    with wg.TimeSeries(folder / "tracers.pvd") as series:
        for t in wg.TimeStepper(problem, 0.1, carry=[tracers], frozen=True).run(0.2):
            series.write(t, tracers)
        with pytest.raises(ValueError, match="the same functions"):
            series.write(1, problem.u)
    assert (folder / "tracers.pvd").read_text().count("<DataSet") == 2
    wg.write(folder / "tracers.vtu", tracers)
    x, u = tracers.positions, wg.evaluate(problem.u, tracers.positions)
    grid = read_vtu(folder / "tracers.vtu")
    order = np.argsort(point_array(grid, "number"))
    assert np.array(grid.GetPoints().GetData())[order, :dim] == pytest.approx(x)
    assert point_array(grid, "velocity")[order, :dim] == pytest.approx(u)
    dots = wg.plot(tracers, folder / "tracers.png", normal=(0, 0, 1)).axes[0].collections[0]
    assert np.array(dots.get_offsets()) == pytest.approx(x[:, :2])
    with pytest.raises(ValueError, match="file of their own"):
        wg.write(folder / "both.vtu", problem.u, tracers)


@pytest.mark.parametrize(
    ("points", "options", "message"),
    [
        (
            [[0.5, 0.5], [1.5, 0.5]],
            {},
            r"1 of the points lie outside the mesh, such as \[1.5 0.5\]",
        ),
        ([[0.5, np.nan]], {}, "NaN"),
        (np.zeros((0, 2)), {}, "empty"),
        ([0.5, 0.5], {"response_time": -1}, "zero or positive"),
        ([0.5, 0.5], {"gravity": (0, -1)}, "give them a response_time"),
    ],
)
def test_bad_input(points, options, message):
    with pytest.raises(ValueError, match=message):
        wg.Particles(wg.StokesProblem(distorted_mesh(2)), points, **options)


def drum(order, seed):
    """A cylinder of radius 1 around the z axis, with uneven facets."""
    x, cells = box_arrays(3, 4, seed)

    def onto_the_disc(x):
        square = 2 * x[:, :2] - 1
        return np.column_stack([square * np.sqrt(1 - square[:, ::-1] ** 2 / 2), x[:, 2]])

    return mesh_from(x, cells, order=order, bend=onto_the_disc)


@pytest.mark.parametrize(("order", "seed"), [(1, 0), (1, 1), (2, 0)])
def test_no_tracer_leaves_a_drum_that_turns_along_itself(order, seed):
    bcs = [wg.Velocity(lambda x: (-x[1], x[0], 0 * x[2]))]
    problem = wg.StokesProblem(drum(order, seed), degree=1, bcs=bcs)
    problem.solve()
    tracers = wg.Particles(problem, [[0.955, 0, z] for z in np.linspace(0.05, 0.95, 12)])
    angles = [np.angle(carried(problem, tracers, 1, 1)[:, :2] @ [1, 1j]) for _ in range(6)]
    assert np.isinf(tracers.exit_times).all() and np.unwrap(angles, axis=0)[-1].min() > 5.5


def test_tracers_leave_a_turning_drum_that_leaks():
    """As u_r = r / 20, they reach the wall at t = −20 ln r."""
    bcs = [wg.Velocity(lambda x: (x[0] / 20 - x[1], x[1] / 20 + x[0], -x[2] / 10))]
    problem = wg.StokesProblem(drum(1, 0), degree=1, bcs=bcs)
    problem.solve()
    tracers = wg.Particles(problem, [[0.8, 0, z] for z in np.linspace(0.1, 0.9, 5)])
    carried(problem, tracers, 1, 8)
    assert (tracers.exit_times > 3).all() and (tracers.exit_times < -20 * np.log(0.8) + 0.1).all()


@pytest.mark.parametrize("response_time", [0.1, 1, 5])
def test_a_plane_of_symmetry_reflects_an_inertial_particle(dim, response_time):
    """In the stagnation flow (x, −y), each coordinate follows τx″ + x′ = ±x."""
    x, cells = box_arrays(dim, 3)
    bcs = [wg.Slip(plane(1, 0)), wg.Velocity(lambda x: (x[0], -x[1], 0)[:dim])]
    problem = wg.StokesProblem(mesh_from(x * [9, 1, 1][:dim], cells), degree=1, bcs=bcs)
    problem.solve()
    start, signs = np.array([0.1, 0.8, 0.5][:dim]), np.array([1, -1, 0][:dim])
    particle = wg.Particles(problem, [start], response_time=response_time)
    exact = solve_ivp(
        lambda _, y: [*y[dim:], *(signs * y[:dim] - y[dim:]) / response_time],
        (0, 3),
        [*start, *signs * start],
        rtol=1e-9,
    ).y[:dim, -1]
    if response_time < 5:
        assert carried(problem, particle, 0.5, 3)[0] == pytest.approx(np.abs(exact), abs=2e-3)
    else:  # its mirror image leaves through the top
        assert exact[1] < -1 and carried(problem, particle, 0.5, 3)[0, 1] == pytest.approx(1)


@pytest.mark.parametrize(("friction", "gravity"), [(1, 0), (0, -9)], ids=["friction", "a floor"])
def test_a_slip_wall_that_is_no_plane_of_symmetry_stops_it(friction, gravity):
    bcs = [wg.Slip(plane(1, 0), friction), wg.Velocity(lambda x: (x[0], -x[1]))]
    problem = wg.StokesProblem(unit_mesh(2, 3), degree=1, bcs=bcs)
    problem.solve()
    particle = wg.Particles(problem, [[0.01, 0.8]], response_time=1, gravity=(0, gravity))
    stopped = carried(problem, particle, 1, 2)
    assert stopped[0, 1] == pytest.approx(0) and (carried(problem, particle, 1, 1) == stopped).all()
