"""The matrix-free viscous operator on one core, against DGEMM and the assembled matrix."""

from math import comb

import numpy as np
from harness import median_time, row, say, table, unit_mesh
from threadpoolctl import threadpool_limits

import wgstokes as wg
from wgstokes.support.compiler import vector_lanes

CASES = [(2, 1, 160), (2, 2, 96), (2, 3, 64), (2, 4, 48), (3, 1, 16), (3, 2, 10), (3, 3, 7)]


def flops_per_cell(d, k):
    """The multiplications and additions of the dense products in lift/nodal.c."""
    low, modes, facet = comb(k - 1 + d, d), comb(k + d, d), comb(k + d - 1, d - 1)
    normal, dofs = (d + 1) * facet, d * modes
    change_of_basis = normal * facet + (dofs - normal) * (2 * dofs - normal) + dofs * d
    low_modes = d * low * (d * modes + normal)
    # The first two are each followed by their transpose.
    return 2 * (2 * (change_of_basis + low_modes) + d * normal**2 + d**3 * low)


def median_seconds(*actions):
    """They take turns, as a processor's speed drifts, with a few calls in a row for its cache."""
    return np.median([[median_time(action, 5) for action in actions] for _ in range(9)], axis=0)


def product(matrix):
    x, y = matrix.createVecs()
    x.setRandom()
    return lambda: matrix.mult(x, y)


with threadpool_limits(1):
    square = np.random.default_rng(0).random((1000, 1000))
    say(f"The kernels use {vector_lanes()} lanes.")
    table("d", "k", "unknowns", "GFlop/s", "DGEMM's", "share of DGEMM", "time / assembled")
    for d, k, n in CASES:
        V = wg.StokesProblem(unit_mesh(d, n), degree=k).V
        products = [product(wg.viscous_matrix(V, matrix_free=free)) for free in (True, False)]
        ours, assembled, dense = median_seconds(*products, lambda: square @ square)
        rate = flops_per_cell(d, k) * V.mesh.topology.index_map(d).size_global / ours
        unknowns, dgemm = f"{V.dofmap.index_map.size_global:,}", 2 * len(square) ** 3 / dense
        row(d, k, unknowns, rate / 1e9, dgemm / 1e9, f"{rate / dgemm:.0%}", ours / assembled)
