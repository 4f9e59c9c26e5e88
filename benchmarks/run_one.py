"""Time one solve with a DOLFINx-based solver: run_one.py SOLVER DIM CELLS DEGREE VARIANT.

The clock runs from the mesh in memory to the solution. A first solve on a small mesh fills the
compile caches. The result is one line of JSON.
"""

import json
import sys

import peers_dolfinx
import ufl
from dolfinx import fem
from harness import comm, exact_flow, peak_memory, say, timed, unit_mesh

import wgstokes as wg


def main(solver, dim, cells, degree, variant):
    report, last = {}, {}

    def wgstokes(mesh, k, f, method):
        problem = wg.StokesProblem(mesh, degree=k, f=f, method=method)
        u, _ = problem.solve()
        report.update(iterations=problem.iterations, unknowns=problem.b.size)
        last.update(problem=problem)
        return u

    solve = wgstokes if solver == "wgstokes" else getattr(peers_dolfinx, solver)

    def run(n, variant):
        mesh = unit_mesh(int(dim), n)
        _, f = exact_flow(mesh)
        return timed(lambda: solve(mesh, int(degree), f, variant))

    for warm_up in ("direct", "iterative") if variant == "auto" else [variant]:
        run(2, warm_up)
    report["seconds"], u = run(int(cells), variant)
    report["memory"] = peak_memory()
    difference = u - exact_flow(u.function_space.mesh)[0]
    square = fem.form(ufl.inner(difference, difference) * ufl.dx(degree=2 * int(degree) + 4))
    report["error"] = comm.allreduce(fem.assemble_scalar(square)) ** 0.5
    if last:  # it reads the data afresh and starts from zero, so it costs what new data would
        report["second_solve"] = timed(last["problem"].solve)[0]
    say(json.dumps(report))


if __name__ == "__main__":
    main(*sys.argv[1:])
