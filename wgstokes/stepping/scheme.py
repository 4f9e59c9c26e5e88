"""One step of BDF2, with convection and any shear law linearised at the extrapolated velocity."""

from dataclasses import dataclass, replace
from functools import reduce

from petsc4py import PETSc

import numpy as np

from wgstokes.physics.term import DensityValues
from wgstokes.problems.equations import Equations
from wgstokes.problems.state import Solution
from wgstokes.solvers.newton import Newton
from wgstokes.solvers.start import start_from_rest
from wgstokes.stepping.history import History, Level
from wgstokes.stepping.solver import StepSolver
from wgstokes.support.parallel import anywhere
from wgstokes.system.block_system import BlockSystem
from wgstokes.system.discretisation import Discretisation
from wgstokes.system.loads import impose
from wgstokes.system.motion import Motion
from wgstokes.system.nonlinear import DiscreteEquations, Iterate

# Explicit convection is stable in a cell that is below either of two limits.
_SAFE_COURANT = 0.3  # with the greatest speed in the cell; without viscosity, 0.34 can be unstable
_MOST_RELIEF = 0.4  # the share of that number which viscosity may take off
_SAFE_VISCOUS = 0.3  # ρ |u|² dt / μ; runs blow up from about twice this
# Freezing the wind never adds energy, but a long step may then swing about a steady flow for ever.
# So once extrapolation has come this close, relative to the velocity, the derivative is used.
_NEWTON_RADIUS = 0.05


@dataclass(frozen=True)
class Step:
    """A step's result, and whether explicit convection is stable at its size."""

    level: Level
    solution: Solution
    safe: bool


def equations_of(
    equations: Equations, history: History, dt: float, motion: Motion | None
) -> DiscreteEquations:
    """The equations of the step that follows a history, with the data's current values."""
    rate, past, past_states = history.derivative(dt)
    past = equations.discretisation.split(past)[0]
    return equations.discrete(rate, past, past_states, motion=motion)


def take_step(
    discrete: DiscreteEquations,
    history: History,
    dt: float,
    solver: StepSolver,
    convection: str,
    expected: np.ndarray,
) -> Step:
    """Solve a step's equations, as linearised at an extrapolated array. Collective."""
    discretisation = discrete.discretisation
    linear = solver.coupled
    x = discretisation.vector_of(expected)
    if discrete.has_laws and not anywhere(discretisation.comm, discretisation.split(x.array_r)[0]):
        start_from_rest(
            discrete, linear.system_for, solver.for_step(discrete, history, dt, discrete.applied), x
        )
    newton = Newton(discrete, linear)
    # With the new normal velocity of driven walls, a uniform flow's extrapolation would not be
    # uniform. So it is convected as it is, or else by Picard's method.
    is_driven = bool(discretisation.boundary.displacements)
    if not is_driven:
        impose(discretisation, discrete.loads, x.array_w)
    safe = convection != "implicit" and _is_explicit_stable(newton.at(x), dt)
    explicit = convection == "explicit" or safe
    if is_driven and not explicit:
        impose(discretisation, discrete.loads, x.array_w)
    may_be_exact = bool(discrete.convective) and not (explicit or is_driven)
    exact = may_be_exact and _is_predictable(discrete, history)
    load = discrete.applied
    last = history.levels[0].load
    if isinstance(last, np.ndarray) and np.array_equal(load, last):
        load = last  # to keep one copy
    newton.correct(x, None if explicit else exact, solver.for_step(discrete, history, dt, load))
    assert newton.system is not None and newton.right_side is not None
    solution = Solution(newton.discrete, linear, newton.system, newton.right_side)
    if discrete.user_terms:
        solution.iterate = newton.at(x)
        solution.iterate.check_sources()
    circuit_states = discrete.circuit_states(discretisation.split(x.array_r)[0])
    level = Level(x.array_r.copy(), circuit_states, dt, load)
    return Step(level, solution, safe)


def unit_density(discretisation: Discretisation) -> DensityValues:
    """The weight that makes the mass matrix that of u."""
    return 1 / discretisation.boundary.coordinates.point_weights


def project(
    equations: Equations, work: np.ndarray, x: PETSc.Vec, solver: StepSolver, motion: Motion | None
) -> np.ndarray:
    """The owned dofs of the admissible velocity with (u, v) = `work`, from a guess. Collective."""
    discrete = equations.instantaneous(motion)
    discretisation = equations.discretisation
    weights = unit_density(discretisation) * np.ones((discretisation.spaces.cells.count, 1))
    material = replace(
        discrete.material,
        viscosity=0 * weights,
        resistance=weights,
        tensor=None,
        is_skew=False,
        sets_pressure=False,
        port_coupling=None,
        friction=0 * discrete.material.friction,
        port_resistance=np.where(np.isinf(discrete.material.port_resistance), np.inf, 0),
    )
    system = BlockSystem(discretisation, material, assembled=False)
    discretisation.split(x.array_w)[1][:] = 0  # here a multiplier, not the pressure
    solver.project(system, system.right_side(replace(discrete.loads, work=work)), x)
    return discretisation.split(x.array_r)[0].copy()


def _is_explicit_stable(iterate: Iterate, dt: float) -> bool:
    if not iterate.convection or not iterate.discrete.convective:
        return True
    spaces = iterate.discrete.discretisation.spaces
    crossings, squares = iterate.convection.peaks()
    weights = iterate.discrete.discretisation.boundary.coordinates.cell_weights
    dt_over_weights = dt / weights  # in a body of revolution, the peaks are those of Ru
    courant = crossings * dt_over_weights * (spaces.degree + 1) ** 2 / 2
    diffusivity = iterate.system.operator.means.viscosity / iterate.discrete.convective.density
    # The shortest waves are the first to grow, and the lift damps their jumps.
    damping = (
        (spaces.degree + 2)
        * (spaces.degree + 1 + spaces.dim)
        * diffusivity
        * reduce(np.minimum, spaces.cells.straight.steepness.T)
    )
    speed = np.sqrt(squares)
    courant *= 1 - damping / np.maximum(3 * speed, damping / _MOST_RELIEF)
    viscous = squares * dt_over_weights / diffusivity
    return not anywhere(spaces.comm, (courant > _SAFE_COURANT) & (viscous > _SAFE_VISCOUS))


def _is_predictable(discrete: DiscreteEquations, history: History) -> bool:
    if len(history.levels) < 3:
        return False
    now = history.levels[0]
    discretisation = discrete.discretisation
    surprise = now.x - History(history.levels[1:]).extrapolate(now.dt)
    miss, size = (discretisation.norm(discretisation.split(x)[0]) for x in (surprise, now.x))
    return miss < _NEWTON_RADIUS * size
