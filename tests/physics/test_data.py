"""Every way of giving data gives the same answer."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import locate_entities_boundary, meshtags
from helpers import distorted_mesh, largest, plane, unit_mesh

import wgstokes as wg


def solution(mesh, f, viscosity, inflow, traction):
    bcs = [wg.Velocity(inflow, on=plane(0, 0)), wg.Traction(traction, on=plane(0, 1)), wg.NoSlip()]
    problem = wg.StokesProblem(mesh, f=f, viscosity=viscosity, resistance=viscosity, bcs=bcs)
    return np.concatenate([function.x.array for function in problem.solve()])


def test_constant_data(dim):
    mesh, vector = distorted_mesh(dim), [1.0, -2.0, 0.5][:dim]
    expected = solution(mesh, tuple(vector), 2, tuple(vector), tuple(vector))
    for v, s in [
        (np.array(vector), np.float32(2)),
        (fem.Constant(mesh, vector), fem.Constant(mesh, 2.0)),
        (ufl.as_vector(vector), ufl.as_ufl(2)),
        ([fem.Constant(mesh, 1.0), *vector[1:]], 2 * fem.Constant(mesh, 1.0)),
        (lambda x: vector, lambda x: 2),
    ]:
        assert largest(solution(mesh, v, s, v, v) - expected) < 1e-9 * largest(expected)


def test_varying_data(dim):
    mesh = distorted_mesh(dim)

    def vector(x):
        return [x[1] ** 2 + x[dim - 1], x[0] - 3 * x[1] * x[dim - 1], x[1]][:dim]

    def scalar(x):
        return 1 + x[0] * x[1]

    v = fem.Function(fem.functionspace(mesh, ("Lagrange", 2, (dim,))))
    s = fem.Function(fem.functionspace(mesh, ("Lagrange", 2)))
    v.interpolate(vector)
    s.interpolate(scalar)
    x = ufl.SpatialCoordinate(mesh)
    expected = solution(mesh, vector, scalar, vector, vector)
    for given, coefficient in [(v, s), (ufl.as_vector(vector(x)), scalar(x))]:
        result = solution(mesh, given, coefficient, given, given)
        assert largest(result - expected) < 1e-9 * largest(expected)


def test_tags_select_what_locators_do(dim):
    mesh = unit_mesh(dim, 2)
    facets = locate_entities_boundary(mesh, dim - 1, plane(0, 0))
    tags = meshtags(mesh, dim - 1, facets, 7)
    flow = [1, 0, 0][:dim]
    problem = wg.StokesProblem(
        mesh, facet_tags=tags, bcs=[wg.Velocity(flow, on=[7]), wg.Traction()]
    )
    problem.solve()
    assert problem.flux(np.int32(7)) == problem.flux(plane(0, 0)) == pytest.approx(-1)


@pytest.mark.parametrize(
    "profile",
    [
        lambda y: np.pi / 2 * np.sin(np.pi * y),
        lambda y: np.where(y < 0.37, 1 / 0.37, 0),
        lambda y: 1.5 * np.sqrt(y),
    ],
)
def test_a_flux_defect_from_quadrature_is_removed(dim, method, profile):
    rest = [0] * (dim - 1)
    inlet, outlet = plane(0, 0), plane(0, 1)
    bcs = [
        wg.Velocity(lambda x: [profile(x[1]), *rest], on=inlet),
        wg.Velocity([1, *rest], on=outlet),
        wg.NoSlip(),
    ]
    problem = wg.StokesProblem(
        unit_mesh(dim, 4 if dim == 2 else 3), degree=1, bcs=bcs, method=method
    )
    problem.solve()
    errors = problem.errors(0, 0)
    assert errors.divergence_l2 <= 1e-9 * errors.energy
    assert problem.flux(outlet) == pytest.approx(1, abs=0.03)
    assert problem.flux(plane(1, 0)) == 0
