"""Iterations on cells that are far from straight."""

import numpy as np
import pytest
from helpers import box_arrays, curved_mesh, difference, mesh_from, stirring

import wgstokes as wg
from wgstokes.geometry.quality import worst_cell
from wgstokes.problems.state import state_of


def solved(mesh, degree, method="iterative"):
    problem = wg.StokesProblem(mesh, degree=degree, f=stirring(mesh.topology.dim), method=method)
    problem.solve()
    return problem


def with_shifted_midpoints(dim, n, shift, chosen):
    """A box whose chosen nodes in the middle of edges along x move by a share of such an edge."""

    def bend(x):
        index = np.rint(2 * n * x).astype(int)
        middle = (index[:, 0] % 2 == 1) & (index[:, 1:] % 2 == 0).all(axis=1)
        return x + np.outer(middle & chosen(index), np.eye(dim)[0] * shift / n)

    return mesh_from(*box_arrays(dim, n, jitter=0), order=2, bend=bend)


@pytest.mark.parametrize(("dim", "n", "degree"), [(2, 8, 2), (3, 4, 1)])
def test_many_distorted_cells_cost_few_iterations(dim, n, degree):
    mesh = with_shifted_midpoints(dim, n, 0.15, lambda index: index[:, 0] >= 0)
    assert solved(mesh, degree).iterations < 1.2 * solved(curved_mesh(dim, 1, n), degree).iterations


@pytest.mark.parametrize(("dim", "n", "degree"), [(2, 8, 2), (3, 4, 1)])
def test_a_nearly_singular_cell_is_named_and_solved(dim, n, degree):
    node = np.array([n + 1] + [n] * (dim - 1))
    mesh = with_shifted_midpoints(dim, n, 0.245, lambda index: (index == node).all(axis=1))
    with pytest.warns(UserWarning, match=r"the cell at \(0\.[56].*nearly singular"):
        problem, direct = solved(mesh, degree), solved(mesh, degree, "direct")
    quality, where = worst_cell(state_of(problem).equations.discretisation.spaces.cells)
    assert quality == pytest.approx((1 - 4 * 0.245) / (1 + 4 * 0.245))  # at the edge's two ends
    assert where == pytest.approx(node / (2 * n), abs=1 / n)
    assert problem.iterations < 1.2 * solved(curved_mesh(dim, 1, n), degree).iterations
    assert difference(problem.u, direct.u) < 1e-7
