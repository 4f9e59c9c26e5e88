import numpy as np
import pytest
import ufl
from helpers import ROOT, annulus, curved_mesh, manufactured, norm, smooth_flow, stirring

import wgstokes as wg

CASES = [(2, 2), (2, 3), (3, 2), pytest.param(3, 3, marks=pytest.mark.slow)]


@pytest.mark.parametrize(("dim", "order"), CASES)
def test_divergence_free_and_pressure_robust(dim, order, method):
    mesh = curved_mesh(dim, order)
    problem = wg.StokesProblem(mesh, f=stirring(dim), method=method)
    u, _ = problem.solve()
    assert norm(ufl.div(u)) <= 1e-9 * problem.errors(0, 0).energy
    problem = wg.StokesProblem(mesh, viscosity=1e-6, f=lambda x: 0.2 * x[:dim], method=method)
    assert norm(problem.solve()[0]) <= 1e-9


@pytest.mark.parametrize(("dim", "n"), [(2, 8), (3, 2)])
@pytest.mark.plane
def test_rates(dim, n):
    errors = []
    for cells in (n, 2 * n):
        mesh = curved_mesh(dim, 2, cells)
        u, p = smooth_flow(mesh)
        errors.append(manufactured(mesh, u, p).errors(u, p)[:3])
    assert (np.log2(np.divide(*errors)) > [2.7, 1.7, 1.7]).all()
    assert errors[1][0] < 0.05 / n**3


def test_confined_cylinder(method):
    channel = wg.read_mesh(ROOT / "demos" / "meshes" / "confined_cylinder.msh")
    assert channel.mesh.topology.index_map(2).size_global <= 3000
    ends = wg.Velocity(lambda x: (1.5 * (1 - x[1] ** 2 / 4), 0), on="ends")
    problem = wg.StokesProblem(channel, degree=3, bcs=[ends, wg.NoSlip()], method=method)
    problem.solve()
    assert problem.force("cylinder")[0] == pytest.approx(132.35745, rel=2e-5)


@pytest.mark.parametrize("stress", ["gradient", "symmetric"])
def test_taylor_couette_torque_and_shear(stress):
    def inner(x):
        return np.hypot(x[0], x[1]) < 1.01

    bcs = [wg.Velocity(lambda x: (-x[1], x[0]), on=inner), wg.NoSlip()]
    problem = wg.StokesProblem(annulus(3), degree=3, viscosity=2, bcs=bcs, stress=stress)
    problem.solve()
    shear = 2 * 2 * 4 / 3  # 2μ Ω R² / (R² − 1), for the outer radius R = 2
    assert problem.torque(inner) == pytest.approx(-2 * np.pi * shear, rel=1e-4)
    assert problem.torque(lambda x: ~inner(x)) == pytest.approx(2 * np.pi * shear, rel=1e-4)
    stresses = problem.wall_shear_stress(inner)
    x, y = ufl.SpatialCoordinate(stresses.function_space.mesh)
    assert norm(stresses - shear * ufl.as_vector([y, -x])) < 5e-3 * norm(stresses)
