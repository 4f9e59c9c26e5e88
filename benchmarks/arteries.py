"""Steps at arterial Reynolds numbers, beside Taylor–Hood.

usage: mpirun -n 2 python arteries.py MESH SCALE RE DT UNTIL [RTOL...]

The mesh has the boundaries "inlet" and "outlet...". The inflow rises from rest as sin², and peaks
at that Reynolds number at t = 0.16. wgstokes runs at k = 1, by default and with each rtol.
Taylor–Hood runs at its lowest degree, 2, and keeps its fastest stable variant. If none is stable,
its step is halved. Times include the set-up, and are from one run each.
"""

import sys
from functools import partial

from petsc4py import PETSc

import numpy as np
import peers_unsteady
import ufl
from convection import walls
from harness import cases, inflow_at, integral, outlets_of, parabola, row, table, timed

import wgstokes as wg

VISCOSITY = cases.BLOOD.at_infinity / cases.BLOOD_DENSITY
VARIANTS = "implicit:jacobi:1e-4", "skew:jacobi:1e-4", "skew:bjacobi:1e-4"
scale, reynolds, dt, until, *rtols = map(float, sys.argv[2:])
vessel = wg.read_mesh(sys.argv[1], scale=scale)
times = np.linspace(0, 0.8, 101)
shape = np.sin(np.pi * np.minimum(times / 0.32, 1)) ** 2
inflow = wg.Waveform(times, inflow_at(vessel, reynolds) * shape, period=0.8)


def ours(rtol, until=until):
    bcs = [wg.FlowRate(inflow, on="inlet"), wg.Pressure(on=outlets_of(vessel)), wg.NoSlip()]
    problem = wg.NavierStokesProblem(vessel, degree=1, viscosity=VISCOSITY, bcs=bcs, rtol=rtol)
    iterations = [problem.iterations for _ in wg.TimeStepper(problem, dt).run(until)]
    return problem.u, np.mean(iterations)


def theirs(variant, dt, until=until):
    """None if it blows up."""
    ends = [vessel.facet_tags.find(vessel.physical_groups[name].tag) for name in outlets_of(vessel)]
    given = np.setdiff1d(walls(vessel.mesh), np.concatenate(ends)).astype(np.int32)
    peer = peers_unsteady.PressureCorrection(vessel.mesh, 2, VISCOSITY, dt, given, ends, variant)
    profile = parabola(vessel, peer)
    for step in range(1, round(until / dt) + 1):
        for part, values in zip(peer.given, profile, strict=True):
            part.x.array[:] = inflow(step * dt) * values
        try:
            peer.step([0] * len(ends))
        except PETSc.Error:
            return None
    return peer.u


def distance(u, reference):
    squares = [integral(ufl.inner(v, v) * ufl.dx) for v in (u - reference, reference)]
    return (squares[0] / squares[1]) ** 0.5


def best_of_theirs(ours, dt):
    """The seconds, the velocity, the variant and the step."""
    stable = []
    for variant in VARIANTS:
        seconds, u = timed(partial(theirs, variant, dt))
        if u is not None and distance(u, ours) < 1:
            stable.append((seconds, u, variant, dt))
        else:
            row(f"Taylor–Hood, {variant}, dt = {dt}", f"blows up after {seconds:.3g}", "", "", "")
    return min(stable, key=lambda run: run[0]) if stable else best_of_theirs(ours, dt / 2)


if __name__ == "__main__":
    ours(None, 3 * dt)  # compiles
    [theirs(variant, dt, dt) for variant in VARIANTS]
    table("solver", "seconds", "over Taylor–Hood's", "iterations in a step", "u off the default's")
    seconds, (default, iterations) = timed(partial(ours, None))
    reference, u, variant, step = best_of_theirs(default, dt)
    row(f"Taylor–Hood, {variant}, dt = {step}", reference, "", "", distance(u, default))
    row("default", seconds, seconds / reference, iterations, "")
    for rtol in rtols:
        seconds, (u, iterations) = timed(partial(ours, rtol))
        row(f"rtol = {rtol}", seconds, seconds / reference, iterations, distance(u, default))
