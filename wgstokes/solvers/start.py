"""Where a nonlinear solve starts from rest: the Stokes flow of a uniform viscosity."""

import math
from dataclasses import replace

from petsc4py import PETSc

import numpy as np

from wgstokes.solvers.guess import parts_of
from wgstokes.solvers.linear import LinearSolver
from wgstokes.system.nonlinear import Task, contract

_ACCURACY = 1e-3  # enough for a start
_AGREEMENT, _MOST_TRIES = 0.3, 12  # between the logarithms of the viscosity and of the law's
_STEEPEST = 0.1  # the least slope that the secant method believes, which bounds its steps


def start_from_rest(task: Task, linear: LinearSolver, x: PETSc.Vec) -> None:
    """Put that flow in x. With a shear law, find the viscosity that the flow's own rate gives."""
    if task.rheology is None:
        _solve(task, linear, x, [])
        return
    rheology, hints, earlier = task.rheology, list[np.ndarray](), None
    ones = np.ones(rheology.volumes.shape)
    guess = rheology.mean(np.log(rheology.viscosity(rheology.regularised(0 * ones))))
    for _ in range(_MOST_TRIES):
        uniform = replace(task.material, viscosity=math.exp(guess) * ones[:, :1])
        if _solve(replace(task, material=uniform), linear, x, hints):
            task.discretisation.split(x.array_w)[0][:] = 0  # a law would magnify the round-off
            return
        D = task.strain_rates(task.discretisation.split(x.array_r)[0])
        rate = rheology.regularised(2 * rheology.mean(contract(D, D)) * ones)
        miss = rheology.mean(np.log(rheology.viscosity(rate))) - guess
        if abs(miss) < _AGREEMENT:
            return
        slope = 1.0 if earlier is None else (earlier[1] - miss) / (guess - earlier[0])
        earlier, guess = (guess, miss), guess + miss / max(slope, _STEEPEST)
        hints = [*parts_of(task.discretisation, x), *hints[:2]]


def _solve(task: Task, linear: LinearSolver, x: PETSc.Vec, hints: list[np.ndarray]) -> bool:
    """Solve the linear part, and say whether the fluid is at rest."""
    system = linear.system_for(task.material)
    rtol = 0.0 if system.nullspace.motions else _ACCURACY
    check = linear.solve(system, system.right_side(task.loads), x, hints, rtol)
    system.check_balance(x, task.loads.work)
    return check.at_rest
