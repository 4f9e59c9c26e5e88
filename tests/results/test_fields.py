"""Point values and derived fields."""

import tracemalloc

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import (
    annulus,
    axis_vector,
    comm,
    curved_mesh,
    distorted_mesh,
    manufactured,
    norm,
    plane,
    polynomial_flow,
    unit_mesh,
)

import wgstokes as wg


@pytest.mark.parametrize("make_mesh", [distorted_mesh, curved_mesh])
def test_values_at_points_and_on_a_line(dim, make_mesh):
    v = fem.Function(fem.functionspace(make_mesh(dim), ("Lagrange", 2, (dim,))))
    v.interpolate(lambda x: 1 + 2 * x[:dim])
    points = np.vstack([np.random.default_rng(0).uniform(0.2, 0.85, (20, dim)), np.zeros(dim)])
    assert wg.evaluate(v, points) == pytest.approx(1 + 2 * points, abs=1e-9)
    assert wg.evaluate(v, points[0]).shape == (dim,)
    x, values = wg.sample_line(v, [0.25, -1, 0.5][:dim], [0.25, 2, 0.5][:dim], 31)
    assert x[:, 1] == pytest.approx(np.linspace(0, 1, 11))
    assert values == pytest.approx(1 + 2 * x, abs=1e-9)


def test_curved_cells_in_map_coordinates(dim):
    mesh, origin = curved_mesh(dim), 5e6
    mesh.geometry.x[:, :dim] += origin
    v = fem.Function(fem.functionspace(mesh, ("Lagrange", 2, (dim,))))
    v.interpolate(lambda x: x[:dim] - origin)
    points = np.random.default_rng(0).uniform(0.2, 0.85, (200, dim))
    assert wg.evaluate(v, origin + points) == pytest.approx(points, abs=1e-7)


def test_probes_need_little_memory_on_a_graded_mesh():
    mesh = unit_mesh(2, 100)
    mesh.geometry.x[:, :2] = 50 * np.sinh(12 * (mesh.geometry.x[:, :2] - 0.5)) / np.sinh(6)
    v = fem.Function(fem.functionspace(mesh, ("Lagrange", 1)))
    tracemalloc.start()
    wg.evaluate(v, np.random.default_rng(0).uniform(-0.3, 0.3, (3000, 2)))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50e6


def test_a_jump_is_averaged():
    step = fem.Function(fem.functionspace(unit_mesh(2, 2), ("DG", 0)))
    step.interpolate(lambda x: 1.0 * (x[0] > 0.5))
    assert wg.evaluate(step, [[0.499, 0.2], [0.5, 0.2], [0.501, 0.2]]).tolist() == [0, 0.5, 1]


def test_bad_points():
    v = fem.Function(fem.functionspace(annulus(2), ("DG", 0)))
    for points, message in [([0, 0], "outside"), ([1, 2, 3, 4], "shape"), ([np.nan, 1], "NaN")]:
        with pytest.raises(ValueError, match=message):
            wg.evaluate(v, points)
    if comm.size > 1:
        with pytest.raises(ValueError, match="same points"):
            wg.evaluate(v, [1.2 + 0.1 * comm.rank, 0])


def test_gradient_and_vorticity(dim):
    mesh = distorted_mesh(dim)
    u, p = polynomial_flow(mesh, 2)
    problem = manufactured(mesh, u, p, method="direct")
    assert norm(problem.weak_gradient() - ufl.grad(u)) < 1e-10
    assert norm(problem.vorticity() - ufl.curl(u)) < 1e-10


def test_wall_shear_stress(dim):
    mesh = distorted_mesh(dim)
    x = ufl.SpatialCoordinate(mesh)
    u = axis_vector(dim, x[1] * (1 + (x[2] if dim == 3 else 0)))
    problem = wg.StokesProblem(mesh, viscosity=3, bcs=[wg.Velocity(u)], method="direct")
    problem.solve()
    shear = problem.wall_shear_stress(plane(1, 0))
    x = ufl.SpatialCoordinate(shear.function_space.mesh)
    assert norm(shear - axis_vector(dim, 3 * (1 + (x[2] if dim == 3 else 0)))) < 1e-9
    assert norm(shear) >= 3 - 1e-9


def test_stream_function():
    mesh = distorted_mesh(2)
    x, y = ufl.SpatialCoordinate(mesh)
    psi = x**2 * y - y**3 + x
    problem = manufactured(mesh, ufl.as_vector([psi.dx(1), -psi.dx(0)]), x, method="direct")
    assert norm(problem.stream_function() - psi) < 1e-11


def test_flows_without_a_stream_function():
    source = wg.StokesProblem(
        annulus(2), bcs=[wg.Velocity(lambda x: x[:2] / (x[0] ** 2 + x[1] ** 2))]
    )
    for problem, message in [(source, "hole"), (wg.StokesProblem(unit_mesh(3, 1)), "only in 2D")]:
        problem.solve()
        with pytest.raises(ValueError, match=message):
            problem.stream_function()


def test_the_shear_rate_is_nowhere_negative(dim):
    bcs = [wg.Velocity(np.eye(dim)[0], on=lambda x: x[1] > 1 - 1e-9), wg.NoSlip()]
    problem = wg.StokesProblem(distorted_mesh(dim), bcs=bcs)
    problem.solve()
    rates = wg.evaluate(problem.shear_rate(), np.random.default_rng(0).uniform(size=(3000, dim)))
    assert rates.min() >= 0 and rates.max() > 1
