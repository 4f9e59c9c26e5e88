"""The iterative solver on meshes made for flow."""

import layered
import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import largest, mesh_from, plane, shared_mesh, stirring, unit_mesh

import wgstokes as wg

# The mesh, and the most iterations at k = 1 and 2.
MESHES = {
    "plate 3": (lambda: layered.plate(2, 12, 3), 60),
    "plate 1000": (lambda: layered.plate(2, 12, 1000), 60),
    "plate 3 in 3D": (lambda: layered.plate(3, 3, 3), 60),
    "plate 1000 in 3D": (lambda: layered.plate(3, 3, 1000), 60),
    "pipe 100": (lambda: layered.pipe(10, 2, aspect=100), 60),
    "stretched pipe": (lambda: layered.pipe(16, 5, stretch=10), 60),
    "film": (lambda: layered.film(2, 24, 6, 100), 110),
    "film in 3D": (lambda: layered.film(3, 4, 3, 100), 110),
}


def stirred(arrays, **options):
    x, _ = arrays
    low, size = np.zeros((3, 1)), np.ones((3, 1))
    low[: x.shape[1], 0], size[: x.shape[1], 0] = x.min(axis=0), np.ptp(x, axis=0)
    return wg.StokesProblem(
        mesh_from(*arrays),
        f=lambda x: stirring(arrays[0].shape[1])((x - low) / size),
        **{"method": "iterative"} | options,
    )


def iterations(arrays, **options):
    problem = stirred(arrays, **options)
    problem.solve()
    return problem.iterations


@pytest.mark.parametrize("k", [1, 2])
@pytest.mark.parametrize("name", MESHES)
def test_iterations(name, k):
    arrays, most = MESHES[name]
    assert iterations(arrays(), degree=k) <= most


@pytest.mark.parametrize(("dim", "n", "k"), [(2, 12, 3), (2, 12, 4), (3, 2, 3)])
def test_iterations_at_high_degree(dim, n, k):
    assert iterations(layered.plate(dim, n, 1000), degree=k) <= 80


@pytest.mark.parametrize(
    "options",
    [{"stress": "symmetric"}, {"bcs": [wg.Slip()]}, {"resistance": 1e3}, {"resistance": 1e8}],
    ids=["symmetric", "slip", "resistance", "Darcy"],
)
@pytest.mark.parametrize("name", ["plate 1000", "plate 1000 in 3D", "stretched pipe", "film"])
@pytest.mark.long
def test_iterations_with_other_physics(name, options):
    arrays, most = MESHES[name]
    assert iterations(arrays(), **options) <= 1.3 * most


@pytest.mark.parametrize("name", ["plate 1000 in 3D", "pipe 100", "film in 3D"])
def test_a_slight_resistance_costs_few_iterations(name):
    arrays = MESHES[name][0]()
    assert iterations(arrays, resistance=10) <= 1.1 * iterations(arrays)


def test_iterations_in_time_steps(dim):
    problem = stirred(layered.plate(dim, {2: 12, 3: 3}[dim], 100), viscosity=0.01)
    assert max(problem.iterations for _ in wg.TimeStepper(problem, 0.01).run(0.03)) <= 1.3 * 60


@pytest.mark.serial
def test_both_methods_agree(dim):
    problem = stirred(layered.plate(dim, {2: 6, 3: 2}[dim], 300))
    direct = wg.StokesProblem(problem.V.mesh, f=stirring(dim), method="direct")
    u, expected = problem.solve()[0].x.array, direct.solve()[0].x.array
    assert largest(u - expected) < 1e-8 * largest(expected)
    assert problem.errors(0, 0).divergence_l2 < 1e-9 * problem.errors(0, 0).energy


def test_gamg_serves_too(dim):
    options = {"velocity_mg_coarse_pc_type": "gamg", "pressure_pc_type": "gamg"}
    assert iterations(layered.plate(dim, {2: 40, 3: 4}[dim], 100), petsc_options=options) <= 60


def test_poiseuille_flow_through_layers():
    x, cells = layered.plate(2, 10, 1000)
    mesh = mesh_from(x, cells)
    bcs = [wg.Traction((1, 0), on=plane(0, 0)), wg.Traction(on=plane(0, 1)), wg.NoSlip()]
    problem = wg.StokesProblem(mesh, bcs=bcs, method="iterative")
    problem.solve()
    assert problem.flux(plane(0, 1)) == pytest.approx(1 / 12, rel=1e-9)


@pytest.mark.parametrize(
    ("name", "k", "flux", "most"),
    [
        ("vessel_cylinder", 1, 1.4504468e-11, 55),
        ("vessel_cylinder", 2, 1.5109952e-11, 55),
        ("aneurysm", 1, 1.8538101e-11, 55),
        ("aneurysm", 2, 1.987936e-11, 55),
        ("flag_channel", 2, 1.1042606e-3, 55),
    ],
)
def test_other_peoples_meshes(name, k, flux, most):
    domain = shared_mesh(f"converted/{name}.msh")
    outlets = [name for name in domain.physical_groups if name.startswith("outlet")]
    push = wg.Traction(-ufl.FacetNormal(domain.mesh), on="inlet")
    problem = wg.StokesProblem(domain, degree=k, bcs=[push, wg.Traction(on=outlets), wg.NoSlip()])
    problem.solve()
    assert problem.solver.pc.getType() == "python" and problem.iterations <= most
    assert -problem.flux("inlet") == pytest.approx(flux, rel=1e-6, abs=0)


def test_a_further_solve_starts_from_the_last(dim):
    mesh = unit_mesh(dim, {2: 16, 3: 3}[dim])
    x, change = ufl.SpatialCoordinate(mesh), fem.Constant(mesh, 0.0)
    options = {"viscosity": 1 + change * x[0], "f": stirring(dim), "method": "iterative"}
    problem = wg.StokesProblem(mesh, stress="gradient", **options)
    problem.solve()
    first, solver = problem.iterations, problem.solver
    problem.solve()
    assert problem.iterations == 0
    change.value = 1e-3
    u = problem.solve()[0].x.array
    assert 0 < problem.iterations < 0.8 * first and problem.solver is solver
    expected = wg.StokesProblem(mesh, stress="gradient", **options).solve()[0].x.array
    assert largest(u - expected) < 1e-8 * largest(u)


def test_a_further_solve_is_pressure_robust(dim, method):
    mesh = unit_mesh(dim, 6 - dim)
    x, stir = ufl.SpatialCoordinate(mesh), fem.Constant(mesh, 1.0)
    f = stir * ufl.as_vector([x[1] ** 2, 0, 0][:dim]) + ufl.grad(x[0] ** 3 * x[1])
    problem = wg.StokesProblem(mesh, f=f, method=method)
    problem.solve()
    assert problem.errors(0, 0).velocity_l2 > 1e-4
    stir.value = 0
    problem.solve()
    assert problem.errors(0, 0).velocity_l2 < 1e-14


@pytest.mark.long
def test_a_wide_cross_section_of_needles():
    """It has 321 vertices. In pieces it would take twice the iterations."""
    assert iterations(layered.pipe(32, 2, aspect=30, stretch=10), degree=1) <= 95
