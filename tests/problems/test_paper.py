"""The paper's three examples, against a separate serial implementation of the scheme."""

import csv

import pytest
import ufl
from helpers import DATA, stokes_force, unit_mesh

import wgstokes as wg
from demos import taylor_hood


def example(number, mesh):
    x, y, *rest = ufl.SpatialCoordinate(mesh)
    a, b = x - x**2, y - y**2
    if number == 1:
        u = ufl.as_vector([-(2 - 4 * y) * b * a**2, (2 - 4 * x) * a * b**2])
        return u, (2 - 4 * x) * a * (2 - 4 * y) * b
    if number == 2:
        return 0, a * (x - 0.5)
    return ufl.as_vector([y**2, rest[0] ** 2, x**2]), y * rest[0] - 0.25


def cases():
    with open(DATA / "expected_errors.csv") as file:
        for row in csv.DictReader(file):
            number, k, level = (int(row[name]) for name in ("example", "degree", "level"))
            expected = [float(row[name]) for name in ("velocity_l2", "energy", "pressure_l2")]
            for method in ("direct", "iterative"):
                large = level > (3 if number == 3 and method == "direct" else 4)
                yield pytest.param(
                    *(number, k, level, method, expected),
                    marks=[pytest.mark.slow] * large,
                    id=f"example{number}-k{k}-level{level}-{method}",
                )


@pytest.mark.parametrize(("number", "k", "level", "solver", "expected"), list(cases()))
@pytest.mark.serial
def test_errors(number, k, level, solver, expected):
    mesh = unit_mesh(3 if number == 3 else 2, 2 ** (level - 1))
    u, p = example(number, mesh)
    f = ufl.grad(p) if number == 2 else stokes_force(u, p)
    bcs = [wg.Velocity(u)] if number == 3 else None
    problem = wg.StokesProblem(mesh, degree=k, f=f, bcs=bcs, method=solver)
    problem.solve()
    for error, value in zip(problem.errors(u, p), expected, strict=False):
        assert error == pytest.approx(value, rel=1e-4, abs=0 if value else 1e-9)


@pytest.mark.parametrize(("k", "level"), [(2, 5), (3, 4)])
def test_example_2_has_no_flow_at_a_small_viscosity(k, level, method):
    mesh = unit_mesh(2, 2 ** (level - 1))
    _, p = example(2, mesh)
    problem = wg.StokesProblem(mesh, degree=k, viscosity=1e-6, f=ufl.grad(p), method=method)
    problem.solve()
    assert problem.errors(0, p).velocity_l2 <= 1e-9


@pytest.mark.parametrize(
    ("k", "level", "printed"),
    [
        (2, 5, (0.2292e-6, 0.2733e-4)),
        (2, 6, (0.1438e-7, 0.3491e-5)),
        pytest.param(2, 7, (0.9002e-9, 0.4410e-6), marks=pytest.mark.slow),
        (3, 4, (0.7690e-6, 0.4897e-4)),
        (3, 5, (0.5345e-7, 0.6637e-5)),
        pytest.param(3, 6, (0.3509e-8, 0.8620e-6), marks=pytest.mark.slow),
    ],
)
@pytest.mark.parametrize("viscosity", [1, 1e-6])
def test_taylor_hood_matches_the_printed_tables(k, level, printed, viscosity):
    mesh = unit_mesh(2, 2 ** (level - 1))
    _, p = example(2, mesh)
    errors = taylor_hood.errors(*taylor_hood.solve(mesh, k, viscosity, ufl.grad(p)), p)
    assert [viscosity * error for error in errors[:2]] == pytest.approx(printed, rel=5e-4, abs=0)
