"""Time to a given error, beside Taylor–Hood: mpirun -n 2 python time_to_error.py [CASE...].

The cases are "square" and "cube", the cavity of convection.py from rest to t = 0.2, and "vortices".
Each solver runs once for each degree, tolerance and mesh, with steps in proportion to h / k. Its
time for an error is the least that any of its series of meshes gives, by interpolation.
"""

import itertools
import sys
from collections import defaultdict
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import peers_unsteady
from dolfinx import fem
from harness import COLOURS, comm, row, table, timed, unit_mesh
from matplotlib.figure import Figure
from steps import PROBES, STEP, distance, our_cavity, probed, their_cavity, walls

import wgstokes as wg

ERRORS = 1e-1, 3e-2, 1e-2, 1e-3, 1e-4
OUR_RTOLS, THEIR_RTOLS = (None, 1e-2), (1e-4, 1e-5, 1e-6, 1e-7)
MARKERS = {1: "v", 2: "o", 3: "s", 4: "D"}


def lattice(x, t=0.0):
    """A lattice of vortices at Re = 1e5. Its convection is all gradient, and it only decays."""
    (s, c), (S, C) = ((np.sin(2 * np.pi * a), np.cos(2 * np.pi * a)) for a in x[:2])
    return np.array([s * S, c * C]) * np.exp(-8e-5 * np.pi**2 * t)


def our_vortices(mesh, dt, steps, degree, rtol=None):
    time = fem.Constant(mesh, 0.0)
    bcs = [wg.Velocity(lambda x: lattice(x, float(time)))]
    problem = wg.NavierStokesProblem(mesh, degree=degree, viscosity=1e-5, bcs=bcs, rtol=rtol)
    list(wg.TimeStepper(problem, dt, initial=lattice, time=time).run(steps * dt))
    return problem.u


def their_vortices(mesh, variant, dt, steps, degree):
    peer = peers_unsteady.PressureCorrection(mesh, degree, 1e-5, dt, walls(mesh), [], variant)
    peer.p.interpolate(lambda x: (np.cos(4 * np.pi * x[0]) - np.cos(4 * np.pi * x[1])) / 4)
    for i in range(2):
        for part, t in [(peer.parts, 0), (peer.before, -dt), (peer.given, 0)]:
            part[i].interpolate(lambda x, i=i, t=t: lattice(x, t)[i])
    for _ in range(steps):
        for part in peer.given:
            part.x.array[:] *= np.exp(-8e-5 * np.pi**2 * dt)
        peer.step()
    return peer.u


class Case(NamedTuple):
    """`meshes` are the cells along an edge, by degree. `step` is dt / h at k = 2."""

    title: str
    dim: int
    ours: object
    theirs: object
    step: float
    until: float
    meshes: dict
    finest: int = 0  # the mesh of the reference, at k = 4; with none, the solution is known


CAVITY = our_cavity, their_cavity, STEP, 0.2
CASES = {
    "square": Case(
        "cavity in 2D",
        2,
        *CAVITY,
        {2: (16, 32, 64), 3: (12, 24, 40, 56), 4: (8, 16, 32)},
        56,
    ),
    "cube": Case("cavity in 3D", 3, *CAVITY, {2: (8, 12, 18), 3: (6, 9, 13)}, 14),
    "vortices": Case(
        "vortices at Re = 1e5", 2, our_vortices, their_vortices, 0.04, 0.5, {2: (16, 32, 64)}
    ),
}


def run(case, solve, n, degree, steps=None):
    """The seconds, and the velocity at the probes."""
    whole = round(case.until * n * degree / 2 / case.step)
    mesh = unit_mesh(case.dim, n)
    seconds, u = timed(
        partial(solve, mesh, dt=case.until / whole, steps=steps or whole, degree=degree)
    )
    return seconds, probed(u, PROBES[:, : case.dim])


def measure(case):
    """Rows of seconds and errors, for each solver, degree and tolerance."""
    if case.finest:
        exact = run(case._replace(step=case.step / 2), case.ours, case.finest, 4)[1]
    else:
        exact = lattice(PROBES.T, case.until).T
    solvers = {("wgstokes", rtol): partial(case.ours, rtol=rtol) for rtol in OUR_RTOLS}
    for rtol in THEIR_RTOLS:
        solvers["Taylor–Hood", rtol] = partial(case.theirs, variant=f"explicit:jacobi:{rtol}")
    series = defaultdict(list)
    table(case.title, "k", "rtol", "n", "seconds", "error")
    for degree, sizes in case.meshes.items():
        for solve, n in itertools.product(solvers.values(), (sizes[0], sizes[-1])):
            run(case, solve, n, degree, steps=2)  # compiles
        for n in sizes:
            for (name, rtol), solve in solvers.items():
                seconds, values = run(case, solve, n, degree)
                series[name, degree, rtol].append((seconds, distance(values, exact)))
                row(name, degree, rtol, n, *series[name, degree, rtol][-1])
    return {key: np.array(rows) for key, rows in series.items()}


def best(series, solver, error):
    """The least seconds, and their degree. No series is extrapolated."""
    found = [(np.inf, "")]
    for (name, degree, _), rows in series.items():
        seconds, errors = np.log(rows[np.argsort(rows[:, 1])]).T
        if name == solver and errors[0] <= np.log(error):
            found.append((float(np.exp(np.interp(np.log(error), errors, seconds))), degree))
    return min(found, key=lambda pair: pair[0])


def draw(ax, case, series):
    """For each solver and degree, the runs that no faster one has beaten."""
    for name, degree in dict.fromkeys(key[:2] for key in series):
        rows = np.vstack([rows for key, rows in series.items() if key[:2] == (name, degree)])
        rows = rows[np.argsort(rows[:, 0])]
        rows = rows[rows[:, 1] <= np.minimum.accumulate(rows[:, 1])]
        label = f"{name}, k = {degree}"
        ax.loglog(*rows.T, marker=MARKERS[degree], color=COLOURS[name], label=label)
    ax.set(xlabel="seconds", title=case.title)
    ax.xaxis.set_minor_formatter("")


def main(names):
    figure = Figure(figsize=(3.7 * len(names), 3.8), layout="constrained")
    axes = figure.subplots(1, len(names), squeeze=False)[0]
    for ax, name in zip(axes, names, strict=True):
        series = measure(CASES[name])
        draw(ax, CASES[name], series)
        table("error", "our seconds", "our k", "Taylor–Hood's seconds", "its k", "ratio")
        for error in ERRORS:
            ours, theirs = (best(series, solver, error) for solver in ("wgstokes", "Taylor–Hood"))
            row(error, *ours, *theirs, ours[0] / theirs[0])
    axes[0].set(ylabel="relative error at 400 points")
    axes[0].legend(fontsize=8)
    if comm.rank == 0:
        Path("results").mkdir(exist_ok=True)
        figure.savefig("results/steps.png", dpi=100)


if __name__ == "__main__":
    main(sys.argv[1:] or list(CASES))
