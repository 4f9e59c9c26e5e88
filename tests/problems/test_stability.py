"""`linearise` and `eigenmodes`, beside exact and published eigenvalues."""

import sys

import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import fem
from dolfinx.mesh import create_rectangle
from helpers import axis_vector, cavity, comm, gathered, norm, plane, unit_mesh

import wgstokes as wg


def test_the_slowest_mode_of_a_box_with_slip_walls(dim, method):
    problem = wg.StokesProblem(
        unit_mesh(dim, 6 if dim == 2 else 2), density=2, bcs=[wg.Slip()], method=method
    )
    rates, modes = problem.eigenmodes(3)
    assert rates[0] == pytest.approx(-(np.pi**2), rel=1e-3 if dim == 2 else 3e-2)
    assert (np.diff(rates.real) <= 0).all()
    for real, imaginary in modes:
        assert np.hypot(norm(real), norm(imaginary)) == pytest.approx(1)
        assert norm(ufl.div(real)) < 1e-8


@pytest.mark.parametrize("near", [0, -3 + 2j])
def test_they_are_the_finite_eigenvalues_of_the_matrices(near):
    problem = cavity(unit_mesh(2, 3), viscosity=0.05)
    problem.solve()
    J, M = (gathered(matrix).toarray() for matrix in problem.linearise())
    dense = scipy.linalg.eigvals(-J, M)
    distances = np.sort(np.abs(dense[np.isfinite(dense)] - near))
    assert np.sort(np.abs(problem.eigenmodes(6, near)[0] - near)) == pytest.approx(distances[:6])
    with pytest.raises(ValueError, match=r"only \d+ modes"):
        problem.eigenmodes(len(J) // 2, near)


def test_orr_and_sommerfeld():
    mesh = create_rectangle(comm, [[0, -1], [2 * np.pi, 1]], [6, 24])
    mesh.geometry.x[:, 1] = np.sin(np.pi / 2 * mesh.geometry.x[:, 1])
    bcs = [wg.Periodic(plane(0, 0), plane(0, 2 * np.pi)), wg.NoSlip()]
    problem = wg.NavierStokesProblem(
        mesh, degree=4, viscosity=1e-4, f=(2e-4, 0), bcs=bcs, method="direct"
    )
    problem.solve(initial=lambda x: (1 - x[1] ** 2, 0))
    rates, _ = problem.eigenmodes(1, near=-0.24j)
    assert 1j * rates[0] == pytest.approx(0.2375264888 + 0.0037396706j, abs=1e-4)


def test_the_onset_of_convection_between_slip_walls(method):
    """At Ra = 27π⁴/4 a roll of width √2 neither grows nor fades."""
    mesh = create_rectangle(comm, [[0, 0], [np.sqrt(2), 1]], [6, 6])
    problem = wg.NavierStokesProblem(mesh, bcs=[wg.Slip()], method=method)
    heat = wg.Scalar(
        problem, diffusivity=1, bcs=[wg.Value(1, plane(1, 0)), wg.Value(0, plane(1, 1))]
    )
    heat.solve()
    rayleigh = fem.Constant(mesh, 0.0)
    problem.f = (0, rayleigh * heat.c)
    squared = 1.5 * np.pi**2
    for share in (1.0, 4.0):
        rayleigh.value = share * 27 * np.pi**4 / 4
        exact = squared * (np.sqrt(share) - 1)
        assert problem.eigenmodes(1, exact + 1, carry=[heat])[0] == pytest.approx([exact], abs=0.02)
    problem.bcs = [wg.Slip(friction=heat.c)]
    with pytest.raises(ValueError, match="cannot be differentiated"):
        problem.linearise([heat])


def test_a_term_and_an_unknown_make_an_oscillator():
    """u′ = −4y and y′ = u − y, so λ² + λ + 4 = 0. Without the term, a plug flow is neutral."""
    mesh = unit_mesh(2, 3)
    bcs = [wg.Periodic(plane(0, 0), plane(0, 1)), wg.Slip()]
    problem = wg.StokesProblem(mesh, degree=1, bcs=bcs)
    rates, [(real, _)] = problem.eigenmodes(1)
    assert abs(rates[0]) < 1e-8
    assert min(norm(real - axis_vector(2, sign)) for sign in (1.0, -1.0)) < 1e-8
    y = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    test = ufl.TestFunction(y.function_space)
    problem.terms = [fem.Constant(mesh, 4.0) * y * problem.v[0] * ufl.dx]
    unknown = wg.Unknown(y, (y - problem.u[0]) * test * ufl.dx, mass=y * test * ufl.dx)
    assert problem.eigenmodes(1, 2j, [unknown])[0] == pytest.approx([-0.5 + 3.75**0.5 * 1j])


def test_without_slepc_it_says_how_to_get_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "slepc4py", None)
    with pytest.raises(ImportError, match="conda install -c conda-forge slepc4py"):
        wg.StokesProblem(unit_mesh(2, 3)).eigenmodes(1)
