"""The one owner of what a problem, its steppers and its results share."""

import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from wgstokes.physics.coordinates import Cylindrical
from wgstokes.physics.field import Data, Field
from wgstokes.physics.places import PortValues
from wgstokes.problems.equations import Equations
from wgstokes.results.flow import Flow
from wgstokes.results.revolved import Revolved
from wgstokes.results.transfer import interpolated, on_this_mesh
from wgstokes.solvers.linear import LinearSolver
from wgstokes.solvers.stopping import ConvergenceError
from wgstokes.support.parallel import anywhere, collect_garbage
from wgstokes.system.block_system import BlockSystem, RightSide
from wgstokes.system.circuits import PortLaw
from wgstokes.system.motion import MeshVelocity
from wgstokes.system.nonlinear import DiscreteEquations, Iterate
from wgstokes.system.views import put

type Derivation = Callable[[Flow], fem.Function]


@dataclass
class Solution:
    """Equations that have been solved.

    Attributes:
        system, right_side: The last linear problem on the way to it.
        iterate: The equations at the solution, once they have been evaluated.
        flow: What results share, once one has been asked for.
        relinearise: Whether `system` is only that of an iterate before the solution.
    """

    discrete: DiscreteEquations
    solver: LinearSolver
    system: BlockSystem
    right_side: RightSide
    iterate: Iterate | None = None
    flow: Flow | None = None
    relinearise: bool = False
    _b: PETSc.Vec | None = None

    def linear_problem(self) -> tuple[BlockSystem, PETSc.Vec]:
        """A system, and the right side for which the problem's `u` and `p` solve it. Collective."""
        if self.relinearise and self.iterate:
            tangent = self.iterate.tangent(None)
            self.system, self.right_side = self.iterate.linear_problem(True, tangent)
            self.relinearise = False
        if self._b is None:
            self._b = self.right_side.b
            if isinstance(
                potential_pressure := self.discrete.loads.potential_pressure, np.ndarray
            ):  # which `p` includes
                discretisation = self.discrete.discretisation
                self._b = discretisation.vector()
                shift = discretisation.vector(p=discretisation.pressure_array(potential_pressure))
                self.system.multiply(shift.array_r, self._b.array_w)
                self._b.axpy(1.0, self.right_side.b)
        return self.system, self._b


@dataclass(frozen=True)
class _Accepted:
    """What goes with the values in `u` and `p`; `State` says what most of it is.

    Attributes:
        u: The values as they were stored, by which an edit shows.
        port_unknowns, potential_pressure: What a block vector has beyond `p`, and lacks of it.
    """

    u: np.ndarray
    solution: Solution | None = None
    circuit_states: PortValues = field(default_factory=PortValues)
    steady_circuit_states: PortValues = field(default_factory=PortValues)
    port_unknowns: PortValues = field(default_factory=PortValues)
    potential_pressure: np.ndarray | float = 0.0
    version: int = 0
    mesh_velocity: MeshVelocity | None = None


class State:
    """The equations, and the solution. Every method is collective.

    Attributes:
        equations: The present ones. Assigning a datum replaces them.
        u, p: What users see. These are the state itself, so that an edit of them takes effect.
        iterations, residuals: Those of the last solve or step, even if it failed.
        moving_mesh: What the steppers share of a mesh that moves.
        revolved, swirl: Those of a body of revolution. `u` is then the flux density, and users see
            the function that `revolved` keeps up with it.
    """

    def __init__(self, equations: Equations) -> None:
        self.equations = equations
        self.u = equations.setting.symbols.u
        self.p = equations.setting.symbols.p
        self._accepted = _Accepted(self.u.x.array.copy())
        self._results = weakref.WeakKeyDictionary[fem.Function, Derivation]()
        coordinates = equations.setting.coordinates
        self.revolved = Revolved(coordinates) if isinstance(coordinates, Cylindrical) else None
        self.swirl: Any = None
        self.moving_mesh: Any = None
        self._checked: Equations | None = None
        self.iterations = 0
        self.residuals = tuple[float, ...]()

    @property
    def solution(self) -> Solution | None:
        """What `u` and `p` last solved, if anything."""
        return self._accepted.solution

    @property
    def circuit_states(self) -> PortValues:
        """Those that go with `u`, for each circuit that there has been."""
        return self._accepted.circuit_states

    @property
    def steady_circuit_states(self) -> PortValues:
        """Those of the last steady solve."""
        return self._accepted.steady_circuit_states

    @property
    def version(self) -> int:
        """Counts the calls of `store`."""
        return self._accepted.version

    @property
    def mesh_velocity(self) -> MeshVelocity | None:
        """That which goes with `u`, if the mesh moves."""
        return self._accepted.mesh_velocity

    def use(self, in_time: bool) -> None:
        """Get ready for a run, or for a steady solve."""
        self.equations = self.equations.for_use(in_time)

    def move_mesh(self, x: np.ndarray) -> None:
        """Give the mesh other coordinates. The dofs of `u` stay, and so does its divergence."""
        spaces = self.equations.setting.spaces
        self.equations.setting.check_mesh()
        if not anywhere(spaces.comm, not np.array_equal(x, spaces.cells.coordinates)):
            return
        self.equations.move_mesh(x)
        for wall in spaces.walls.values():
            wall.follow_mesh()
        if self.revolved:
            self.revolved.follow_mesh()

    def amend(self, **parts: Any) -> None:
        """Replace the `solution`, the `circuit_states` or the `mesh_velocity`."""
        self._accepted = replace(self._accepted, **parts)

    def assign(self, name: str, value: object) -> None:
        """Replace a datum, or raise and change nothing."""
        self.equations = self.equations.with_datum(name, value)

    def snapshot(self) -> Callable[[], None]:
        """A function that brings the present solution back, after trial ones."""
        self.adopt_edits()
        functions = [*self.equations.setting.symbols.functions().values()]
        functions += [self.swirl.function] if self.swirl else []
        arrays = [function.x.array.copy() for function in functions]
        accepted = self._accepted

        def bring_back() -> None:
            self._accepted = accepted
            for function, array in zip(functions, arrays, strict=True):
                function.x.array[:] = array
            if self.revolved:
                self.revolved.show()

        return bring_back

    @contextmanager
    def starting_from(self, initial: Data | None) -> Iterator[None]:
        """Put a velocity in `u`, if one is given, for a solve. A failure brings the last back."""
        if initial is None or initial is self.equations.setting.coordinates.u:
            yield
            return
        bring_back = self.snapshot()
        try:
            self.edit(initial)
            yield
        except BaseException:
            bring_back()
            raise

    def edit(self, velocity: Data) -> None:
        """Put a datum in `u`."""
        if self.revolved:
            self.revolved.edit(velocity)
            return
        spaces = self.equations.setting.spaces
        datum = Field(on_this_mesh(velocity, spaces), "initial", spaces.cells, vector=True)
        self.u.x.array[:] = interpolated(spaces, datum)

    def adopt_edits(self) -> None:
        """Follow any change that the user has made to a body of revolution's velocity."""
        if self.revolved:
            self.revolved.adopt_edits()

    def derive(self, derivation: Derivation) -> fem.Function:
        """A new function of the present flow. How it was made is kept for as long as it is."""
        function = derivation(self.flow())
        self._results[function] = derivation
        return function

    def results(self) -> dict[fem.Function, Derivation]:
        """Those from `derive` that are still in use. Not collective."""
        return dict(self._results)

    def check_lagging(self) -> None:
        """Warn if the data hold the solution, which they then see as it was before."""
        if self._checked is self.equations:
            return
        self._checked = self.equations
        comm = self.equations.discretisation.comm
        setting = self.equations.setting
        functions = [*setting.symbols.functions().values(), setting.coordinates.u]
        for datum in self.equations.fields():
            if anywhere(comm, any(datum.holds(function.x.array) for function in functions)):
                self.equations.setting.advice.warn(
                    f"{datum.name} holds the problem's own u or p, and sees them as they were "
                    "before each solve or step; use NavierStokesProblem, problem.terms or a shear "
                    "law, or else give it a copy of them and solve until that no longer changes"
                )

    def is_edited(self) -> bool:
        """Whether the user has changed `u` since it was stored."""
        self.adopt_edits()
        return anywhere(self.equations.discretisation.comm, self._accepted.u != self.u.x.array)

    def is_at_rest(self) -> bool:
        """Whether `u` is zero."""
        return not anywhere(self.equations.discretisation.comm, self.u.x.array)

    def vector(self, discrete: DiscreteEquations | None = None) -> PETSc.Vec:
        """`u` and `p` as a new block vector, for the present conditions or the given ones."""
        self.adopt_edits()
        discretisation = (discrete or self.equations).discretisation
        spaces = discretisation.spaces
        u = spaces.velocity_from(spaces.unjoined, self.u.x.array)[: discretisation.sizes[0]]
        at_ports = self._accepted.port_unknowns.at(discretisation.boundary.places)
        p = discretisation.pressure_array(
            self.p.x.array[spaces.unjoined.pressure_dofs] - self._accepted.potential_pressure,
            at_ports,
        )
        if anywhere(spaces.comm, not np.isfinite(u.sum() + p.sum())):
            raise ValueError(
                "the problem's u or p contains NaN or infinity; set them to finite values"
            )
        return discretisation.vector(u, p)

    def store(
        self, x: np.ndarray, circuit_states: np.ndarray, solution: Solution | None = None
    ) -> None:
        """Put a block vector's array in `u` and `p`, with what it solves, if anything."""
        discrete = solution.discrete if solution else None
        if solution and discrete and discrete.holds_data:
            x_vector = discrete.discretisation.vector_of(x)
            iterate = solution.iterate or Iterate(discrete, x_vector, solution.solver.system_for)
            solution.iterate = iterate
            _ = iterate.shear, iterate.term_forces  # now, before what those hold can change
        self.show(x, discrete)
        known = self.equations.discretisation.circuits.by_place(circuit_states)
        self.amend(u=self.u.x.array.copy(), solution=solution, version=self.version + 1)
        if solution and not solution.discrete.rate:
            self.amend(circuit_states=known, steady_circuit_states=known, mesh_velocity=None)
        else:
            self.amend(circuit_states=self.circuit_states.updated(known))

    def present_states(self) -> np.ndarray:
        """Those of the present circuits."""
        circuits = self.equations.discretisation.circuits
        return circuits.starting_states(self.circuit_states, new_run=False)

    def shown_less_states(self) -> np.ndarray:
        """`LinearNetwork.shown`, as it was when the present states were found."""
        solution = self.solution
        if solution and solution.discrete.discretisation is self.equations.discretisation:
            return solution.discrete.loads.circuits.network.shown
        return self.equations.discretisation.circuits.law(0, 0, self.present_states()).network.shown

    def with_settled_circuits[T](
        self,
        solve: Callable[[], T],
        outcome: Callable[[T], tuple[DiscreteEquations, np.ndarray]],
        guess: Callable[[], tuple[np.ndarray, np.ndarray]],
        is_steady: bool,
    ) -> T:
        """Solve, and do so again until the tangents of a user's circuits hold.

        `outcome` gives a solution's equations and array; `guess`, an array and the circuits'
        states.
        """
        discretisation = self.equations.discretisation
        if not discretisation.circuits.any_own:
            return solve()

        def at_ports(solution: T) -> tuple[PortLaw, np.ndarray]:
            discrete, x = outcome(solution)
            return discrete.loads.circuits, discretisation.port_fluxes(x)

        x, states = guess()
        discretisation.circuits.operate_at(discretisation.port_fluxes(x), states)
        solution = discretisation.circuits.settle(solve, at_ports, is_steady)
        if solution is None:
            raise ConvergenceError(
                "the flow and a Circuit did not come to agree; make its functions continuous, and "
                + ("check that it has a steady state" if is_steady else "take shorter steps")
            )
        return solution

    def show(self, x: np.ndarray, discrete: DiscreteEquations | None) -> None:
        """Put a block vector's array in the functions, for the equations that it belongs to."""
        equations = self.equations
        discretisation = equations.discretisation
        spaces = discretisation.spaces
        u, p = discretisation.split(x)
        self.u.x.array[:] = spaces.unjoined.velocity_from(spaces, discretisation.velocity.spread(u))
        if discrete:
            potential = discrete.loads.potential_pressure
        else:
            potential = equations.potential(equations.density()).pressure
        pressure = p[spaces.pressure_dofs] + potential
        self.p.x.array[spaces.unjoined.pressure_dofs] = pressure
        self.u.x.scatter_forward()
        self.p.x.scatter_forward()
        unknowns = PortValues(discretisation.boundary.places, discretisation.ports.unknowns(p))
        self.amend(port_unknowns=unknowns, potential_pressure=potential)
        if "gradient" in equations.setting.symbols.functions():
            self._put_gradient(x, discrete)
        if self.revolved:
            self.revolved.show()

    def update_gradient(self) -> fem.Function:
        """The function of `problem.grad`, brought up to the present `u`."""
        discrete = self.solution.discrete if self.solution else None
        if discrete and discrete.discretisation is not self.equations.discretisation:
            discrete = None
        self._put_gradient(self.vector().array_r.copy(), discrete)
        return self.equations.setting.symbols.grad_u

    def _put_gradient(self, x: np.ndarray, discrete: DiscreteEquations | None) -> None:
        given = discrete.loads.given if discrete else self.equations.given_velocities(x)
        put(self.equations.setting.symbols.grad_u, self.equations.views.gradient.forward(x, given))

    def flow(self) -> Flow:
        """`u` and `p` in the equations that were last solved."""
        if (solution := self.solution) is None:
            raise RuntimeError("there is no solution yet; call solve(), or take a time step, first")
        self.equations.setting.check_mesh()
        solution.discrete.discretisation.follow_mesh()
        x = self.vector(solution.discrete)
        last = solution.iterate
        comm = solution.discrete.discretisation.comm
        collect_garbage(comm)
        if last is None or anywhere(comm, not np.array_equal(last.x.array_r, x.array_r)):
            solution.iterate = last = Iterate(solution.discrete, x, solution.solver.system_for)
        if solution.flow is None or solution.flow.iterate is not last:
            solution.flow = Flow(last)
        return solution.flow


class HasState:
    """The base of the problems, whose state is no part of their interface."""

    _state: State


def state_of(problem: object) -> State:
    """The state of a problem."""
    if not isinstance(problem, HasState):
        raise TypeError("problem must be a StokesProblem or a NavierStokesProblem")
    return problem._state
