"""Solve a set of problems on however many ranks there are, and print the results as JSON."""

import json

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import GhostMode, locate_entities_boundary, meshtags
from helpers import box_arrays, curved_mesh, mesh_from, plane, stirring

import wgstokes as wg


def results(mesh, method, kind=wg.StokesProblem):
    """Tag 1 is small, so that most ranks own none of its facets."""
    dim = mesh.geometry.dim
    size = 0.5 if mesh.topology.index_map(dim).size_global > 2 else 1
    corner = locate_entities_boundary(
        mesh, dim - 1, lambda x: plane(0, 0)(x) & (x.max(axis=0) < size + 1e-9)
    )
    bcs = [
        wg.Velocity(lambda x: np.cos(x[:dim]), on=1),
        wg.Traction(on=lambda x: x[0] > 0.7),
        wg.Slip(friction=1),
    ]
    tags = meshtags(mesh, dim - 1, corner, 1)
    problem = kind(mesh, f=stirring(dim), bcs=bcs, facet_tags=tags, method=method)
    u, p = problem.solve()
    point = [0.5, 0.5, 0.3][:dim]
    probes = *wg.evaluate(u, point), float(wg.evaluate(p, point))
    return [*problem.errors(0, 0)[:3], *problem.force(1), problem.flux(1), *probes]


def cases(ghosts):
    for method in ("direct", "iterative"):
        for dim in (2, 3):
            yield f"curved {dim}D {method}", curved_mesh(dim, ghosts=ghosts), method
        yield f"two cells {method}", mesh_from(*box_arrays(2, 1), ghosts=ghosts), method
    yield (
        "inertia",
        mesh_from(*box_arrays(3, 2, jitter=0), ghosts=ghosts),
        "direct",
        wg.NavierStokesProblem,
    )


found = {}
for ghosts in (GhostMode.none, GhostMode.shared_facet):
    for name, *arguments in cases(ghosts):
        found[f"{name}, ghosts {ghosts.name}"] = results(*arguments)
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps(found))
