"""A density that varies."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import axis_vector, distorted_mesh, norm, polynomial_flow, stokes_force, unit_mesh

import wgstokes as wg


def test_an_exact_flow_that_speeds_up(dim, method):
    """It is linear in time, so implicit steps are exact for Stokes flow."""
    mesh = distorted_mesh(dim)
    shape = polynomial_flow(mesh, 4 - dim)[0]
    x, t = ufl.SpatialCoordinate(mesh), fem.Constant(mesh, 0.0)
    p = x[0] * x[1]
    density = 1 + 999 * x[0] * x[1]
    options = {"degree": 4 - dim, "density": density, "method": method, "viscosity": 100}
    f = stokes_force(shape, p, 100) + density * ufl.grad(shape) * shape
    steady = wg.NavierStokesProblem(mesh, f=f, bcs=[wg.Velocity(shape)], **options)
    assert norm(steady.solve()[0] - shape) < 1e-8

    u = (1 + t) * shape
    f = stokes_force(u, p, 100) + density * shape
    problem = wg.StokesProblem(mesh, f=f, bcs=[wg.Velocity(u)], **options)
    list(wg.TimeStepper(problem, 0.1, initial=u, time=t).run(0.3))
    assert norm(problem.u - u) < 1e-8
    assert problem.dissipation() == pytest.approx(100 * norm(ufl.grad(u)) ** 2, rel=1e-6)


@pytest.mark.parametrize("n", [4, 24], ids=["coupled", "split"])
def test_water_under_air_stays_at_rest(n):
    def density(x):
        return np.where(x[1] < 0.5, 1000.0, 1.0)

    problem = wg.NavierStokesProblem(
        unit_mesh(2, n), viscosity=1e-3, density=density, f=lambda x: (0, -9.81 * density(x))
    )
    list(wg.TimeStepper(problem, 0.01).run(0.05))
    assert norm(problem.u) < 1e-10 * 9.81 * 0.05  # of the speed of a free fall
    assert np.ptp(wg.evaluate(problem.p, [[0.3, 0], [0.3, 1]])) == pytest.approx(9.81 * 500.5)


def test_the_centrifugal_force_weighs_by_it():
    mesh = unit_mesh(2, 4)
    x = ufl.SpatialCoordinate(mesh)
    density = 1 + 5 * x[1]
    problem = wg.StokesProblem(mesh, density=density, rotation=2.0, f=-4 * density * x)
    assert norm(problem.solve()[0]) < 1e-12
    problem.f = axis_vector(2, 0.0)
    assert norm(problem.solve()[0]) > 1e-3
    with pytest.raises(ValueError, match="density must be positive"):
        problem.density = x[0] - 0.5
        problem.solve()
