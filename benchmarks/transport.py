"""What scalars and particles cost: mpirun -n 2 python transport.py [VESSEL...].

In time, the cavity of steps.py takes 60 steps with and without scalars and particles. In a vessel,
which has an "inlet" and "outlet...", dye enters through half the inlet at a Péclet number of 1e4.
The peer there is continuous P_2 with SUPG. All take turns, three times.
"""

import sys
from functools import partial
from pathlib import Path

import numpy as np
import ufl
from convection import cavity
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from harness import (
    boundary,
    cases,
    comm,
    in_turns,
    integral,
    outlets_of,
    row,
    table,
    timed,
    unit_mesh,
)
from ufl import div, dot, dx, grad

import wgstokes as wg

STEPS, PECLET = 60, 1e4


def heat(problem, **options):
    walls = [wg.Value(1, cases.plane(0, 0)), wg.Value(0, cases.plane(0, 1))]
    return [
        wg.Scalar(problem, diffusivity=1 / 400, bcs=walls, initial=lambda x: 1 - x[0], **options)
    ]


def particles(problem, **options):
    points = np.random.default_rng(0).uniform(size=(100_000, problem.V.mesh.geometry.dim))
    return [wg.Particles(problem, points, **options)]


CARRIED = {
    "a scalar": heat,
    "one with bounds": partial(heat, bounds=(0, 1)),
    "100,000 tracers": particles,
    "inertial ones": partial(particles, response_time=0.01),
}


def seconds_for_steps(dim, n, makers):
    """The runs take turns at each step, so that a drift in the processor's speed cancels."""
    steppers = []
    for make in makers:
        problem = cavity(unit_mesh(dim, n))
        steppers.append(wg.TimeStepper(problem, 0.08 / n, carry=make(problem)))
    return np.sum([[timed(stepper.step)[0] for stepper in steppers] for _ in range(STEPS)], axis=0)


def flow_in(vessel):
    bcs = [wg.Pressure(1, "inlet"), wg.Pressure(0, outlets_of(vessel)), wg.NoSlip()]
    problem = wg.StokesProblem(vessel, bcs=bcs)
    problem.solve()
    return problem


def ours(problem, diffusivity, stream, bounds=None):
    return wg.Scalar(
        problem, diffusivity=diffusivity, bcs=[wg.Value(stream, "inlet")], bounds=bounds
    ).solve()


def supg(vessel, problem, diffusivity, stream, options):
    W = fem.functionspace(vessel.mesh, ("P", 2))
    u = problem.u
    kappa = fem.Constant(vessel.mesh, diffusivity)
    c, s, given = ufl.TrialFunction(W), ufl.TestFunction(W), fem.Function(W)
    given.interpolate(stream)
    metric = 16 * ufl.JacobianInverse(vessel.mesh).T * ufl.JacobianInverse(vessel.mesh)
    tau = 1 / ufl.sqrt(dot(u, metric * u) + 9 * kappa**2 * ufl.inner(metric, metric))
    a = dot(u, grad(c)) * s + kappa * dot(grad(c), grad(s))
    a += tau * (dot(u, grad(c)) - kappa * div(grad(c))) * dot(u, grad(s))
    inlet = vessel.facet_tags.find(vessel.physical_groups["inlet"].tag)
    return LinearProblem(
        a * dx(degree=5),
        fem.Constant(vessel.mesh, 0.0) * s * dx,
        bcs=[fem.dirichletbc(given, fem.locate_dofs_topological(W, 2, inlet))],
        petsc_options_prefix="supg_",
        petsc_options={"ksp_error_if_not_converged": True} | options,
    ).solve()


PEERS = {
    "SUPG, MUMPS": {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"},
    "SUPG, ILU": {"ksp_type": "bcgs", "pc_type": "asm", "ksp_rtol": 1e-10},
}


def in_vessel(path):
    vessel = wg.read_mesh(path)
    problem, inlet = flow_in(vessel), boundary(vessel, "inlet")
    area, x = integral(1 * inlet), ufl.SpatialCoordinate(vessel.mesh)
    middle = integral((x[0] + x[1] + x[2]) * inlet) / area
    diffusivity = -problem.flux("inlet") / area * np.sqrt(4 * area / np.pi) / PECLET
    data = problem, diffusivity, lambda x: 1.0 * (x.sum(axis=0) > middle)
    solvers = {"wgstokes": partial(ours, *data), "with bounds": partial(ours, *data, (0, 1))}
    solvers |= {name: partial(supg, vessel, *data, options) for name, options in PEERS.items()}
    results = [np.concatenate(comm.allgather(solve().x.array)) for solve in solvers.values()]
    tasks = [flow_in, *(lambda _, solve=solve: solve() for solve in solvers.values())]
    stokes, *seconds = in_turns(tasks, partial(wg.read_mesh, path))
    table(Path(path).name, "seconds", "over the Stokes solve", "least", "greatest")
    for name, time, c in zip(solvers, seconds, results, strict=True):
        row(name, time, time / stokes, c.min(), c.max())


if __name__ == "__main__":
    table("the cavity", "ms for a step", *(f"{name}, over that" for name in CARRIED))
    for dim, n in [(2, 64), (3, 10)]:
        makers = [lambda _: [], *CARRIED.values()]
        seconds = np.array([seconds_for_steps(dim, n, makers) for _ in range(3)])
        shares = np.median(seconds[:, 1:] / seconds[:, :1] - 1, axis=0)
        row(f"{n}^{dim}", 1e3 * np.median(seconds[:, 0]) / STEPS, *shares)
    for path in sys.argv[1:]:
        in_vessel(path)
