"""Awkward meshes and convection: awkward.py [MESH.msh INLET OUTLET], for a mesh of yours too."""

import sys

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import create_rectangle
from harness import cavity, row, table, timed, unit_mesh, with_boundary_layer

import wgstokes as wg


def stirred(name, mesh, **options):
    def solve():
        problem = wg.StokesProblem(mesh, **options)
        problem.solve()
        return problem

    solve()  # compiles
    seconds, problem = timed(solve)
    method = "iterative" if problem.solver.pc.getType() == "python" else "direct"
    row(name, f"{problem.b.size:,}", method, problem.iterations, seconds)


def swirl(dim):
    return lambda x: np.sin(3 * x[[1, 0, 1][:dim]] + x[0])


table("default settings", "unknowns", "method", "iterations", "seconds")
stirred(
    "channel 50 × 1", create_rectangle(MPI.COMM_WORLD, [[0, 0], [50, 1]], [800, 16]), f=swirl(2)
)
for dim, n in [(2, 64), (3, 5)]:
    stirred(f"aspect ratio 100, {dim}D", with_boundary_layer(dim, n, 100), f=swirl(dim))
if sys.argv[1:]:
    domain = wg.read_mesh(sys.argv[1])
    bcs = [wg.Traction(on=[int(tag) for tag in sys.argv[2:]]), wg.NoSlip()]
    for k in (1, 2):
        stirred(
            f"your mesh, k = {k}", domain, degree=k, f=np.eye(domain.mesh.geometry.dim)[0], bcs=bcs
        )

table("cavity, iterative", "Re", "nonlinear steps", "iterations in each", "seconds")
for dim, n in [(2, 32), (3, 8)]:
    for reynolds in (100, 400, 1000):
        problem = cavity(unit_mesh(dim, n), wg.NavierStokesProblem, "iterative", 1 / reynolds)
        try:
            seconds, _ = timed(problem.solve)
        except wg.ConvergenceError:
            row(f"{dim}D, n = {n}", reynolds, "fails", "", "")
        else:
            steps = len(problem.residuals) - 1
            row(f"{dim}D, n = {n}", reynolds, steps, problem.iterations // steps, seconds)
