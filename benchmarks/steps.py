"""Time steps beside their peers, on two cores: python steps.py [--ngsolve PYTHON] [TASK...].

The tasks are "cavity", "errors", "scaling", "memory", and the files of vessels. Each starts its own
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
    COLOURS,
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
from matplotlib.figure import Figure

import wgstokes as wg

STEPS, STEP = 100, 0.08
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


def our_cavity(mesh, dt, steps=STEPS, degree=2):
    stepper = wg.TimeStepper(cavity(mesh, degree), dt)
    return [stepper.step() for _ in range(steps)][-1][0]


def their_cavity(mesh, variant, dt, steps=STEPS):
    peer = peers_unsteady.PressureCorrection(mesh, 2, VISCOSITY, dt, walls(mesh), [], variant)
    peer.given[0].interpolate(lambda x: lid(mesh.geometry.dim)(x) * np.isclose(x[1], 1))
    for _ in range(steps):
        peer.step()
    return peer.u


def time_cavity(dim, n):
    dim, n = int(dim), int(n)
    mesh, dt, points = unit_mesh(dim, n), STEP / n, PROBES[:, :dim]
    variant = best_variant(partial(their_cavity, mesh, dt=dt), EXPLICIT, points)
    values = probed(our_cavity(mesh, dt), points)
    solvers = [partial(our_cavity, dt=dt), partial(their_cavity, variant=variant, dt=dt)]
    return [*in_turns(solvers, lambda: unit_mesh(dim, n)), variant, values.tolist()]


def time_vessel(path):
    viscosity, dt, steps = 3.3e-6, 2e-3, 30

    def pressure(t):
        return 0.25 * np.sin(np.pi * t / 0.16) ** 2

    def ours(vessel, degree):
        time = fem.Constant(vessel.mesh, 0.0)
        inlet = wg.Pressure(lambda _: pressure(float(time)), on="inlet")
        bcs = [inlet, wg.Pressure(on=outlets_of(vessel)), wg.NoSlip()]
        problem = wg.NavierStokesProblem(vessel, degree=degree, viscosity=viscosity, bcs=bcs)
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
    solvers = [partial(ours, degree=1), partial(ours, degree=2), partial(theirs, variant=variant)]
    in_turns(solvers[:2], lambda: vessel, 1)  # compiles
    return [*in_turns(solvers, lambda: wg.read_mesh(path)), variant]


def lattice(x, t=0.0):
    """A lattice of vortices at Re = 1e5. Its convection is all gradient, and it only decays."""
    (s, c), (S, C) = ((np.sin(2 * np.pi * a), np.cos(2 * np.pi * a)) for a in x[:2])
    return np.array([s * S, c * C]) * np.exp(-8e-5 * np.pi**2 * t)


def our_vortex(mesh, dt, steps):
    time = fem.Constant(mesh, 0.0)
    bcs = [wg.Velocity(lambda x: lattice(x, float(time)))]
    problem = wg.NavierStokesProblem(mesh, viscosity=1e-5, bcs=bcs)
    list(wg.TimeStepper(problem, dt, initial=lattice, time=time).run(steps * dt))
    return problem.u


def their_vortex(mesh, variant, dt, steps):
    peer = peers_unsteady.PressureCorrection(mesh, 2, 1e-5, dt, walls(mesh), [], variant)
    peer.p.interpolate(lambda x: (np.cos(4 * np.pi * x[0]) - np.cos(4 * np.pi * x[1])) / 4)
    for i in range(2):
        for part, t in [(peer.parts, 0), (peer.before, -dt), (peer.given, 0)]:
            part[i].interpolate(lambda x, i=i, t=t: lattice(x, t)[i])
    for _ in range(steps):
        for part in peer.given:
            part.x.array[:] *= np.exp(-8e-5 * np.pi**2 * dt)
        peer.step()
    return peer.u


def errors():
    """Rows of a case, a solver, n, seconds and the relative error at 400 points."""
    points, rows = PROBES[:, :2], []
    finest = probed(our_cavity(unit_mesh(2, 64), STEP / 256, 640, degree=4), points)
    for case, ours, theirs, step, until, exact in [
        ("cavity, until t = 0.2", our_cavity, their_cavity, STEP, 0.2, finest),
        ("vortices, until t = 0.5", our_vortex, their_vortex, 0.04, 0.5, lattice(points.T, 0.5).T),
    ]:
        ours(unit_mesh(2, 32), step / 32, 3)  # compiles
        for n in (16, 32, 64):
            run = {"dt": step / n, "steps": round(until * n / step)}
            variant = best_variant(partial(theirs, unit_mesh(2, n), **run), EXPLICIT[:1], points)
            for name, solve in [
                ("wgstokes", ours),
                ("Taylor–Hood", partial(theirs, variant=variant)),
            ]:
                seconds, u = timed(partial(solve, unit_mesh(2, n), **run))
                rows.append([case, name, n, seconds, distance(probed(u, points), exact)])
    return rows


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
        "its variant",
        "over NGSolve's",
        "its u off by",
    )
    for dim, n in [(2, 64), (3, 10)]:
        ours, theirs, variant, values = in_parallel(time_cavity, dim, n)
        more = "", ""
        if ngsolve:
            with tempfile.TemporaryDirectory() as folder:
                save_mesh(dim, n, mesh := Path(folder, "mesh.npz"))
                np.save(points := Path(folder, "points.npy"), PROBES[:, :dim])
                command = HERE / "peer_ngsolve_steps.py", mesh, points, VISCOSITY, STEP / n, STEPS
                run = launch(*command, ranks=0, python=ngsolve)
            more = ours / run["seconds"], distance(np.array(run["values"]), np.array(values))
        row(f"{n}^{dim}", ours, ours / theirs, variant, *more)


def report_errors(path):
    rows, figure = in_parallel(errors), Figure(figsize=(8, 3.8), layout="constrained")
    table("case", "solver", "n", "seconds", "error")
    for cells in rows:
        row(*cells)
    for ax, case in zip(figure.subplots(1, 2), dict.fromkeys(r[0] for r in rows), strict=True):
        for name in ("wgstokes", "Taylor–Hood"):
            points = np.array([r[3:] for r in rows if r[:2] == [case, name]])
            ax.loglog(*points.T, "o-", color=COLOURS[name], label=name)
        ax.set(xlabel="seconds", ylabel="relative error at 400 points", title=case)
        ax.xaxis.set_minor_formatter("")
    ax.legend()
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ngsolve", help="a Python that has it")
    parser.add_argument("tasks", nargs="*", default=["cavity", "errors", "scaling", "memory"])
    arguments = parser.parse_args()
    for task in arguments.tasks:
        if task == "cavity":
            report_cavity(arguments.ngsolve)
        elif task == "errors":
            report_errors(Path("results/steps.png"))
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
            first, second, theirs, variant = in_parallel(time_vessel, task)
            table(
                "vessel", "Taylor–Hood's seconds", "its variant", "ours over that: k = 1", "k = 2"
            )
            row(Path(task).name, theirs, variant, first / theirs, second / theirs)


if sys.argv[1:2] == ["--call"]:
    say(json.dumps(globals()[sys.argv[2]](*sys.argv[3:])))
else:
    main()
