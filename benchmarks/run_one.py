"""Time one solve with a DOLFINx-based solver: run_one.py SOLVER MESH DEGREE VARIANT.

MESH is DIMxCELLS, such as 2x128, for the smooth solution on a unit box. Or it is a file, for the
flow from its boundary "inlet" to those named "outlet..." under a unit pressure drop.

The clock runs from the mesh in memory to the solution. A first solve, on a small box or on the same
file, fills the compile caches. The result is one line of JSON.
"""

import json
import sys
from pathlib import Path

import peers_dolfinx
import ufl
from dolfinx import fem
from harness import comm, exact_flow, integral, outlets_of, peak_memory, say, timed, unit_mesh

import wgstokes as wg


class Box:
    def __init__(self, dim, cells):
        self.domain = self.mesh = unit_mesh(dim, cells)
        self.exact, self.f = exact_flow(self.mesh)
        self.bcs = self.ends = None

    def measure(self, u, degree):
        difference = u - self.exact
        return {
            "error": integral(ufl.inner(difference, difference) * ufl.dx(degree=2 * degree + 4))
            ** 0.5
        }


class Vessel:
    def __init__(self, path):
        self.domain = domain = wg.read_mesh(path)
        self.mesh, self.f, groups = domain.mesh, None, domain.physical_groups
        outlets = [groups[name].tag for name in outlets_of(domain)]
        self.ends = domain.facet_tags, groups["inlet"].tag, outlets
        push = wg.Traction(-ufl.FacetNormal(self.mesh), on="inlet")
        self.bcs = [push, wg.Traction(on=outlets), wg.NoSlip()]

    def measure(self, u, _):
        inlet = ufl.ds(self.ends[1], subdomain_data=self.ends[0])
        return {"flux": -integral(ufl.dot(u, ufl.FacetNormal(self.mesh)) * inlet)}


def main(solver, mesh, degree, variant):
    degree, report, kept = int(degree), {}, {}

    def solve(case, variant):
        if solver == "wgstokes":
            kept["viscosity"] = viscosity = fem.Function(fem.functionspace(case.mesh, ("DG", 0)))
            viscosity.x.array[:] = 1
            kept["problem"] = problem = wg.StokesProblem(
                case.domain,
                degree=degree,
                viscosity=viscosity,
                f=case.f,
                bcs=case.bcs,
                method=variant,
                stress="gradient",
            )
            return problem.solve()[0]
        peer = getattr(peers_dolfinx, solver)
        return peer(case.mesh, degree, case.f, variant, *filter(None, [case.ends]))

    report["interpreter"] = peak_memory()
    if Path(mesh).is_file():
        case = small = Vessel(mesh)
    else:
        dim, cells = map(int, mesh.split("x"))
        case, small = Box(dim, cells), Box(dim, 2)
    for warm_up in (
        ("direct", "iterative") if variant == "auto" and small is not case else [variant]
    ):
        solve(small, warm_up)
    report["memory"] = peak_memory()
    kept.clear()
    report["seconds"], u = timed(lambda: solve(case, variant))
    if small is not case:
        report["memory"] = peak_memory()
    report |= case.measure(u, degree)
    if problem := kept.get("problem"):
        report.update(iterations=problem.iterations, unknowns=problem.b.size)
        report["unchanged"] = timed(problem.solve)[0]
        kept["viscosity"].x.array[:] *= 1.001
        report["thicker"] = timed(problem.solve)[0]
        x = kept["viscosity"].function_space.tabulate_dof_coordinates()[:, 0]
        kept["viscosity"].x.array[x > comm.bcast(x.mean())] *= 1.001
        report["uneven"] = timed(problem.solve)[0]
    say(json.dumps(report))


if __name__ == "__main__":
    main(*sys.argv[1:])
