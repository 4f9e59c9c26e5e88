"""Iterations on stretched cells and with convection: mpirun -n 2 python awkward.py [MESH...].

A force that is far from a gradient stirs the fluid in each closed mesh.
"""

import importlib
import sys
from pathlib import Path

import numpy as np
from harness import cases, comm, row, table, timed, unit_mesh

import wgstokes as wg

layered, helpers = map(importlib.import_module, ("layered", "helpers"))
GENERATED = {
    "even cells, 2D": layered.plate(2, 32, 1),
    "even cells, 3D": layered.plate(3, 6, 1),
    "layer of aspect ratio 1000, 2D": layered.plate(2, 32, 1000),
    "the same in 3D": layered.plate(3, 5, 1000),
    "pipe with a layer of 100": layered.pipe(16, 4, aspect=100),
    "pipe stretched 10 times, 16 cells around": layered.pipe(16, 6, stretch=10),
    "the same with 24": layered.pipe(24, 6, stretch=10),
    "pipe with both": layered.pipe(16, 4, aspect=100, stretch=10),
    "film of aspect ratio 100, 2D": layered.film(2, 48, 8, 100),
    "the same film in 3D": layered.film(3, 8, 3, 100),
}
VARIANTS = {
    "k = 1": {"degree": 1},
    "k = 2": {},
    "symmetric": {"stress": "symmetric"},
}


def stirred(mesh, **options):
    low = np.min(comm.allgather(mesh.geometry.x.min(axis=0)), axis=0)[:, None]
    high = np.max(comm.allgather(mesh.geometry.x.max(axis=0)), axis=0)[:, None]
    force, size = helpers.stirring(mesh.geometry.dim), np.where(high > low, high - low, 1)
    problem = wg.StokesProblem(
        mesh, f=lambda x: force((x - low) / size), method="iterative", **options
    )
    problem.solve()
    return problem.iterations


meshes = {name: helpers.mesh_from(*arrays) for name, arrays in GENERATED.items()}
meshes |= {Path(path).name: wg.read_mesh(path).mesh for path in sys.argv[1:]}
table("mesh", *VARIANTS)
for name, mesh in meshes.items():
    row(name, *(stirred(mesh, **options) for options in VARIANTS.values()))

table("cavity, from rest", "Re", "nonlinear steps", "iterations in each", "seconds")
for dim, n, numbers in [(2, 32, (100, 1000, 5000)), (2, 64, (5000,)), (3, 8, (100, 1000))]:
    for reynolds in numbers:
        problem = cases.cavity(unit_mesh(dim, n), method="iterative", viscosity=1 / reynolds)
        seconds, _ = timed(problem.solve)
        steps = len(problem.residuals) - 1
        row(f"{dim}D, n = {n}", reynolds, steps, problem.iterations // steps, seconds)
