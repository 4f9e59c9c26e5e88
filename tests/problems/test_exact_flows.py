"""Flows that lie in the discrete space, and so must be reproduced."""

import numpy as np
import pytest
import ufl
from helpers import (
    ELEMENTS,
    axis_vector,
    box_arrays,
    distorted_mesh,
    integral,
    manufactured,
    mesh_from,
    plane,
    polynomial_flow,
    unit_mesh,
)

import wgstokes as wg

TOLERANCE = {"direct": 1e-11, "iterative": 5e-9}


def assert_exact(problem, u, p, method):
    problem.solve()
    assert max(problem.errors(u, p)) < TOLERANCE[method]


@pytest.mark.parametrize(("dim", "k"), ELEMENTS)
def test_polynomials(dim, k, method):
    mesh = distorted_mesh(dim)
    u, p = polynomial_flow(mesh, k)
    f = -ufl.div(ufl.grad(u)) + (ufl.grad(p) if k > 1 else ufl.zero(dim))
    problem = wg.StokesProblem(mesh, degree=k, f=f, bcs=[wg.Velocity(u)], method=method)
    assert_exact(problem, u, p, method)
    assert abs(integral(mesh, problem.p * ufl.dx)) < 1e-13


def sides(dim):
    """Symmetry planes that make a 2D flow a 3D one."""
    return [wg.Slip(on=[plane(2, 0), plane(2, 1)])] if dim == 3 else []


@pytest.mark.parametrize("k", [2, 3])
def test_poiseuille_flow_and_its_forces(dim, k, method):
    mesh = distorted_mesh(dim)
    x, mu = ufl.SpatialCoordinate(mesh), 0.5
    u, p = axis_vector(dim, x[1] * (1 - x[1])), 2 * mu * (1 - x[0])
    inlet, outlet, floor = plane(0, 0), plane(0, 1), plane(1, 0)
    bcs = [wg.Velocity(u, on=inlet), wg.Traction(on=outlet), *sides(dim), wg.NoSlip()]
    problem = wg.StokesProblem(mesh, degree=k, viscosity=mu, bcs=bcs, method=method)
    assert_exact(problem, u, p, method)
    assert [problem.flux(inlet), problem.flux(outlet)] == pytest.approx([-1 / 6, 1 / 6], abs=1e-9)
    assert problem.force(floor) == pytest.approx([mu, -mu, 0][:dim], abs=1e-8)
    assert problem.force(inlet) == pytest.approx([-2 * mu, 0, 0][:dim], abs=1e-8)
    assert problem.force(outlet) == pytest.approx(np.zeros(dim), abs=1e-8)
    # The floor bears the shear μ and the pressure 2μ(1 − x).
    torque = -mu / 3 if dim == 2 else [mu / 2, mu / 2, -mu / 3]
    assert problem.torque(floor) == pytest.approx(torque, abs=1e-8)
    moved = problem.torque(floor, about=[1, 0, 0][:dim])
    assert np.ravel(moved)[-1] == pytest.approx(mu - mu / 3, abs=1e-8)


@pytest.mark.parametrize("stress", ["gradient", "symmetric"])
def test_a_tilted_half_channel_with_slip_and_friction(dim, method, stress):
    rotation, _ = np.linalg.qr(np.random.default_rng(1).normal(size=(dim, dim)))
    points, cells = box_arrays(dim, 3 if dim == 2 else 2)
    mesh = mesh_from(points @ rotation.T, cells)
    R = ufl.as_matrix(rotation.tolist())
    x = R.T * ufl.SpatialCoordinate(mesh)

    def face(axis, value):
        return lambda y: np.isclose(rotation[:, axis] @ y[:dim], value)

    # The centre line is y = 0. At y = 1 the shear −2 meets the friction 4 times the speed 0.5.
    u, p = R * axis_vector(dim, 1.5 - x[1] ** 2), 3 - 2 * x[0]
    tensor = 2 * ufl.sym(ufl.grad(u)) if stress == "symmetric" else ufl.grad(u)
    traction = (tensor - p * ufl.Identity(dim)) * ufl.FacetNormal(mesh)
    bcs = [
        wg.Velocity(u, on=face(0, 0)),
        wg.Traction(traction, on=face(0, 1)),
        wg.Slip(on=face(1, 1), friction=4),
        wg.Slip(),
    ]
    problem = wg.StokesProblem(mesh, bcs=bcs, stress=stress, method=method)
    assert_exact(problem, u, p, method)
    assert problem.force(face(1, 1)) == pytest.approx(rotation @ [2, 2, 0][:dim], abs=1e-8)
    assert problem.force(face(1, 0)) == pytest.approx(rotation @ [0, -2, 0][:dim], abs=1e-8)
    assert problem.force(face(0, 1)) @ rotation[:, 0] == pytest.approx(1, abs=1e-8)


@pytest.mark.parametrize("contrast", [3, 1e4])
def test_layered_couette_flow(dim, contrast, method):
    mesh = unit_mesh(dim, 4 if dim == 2 else 2)
    y = ufl.SpatialCoordinate(mesh)[1]
    u = axis_vector(dim, ufl.conditional(y < 0.5, y, 0.5 + (y - 0.5) / contrast))
    problem = wg.StokesProblem(
        mesh,
        viscosity=lambda x: np.where(x[1] < 0.5, 1, contrast),
        stress="symmetric",
        bcs=[wg.Velocity(u)],
        method=method,
    )
    problem.solve()
    assert max(problem.errors(u, 0)[:2]) < TOLERANCE[method]
    assert problem.force(plane(1, 0))[0] == pytest.approx(1, abs=1e-7)


def test_varying_viscosity_and_resistance(dim, method):
    mesh = distorted_mesh(dim)
    x, (u, p) = ufl.SpatialCoordinate(mesh), polynomial_flow(mesh, 2)
    mu, sigma = 1 + x[0] + x[1] ** 2, 30 * x[0] ** 2
    f = -ufl.div(2 * mu * ufl.sym(ufl.grad(u))) + sigma * u + ufl.grad(p)
    options = {"viscosity": mu, "resistance": sigma, "stress": "symmetric", "method": method}
    options["petsc_options"] = {"ksp_rtol": 1e-14}  # so that both methods reach round-off
    assert_exact(wg.StokesProblem(mesh, f=f, bcs=[wg.Velocity(u)], **options), u, p, "direct")


def test_one_cell(dim, method):
    mesh = mesh_from(np.vstack([np.zeros(dim), np.eye(dim)]), np.arange(dim + 1)[None])
    u, p = polynomial_flow(mesh, 2)
    assert max(manufactured(mesh, u, p, method=method).errors(u, p)) < TOLERANCE[method]
