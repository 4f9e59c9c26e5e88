"""The matrix-free viscous operator on one core, against DGEMM and the assembled matrix."""

from math import comb

import numpy as np
from harness import median_time, row, say, table, unit_mesh
from threadpoolctl import threadpool_limits

import wgstokes as wg

CASES = [(2, 1, 160), (2, 2, 96), (2, 3, 64), (2, 4, 48), (3, 1, 16), (3, 2, 10), (3, 3, 7)]


def flops_per_cell(d, k):
    """The multiplications and additions of the dense products in lift/kernels.c."""
    low, modes, high = (comb(k + i + d, d) for i in (-1, 0, 1))
    normal, dofs = (d + 1) * comb(k + d - 1, d - 1), d * modes
    change_of_basis = dofs**2 + (dofs - normal) ** 2 + modes * d**2
    gradient = d * normal * (modes + high) + d**2 * low * modes + d**3 * high
    return 2 * 2 * (change_of_basis + gradient)  # each product is followed by its transpose


def seconds_per_product(matrix):
    x, y = matrix.createVecs()
    x.setRandom()
    return median_time(lambda: matrix.mult(x, y), 41)


with threadpool_limits(1):
    square = np.random.default_rng(0).random((1500, 1500))
    dgemm = 2 * len(square) ** 3 / median_time(lambda: square @ square, 9)
    say(f"DGEMM: {dgemm / 1e9:.1f} GFlop/s")
    table("d", "k", "unknowns", "GFlop/s", "share of DGEMM", "time / assembled")
    for d, k, n in CASES:
        V = wg.StokesProblem(unit_mesh(d, n), degree=k).V
        ours = seconds_per_product(wg.viscous_matrix(V, matrix_free=True))
        assembled = seconds_per_product(wg.viscous_matrix(V))
        rate = flops_per_cell(d, k) * V.mesh.topology.index_map(d).size_global / ours
        unknowns = f"{V.dofmap.index_map.size_global:,}"
        row(d, k, unknowns, rate / 1e9, f"{rate / dgemm:.0%}", ours / assembled)
