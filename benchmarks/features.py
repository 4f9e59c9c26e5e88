"""What each feature costs beside plain flow: mpirun -n 2 python features.py MESH.

The mesh is a vessel in metres, with the boundaries "inlet", "wall" and "outlet...". Blood flows
through it at k = 2. Times are medians of three, after a first run that compiles.
"""

import sys

import numpy as np
import ufl
from dolfinx import fem
from harness import cases, inflow_at, median_time, outlets_of, peak_memory, row, table, timed

import wgstokes as wg

vessel = wg.read_mesh(sys.argv[1])
outlets, THIN = outlets_of(vessel), cases.BLOOD.at_infinity


def solved(kind=wg.StokesProblem, reynolds=50, viscosity=THIN, ends=None, **options):
    ends = ends or [wg.FlowRate(inflow_at(vessel, reynolds), on="inlet"), wg.Pressure(on=outlets)]
    options |= {"density": cases.BLOOD_DENSITY, "stress": "symmetric", "method": "iterative"}
    problem = kind(vessel, viscosity=viscosity, bcs=[*ends, wg.NoSlip()], **options)
    problem.solve()
    return problem


def seconds(action):
    action()
    return median_time(action)


def step_seconds(viscosity):
    """Of ten steps of 2 ms, while the inflow rises."""
    time, rate = fem.Constant(vessel.mesh, 0.0), inflow_at(vessel, 50)
    ends = [wg.FlowRate(rate * (1 + 10 * time), on="inlet"), wg.Pressure(on=outlets)]
    stepper = wg.TimeStepper(solved(viscosity=viscosity, ends=ends), 2e-3, time=time)
    list(stepper.run(6e-3))
    return timed(lambda: list(stepper.run(26e-3)))[0]


table("task", "ratio", "to", "notes")
interpreter, plain = peak_memory(), seconds(solved)
stokes = peak_memory() - interpreter
problem = solved(wg.NavierStokesProblem, 300)
memory = peak_memory() - interpreter
time = median_time(lambda: solved(wg.NavierStokesProblem, 300))
notes = f"{len(problem.residuals) - 1} nonlinear steps, {problem.iterations} iterations"
row("Navier–Stokes flow at Re = 300, from rest", time / plain, f"Stokes flow, {plain:.2f} s", notes)
row("its peak memory", memory / stokes, "that of Stokes flow", "")

time, steps = (
    seconds(lambda: solved(viscosity=cases.BLOOD)),
    solved(viscosity=cases.BLOOD).residuals,
)
row("Carreau blood, from rest", time / plain, "Stokes flow", f"{len(steps) - 1} nonlinear steps")
row("its time steps", step_seconds(cases.BLOOD) / step_seconds(THIN), "Newtonian ones", "")


def statistics_share(degree):
    """What `WallStatistics` adds to 20 steps of a rising flow. Runs with and without take turns."""
    wave = wg.Waveform([0, 0.2, 0.4], [1, 6, 1], scale=inflow_at(vessel, 50))
    ends, times = [wg.FlowRate(wave, on="inlet"), wg.Pressure(on=outlets)], []
    for _ in range(3):
        pair = [solved(wg.NavierStokesProblem, ends=ends, degree=degree) for _ in range(2)]
        carried = [], [wg.WallStatistics(pair[1], "wall")]
        steppers = [wg.TimeStepper(p, 2e-3, carry=c) for p, c in zip(pair, carried, strict=True)]
        times += [[timed(stepper.step)[0] for stepper in steppers] for _ in range(22)][2:]
    plain, loaded = np.sum(times, axis=0)
    return loaded / plain - 1


for k in (1, 2):
    row(f"WallStatistics at k = {k}", statistics_share(k), "a time step", "")

push = wg.Traction(-ufl.FacetNormal(vessel.mesh), on="inlet")
without = solved(ends=[push, wg.Traction(on=outlets)]).iterations
circuits = [wg.Windkessel(2e10, on=name) for name in outlets]
free = wg.FlowRate(inflow_at(vessel, 50), on="inlet", profile="free")
within = solved(ends=[free, *circuits]).iterations
row("iterations with a free flow rate and Windkessels", within / without, "tractions", within)

viscosity = fem.Constant(vessel.mesh, THIN)
problem = solved(viscosity=viscosity)
goal = ufl.inner(problem.u, problem.u) * ufl.dx
row("estimate", seconds(problem.estimate) / plain, "Stokes flow", "")
row("derivative", seconds(lambda: problem.derivative(goal, viscosity)) / plain, "Stokes flow", "")
