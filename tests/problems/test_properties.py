"""Seeded properties that hold for any mesh and any load."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import (
    box_arrays,
    distorted_mesh,
    gathered,
    integral,
    largest,
    mesh_from,
    shuffled,
    stirring,
)
from hypothesis import given
from hypothesis import strategies as st

import wgstokes as wg

seeds, degrees = st.integers(0, 2**32 - 1), st.integers(1, 2)


@given(seed=seeds, k=degrees)
def test_a_gradient_changes_only_the_pressure(dim, method, seed, k):
    mesh = distorted_mesh(dim, seed=seed)
    wave = np.random.default_rng(seed).uniform(-2, 2, dim)
    strength = fem.Constant(mesh, 0.0)

    def f(x):
        return stirring(dim)(x) + float(strength) * np.outer(wave, np.cos(wave @ x[:dim]))

    problem = wg.StokesProblem(mesh, degree=k, f=f, method=method)
    u, p = (function.copy() for function in problem.solve())
    strength.value = 1e3
    assert largest(problem.solve()[0].x.array - u.x.array) < 1e-7 * largest(u.x.array)

    # The pressure gains the potential's L² projection, up to a constant.
    x = ufl.SpatialCoordinate(mesh)
    misfit = problem.p - p - strength * ufl.sin(ufl.dot(fem.Constant(mesh, wave), x))
    misfit -= fem.Constant(mesh, integral(mesh, misfit * ufl.dx(degree=12)))
    moments = fem.assemble_vector(
        fem.form(misfit * ufl.TestFunction(problem.Q) * ufl.dx(degree=12))
    )
    assert largest(moments.array) < 1e-7


@given(seed=seeds, k=degrees, stress=st.sampled_from(["gradient", "symmetric"]))
def test_the_solution_follows_the_mesh(dim, method, seed, k, stress):
    """Rotate or reflect, move, rescale and renumber, all at once."""
    rng = np.random.default_rng(seed)
    rotation, _ = np.linalg.qr(rng.normal(size=(dim, dim)))
    scale = 10 ** rng.uniform(-3, 3)
    shift, probes = scale * rng.uniform(-5, 5, dim), rng.uniform(0, 1, (8, dim))
    points, cells = box_arrays(dim, 4 if dim == 2 else 2, seed)

    def solve(points, cells, R, scale, shift):
        def back(x):
            return np.pad(R.T @ (x[:dim] - shift[:, None]) / scale, [(0, 3 - dim), (0, 0)])

        u, p = wg.StokesProblem(
            mesh_from(scale * points @ R.T + shift, cells),
            degree=k,
            f=lambda x: R @ stirring(dim)(back(x)) / scale**2,
            bcs=[
                wg.Traction(on=lambda x: back(x)[0] > 1 - 1e-9),
                wg.Slip(on=lambda x: back(x)[1] < 1e-9),
                wg.NoSlip(),
            ],
            stress=stress,
            method=method,
        ).solve()
        at = scale * probes @ R.T + shift
        return wg.evaluate(u, at) @ R, wg.evaluate(p, at) * scale

    original = solve(points, cells, np.eye(dim), 1.0, np.zeros(dim))
    moved = solve(*shuffled(points, cells, rng), rotation, scale, shift)
    for first, second in zip(original, moved, strict=True):
        assert second == pytest.approx(first, abs=1e-7 * np.abs(first).max())


@given(seed=seeds, k=degrees, stress=st.sampled_from(["gradient", "symmetric"]))
def test_the_operator_is_symmetric_and_positive(dim, seed, k, stress):
    V = fem.functionspace(distorted_mesh(dim, 5 - dim, seed), ("BDM", k))
    A = gathered(
        wg.viscous_matrix(V, stress=stress, viscosity=lambda x: np.exp(3 * x[0]))
    ).toarray()
    assert np.abs(A - A.T).max() < 1e-13 * np.abs(A).max()
    assert np.linalg.eigvalsh(A)[0] > 1e-8 * np.abs(A).max()


@given(seed=seeds)
def test_the_forces_balance_the_load(dim, method, seed):
    mesh = distorted_mesh(dim, seed=seed)
    x, rng = ufl.SpatialCoordinate(mesh), np.random.default_rng(seed)
    slopes = fem.Constant(mesh, rng.normal(size=(dim, dim)))
    bcs = [
        wg.Traction(fem.Constant(mesh, rng.normal(size=dim)), on=lambda x: x[0] > 1 - 1e-9),
        wg.Slip(on=lambda x: x[1] < 1e-9, friction=rng.uniform(0, 9)),
        wg.NoSlip(),
    ]
    problem = wg.StokesProblem(mesh, f=slopes * x, bcs=bcs, method=method)
    problem.solve()
    everywhere = problem.force(lambda x: x[0] == x[0])
    assert everywhere == pytest.approx(slopes.value.sum(axis=1) / 2, abs=1e-8)
