"""Steady Navier–Stokes flow beside Taylor–Hood: mpirun -n 2 python convection.py.

The case is a cavity at Re = 400 with a parabolic lid velocity, at k = 2. The two solvers take
turns, three times. steps.py runs the same case in time.
"""

import numpy as np
import peers_unsteady
from dolfinx.mesh import exterior_facet_indices
from harness import cases, in_turns, row, table, unit_mesh

VISCOSITY = 1 / 400


def lid(dim):
    return lambda x: np.prod([4 * x[a] * (1 - x[a]) for a in (0, 2)[: dim - 1]], axis=0)


def walls(mesh):
    mesh.topology.create_connectivity(mesh.topology.dim - 1, mesh.topology.dim)
    return exterior_facet_indices(mesh.topology)


def cavity(mesh, degree=2, **options):
    speed = lid(mesh.geometry.dim)
    return cases.cavity(mesh, speed=speed, viscosity=VISCOSITY, degree=degree, **options)


def ours(mesh, **options):
    return cavity(mesh, **options).solve()[0]


def theirs(mesh):
    dim = mesh.geometry.dim

    def velocity(x):
        return np.eye(dim)[:, :1] * lid(dim)(x) * np.isclose(x[1], 1)

    return peers_unsteady.newton(mesh, 2, VISCOSITY, walls(mesh), velocity)


if __name__ == "__main__":
    table("case", "our seconds", "the peer's", "ratio")
    for dim, n in [(2, 64), (3, 10)]:
        for method in ("direct", "iterative"):
            ours(unit_mesh(dim, 4), method=method)
        theirs(unit_mesh(dim, {2: 12, 3: 5}[dim]))
        mine, its = in_turns([ours, theirs], lambda dim=dim, n=n: unit_mesh(dim, n))
        row(f"steady, {n}^{dim}", mine, its, mine / its)
