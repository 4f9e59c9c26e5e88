"""The paper's theorems: stability as bounded eigenvalues, and the rates of convergence."""

from mpi4py import MPI

import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import fem
from dolfinx.mesh import exterior_facet_indices
from helpers import distorted_mesh, gathered, manufactured, smooth_flow, unit_mesh
from ufl import avg, div, dS, ds, dx, grad, inner, jump

import wgstokes as wg


def stability_constants(dim, k, n):
    """The range of ‖∇_w v‖ / ‖v‖_{1,h}, and the inf-sup constant."""
    mesh = unit_mesh(dim, n, MPI.COMM_SELF)
    V, Q = fem.functionspace(mesh, ("BDM", k)), fem.functionspace(mesh, ("DG", k - 1))
    (u, v), (p, q) = ((ufl.TrialFunction(W), ufl.TestFunction(W)) for W in (V, Q))
    h = ufl.CellDiameter(mesh)
    broken = (
        inner(grad(u), grad(v)) * dx + inner(jump(u), jump(v)) / avg(h) * dS + inner(u, v) / h * ds
    )
    H, B, M = (
        fem.assemble_matrix(fem.form(a)).to_dense() for a in (broken, div(u) * q * dx, p * q * dx)
    )
    wall = fem.locate_dofs_topological(V, dim - 1, exterior_facet_indices(mesh.topology))
    free = np.setdiff1d(np.arange(len(H)), wall)
    A, B = gathered(wg.viscous_matrix(V)).toarray()[np.ix_(free, free)], B[:, free]
    ratios = np.sqrt(scipy.linalg.eigvalsh(A, H[np.ix_(free, free)]))
    schur = scipy.linalg.eigvalsh(B @ np.linalg.solve(A, B.T), M)
    assert abs(schur[0]) < 1e-10  # the constant pressure, and nothing else
    return ratios[0], ratios[-1], np.sqrt(schur[1])


@pytest.mark.serial
@pytest.mark.parametrize(
    ("dim", "k", "sizes"),
    [
        (2, 1, (4, 8, 16)),
        (2, 2, (3, 6, 12)),
        (2, 4, (2, 3, 6)),
        (3, 1, (2, 3, 4)),
        (3, 2, (1, 2, 3)),
    ],
)
@pytest.mark.plane
def test_norm_equivalence_and_inf_sup_do_not_depend_on_h(dim, k, sizes):
    lower, upper, inf_sup = np.array([stability_constants(dim, k, n) for n in sizes]).T
    assert lower.min() > 0.5 and lower[-1] > 0.93 * lower[-2]
    assert upper.max() < 4 * (k + 1) and upper[-1] < 1.07 * upper[-2]
    assert inf_sup.min() > 0.2 and inf_sup[-1] > 0.88 * inf_sup[-2]


@pytest.mark.parametrize(
    ("dim", "k", "n"),
    [(2, 1, 12), (2, 2, 8), (2, 3, 6), (2, 4, 6), (3, 1, 4), (3, 2, 3), (3, 3, 2)],
)
@pytest.mark.serial
def test_rates_on_unstructured_meshes(dim, k, n):
    errors = []
    for cells in (n, 2 * n):
        mesh = distorted_mesh(dim, cells)
        u, p = smooth_flow(mesh)
        errors.append(manufactured(mesh, u, p, degree=k).errors(u, p)[:3])
    assert (np.log2(np.divide(*errors)) > np.array([k + 1, k, k]) - 0.3).all()
    # No larger than a Taylor remainder: these flows have wavenumber 2, and h = 1 / 2n.
    orders = np.array([k + 1, k, k])
    assert (
        np.array(errors[1]) < [0.5, 3, 3] * (1 / n) ** orders / scipy.special.factorial(orders)
    ).all()
