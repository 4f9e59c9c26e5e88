"""The one owner of what a problem, its steppers and its results share."""

import weakref
from dataclasses import dataclass

from petsc4py import PETSc

import numpy as np

from wgstokes.problems.equations import Equations
from wgstokes.results.flow import Flow
from wgstokes.solvers.linear import LinearSolver
from wgstokes.support.parallel import anywhere, collect_garbage
from wgstokes.system.block_system import BlockSystem, RightSide
from wgstokes.system.nonlinear import Iterate, Task


@dataclass
class Solution:
    """A solved task.

    Attributes:
        system, right_side: The last linear problem on the way to it.
        iterate: The equations at the solution, once they have been evaluated.
    """

    task: Task
    solver: LinearSolver
    system: BlockSystem
    right_side: RightSide
    iterate: Iterate | None = None


class State:
    """The equations, and the solution. Every method is collective.

    Attributes:
        equations: The present ones. Assigning a datum replaces them.
        u, p: What users see. These are the state itself, so that an edit of them takes effect.
        solution: What they last solved, if anything.
        capacitors: Each port's P_c, if a solve or a step has set it.
        iterations, residuals: Those of the last solve or step, even if it failed.
    """

    def __init__(self, equations: Equations) -> None:
        self.equations = equations
        self.solution: Solution | None = None
        self.u, self.p = equations.setting.spaces.new_functions()
        self.capacitors: np.ndarray | None = None
        self._port_unknowns = np.zeros(0)
        self.iterations, self.residuals = 0, tuple[float, ...]()

    def assign(self, name: str, value: object) -> None:
        """Replace a datum, or raise and change nothing."""
        self.equations = self.equations.with_datum(name, value)
        if (
            self.capacitors is not None
            and len(self.capacitors) != self.equations.discretisation.ports.count
        ):
            self.capacitors = None

    def vector(self, task: Task | None = None) -> PETSc.Vec:
        """`u` and `p` as a new block vector, for the present conditions or a task's."""
        discretisation = (task or self.equations).discretisation
        spaces, ports = discretisation.spaces, self._port_unknowns
        u = spaces.velocity_from(spaces.home, self.u.x.array)[: discretisation.sizes[0]]
        at_ports = ports if len(ports) == discretisation.ports.count else 0.0
        p = discretisation.pressure_array(self.p.x.array[spaces.home.pressure_dofs], at_ports)
        if anywhere(spaces.comm, not np.isfinite(u.sum() + p.sum())):
            raise ValueError(
                "the problem's u or p contains NaN or infinity; set them to finite values"
            )
        return discretisation.vector(u, p)

    def store(self, x: np.ndarray, solution: Solution | None = None) -> None:
        """Put a block vector's array in `u` and `p`, as the solution of a task or of none."""
        discretisation = self.equations.discretisation
        spaces, (u, p) = discretisation.spaces, discretisation.split(x)
        self.u.x.array[:] = spaces.home.velocity_from(spaces, discretisation.velocity.spread(u))
        self.p.x.array[spaces.home.pressure_dofs] = p[spaces.pressure_dofs]
        self.u.x.scatter_forward()
        self.p.x.scatter_forward()
        self.solution, self._port_unknowns = solution, discretisation.ports.unknowns(p)
        if solution:
            self.capacitors = solution.task.capacitor_pressures(u)

    def flow(self) -> Flow:
        """`u` and `p` in the equations that were last solved."""
        if (solution := self.solution) is None:
            raise RuntimeError("there is no solution yet; call solve(), or take a time step, first")
        self.equations.setting.check_mesh()
        x, last, comm = (
            self.vector(solution.task),
            solution.iterate,
            solution.task.discretisation.comm,
        )
        collect_garbage(comm)
        if last is None or anywhere(comm, not np.array_equal(last.x.array_r, x.array_r)):
            solution.iterate = last = Iterate(solution.task, x, solution.solver.system_for)
        return Flow(last)


_states = weakref.WeakKeyDictionary[object, State]()


def attach(problem: object, state: State) -> None:
    """Record a problem's state, without making it part of the problem's interface."""
    _states[problem] = state


def state_of(problem: object) -> State:
    """The state that was attached to a problem."""
    return _states[problem]
