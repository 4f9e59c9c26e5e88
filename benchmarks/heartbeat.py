"""One heartbeat beside Taylor–Hood: mpirun -n 2 python heartbeat.py MESH [STEPS [RTOL]].

The mesh is a vessel in metres, with the boundaries "inlet", "wall" and "outlet...". Carreau blood
starts at rest, peaks at Re = 300 and leaves through Windkessels. wgstokes runs at k = 1, and
Taylor–Hood at its lowest degree, 2. Both add up the wall shear stress after each step. The peer's
Windkessels lag by a step, so its steps are halved until it is stable.
"""

import sys

from petsc4py import PETSc

import numpy as np
import peers_unsteady
import ufl
from dolfinx import fem
from harness import (
    boundary,
    cases,
    comm,
    inflow_at,
    integral,
    outlets_of,
    parabola,
    row,
    table,
    timed,
)

import wgstokes as wg

PERIOD, RESISTANCE, BLOOD, DENSITY = 0.8, 2e10, cases.BLOOD, cases.BLOOD_DENSITY
PROXIMAL, CAPACITANCE = 0.05 * RESISTANCE, 1 / RESISTANCE
vessel = wg.read_mesh(sys.argv[1])
rtol = float(sys.argv[3]) if sys.argv[3:] else None
mesh, outlets, peak = vessel.mesh, outlets_of(vessel), inflow_at(vessel, 300)
normal, inlet, wall = ufl.FacetNormal(mesh), boundary(vessel, "inlet"), boundary(vessel, "wall")


def pulse(phase):
    """A heartbeat's flow rate over its peak, for phases from 0 to 1. It reverses after the peak."""
    peak, dip = (
        np.exp(-(((phase % 1 - at) / width) ** 2)) for at, width in [(0.2, 0.08), (0.42, 0.07)]
    )
    return 0.15 + 0.85 * (peak - 0.35 * dip)


def ours(steps, until=PERIOD):
    """The greatest inlet pressure, and the mean of the wall shear stress over wall and time."""
    time = fem.Constant(mesh, 0.0)
    bcs = [wg.FlowRate(lambda _: peak * pulse(float(time) / PERIOD), on="inlet"), wg.NoSlip()]
    bcs += [wg.Windkessel(RESISTANCE, name, CAPACITANCE, PROXIMAL) for name in outlets]
    problem = wg.NavierStokesProblem(
        vessel, degree=1, viscosity=BLOOD, density=DENSITY, bcs=bcs, rtol=rtol
    )
    pressures, magnitudes = [], 0
    for _ in wg.TimeStepper(problem, PERIOD / steps, time=time).run(until):
        shear = problem.wall_shear_stress("wall")
        magnitudes += np.linalg.norm(shear.x.array.reshape(-1, 3), axis=1) / steps
        pressures.append(problem.mean_pressure("inlet"))
    shear.x.array[::3] = magnitudes
    return max(pressures[steps // 20 :]), integral(shear[0] * ufl.dx) / integral(1 * wall)


def carreau(u):
    """The kinematic viscosity."""
    squared = 2 * ufl.inner(*[ufl.sym(ufl.grad(u))] * 2)
    thinning = (1 + BLOOD.time**2 * squared) ** ((BLOOD.index - 1) / 2)
    return (BLOOD.at_infinity + (BLOOD.at_rest - BLOOD.at_infinity) * thinning) / DENSITY


def facets(name):
    return vessel.facet_tags.find(vessel.physical_groups[name].tag)


def theirs(steps, until=PERIOD):
    """As `ours`; None if the run blows up."""
    dt, given, ends = PERIOD / steps, np.union1d(*map(facets, ("inlet", "wall"))), outlets
    peer = peers_unsteady.PressureCorrection(
        mesh, 2, carreau, dt, given, list(map(facets, ends)), "implicit:jacobi:1e-5"
    )
    traction = 2 * DENSITY * carreau(peer.u) * ufl.sym(ufl.grad(peer.u)) * normal
    tangential = traction - ufl.dot(traction, normal) * normal
    forms = [ufl.sqrt(ufl.inner(tangential, tangential)) * wall(degree=2), DENSITY * peer.p * inlet]
    forms = fem.form(forms + [ufl.dot(peer.u, normal) * boundary(vessel, name) for name in ends])
    profile, rows, (flows, stored) = parabola(vessel, peer), [], np.zeros((2, len(ends)))
    for step in range(1, round(until / dt) + 1):
        for part, values in zip(peer.given, profile, strict=True):
            part.x.array[:] = peak * pulse(step / steps) * values
        stored = (CAPACITANCE * stored + dt * flows) / (CAPACITANCE + dt / RESISTANCE)
        try:
            peer.step((stored + PROXIMAL * flows) / DENSITY)
        except PETSc.Error:
            return None
        rows.append(comm.allreduce(np.array([fem.assemble_scalar(form) for form in forms])))
        if np.abs(flows := rows[-1][2:]).max() > 10 * peak:
            return None
    shear, pressure = np.array(rows)[:, :2].T
    return pressure[steps // 20 :].max() / integral(1 * inlet), shear.mean() / integral(1 * wall)


table("solver", "steps", "seconds", "greatest pressure (Pa)", "mean wall shear stress (Pa)")
for name, solver in [("wgstokes", ours), ("Taylor–Hood", theirs)]:
    steps = int(sys.argv[2]) if sys.argv[2:] else 100
    solver(10, PERIOD / 10)  # compiles
    while not (run := timed(lambda: solver(steps)))[1]:  # noqa: B023
        row(name, steps, "blows up", "", "")
        steps *= 2
    row(name, steps, run[0], *run[1])
