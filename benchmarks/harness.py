"""What the benchmarks share: meshes, clocks, memory, subprocesses and tables."""

import importlib
import json
import os
import resource
import statistics
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import (
    create_unit_cube,
    create_unit_square,
    entities_to_geometry,
    exterior_facet_indices,
)
from solution import flow

comm = MPI.COMM_WORLD
HERE = Path(__file__).parent
sys.path += [str(HERE.parent / folder) for folder in ("", "demos", "tests")]
cases, COLOURS = importlib.import_module("cases"), importlib.import_module("common").COLOURS
THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


def unit_mesh(dim, n, comm=comm):
    return create_unit_square(comm, n, n) if dim == 2 else create_unit_cube(comm, n, n, n)


def outlets_of(domain):
    return [name for name in domain.physical_groups if name.startswith("outlet")]


def boundary(domain, name):
    """The measure of a named boundary."""
    tag = domain.physical_groups[name].tag
    return ufl.Measure("ds", domain.mesh, subdomain_id=tag, subdomain_data=domain.facet_tags)


def inflow_at(domain, reynolds):
    """The flow rate of blood that gives a Reynolds number, by the inlet's diameter."""
    area = integral(1 * boundary(domain, "inlet"))
    return reynolds * cases.BLOOD.at_infinity / cases.BLOOD_DENSITY * np.sqrt(np.pi * area) / 2


def parabola(domain, peer):
    """The values of each of a peer's components that bring in a unit flow rate."""
    inlet = boundary(domain, "inlet")
    area = integral(1 * inlet)
    centre, outward = (
        np.array([integral(part * inlet) for part in vector(domain.mesh)]) / area
        for vector in (ufl.SpatialCoordinate, ufl.FacetNormal)
    )
    bump = peer.given[0].copy()
    bump.interpolate(lambda x: np.maximum(area / np.pi - ((x.T - centre) ** 2).sum(axis=1), 0))
    wall = domain.facet_tags.find(domain.physical_groups["wall"].tag)
    bump.x.array[fem.locate_dofs_topological(bump.function_space, 2, wall)] = 0
    return -outward[:, None] * bump.x.array / (integral(bump * inlet) * outward @ outward)


def integral(form):
    return comm.allreduce(fem.assemble_scalar(fem.form(form)))


def exact_flow(mesh):
    """The velocity and the force of solution.py, in UFL."""
    return [ufl.as_vector(part) for part in flow(list(ufl.SpatialCoordinate(mesh)), ufl)]


def peak_memory():
    """The peak resident memory of all ranks together, in bytes."""
    return comm.allreduce(1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)


def timed(action):
    """The seconds that the slowest rank takes, and the result."""
    comm.barrier()
    start = time.perf_counter()
    result = action()
    return comm.allreduce(time.perf_counter() - start, MPI.MAX), result


def median_time(action, repeats=3):
    return statistics.median(timed(action)[0] for _ in range(repeats))


def in_turns(solvers, new_mesh, repeats=3):
    """Each solver's median time on a new mesh."""
    times = [[timed(partial(solve, new_mesh()))[0] for solve in solvers] for _ in range(repeats)]
    return [float(seconds) for seconds in np.median(times, axis=0)]


def save_mesh(dim, n, path):
    """The same mesh as plain arrays, with the positive cells that NGSolve needs."""
    mesh = unit_mesh(dim, n, MPI.COMM_SELF)
    mesh.topology.create_connectivity(dim - 1, dim)
    points, cells = mesh.geometry.x[:, :dim], mesh.geometry.dofmaps[0].copy()
    flipped = np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]]) < 0
    cells[flipped, :2] = cells[flipped, 1::-1]
    facets = entities_to_geometry(mesh, dim - 1, exterior_facet_indices(mesh.topology))
    np.savez(path, points=points, cells=cells, facets=facets)


def launch(*arguments, ranks=2, python=sys.executable, limit=900, env=None):
    """Run a Python script, under mpirun if `ranks`, and return the JSON on its last line.

    The result is None if it takes more than `limit` seconds. A variable set to None is unset.
    """
    command = [python, *map(str, arguments)]
    if ranks:
        command = ["mpirun", "-n", str(ranks), *command]
    variables = os.environ | dict.fromkeys(THREAD_VARIABLES, "1") | (env or {})
    variables["PRTE_MCA_rmaps_default_mapping_policy"] = ":oversubscribe"  # for Open MPI
    variables = {name: value for name, value in variables.items() if value is not None}
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=variables) as process:
        try:
            output, _ = process.communicate(timeout=limit)
        except subprocess.TimeoutExpired:
            process.terminate()
            return None
    if process.returncode:
        raise RuntimeError(f"{' '.join(command)} failed:\n{output}")
    return json.loads(output.splitlines()[-1])


def say(text):
    if comm.rank == 0:
        print(text, flush=True)


def table(*header):
    """Print the head of a Markdown table."""
    say("")
    row(*header)
    row(*["---"] * len(header))


def row(*cells):
    say("| " + " | ".join(f"{c:.3g}" if isinstance(c, float) else str(c) for c in cells) + " |")
