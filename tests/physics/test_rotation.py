import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as meshes
from helpers import (
    annulus,
    cavity,
    comm,
    curved_mesh,
    difference,
    distorted_mesh,
    norm,
    plane,
    polynomial_flow,
    stirring,
    stokes_force,
    unit_mesh,
)
from scipy.integrate import solve_ivp

import wgstokes as wg

KINDS = [wg.StokesProblem, wg.NavierStokesProblem]


def cross(spin, v):
    return ufl.cross(ufl.as_vector(spin), v) if len(v) == 3 else spin * ufl.perp(v)


def spin_in(dim, size=1.0):
    return size if dim == 2 else tuple(size * np.array([0.3, -0.5, 0.8]))


@pytest.mark.parametrize("kind", KINDS)
def test_an_exact_flow_with_an_open_side(dim, method, kind):
    mesh, spin = distorted_mesh(dim), spin_in(dim, 5.0)
    (u, p), x = polynomial_flow(mesh, 2), ufl.SpatialCoordinate(mesh)
    f = stokes_force(u, p) + 2 * 3 * cross(spin, u) + 3 * cross(spin, cross(spin, x))
    f += 3 * ufl.grad(u) * u * (kind is wg.NavierStokesProblem)
    bcs = [
        wg.Traction(ufl.grad(u)[:, 0] - p * ufl.Identity(dim)[:, 0], plane(0, 1)),
        wg.Velocity(u),
    ]
    problem = kind(mesh, f=f, density=3, rotation=spin, bcs=bcs, method=method)
    problem.solve()
    assert max(problem.errors(u, p)) < 1e-6 and norm(problem.estimate()) < 1e-6


@pytest.mark.parametrize(("n", "viscosity"), [(8, 1.0), (8, 1e-6), (24, 1e-6)])
@pytest.mark.filterwarnings("ignore:falling back")
@pytest.mark.serial
def test_in_2d_the_velocity_ignores_the_rotation(n, viscosity):
    """At an Ekman number of 1e-6."""
    still, turning = (
        cavity(distorted_mesh(2, n), wg.StokesProblem, viscosity=viscosity, rotation=spin)
        for spin in (0, 1e6 * viscosity)
    )
    assert difference(turning.solve()[0], still.solve()[0]) < 1e-6


@pytest.mark.serial
def test_ekmans_spiral(method):
    depth = 4.0  # in thicknesses of the layer
    mesh = meshes.create_box(comm, [[0, 0, 0], [1.5, 1.5, depth]], [3, 3, 10])
    z = ufl.SpatialCoordinate(mesh)[2]
    exact = ufl.as_vector([1 - ufl.exp(-z) * ufl.cos(z), ufl.exp(-z) * ufl.sin(z), 0])
    bcs = [wg.Periodic(plane(a, 0), plane(a, 1.5)) for a in (0, 1)] + [wg.Velocity(exact)]
    problem = wg.StokesProblem(mesh, rotation=(0, 0, 1), f=(0, 2, 0), bcs=bcs, method=method)
    assert norm(problem.solve()[0] - exact) < 1e-3 * norm(exact)
    assert problem.force(plane(2, 0))[:2] == pytest.approx([2.25, 2.25], rel=1e-3)


def test_couette_flow_in_both_frames(method):
    mesh, results = annulus(3, 32, 8), []
    inner, outer = (lambda x, r=r: np.isclose(np.hypot(x[0], x[1]), r) for r in (1, 2))
    for spin in (0, 1):
        bcs = [
            wg.Velocity(lambda x, w=w - spin: [-w * x[1], w * x[0]], on)
            for w, on in [(1, inner), (0, outer)]
        ]
        problem = wg.NavierStokesProblem(
            mesh, degree=3, viscosity=0.1, rotation=spin, bcs=bcs, method=method
        )
        problem.solve()
        results.append(
            [problem.torque(inner), problem.mean_pressure(outer) - problem.mean_pressure(inner)]
        )
    exact = [-0.4 * np.pi * 4 / 3, (1.5 - 8 * np.log(2) + 6) / 9]
    assert results[1] == pytest.approx(results[0], rel=2e-3) and results[1] == pytest.approx(
        exact, rel=2e-3
    )


def periodic_box(dim, **options):
    bcs = [wg.Periodic(plane(a, 0), plane(a, 1)) for a in range(dim)]
    return wg.StokesProblem(unit_mesh(dim, 3), degree=1, bcs=bcs, **options)


def test_only_the_coriolis_force_holds_a_periodic_flow(dim, method):
    problem = periodic_box(
        dim, rotation=2 if dim == 2 else (0, 0, 2), f=(4, 0, 0)[:dim], method=method
    )
    assert problem.solve() and problem.errors((0, -1, 0)[:dim], 0).velocity_l2 < 1e-8
    if dim == 3:
        problem.f = (4, 0, 1)
        with pytest.raises(ValueError, match="rigid motion free"):
            problem.solve()


def test_an_inertial_oscillation_is_second_order():
    errors = []
    for dt in (0.04, 0.02):
        problem = periodic_box(2, rotation=1)
        list(wg.TimeStepper(problem, dt, initial=(1, 0)).run(1))
        errors.append(problem.errors((np.cos(2), -np.sin(2)), 0).velocity_l2)
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.1) and errors[1] < 2e-3


@pytest.mark.parametrize("turn", [0.1, 3, 1e4])
@pytest.mark.parametrize(("dim", "n"), [(2, 24), (3, 4)])
@pytest.mark.filterwarnings("ignore:falling back")
@pytest.mark.long
@pytest.mark.plane
def test_steps_are_stable_for_any_rotation(dim, n, turn):
    """The meshes are large enough for steps to be split."""
    problem = wg.NavierStokesProblem(
        distorted_mesh(dim, n), viscosity=1e-3, rotation=spin_in(dim, turn / 0.01)
    )
    stepper = wg.TimeStepper(problem, 0.01, initial=stirring(dim))
    first = norm(problem.u)
    for _ in stepper.run(0.06):
        errors = problem.errors(0, 0)
        assert errors.velocity_l2 < 1.001 * first and errors.divergence_l2 < 1e-8 * first


def test_a_particle_in_a_centrifuge():
    problem = wg.StokesProblem(annulus(2), rotation=3)
    particle = wg.Particles(problem, [1.1, 0], response_time=0.1)
    list(wg.TimeStepper(problem, 0.5, carry=[particle], frozen=True).run(0.5))

    def slope(_, y):
        return [y[1], -y[1] / 0.1 - 6j * y[1] + 9 * y[0]]

    end = solve_ivp(slope, (0, 0.5), [1.1 + 0j, 0], rtol=1e-10).y[0, -1]
    assert particle.positions[0] == pytest.approx([end.real, end.imag], abs=1e-4)


@pytest.mark.parametrize("control", ["rotation", "density", "resistance", "forchheimer", "push"])
@pytest.mark.long
def test_derivatives_with_every_body_term(dim, method, control):
    mesh = curved_mesh(dim) if dim == 2 else distorted_mesh(dim)
    values = {"rotation": spin_in(dim, 4.0), "density": 2.0, "forchheimer": 3.0, "push": 20.0}
    data = {
        name: fem.Constant(mesh, np.array(v)) for name, v in (values | {"resistance": 5.0}).items()
    }
    x, tilted = ufl.SpatialCoordinate(mesh), ufl.as_vector([1, 2, 1][:dim])
    problem = wg.StokesProblem(
        mesh,
        degree=4 - dim,
        method=method,
        f=data["push"] * ufl.as_vector([x[1] ** 2, x[0], x[0] * x[1]][:dim]),
        bcs=[wg.Traction(on=plane(0, 0)), wg.Velocity((0.5, 0, 0)[:dim], plane(1, 0)), wg.NoSlip()]
        if dim == 3
        else [wg.Traction(on=plane(0, 0)), wg.NoSlip()],
        resistance=data["resistance"] * (1 + x[0]) * ufl.outer(tilted, tilted),
        **{name: data[name] for name in ("rotation", "density", "forchheimer")},
    )
    goal = (problem.u[0] * x[1] + 0.01 * problem.p * x[0]) * ufl.dx
    problem.solve()
    slopes = [np.sum(problem.derivative(g, data[control])) for g in ("dissipation", goal)]
    ends = []
    for change in (1e-3, -2e-3):
        data[control].value[...] += change
        problem.solve()
        ends.append([problem.dissipation(), comm.allreduce(fem.assemble_scalar(fem.form(goal)))])
    assert slopes == pytest.approx(np.subtract(*ends) / 2e-3, rel=1e-4, abs=1e-6)


@pytest.mark.parametrize(
    ("dim", "rotation", "error", "message"),
    [
        (2, (0, 0, 1), ValueError, "rotation must be a scalar"),
        (3, 1, ValueError, "rotation must be a vector of 3"),
        (2, lambda x: x[0], TypeError, "turns as a whole"),
        (2, np.nan, ValueError, "NaN"),
    ],
)
def test_bad_input(dim, rotation, error, message):
    with pytest.raises(error, match=message):
        wg.StokesProblem(distorted_mesh(dim), rotation=rotation)


def test_the_centrifugal_pressure_in_a_closed_box_has_zero_mean(dim):
    problem = wg.StokesProblem(
        unit_mesh(dim, 2), degree=3, density=2, rotation=[3, (0, 0, 3)][dim - 2]
    )
    problem.solve()
    point = np.array([0.3, 0.8, 0.4][:dim])
    assert wg.evaluate(problem.p, point) == pytest.approx(9 * (0.3**2 + 0.8**2 - 2 / 3))
