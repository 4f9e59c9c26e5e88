"""What a step costs on a mesh that moves: mpirun -n 2 python moving.py [MESH].

The mesh is a vessel in metres, as for heartbeat.py. Each pair takes turns, three times, after ten
steps each. The first table follows the memory over 10,000 steps of a small tank.
"""

import statistics
import sys

import numpy as np
from dolfinx import fem
from harness import cases, inflow_at, outlets_of, peak_memory, row, table, timed, unit_mesh

import wgstokes as wg

STEPS = 15


def stirred_tank(kind, n=64, degree=2):
    """A vortex in the unit square, under a lid that is fixed, driven, free or compliant."""
    mesh = unit_mesh(2, n)
    time = fem.Constant(mesh, 0.0)
    top = cases.plane(1, 1)

    def wave(x):
        return 0 * x[0], 0.05 * np.sin(3 * float(time)) ** 2 * np.sin(2 * np.pi * x[0])

    def vortex(x):
        (s, c), (S, C) = ((np.sin(np.pi * a), np.cos(np.pi * a)) for a in x[:2])
        return 2 * s**2 * S * C, -2 * s * c * S**2

    lid = {
        "fixed": wg.NoSlip(top),
        "driven": wg.Moving(wave, top),
        "free": wg.FreeSurface(top, tension=0.01),
        "compliant": wg.Compliant(30, top, pressure=-5),
    }[kind]
    problem = wg.NavierStokesProblem(
        mesh,
        degree=degree,
        viscosity=1 / 400,
        f=(0, -10),
        bcs=[lid, wg.NoSlip()],
        stress="symmetric",
    )
    return wg.TimeStepper(problem, 0.08 / n, initial=vortex, time=time)


def vessel(kind):
    """The first part of a beat, in steps of 4 ms."""
    domain = wg.read_mesh(sys.argv[1])
    times = np.linspace(0, 0.8, 41)
    pulse = np.sin(np.pi * times / 0.8) ** 2
    inflow = wg.Waveform(times, inflow_at(domain, 300) * pulse)
    centre = domain.mesh.comm.bcast(domain.mesh.geometry.x[0])[:, None]
    swelling = wg.Waveform(times, pulse, scale=lambda x: 0.1 * (x - centre))
    wall = {
        "fixed": wg.NoSlip(),
        "driven": wg.Moving(swelling),
        "compliant": wg.Compliant(2e7),
    }[kind]
    bcs = [wg.FlowRate(inflow, "inlet"), wall]
    bcs += [wg.Windkessel(2e10, name, 5e-11, 1e9) for name in outlets_of(domain)]
    fluid = {"viscosity": cases.BLOOD.at_infinity, "density": cases.BLOOD_DENSITY}
    problem = wg.NavierStokesProblem(domain, degree=1, bcs=bcs, stress="symmetric", **fluid)
    return wg.TimeStepper(problem, 4e-3)


def seconds(stepper, steps):
    return timed(lambda: [stepper.step() for _ in range(steps)])[0] / steps


def compare(name, make, kinds):
    steppers = [make(kind) for kind in ("fixed", *kinds)]
    for stepper in steppers:
        seconds(stepper, 10)
    rounds = np.array([[seconds(stepper, STEPS) for stepper in steppers] for _ in range(3)])
    for kind, times in zip(kinds, rounds.T[1:], strict=True):
        fixed = rounds[:, 0]
        row(name, kind, 1e3 * statistics.median(fixed), float(statistics.median(times / fixed)))


if __name__ == "__main__":
    table("steps", "peak MiB")  # first, as a larger mesh would hide any growth
    stepper = stirred_tank("free", 4, 1)
    for _ in range(2):
        seconds(stepper, 9000 if stepper.steps else 1000)
        row(stepper.steps, round(peak_memory() / 2**20, 1))
    table("mesh", "its boundary", "ms for a fixed step", "a step over that")
    compare("64²", stirred_tank, ["driven", "free", "compliant"])
    if sys.argv[1:]:
        compare("the vessel", vessel, ["driven", "compliant"])
