"""Time steps beside their peers, on two cores: python steps.py [--ngsolve PYTHON] [TASK...].

The tasks are "cavity", "scaling", "memory", and the files of vessels. Each starts its own
mpirun. Times include the set-up, and are medians of three in which the solvers take turns.

- The cavity is that of convection.py, for 100 steps of 0.08 h from rest.
- A vessel is in metres, with the boundaries "inlet" and "outlet...". A pulse of pressure drives
  blood through it for 30 implicit steps of 2 ms.
- Each variant of Taylor–Hood is tried once. It keeps the fastest that stays within 1e-3 of its most
  accurate one.
"""

import argparse
import json
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import peers_unsteady
from convection import VISCOSITY, cavity, lid, walls
from dolfinx import fem
from harness import (
    HERE,
    comm,
    in_turns,
    launch,
    outlets_of,
    peak_memory,
    row,
    save_mesh,
    say,
    table,
    timed,
    unit_mesh,
)

import wgstokes as wg

STEPS, STEP, LOOSE = 100, 0.08, 1e-2
EXPLICIT = ("explicit:jacobi", "explicit:sor", "explicit:boomeramg-light")
IMPLICIT = ("implicit:jacobi", "implicit:sor", "implicit:bjacobi")
PROBES = np.random.default_rng(0).uniform([0.05, 0.6, 0.05], 0.99, (400, 3))


def probed(u, points):
    if isinstance(u, fem.Function):
        return wg.evaluate(u, points)
    return np.column_stack([wg.evaluate(part, points) for part in u.ufl_operands])


def distance(values, reference):
    return float(np.linalg.norm(values - reference) / np.linalg.norm(reference))


def best_variant(solve, schemes, points):
    """For a function from a variant to the velocity."""
    reference, seconds = probed(solve(f"{schemes[0]}:1e-9"), points), {}
    for variant in (f"{scheme}:1e-{digits}" for scheme in schemes for digits in (6, 5, 4, 3)):
        time, u = timed(partial(solve, variant))
        if distance(probed(u, points), reference) < 1e-3:
            seconds[variant] = time
    return min(seconds, key=seconds.get)


def our_cavity(mesh, dt, steps=STEPS, degree=2, rtol=None):
    stepper = wg.TimeStepper(cavity(mesh, degree, rtol=rtol), dt)
    return [stepper.step() for _ in range(steps)][-1][0]


def their_cavity(mesh, variant, dt, steps=STEPS, degree=2):
    peer = peers_unsteady.PressureCorrection(mesh, degree, VISCOSITY, dt, walls(mesh), [], variant)
    peer.given[0].interpolate(lambda x: lid(mesh.geometry.dim)(x) * np.isclose(x[1], 1))
    for _ in range(steps):
        peer.step()
    return peer.u


def time_cavity(dim, n):
    dim, n = int(dim), int(n)
    mesh, dt, points = unit_mesh(dim, n), STEP / n, PROBES[:, :dim]
    variant = best_variant(partial(their_cavity, mesh, dt=dt), EXPLICIT, points)
    values = probed(our_cavity(mesh, dt), points)
    solvers = [partial(our_cavity, dt=dt, rtol=rtol) for rtol in (None, LOOSE)]
    solvers.append(partial(their_cavity, variant=variant, dt=dt))
    return [*in_turns(solvers, lambda: unit_mesh(dim, n)), variant, values.tolist()]


def time_vessel(path):
    viscosity, dt, steps = 3.3e-6, 2e-3, 30

    def pressure(t):
        return 0.25 * np.sin(np.pi * t / 0.16) ** 2

    def ours(vessel, degree, rtol=None):
        time = fem.Constant(vessel.mesh, 0.0)
        inlet = wg.Pressure(lambda _: pressure(float(time)), on="inlet")
        bcs = [inlet, wg.Pressure(on=outlets_of(vessel)), wg.NoSlip()]
        problem = wg.NavierStokesProblem(
            vessel, degree=degree, viscosity=viscosity, bcs=bcs, rtol=rtol
        )
        list(wg.TimeStepper(problem, dt, time=time, convection="implicit").run(steps * dt))

    def theirs(vessel, variant):
        names = ["inlet", *outlets_of(vessel)]
        ends = [vessel.facet_tags.find(vessel.physical_groups[name].tag) for name in names]
        wall = np.setdiff1d(walls(vessel.mesh), np.concatenate(ends)).astype(np.int32)
        peer = peers_unsteady.PressureCorrection(vessel.mesh, 2, viscosity, dt, wall, ends, variant)
        for step in range(1, steps + 1):
            peer.step([pressure(step * dt)] + [0] * len(names[1:]))
        return peer.u

    vessel = wg.read_mesh(path)
    centres = vessel.mesh.geometry.x[vessel.mesh.geometry.dofmaps[0][::20]].mean(axis=1)
    variant = best_variant(partial(theirs, vessel), IMPLICIT, np.vstack(comm.allgather(centres)))
    solvers = [partial(ours, degree=k, rtol=rtol) for k, rtol in [(1, None), (2, None), (2, LOOSE)]]
    in_turns(solvers, lambda: vessel, 1)  # compiles
    solvers.append(partial(theirs, variant=variant))
    return [*in_turns(solvers, lambda: wg.read_mesh(path)), variant]


def scaling(dim, n):
    """Nanoseconds for each unknown and step, from the 20th step to the 40th."""
    problem = cavity(unit_mesh(int(dim), int(n)))
    stepper = wg.TimeStepper(problem, STEP / int(n))
    seconds = [timed(lambda: [stepper.step() for _ in range(20)])[0] for _ in range(2)][1]
    return 1e9 * seconds / 20 / problem.b.size


def memory(dim, n, task):
    """Peak bytes beyond the mesh's, for 20 steps or for Stokes flow."""
    mesh = unit_mesh(int(dim), int(n))
    before = peak_memory()
    if task == "steps":
        our_cavity(mesh, STEP / int(n), 20)
    else:
        cavity(mesh, kind=wg.StokesProblem).solve()
    return peak_memory() - before


def in_parallel(function, *arguments):
    return launch(__file__, "--call", function.__name__, *arguments)


def report_cavity(ngsolve):
    table(
        "cavity",
        "our seconds",
        "over Taylor–Hood's",
        f"with rtol = {LOOSE}",
        "its variant",
        "over NGSolve's",
        "its u off by",
    )
    for dim, n in [(2, 64), (3, 10)]:
        ours, loose, theirs, variant, values = in_parallel(time_cavity, dim, n)
        more = "", ""
        if ngsolve:
            with tempfile.TemporaryDirectory() as folder:
                save_mesh(dim, n, mesh := Path(folder, "mesh.npz"))
                np.save(points := Path(folder, "points.npy"), PROBES[:, :dim])
                command = HERE / "peer_ngsolve_steps.py", mesh, points, VISCOSITY, STEP / n, STEPS
                run = launch(*command, ranks=0, python=ngsolve)
            more = ours / run["seconds"], distance(np.array(run["values"]), np.array(values))
        row(f"{n}^{dim}", ours, ours / theirs, loose / theirs, variant, *more)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ngsolve", help="a Python that has it")
    parser.add_argument("tasks", nargs="*", default=["cavity", "scaling", "memory"])
    arguments = parser.parse_args()
    for task in arguments.tasks:
        if task == "cavity":
            report_cavity(arguments.ngsolve)
        elif task == "scaling":
            table("meshes", "ns for each unknown and step", "at ten times the cells", "ratio")
            for dim, sizes in [(2, (64, 202)), (3, (10, 22))]:
                small, large = (in_parallel(scaling, dim, n) for n in sizes)
                row(f"{sizes[0]}^{dim}, {sizes[1]}^{dim}", small, large, large / small)
        elif task == "memory":
            table("mesh", "MiB of a run", "over that of Stokes flow")
            for dim, n in [(2, 128), (3, 16)]:
                run, stokes = (in_parallel(memory, dim, n, kind) for kind in ("steps", "stokes"))
                row(f"{n}^{dim}", run / 2**20, run / stokes)
        else:
            *ours, theirs, variant = in_parallel(time_vessel, task)
            ratios = "ours over that: k = 1", "k = 2", f"k = 2, rtol = {LOOSE}"
            table("vessel", "Taylor–Hood's seconds", "its variant", *ratios)
            row(Path(task).name, theirs, variant, *(seconds / theirs for seconds in ours))


if sys.argv[1:2] == ["--call"]:
    say(json.dumps(globals()[sys.argv[2]](*sys.argv[3:])))
elif __name__ == "__main__":
    main()
