"""Conditions that leave rigid motions free."""

import numpy as np
import pytest
import ufl
from helpers import (
    annulus,
    axis_vector,
    box_arrays,
    distorted_mesh,
    integral,
    mesh_from,
    norm,
    plane,
    polynomial_flow,
)

import wgstokes as wg


@pytest.mark.parametrize("stress", ["gradient", "symmetric"])
def test_all_boundaries_open(dim, method, stress):
    mesh = distorted_mesh(dim)
    u, p = polynomial_flow(mesh, 2)
    strain = (lambda w: 2 * ufl.sym(ufl.grad(w))) if stress == "symmetric" else ufl.grad
    tensor = strain(u) - p * ufl.Identity(dim)
    options = {
        "bcs": [wg.Traction(tensor * ufl.FacetNormal(mesh))],
        "stress": stress,
        "method": method,
    }
    u_h, p_h = wg.StokesProblem(mesh, f=-ufl.div(tensor), **options).solve()
    assert norm(strain(u_h - u)) < 1e-8 and norm(p_h - p) < 1e-8
    assert abs(integral(mesh, u_h[0] * ufl.dx)) < 1e-12
    with pytest.raises(ValueError, match="does work"):
        wg.StokesProblem(mesh, f=axis_vector(dim, 1e-2) - ufl.div(tensor), **options).solve()


def test_a_slip_channel_with_open_ends(dim, method):
    mesh = distorted_mesh(dim)
    bcs = [wg.Traction(on=[plane(0, 0), plane(0, 1)]), wg.Slip()]
    with pytest.raises(ValueError, match="does work"):
        wg.StokesProblem(mesh, f=axis_vector(dim, 1), bcs=bcs, method=method).solve()
    x = ufl.SpatialCoordinate(mesh)
    u = axis_vector(dim, 4 * x[1] ** 3 - 6 * x[1] ** 2 + 1)
    problem = wg.StokesProblem(mesh, degree=3, f=-ufl.div(ufl.grad(u)), bcs=bcs, method=method)
    problem.solve()
    assert max(problem.errors(u, 0)) < 1e-8
    resisted = wg.StokesProblem(mesh, f=axis_vector(dim, 1), resistance=4, bcs=bcs, method=method)
    assert norm(resisted.solve()[0] - axis_vector(dim, 0.25)) < 1e-9


@pytest.mark.filterwarnings("ignore:a slip wall")
@pytest.mark.parametrize(("order", "tolerance"), [(1, 0.1), (2, 2e-3), (3, 2e-3)])
def test_an_annulus_with_slip(order, tolerance, method):
    mesh = annulus(order, 48, 6)
    x = ufl.SpatialCoordinate(mesh)
    r, rotation = ufl.sqrt(ufl.dot(x, x)), ufl.perp(x)
    options = {"bcs": [wg.Slip()], "stress": "symmetric", "method": method}
    with pytest.raises(ValueError, match="does work"):
        wg.StokesProblem(mesh, f=rotation, **options).solve()

    # An angular velocity that is level at both walls, shifted to have no angular momentum.
    spin = 2 * r**3 - 9 * r**2 + 12 * r
    mean = (2 * 127 / 7 - 9 * 63 / 6 + 12 * 31 / 5) / (15 / 4)
    u = (spin - mean) * rotation
    u_h, _ = wg.StokesProblem(mesh, f=-ufl.div(ufl.grad(u)), **options).solve()
    assert abs(integral(mesh, ufl.dot(u_h, rotation) * ufl.dx)) < 1e-2 * tolerance
    assert norm(u_h - u) < tolerance * norm(u)


def test_a_box_with_slip_holds_every_motion(dim):
    mesh = distorted_mesh(dim)
    f = lambda x: [0.5 - x[1], x[0] - 0.5, 0 * x[0]][:dim]  # noqa: E731
    u, _ = wg.StokesProblem(mesh, degree=3, f=f, bcs=[wg.Slip()], stress="symmetric").solve()
    x = ufl.SpatialCoordinate(mesh)
    # The Fourier series of Δ²ψ = 2 with ψ = Δψ = 0 on the walls.
    odd = np.arange(1, 99, 2)
    work = (256 / np.pi**8 / (np.outer(odd, odd) * np.add.outer(odd**2, odd**2)) ** 2).sum()
    assert integral(mesh, ufl.dot(u, ufl.as_vector(f(x))) * ufl.dx) == pytest.approx(work, rel=0.01)


def test_gravity_does_not_hide_a_torque():
    spun = wg.StokesProblem(
        annulus(2),
        f=lambda x: (-0.1 * x[1], 0.1 * x[0] - 9810),
        bcs=[wg.Slip()],
        stress="symmetric",
    )
    with pytest.raises(ValueError, match="does work"):
        spun.solve()


@pytest.mark.filterwarnings("ignore:a slip wall")
def test_a_sawtooth_slip_wall_holds_the_flow_back(dim):
    x, cells = box_arrays(dim, 8 // (dim - 1), jitter=0)
    x[:, 1] += (1 - x[:, 1]) * 0.2 * np.abs((x[:, 0] + 0.25) % 0.5 - 0.25)
    bcs = [wg.Traction(on=[plane(0, 0), plane(0, 1)]), wg.Slip()]
    mesh, f = mesh_from(x, cells), axis_vector(dim, 1)
    problem = wg.StokesProblem(mesh, f=f, bcs=bcs, stress="symmetric")
    u, _ = problem.solve()
    assert 0 < problem.dissipation() == pytest.approx(integral(mesh, ufl.dot(f, u) * ufl.dx))
