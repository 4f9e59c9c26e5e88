"""Steady Navier–Stokes flow beside Taylor–Hood: mpirun -n 2 python convection.py [VESSEL...].

The first case is a cavity at Re = 400 with a parabolic lid velocity, at k = 2; steps.py runs it in
time. A vessel is in metres, with a round "inlet" and "outlet...", and blood enters it at Re = 60.
The solvers take turns, three times.
"""

import sys
from functools import partial
from pathlib import Path

import numpy as np
import peers_unsteady
import ufl
from dolfinx.mesh import exterior_facet_indices
from harness import (
    boundary,
    cases,
    in_turns,
    inflow_at,
    integral,
    outlets_of,
    row,
    table,
    unit_mesh,
)

import wgstokes as wg

VISCOSITY = 1 / 400
BLOOD = cases.BLOOD.at_infinity / cases.BLOOD_DENSITY
RAMP = (3, 3)  # the peer's shortest continuation in the stenosis; from rest it diverges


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


def inflow(vessel):
    """Poiseuille's profile on the inlet, and zero elsewhere."""
    inlet, mesh = boundary(vessel, "inlet"), vessel.mesh
    area = integral(1 * inlet)
    centre, normal = (
        np.array([[integral(part * inlet) / area] for part in vector])
        for vector in (ufl.SpatialCoordinate(mesh), ufl.FacetNormal(mesh))
    )
    peak = -2 * inflow_at(vessel, 60) / area * normal

    def profile(x):
        on_inlet = ((x - centre) * normal).sum(axis=0) ** 2 < 0.01 * area
        return peak * on_inlet * np.maximum(1 - np.pi * ((x - centre) ** 2).sum(axis=0) / area, 0)

    return profile


def our_vessel(vessel, profile, degree):
    bcs = [wg.Velocity(profile, on="inlet"), wg.Traction(on=outlets_of(vessel)), wg.NoSlip()]
    return wg.NavierStokesProblem(vessel, degree=degree, viscosity=BLOOD, bcs=bcs).solve()[0]


def their_vessel(vessel, profile, ramp=RAMP):
    ends = [vessel.facet_tags.find(vessel.physical_groups[n].tag) for n in outlets_of(vessel)]
    given = np.setdiff1d(walls(vessel.mesh), np.concatenate(ends)).astype(np.int32)
    return peers_unsteady.newton(vessel.mesh, 2, BLOOD, given, profile, ramp)


if __name__ == "__main__":
    table("case", "our seconds", "the peer's", "ratio")
    for dim, n in [(2, 64), (3, 10)]:
        for method in ("direct", "iterative"):
            ours(unit_mesh(dim, 4), method=method)
        theirs(unit_mesh(dim, {2: 12, 3: 5}[dim]))
        mine, its = in_turns([ours, theirs], lambda dim=dim, n=n: unit_mesh(dim, n))
        row(f"steady, {n}^{dim}", mine, its, mine / its)
    for path in sys.argv[1:]:
        profile = inflow(wg.read_mesh(path))
        solvers = [partial(our_vessel, profile=profile, degree=k) for k in (1, 2)]
        solvers.append(partial(their_vessel, profile=profile))
        *mine, its = in_turns(solvers, partial(wg.read_mesh, path))
        for k, seconds in enumerate(mine, start=1):
            row(f"{Path(path).name}, k = {k}", seconds, its, seconds / its)
