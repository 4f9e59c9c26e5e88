"""Where a nonlinear solve starts from rest: the Stokes flow of a uniform viscosity."""

import math
from dataclasses import replace

from petsc4py import PETSc

import numpy as np

from wgstokes.physics.material import Material
from wgstokes.solvers.guess import parts_of
from wgstokes.solvers.linear import LinearSolver, Solve
from wgstokes.system.block_system import BlockSystem, RightSide
from wgstokes.system.nonlinear import SystemFor, Task, contract

_ACCURACY = 1e-3  # enough for a start
_AGREEMENT, _MOST_TRIES = 0.3, 12  # between the logarithms of the viscosity and of the law's
_STEEPEST = 0.1  # the least slope that the secant method believes, which bounds its steps


def start_from_rest(task: Task, system_for: SystemFor, solve: Solve, x: PETSc.Vec) -> None:
    """Put that flow in x. With a shear law, find the viscosity that the flow's own rate gives."""

    def is_at_rest(material: Material) -> bool:
        system = system_for(material)
        system.admit(x, right_side := system.right_side(task.loads))
        at_rest = solve(system, right_side, x)
        system.check_balance(x, task.loads.work)
        return at_rest

    if task.rheology is None:
        is_at_rest(task.material)
        return
    rheology, earlier = task.rheology, None
    ones = np.ones(rheology.volumes.shape)
    guess = rheology.mean(np.log(rheology.viscosity(rheology.regularised(0 * ones))))
    for _ in range(_MOST_TRIES):
        uniform = replace(task.material, viscosity=math.exp(guess) * ones[:, :1])
        if is_at_rest(uniform):
            task.discretisation.split(x.array_w)[0][:] = 0  # a law would magnify the round-off
            return
        D = task.strain_rates(task.discretisation.split(x.array_r)[0])
        rate = rheology.regularised(2 * rheology.mean(contract(D, D)) * ones)
        miss = rheology.mean(np.log(rheology.viscosity(rate))) - guess
        if abs(miss) < _AGREEMENT:
            return
        slope = 1.0 if earlier is None else (earlier[1] - miss) / (guess - earlier[0])
        earlier, guess = (guess, miss), guess + miss / max(slope, _STEEPEST)


def rough_solve(linear: LinearSolver) -> Solve:
    """A `solve` for a steady start. Each solution is a hint for the next."""
    hints: list[np.ndarray] = []

    def solve(system: BlockSystem, right_side: RightSide, x: PETSc.Vec) -> bool:
        rtol = 0.0 if system.nullspace.motions else _ACCURACY
        at_rest = linear.solve(system, right_side, x, hints, rtol).at_rest
        hints[:] = [*parts_of(system.discretisation, x), *hints[:2]]
        return at_rest

    return solve
