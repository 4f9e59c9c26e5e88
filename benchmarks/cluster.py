"""What grows with the ranks, at the same number of cells on each: python cluster.py [RANKS...].

Ranks may outnumber the cores, so nothing is timed. Counts and memory are those of the rank that has
most, and count_mpi.c sees the calls of PETSc and hypre too. It needs Linux and mpicc.
"""

import ctypes
import json
import resource
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import create_box
from harness import HERE, cases, comm, launch, row, table

SIDE, STEPS, PARTICLES = 8, 5, 1_000_000  # each rank has SIDE³ cubes
BOXES = {2: (2, 1, 1), 4: (2, 2, 1), 8: (2, 2, 2), 16: (4, 2, 2)}


@contextmanager
def counted(rows, task, repeats=1):
    counts = np.ctypeslib.as_array((ctypes.c_int64 * 3).in_dll(ctypes.CDLL(None), "mpi_counts"))
    before, iterations = counts.copy(), []
    yield iterations
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    figures = np.append((counts - before) / repeats / [1, 1, 2**20], peak)
    comm.Allreduce(MPI.IN_PLACE, figures, MPI.MAX)
    rows[task] = [float(np.mean(iterations)) if iterations else "", *figures]


def measure(folder):
    import wgstokes as wg

    box = np.array(BOXES[comm.size])
    mesh = create_box(comm, [0 * box, box], SIDE * box)
    lid = wg.Velocity((1, 0, 0), cases.plane(1, box[1]))
    options = {"bcs": [lid, wg.NoSlip()], "method": "iterative"}
    rows = {}
    with counted(rows, "a Stokes solve, with its set-up") as iterations:
        problem = wg.StokesProblem(mesh, **options)
        problem.solve()
        iterations.append(problem.iterations)

    problem = wg.NavierStokesProblem(mesh, viscosity=0.01, **options)
    dye = wg.Scalar(problem, diffusivity=1e-3, initial=lambda x: np.sin(3 * x[0]))
    particles = wg.Particles(problem, np.random.default_rng(0).random((PARTICLES, 3)) * box)
    stepper = wg.TimeStepper(problem, 0.08 / SIDE, carry=[dye, particles])
    list(stepper.run(2 * STEPS * stepper.dt))
    with counted(rows, "a step, with a scalar and particles", STEPS) as iterations:
        iterations += [problem.iterations for _ in stepper.run(3 * STEPS * stepper.dt)]
    with counted(rows, "a save"):
        stepper.save(Path(folder, "state.npz"))
    with counted(rows, "a restore"):
        stepper.restore(Path(folder, "state.npz"))
    if comm.rank == 0:
        print(json.dumps(rows))


if sys.argv[1:2] == ["--rank"]:
    measure(sys.argv[2])
    sys.exit()
with tempfile.TemporaryDirectory() as folder:
    library = Path(folder, "count_mpi.so")
    subprocess.run(["mpicc", "-shared", "-fPIC", "-o", library, HERE / "count_mpi.c"], check=True)
    variables = {"LD_PRELOAD": str(library), "MPIR_CVAR_ENABLE_HEAVY_YIELD": "1"}
    table("task", "ranks", "iterations", "collectives", "messages", "MiB sent", "peak MiB")
    for ranks in list(map(int, sys.argv[1:])) or BOXES:
        found = launch(__file__, "--rank", folder, ranks=ranks, env=variables, limit=1800)
        for task, figures in found.items():
            row(task, ranks, *figures)
