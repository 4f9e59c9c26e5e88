"""Time one DOLFINx-based solver: run_one.py SOLVER DIM CELLS DEGREE VARIANT REPEATS.

The clock runs from the mesh in memory to the solution. A first solve on a small mesh fills the
compile caches. The result is one line of JSON.
"""

import gc
import json
import resource
import statistics
import sys
import time

from mpi4py import MPI

import ufl
from dolfinx import fem
from dolfinx.mesh import create_unit_cube, create_unit_square
from solution import flow

import wgstokes as wg

comm = MPI.COMM_WORLD


def unit_mesh(dim, n, comm=comm):
    return create_unit_square(comm, n, n) if dim == 2 else create_unit_cube(comm, n, n, n)


def exact_flow(mesh):
    return [ufl.as_vector(part) for part in flow(list(ufl.SpatialCoordinate(mesh)), ufl)]


def peak_memory():
    """The peak resident memory of all ranks together, in bytes."""
    return comm.allreduce(1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)


def timed(action):
    comm.barrier()
    start = time.perf_counter()
    result = action()
    return comm.allreduce(time.perf_counter() - start, MPI.MAX), result


def main(solver, dim, cells, degree, variant, repeats):
    report = {}

    def wgstokes(mesh, k, f, variant):
        method, _, rtol = variant.partition(":")
        options = {"ksp_rtol": rtol} if rtol else None
        problem = wg.StokesProblem(mesh, degree=k, f=f, method=method, petsc_options=options)
        u, _ = problem.solve()
        report.update(iterations=problem.iterations, unknowns=problem.b.size)
        return u

    solve = wgstokes if solver == "wgstokes" else getattr(__import__("peers_dolfinx"), solver)

    def run(n, variant):
        gc.collect()
        mesh = unit_mesh(int(dim), n)
        _, f = exact_flow(mesh)
        seconds, u = timed(lambda: solve(mesh, int(degree), f, variant))
        return seconds, u

    run(3, variant.replace("auto", "iterative"))
    times = []
    for _ in range(int(repeats)):
        u = None
        seconds, u = run(int(cells), variant)
        times.append(seconds)
    report.update(seconds=statistics.median(times), memory=peak_memory())
    difference = u - exact_flow(u.function_space.mesh)[0]
    square = fem.form(ufl.inner(difference, difference) * ufl.dx(degree=2 * int(degree) + 4))
    report["error"] = comm.allreduce(fem.assemble_scalar(square)) ** 0.5
    if comm.rank == 0:
        print(json.dumps(report))


if __name__ == "__main__":
    main(*sys.argv[1:])
