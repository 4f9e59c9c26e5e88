"""A scalar with a velocity of its own."""

import numpy as np
import pytest
import ufl
from helpers import axis_vector, channel, curved_mesh, distorted_mesh, norm, plane, stirring

import wgstokes as wg


def test_sediment_settles_to_an_exponential_profile(dim, method):
    problem = wg.StokesProblem(distorted_mesh(dim), method=method)
    silt = wg.Scalar(problem, diffusivity=0.5, drift=axis_vector(dim, -1.0, 1), initial=1)
    list(wg.TimeStepper(problem, 0.5, carry=[silt], frozen=True).run(10))
    y = ufl.SpatialCoordinate(problem.V.mesh)[1]
    assert norm(silt.c - 2 * ufl.exp(-2 * y) / (1 - np.exp(-2))) < (2e-3 if dim == 2 else 1e-2)
    assert silt.total() == pytest.approx(1, abs=1e-10)
    assert abs(silt.flux(plane(1, 0))) < 1e-12
    with pytest.raises(ValueError, match="nothing determines the level"):
        silt.solve()


def test_any_drift_keeps_the_total_and_the_bounds():
    problem = wg.StokesProblem(curved_mesh(2), f=stirring(2), viscosity=0.01)
    problem.solve()
    x = ufl.SpatialCoordinate(problem.V.mesh)
    cells = wg.Scalar(
        problem, diffusivity=1e-3, drift=-ufl.sin(x[0]) * x, initial=1, bounds=(0, None)
    )
    before = cells.total()
    list(wg.TimeStepper(problem, 0.05, carry=[cells], frozen=True).run(1))
    assert cells.total() == pytest.approx(before, rel=1e-10)
    assert cells.c.x.array.min() >= 0
    assert norm(cells.c - 1) > 0.3


def test_it_leaves_through_a_port():
    mesh, left, right, walls = channel(2)
    problem = wg.StokesProblem(mesh, bcs=[wg.Pressure(on=[left, right]), *walls])
    x = ufl.SpatialCoordinate(mesh)[0]
    ions = wg.Scalar(
        problem, diffusivity=0, drift=(1 + x, 0), source=4 * x + 3, bcs=[wg.Value(1, left)]
    )
    assert norm(ions.solve() - (1 + 2 * x)) < 1e-10
    assert ions.flux(right) == pytest.approx(15)
