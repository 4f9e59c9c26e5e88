"""One step of BDF2, with convection and any shear law linearised at the extrapolated velocity."""

from dataclasses import dataclass, replace

from petsc4py import PETSc

import numpy as np

from wgstokes.physics.material import cell_means
from wgstokes.problems.equations import Equations
from wgstokes.problems.state import Solution
from wgstokes.solvers.linear import LinearSolver
from wgstokes.solvers.newton import Newton
from wgstokes.solvers.start import start_from_rest
from wgstokes.stepping.history import History, Level
from wgstokes.support.parallel import anywhere
from wgstokes.system.loads import impose
from wgstokes.system.nonlinear import Iterate, Task

# Explicit convection is stable in a cell below either of these. Runs blow up from about twice them.
_SAFE_COURANT = 0.3  # with the greatest speed in the cell
_SAFE_VISCOUS = 0.3  # ρ |u|² dt / μ
# Freezing the wind never adds energy, but a long step may then swing about a steady flow for ever.
# So once extrapolation has come this close, relative to the velocity, the derivative is used.
_NEWTON_RADIUS = 0.05


@dataclass(frozen=True)
class Step:
    """A step's result, and whether explicit convection is stable at its size."""

    level: Level
    solution: Solution
    safe: bool


def equations_of(equations: Equations, history: History, dt: float) -> Task:
    """The equations of the step that follows a history, with the data's current values."""
    rate, past, past_pressures = history.derivative(dt)
    return equations.task(rate, equations.discretisation.split(past)[0], past_pressures)


def take_step(
    task: Task, history: History, dt: float, linear: LinearSolver, convection: str
) -> Step:
    """Solve a step's equations. Collective."""
    discretisation = task.discretisation
    x = discretisation.vector(*discretisation.split(history.extrapolate(dt)))
    if task.rheology and not anywhere(discretisation.comm, discretisation.split(x.array_r)[0]):
        start_from_rest(task, linear, x)
    impose(discretisation, task.loads, x.array_w)
    newton = Newton(task, linear)
    iterate = newton.at(x)
    safe = _is_explicit_stable(iterate, dt)
    explicit = convection == "explicit" or (convection == "auto" and safe)
    exact = bool(task.transport) and not explicit and _is_predictable(task, history)
    newton.correct(
        x,
        None if explicit else exact,
        lambda *problem: linear.solve(*problem, history.differences()).at_rest,
    )
    assert newton.system is not None and newton.right_side is not None
    level = Level(
        x.array_r.copy(), task.capacitor_pressures(discretisation.split(x.array_r)[0]), dt
    )
    return Step(level, Solution(task, linear, newton.system, newton.right_side), safe)


def project(
    equations: Equations, work: np.ndarray, guess: PETSc.Vec, linear: LinearSolver
) -> np.ndarray:
    """The admissible velocity u with the moments (u, v) = `work`, and no pressure. Collective."""
    task, discretisation = equations.task(), equations.discretisation
    ones = np.ones((discretisation.spaces.cells.count, 1))
    resistance = np.where(np.isinf(task.material.port_resistance), np.inf, 0)
    material = replace(
        task.material,
        viscosity=0 * ones,
        resistance=ones,
        friction=0 * task.material.friction,
        port_resistance=resistance,
    )

    def solve() -> np.ndarray:
        system, x = linear.system_for(material), guess.copy()
        discretisation.split(x.array_w)[1][:] = 0
        linear.solve(system, system.right_side(replace(task.loads, work=work)), x)
        discretisation.split(x.array_w)[1][:] = 0  # a multiplier, not the pressure
        return x.array_r.copy()

    return linear.attempt(solve)


def _is_explicit_stable(iterate: Iterate, dt: float) -> bool:
    if not iterate.convection or not iterate.task.transport:
        return True
    spaces, u = iterate.task.discretisation.spaces, iterate.convection.nodal_velocities()
    crossings = np.abs(u @ spaces.cells.straight.slopes.swapaxes(1, 2).copy()).max(axis=(1, 2))
    courant = crossings * dt * (spaces.degree + 1) ** 2 / 2
    viscous = iterate.task.transport.density * np.einsum("cna,cna->cn", u, u).max(axis=1) * dt
    viscous /= cell_means(spaces, iterate.system.material.viscosity)
    return not anywhere(spaces.comm, (courant > _SAFE_COURANT) & (viscous > _SAFE_VISCOUS))


def _is_predictable(task: Task, history: History) -> bool:
    if len(history.levels) < 3:
        return False
    now, discretisation = history.levels[0], task.discretisation
    surprise = now.x - History(history.levels[1:]).extrapolate(now.dt)
    miss, size = (discretisation.norm(discretisation.split(x)[0]) for x in (surprise, now.x))
    return miss < _NEWTON_RADIUS * size
