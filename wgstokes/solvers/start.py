"""Where a nonlinear solve starts from rest: the Stokes flow of uniform coefficients."""

import math
from collections.abc import Callable
from dataclasses import replace

from petsc4py import PETSc

import numpy as np

from wgstokes.physics.material import Material
from wgstokes.solvers.guess import parts_of
from wgstokes.solvers.linear import LinearSolver, Solve
from wgstokes.support.parallel import largest, total
from wgstokes.system.block_system import BlockSystem, RightSide
from wgstokes.system.nonlinear import DiscreteEquations, SystemFor, contract
from wgstokes.system.scaling import REACH

_ACCURACY = 1e-3  # enough for a start
_AGREEMENT, _MOST_TRIES = 0.3, 12  # between the logarithms of a coefficient and of its law's value
_STEEPEST = 0.1  # the least slope that the secant method believes, which bounds its steps


def start_from_rest(
    discrete: DiscreteEquations, system_for: SystemFor, solve: Solve, x: PETSc.Vec
) -> None:
    """Put that flow in x. Where laws give the coefficients, find those that suit that very flow."""
    discretisation = discrete.discretisation
    cells = discrete.discretisation.spaces.cells
    rheology = discrete.rheology
    material = discrete.material

    def flow_in(material: Material) -> np.ndarray | None:
        """The owned velocity dofs; None if the fluid is at rest."""
        system = system_for(material)
        right_side = system.right_side(discrete.loads)
        system.admit(x, right_side)
        at_rest = solve(system, right_side, x)
        system.check_balance(x, discrete.loads.work)
        if at_rest and discrete.has_laws:
            discretisation.split(x.array_w)[0][:] = 0  # a law would magnify the round-off
        return None if at_rest else discretisation.split(x.array_r)[0]

    if rheology:
        ones = np.ones(rheology.volumes.shape)
        unit = ones[:, :1] / discretisation.boundary.coordinates.point_weights
        viscosity = math.exp(
            rheology.mean(np.log(rheology.viscosity(rheology.regularised(0 * ones))))
        )
        if material.is_skew:  # in some units that guess is so small that no iteration would cope
            strongest = largest(cells.comm, material.greatest_resistance(discretisation.spaces))
            viscosity = max(viscosity, strongest * (REACH * cells.length) ** 2)
        material = replace(material, viscosity=viscosity * unit)

    def drag_at(speed: float) -> np.ndarray:
        """The drags' scalar resistance to a uniform flow."""
        u = np.broadcast_to(speed * np.eye(cells.dim)[0], (cells.count, 1, cells.dim))
        resistance = np.zeros(u.shape[:2])
        for drag in discrete.drags:
            resistance = resistance + drag.resistance(u).scalar
        return resistance

    if most := largest(cells.comm, drag_at(1.0)):
        weights = (
            cells.volumes[:, None] * drag_at(1.0) * discretisation.spaces.elements.material_rule[1]
        )

        def speed_at(speed: float) -> float:
            if (u := flow_in(material.with_more_resistance(drag_at(speed)))) is None:
                return 0.0
            squares = (discrete.velocities(u) ** 2).sum(axis=2)
            return math.sqrt(
                total(cells.comm, np.vdot(weights, squares)) / total(cells.comm, weights.sum())
            )

        slowest = largest(cells.comm, material.viscosity) / (most * cells.length**2)
        material = material.with_more_resistance(drag_at(_agreed(speed_at, slowest)))
    elif not rheology:
        flow_in(material)

    if rheology:

        def viscosity_at(viscosity: float) -> float:
            if (u := flow_in(replace(material, viscosity=viscosity * unit))) is None:
                return 0.0
            D = discrete.strain_rates(u)
            rate = rheology.regularised(2 * rheology.mean(contract(D, D)) * ones)
            return math.exp(rheology.mean(np.log(rheology.viscosity(rate))))

        _agreed(viscosity_at, viscosity)


def _agreed(follows: Callable[[float], float], value: float) -> float:
    """About the value that follows from itself, by secants in its logarithm. Zero ends that."""
    guess = math.log(value)
    earlier = None
    for _ in range(_MOST_TRIES):
        if (
            not (found := follows(math.exp(guess)))
            or abs(miss := math.log(found) - guess) < _AGREEMENT
        ):
            break
        slope = 1.0 if earlier is None else (earlier[1] - miss) / (guess - earlier[0])
        earlier = (guess, miss)
        guess = guess + miss / max(slope, _STEEPEST)
    return math.exp(guess)


def rough_solve(linear: LinearSolver) -> Solve:
    """A `solve` for a steady start. Each solution is a hint for the next."""
    hints: list[np.ndarray] = []

    def solve(system: BlockSystem, right_side: RightSide, x: PETSc.Vec) -> bool:
        rtol = 0.0 if system.nullspace.motions else _ACCURACY
        at_rest = linear.solve(system, right_side, x, hints, rtol).at_rest
        hints[:] = [*parts_of(system.discretisation, x), *hints[:2]]
        return at_rest

    return solve
