"""Navier–Stokes flow beside Taylor–Hood: mpirun -n 2 python convection.py [--errors].

The case is a cavity at Re = 400 with a parabolic lid velocity, at k = 2. It is solved steadily,
and for 40 steps of 0.08 h from rest. Each of the peer's variants is tried once. The fastest that
stays within 1e-3 of its most accurate one then takes turns with wgstokes, three times.
"""

import argparse
import statistics
from pathlib import Path

import numpy as np
import peers_unsteady
from dolfinx import fem
from dolfinx.mesh import exterior_facet_indices
from harness import COLOURS, cases, comm, row, table, timed, unit_mesh
from matplotlib.figure import Figure

import wgstokes as wg

VISCOSITY, STEPS, STEP = 1 / 400, 40, 0.08
VARIANTS = ["explicit:jacobi:1e-9"]
VARIANTS += [
    f"{scheme}:{rtol}"
    for scheme in ("explicit:jacobi", "explicit:sor", "explicit:boomeramg-light", "implicit:jacobi")
    for rtol in ("1e-6", "1e-5", "1e-4")
]
PROBES = np.random.default_rng(0).uniform([0.05, 0.6, 0.05], 0.99, (400, 3))


def lid(dim):
    return lambda x: np.prod([4 * x[a] * (1 - x[a]) for a in (0, 2)[: dim - 1]], axis=0)


def walls(mesh):
    mesh.topology.create_connectivity(mesh.topology.dim - 1, mesh.topology.dim)
    return exterior_facet_indices(mesh.topology)


def ours(mesh, dt=None, steps=STEPS, degree=2, **options):
    speed = lid(mesh.geometry.dim)
    problem = cases.cavity(mesh, speed=speed, viscosity=VISCOSITY, degree=degree, **options)
    if dt is None:
        return problem.solve()[0]
    stepper = wg.TimeStepper(problem, dt)
    return [stepper.step() for _ in range(steps)][-1][0]


def theirs(mesh, dt=None, steps=STEPS, variant=VARIANTS[0]):
    def speed(x):
        return lid(mesh.geometry.dim)(x) * np.isclose(x[1], 1)

    if dt is None:
        along = np.eye(mesh.geometry.dim)[:, :1]
        return peers_unsteady.newton(mesh, 2, VISCOSITY, walls(mesh), lambda x: along * speed(x))
    peer = peers_unsteady.PressureCorrection(mesh, 2, VISCOSITY, dt, walls(mesh), [], variant)
    peer.given[0].interpolate(speed)
    for _ in range(steps):
        peer.step()
    return peer.u


def probed(u):
    points = PROBES[:, : len(u)]
    if isinstance(u, fem.Function):
        return wg.evaluate(u, points)
    return np.column_stack([wg.evaluate(part, points) for part in u.ufl_operands])


def distance(u, reference):
    return np.linalg.norm(probed(u) - reference) / np.linalg.norm(reference)


def best_variant(mesh, dt):
    reference, seconds = probed(theirs(mesh, dt)), {}
    for variant in VARIANTS:
        time, u = timed(lambda variant=variant: theirs(mesh, dt, variant=variant))
        if distance(u, reference) < 1e-3 or variant.startswith("implicit"):
            seconds[variant] = time
    return {"variant": min(seconds, key=seconds.get)}


def warm_up(dim):
    for dt in (None, 0.01):
        for method in ("direct", "iterative"):
            ours(unit_mesh(dim, 4), dt, 3, method=method)
    theirs(unit_mesh(dim, {2: 12, 3: 5}[dim]))
    theirs(unit_mesh(dim, 4), 0.01, 1)


def ratios():
    table("case", "our seconds", "the peer's", "ratio", "its variant")
    for dim, n in [(2, 64), (3, 10)]:
        warm_up(dim)
        for name, dt in [(f"{STEPS} steps", STEP / n), ("steady", None)]:
            options = best_variant(unit_mesh(dim, n), dt) if dt else {}
            times = [[], []]
            for _ in range(3):
                for found, solve, more in zip(times, (ours, theirs), ({}, options), strict=True):
                    mesh = unit_mesh(dim, n)
                    found.append(timed(lambda: solve(mesh, dt, **more))[0])  # noqa: B023
            mine, its = map(statistics.median, times)
            row(
                f"{name}, {n}^{dim}", mine, its, mine / its, options.get("variant", "Newton, MUMPS")
            )


def errors(path):
    """In 2D, against a far finer solution of ours; the steps end at t = 0.2."""
    figure = Figure(figsize=(8, 3.8), layout="constrained")
    table("case", "solver", "n", "seconds", "error")
    for ax, steady in zip(figure.subplots(1, 2), (True, False), strict=True):

        def solve(solver, n, steady=steady, **options):
            steps = () if steady else (STEP / n, round(0.2 * n / STEP))
            mesh = unit_mesh(2, n)
            return timed(lambda: solver(mesh, *steps, **options))

        reference, title = (
            probed(solve(ours, 64, degree=4)[1]),
            "steady" if steady else "until t = 0.2",
        )
        variant = {} if steady else best_variant(unit_mesh(2, 32), STEP / 32)
        for name, solver, options in [("wgstokes", ours, {}), ("Taylor–Hood", theirs, variant)]:
            runs = {n: solve(solver, n, **options) for n in (16, 32, 64)}
            points = [(seconds, distance(u, reference)) for seconds, u in runs.values()]
            for n, point in zip(runs, points, strict=True):
                row(title, name, n, *point)
            ax.loglog(*zip(*points, strict=True), "o-", color=COLOURS[name], label=name)
        ax.set(xlabel="seconds", ylabel="relative error at 400 points", title=title)
    ax.legend()
    if comm.rank == 0:
        path.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path, dpi=100)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--errors", action="store_true", help="plot error against time instead")
    if parser.parse_args().errors:
        warm_up(2)
        errors(Path("results/convection.png"))
    else:
        ratios()
