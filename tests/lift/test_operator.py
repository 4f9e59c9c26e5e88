"""The viscous operator and the weak gradient, against plain DOLFINx and SciPy."""

import dolfinx.fem.petsc
import numpy as np
import pytest
import scipy.sparse
import ufl
from dolfinx import fem
from dolfinx.mesh import GhostMode
from helpers import ELEMENTS, comm, curved_mesh, distorted_mesh, gathered, norm, plane, unit_mesh
from ufl import avg, div, dot, dS, dx, inner, jump

import wgstokes as wg


def assembled(form):
    matrix = dolfinx.fem.petsc.assemble_matrix(fem.form(form))
    matrix.assemble()
    return gathered(matrix)


def plain_operator(V, k, viscosity=None, symmetric=False):
    """DᵀM⁻¹D, from the paper's −(v, div τ) + ⟨{v}, τn⟩, one row of the tensor at a time."""
    mesh, d = V.mesh, V.mesh.geometry.dim
    W = fem.functionspace(mesh, ("DG", k + 1, (d,)))
    row = fem.Constant(mesh, np.zeros(d))
    v, tau, sigma = dot(ufl.TrialFunction(V), row), ufl.TestFunction(W), ufl.TrialFunction(W)
    lift = -v * div(tau) * dx + avg(v) * jump(tau, ufl.FacetNormal(mesh)) * dS
    M = assembled(inner(sigma, tau) * dx)
    _, cell = scipy.sparse.csgraph.connected_components(M != 0)
    blocks = np.argsort(cell, kind="stable").reshape(cell.max() + 1, -1)
    inverse = scipy.sparse.lil_array(M.shape)
    for block in blocks:
        inverse[np.ix_(block, block)] = np.linalg.inv(M[block][:, block].toarray())
    G = []
    for row.value in np.eye(d):
        G.append(inverse.tocsr() @ assembled(lift))
    weighted = M if viscosity is None else assembled(viscosity * inner(sigma, tau) * dx)
    A = sum(g.T @ weighted @ g for g in G)
    if symmetric:
        A += sum(G[a][b::d].T @ weighted[::d, ::d] @ G[b][a::d] for a in range(d) for b in range(d))
    return A


def assert_applies_as(matrix, expected):
    x, y = matrix.createVecs()
    for vector in np.random.default_rng(0).normal(size=(3, expected.shape[1])):
        x.array[:] = vector[slice(*x.owner_range)]
        matrix.mult(x, y)
        image = expected @ vector
        assert np.linalg.norm(
            np.concatenate(comm.allgather(y.array)) - image
        ) <= 1e-12 * np.linalg.norm(image)


@pytest.mark.parametrize(("dim", "k"), ELEMENTS)
def test_both_operators_equal_the_plain_one(dim, k):
    V = fem.functionspace(distorted_mesh(dim, ghosts=GhostMode.shared_facet), ("BDM", k))
    expected = plain_operator(V, k)
    assert abs(gathered(wg.viscous_matrix(V)) - expected).max() <= 1e-12 * abs(expected).max()
    assert_applies_as(wg.viscous_matrix(V, matrix_free=True), expected)


@pytest.mark.parametrize("matrix_free", [False, True])
def test_symmetric_stress_with_a_varying_viscosity(dim, matrix_free):
    mesh = distorted_mesh(dim, ghosts=GhostMode.shared_facet)
    V, x = fem.functionspace(mesh, ("BDM", 2)), ufl.SpatialCoordinate(mesh)
    viscosity = 1 + 3 * x[0] * x[1]
    matrix = wg.viscous_matrix(V, viscosity=viscosity, stress="symmetric", matrix_free=matrix_free)
    assert_applies_as(matrix, plain_operator(V, 2, viscosity, symmetric=True))


def test_the_fast_kernel_and_curved_cells_join_up(dim):
    V = fem.functionspace(curved_mesh(dim), ("BDM", 2))
    options = {
        "viscosity": lambda x: np.where(x[0] < 0.5, 1, 300),
        "bcs": [wg.Traction(on=plane(0, 0)), wg.Slip(friction=2)],
    }
    expected = gathered(wg.viscous_matrix(V, **options))
    assert_applies_as(wg.viscous_matrix(V, matrix_free=True, **options), expected)


@pytest.mark.parametrize(("dim", "k", "n"), [(2, 1, 4), (2, 3, 3), (3, 2, 2)])
def test_the_weak_gradient_of_a_continuous_field_is_its_gradient(dim, k, n):
    mesh = distorted_mesh(dim, n)
    W = fem.functionspace(mesh, ("Lagrange", k, (dim,)))
    phi, v = fem.Function(W), fem.Function(fem.functionspace(mesh, ("BDM", k)))
    phi.interpolate(
        lambda x: np.sin(40 * x[:dim] + 7 * x[:1]) * (x[:dim] * (1 - x[:dim])).prod(axis=0)
    )
    v.interpolate(phi)
    assert norm(ufl.grad(phi)) > 1e-3
    assert norm(wg.weak_gradient(v) - ufl.grad(phi)) <= 1e-12 * norm(ufl.grad(phi))


def test_the_weak_gradient_takes_boundary_values(dim):
    mesh = distorted_mesh(dim)
    v = fem.Function(fem.functionspace(mesh, ("BDM", 2)))
    v.interpolate(lambda x: x[:dim] ** 2)
    exact = ufl.diag(2 * ufl.SpatialCoordinate(mesh))
    for condition in (wg.Velocity(lambda x: x[:dim] ** 2), wg.Traction()):
        assert norm(wg.weak_gradient(v, bcs=[condition]) - exact) < 1e-12
    assert norm(wg.weak_gradient(v) - exact) > 1


def test_building_blocks_refuse_other_spaces():
    with pytest.raises(TypeError, match="BDM"):
        wg.viscous_matrix(fem.functionspace(unit_mesh(2, 2), ("RT", 1)))
