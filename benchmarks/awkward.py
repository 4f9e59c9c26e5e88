"""Iterations on stretched cells and with convection: mpirun -n 2 python awkward.py [MESH...].

A force that is far from a gradient stirs the fluid in each closed mesh.
"""

import importlib
import sys
from pathlib import Path

import numpy as np
from dolfinx.mesh import create_box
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
    "the same, 32 around with a layer of 30": layered.pipe(32, 4, aspect=30, stretch=10),
    "film of aspect ratio 100, 2D": layered.film(2, 48, 8, 100),
    "the same film in 3D": layered.film(3, 8, 3, 100),
}
VARIANTS = {
    "k = 1": {"degree": 1},
    "k = 2": {},
    "symmetric": {"stress": "symmetric"},
}
LIMITED = {"method": "iterative", "petsc_options": {"ksp_max_it": 400}}


def iterations_of(problem):
    try:
        problem.solve()
    except wg.ConvergenceError:
        return "over 400"
    return problem.iterations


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

table("slab one cell thick, between slip planes", "k = 1", "k = 2")
for corner, boxes in [
    ((0.1, 0.6, 0.01), (10, 20, 1)),
    ((0.1, 0.6, 1.0), (10, 20, 1)),
    ((0.1, 0.3, 2.0), (21, 54, 1)),
]:
    mesh = create_box(comm, [(0, 0, 0), corner], boxes)
    bcs = [wg.Pressure(1, cases.plane(1, 0)), wg.Pressure(0, cases.plane(1, corner[1]))]
    bcs += [wg.Slip(on=[cases.plane(2, 0), cases.plane(2, corner[2])]), wg.NoSlip()]
    slabs = [wg.StokesProblem(mesh, degree=k, bcs=bcs, **LIMITED) for k in (1, 2)]
    row(f"{corner} in {boxes}", *map(iterations_of, slabs))

table("cavity, from rest", "Re", "nonlinear steps", "iterations in each", "seconds")
for dim, n, numbers in [(2, 32, (100, 1000, 5000)), (2, 64, (5000,)), (3, 8, (100, 1000))]:
    for reynolds in numbers:
        problem = cases.cavity(unit_mesh(dim, n), method="iterative", viscosity=1 / reynolds)
        seconds, _ = timed(problem.solve)
        steps = len(problem.residuals) - 1
        row(f"{dim}D, n = {n}", reynolds, steps, problem.iterations // steps, seconds)

table("Stokes cavity", "at rest", "Ekman number 1e-2", "1e-3", "1e-4")
for dim, n in [(2, 64), (3, 6), (3, 12)]:
    counts = []
    for spin in (0, 1e2, 1e3, 1e4):
        rotation = spin if dim == 2 else (0, 0, spin)
        problem = cases.cavity(unit_mesh(dim, n), wg.StokesProblem, rotation=rotation, **LIMITED)
        counts.append(iterations_of(problem))
    row(f"{dim}D, n = {n}", *counts)

table("tilted layers, ratio 1e4", "least resistance 0.1", "10", "1e3", "1e6")
for dim, n in [(2, 64), (3, 8)]:
    normal = np.array([0.5, 1, 0.3][:dim]) / np.linalg.norm([0.5, 1, 0.3][:dim])
    tensor = np.eye(dim) + 1e4 * np.outer(normal, normal)
    row(
        f"{dim}D, n = {n}",
        *(stirred(unit_mesh(dim, n), resistance=s * tensor) for s in (0.1, 10, 1e3, 1e6)),
    )
