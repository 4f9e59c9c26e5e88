"""Steady flow with inertia."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import create_rectangle
from helpers import (
    ROOT,
    axis_vector,
    cavity,
    comm,
    difference,
    distorted_mesh,
    integral,
    largest,
    plane,
    polynomial_flow,
    smooth_flow,
    stokes_force,
    unit_mesh,
)

import wgstokes as wg
from wgstokes.solvers.anderson import Anderson


def errors_of(mesh, u, p, viscosity, **options):
    f = stokes_force(u, p, viscosity) + ufl.grad(u) * u
    problem = wg.NavierStokesProblem(
        mesh, viscosity=viscosity, f=f, bcs=[wg.Velocity(u)], **options
    )
    problem.solve()
    return problem, np.array(problem.errors(u, p)[:3])


@pytest.mark.parametrize(("k", "n", "size"), [(1, 16, 2e-2), (2, 8, 5e-3), (3, 8, 4e-4)])
@pytest.mark.long
def test_kovasznay_flow(k, n, size):
    errors, rate = [], 20 - np.sqrt(400 + 4 * np.pi**2)
    for cells in (n, 2 * n):
        mesh = create_rectangle(comm, [[-0.5, -0.5], [1, 1.5]], [cells, cells])
        x, y = ufl.SpatialCoordinate(mesh)
        decay, angle = ufl.exp(rate * x), 2 * np.pi * y
        u = ufl.as_vector([1 - decay * ufl.cos(angle), rate / (2 * np.pi) * decay * ufl.sin(angle)])
        problem = wg.NavierStokesProblem(mesh, degree=k, viscosity=1 / 40, bcs=[wg.Velocity(u)])
        problem.solve()
        errors.append(problem.errors(u, -(decay**2) / 2)[:3])
    assert (np.log2(np.divide(*errors)) > np.array([k + 1, k, k]) - 0.25).all()
    assert errors[1][0] < size


def test_rates_in_3d():
    meshes = unit_mesh(3, 2), unit_mesh(3, 4)
    coarse, fine = (
        errors_of(mesh, *smooth_flow(mesh), 0.05, method="iterative")[1] for mesh in meshes
    )
    assert (np.log2(coarse / fine) > [2.7, 1.7, 1.7]).all() and fine[0] < 1e-3


def test_a_polynomial_flow_and_its_force(dim, method):
    mesh = distorted_mesh(dim)
    u, p = polynomial_flow(mesh, 2)
    problem, errors = errors_of(mesh, u, p, 0.1, method=method)
    assert errors.max() < 1e-8
    assert problem.residuals[-1] < 1e-3 * problem.residuals[-3]
    # The closed box has zero mean pressure; the rest of the force does not depend on the level.
    x = ufl.SpatialCoordinate(mesh)
    stress = 0.2 * ufl.sym(ufl.grad(u)) - (p - integral(mesh, p * ufl.dx)) * ufl.Identity(dim)
    expected = [
        integral(mesh, ufl.conditional(x[0] < 1e-9, stress[i, 0], 0) * ufl.ds) for i in range(dim)
    ]
    assert problem.force(plane(0, 0)) == pytest.approx(expected, abs=1e-7)


def test_rigid_rotation_at_a_tiny_viscosity(dim):
    mesh = distorted_mesh(dim)
    x = ufl.SpatialCoordinate(mesh)
    u = ufl.as_vector([0.5 - x[1], x[0] - 0.5, 0][:dim])
    problem = wg.NavierStokesProblem(mesh, viscosity=1e-6, bcs=[wg.Velocity(u)])
    problem.solve()
    errors = problem.errors(u, ufl.dot(u, u) / 2)
    assert errors.velocity_l2 < 1e-9 and errors.pressure_l2 < 2e-2


@pytest.mark.serial
@pytest.mark.slow
def test_schaefer_turek_2d_1():
    channel = wg.read_mesh(ROOT / "demos" / "meshes" / "cylinder_channel.msh")
    inflow = wg.Velocity(lambda x: (1.2 * x[1] * (0.41 - x[1]) / 0.41**2, 0), on="left")
    bcs = [inflow, wg.Traction(on="right"), wg.NoSlip()]
    problem = wg.NavierStokesProblem(channel, degree=4, viscosity=1e-3, bcs=bcs, method="iterative")
    _, p = problem.solve()
    drag, lift = 500 * problem.force("cylinder")
    front, back = wg.evaluate(p, [[0.15, 0.2], [0.25, 0.2]])
    assert problem.b.size <= 150_000
    assert drag == pytest.approx(5.57953523384, rel=1e-5)
    assert (lift, front - back) == pytest.approx((0.010618948146, 0.11752016697), rel=1e-3)


def graded_cavity(n, **options):
    mesh = unit_mesh(2, n)
    mesh.geometry.x[:] -= 0.7 * np.sin(2 * np.pi * mesh.geometry.x) / (2 * np.pi)
    viscosity, bcs = fem.Constant(mesh, 1e-3), [wg.Velocity((-1, 0), on=plane(1, 1)), wg.NoSlip()]
    return wg.NavierStokesProblem(mesh, viscosity=viscosity, bcs=bcs, **options), viscosity


@pytest.mark.serial
def test_the_cavity_at_re_1000_from_rest():
    problem, _ = graded_cavity(20, degree=3)
    u, _ = problem.solve()
    _, vertical = wg.sample_line(u, (0.5, 0), (0.5, 1), 2001)
    _, horizontal = wg.sample_line(u, (0, 0.5), (1, 0.5), 2001)
    extrema = vertical[:, 0].max(), horizontal[:, 1].max(), horizontal[:, 1].min()
    assert extrema == pytest.approx((0.3885698, 0.3769447, -0.5270771), rel=1e-3)


@pytest.mark.serial
@pytest.mark.slow
def test_the_3d_cavity_at_re_1000_from_rest():
    """Plain Picard steps cycle here. In a steady flow, the forces on a closed box cancel."""
    mesh, velocities = unit_mesh(3, 3), []
    for method in ("direct", "iterative"):
        problem = cavity(mesh, viscosity=1e-3, method=method)
        velocities.append(problem.solve()[0].x.array)
        forces = np.array([problem.force(plane(axis, c)) for axis in range(3) for c in (0, 1)])
        assert abs(forces.sum(axis=0)).max() < 1e-7 * abs(forces).max()
    assert largest(np.subtract(*velocities)) < 1e-7 * largest(velocities[0])


@pytest.mark.parametrize("seed", range(3))
def test_acceleration_solves_a_linear_problem_in_as_many_steps_as_it_has_eigenvalues(seed):
    """That is the property of GMRES. The plain iteration diverges for two of the four."""
    random = np.random.default_rng([seed, comm.rank])
    diagonal, b = np.tile([-0.5, 0.4, 1.3, 2.5], 5), random.normal(size=20)
    x, anderson = np.zeros(20), Anderson(comm, random.uniform(0.1, 1, 20))
    for _ in range(5):
        step = diagonal * x - b
        anderson.improve(x, step)
        x -= step
    assert largest(x - b / diagonal) < 1e-8


def test_no_convergence_keeps_the_last_state():
    problem, viscosity = graded_cavity(6, petsc_options={"snes_max_it": 4})
    viscosity.value = 1
    u, force = problem.solve()[0].x.array.copy(), problem.force(plane(1, 1))
    viscosity.value = 1e-3
    with pytest.raises(
        wg.ConvergenceError, match=r"residuals are.*unsteady.*TimeStepper"
    ) as caught:
        problem.solve()
    assert len(caught.value.residuals) == 5 and caught.value.residuals == list(problem.residuals)
    assert largest(problem.u.x.array - u) == 0 and (problem.force(plane(1, 1)) == force).all()


@pytest.mark.filterwarnings("ignore:overflow")
@pytest.mark.parametrize("size", [1e100, 1e200])  # in convection, and in the Stokes flow before it
def test_an_overflow_is_named(dim, size):
    problem = wg.NavierStokesProblem(unit_mesh(dim, 2), f=lambda x: size * x[[1, 0, 0][:dim]] ** 2)
    with pytest.raises(wg.ConvergenceError, match="overflowed"):
        problem.solve()
    assert largest(problem.u.x.array) == 0


def test_backflow_loses_half_its_momentum_flux(dim, method):
    """A uniform stream that enters an open boundary meets the pressure −|u|²/2 there."""
    stream = axis_vector(dim, 2.0)
    bcs = [wg.Traction(on=plane(0, 0)), wg.Velocity(stream)]
    problem = wg.NavierStokesProblem(distorted_mesh(dim), viscosity=0.1, bcs=bcs, method=method)
    problem.solve()
    assert max(problem.errors(stream, -2)) < 1e-8


@pytest.mark.slow
def test_the_iterative_solver_reaches_re_5000_from_rest():
    options = {"speed": lambda x: 4 * x[0] * (1 - x[0]), "viscosity": 2e-4}
    found, expected = (
        cavity(unit_mesh(2, 32), method=method, **options).solve()[0]
        for method in ("iterative", "direct")
    )
    assert largest(found.x.array - expected.x.array) < 1e-6 * largest(expected.x.array)


TERMS = {
    "convection": {},
    "a shear law": {"viscosity": wg.Carreau(0.1, 0.02, 1, 0.5)},
    "a drag": {"forchheimer": 3},
    "rotation": {"rotation": 2},
}


@pytest.mark.parametrize("terms", TERMS.values(), ids=TERMS)
def test_the_solution_solves_a_and_b(terms, method):
    bcs = [wg.Velocity((1, 0), on=plane(1, 1)), wg.NoSlip()]
    options = {"viscosity": 0.02, "bcs": bcs, "method": method} | terms
    problem = wg.NavierStokesProblem(unit_mesh(2, 4), **options)
    stepper, images = wg.TimeStepper(problem, 0.1), []
    for solve in (problem.solve, problem.solve, stepper.step):
        x = problem.b.duplicate()
        x.array[:] = np.concatenate([f.x.petsc_vec.array_r for f in solve()])
        assert (problem.A @ x - problem.b).norm() < 1e-7 * problem.b.norm()
        x.set(1.0)
        images.append(problem.A @ x)
    assert (images[1] - images[0]).norm() < 1e-6 * images[0].norm()


@pytest.mark.parametrize("kind", [wg.StokesProblem, wg.NavierStokesProblem])
def test_a_first_solve_starts_from_the_guess_in_u_and_p(kind, dim):
    mesh, bcs = unit_mesh(dim, 6 - dim), [wg.Velocity(np.eye(dim)[0], plane(1, 1)), wg.NoSlip()]
    cold, warm = (kind(mesh, degree=1, viscosity=0.01, bcs=bcs, method="iterative") for _ in "ab")
    for function, solution in zip((warm.u, warm.p), cold.solve(), strict=True):
        function.x.array[:] = solution.x.array
    warm.solve()
    assert warm.iterations <= 1 < cold.iterations and difference(warm.u, cold.u) < 1e-8
