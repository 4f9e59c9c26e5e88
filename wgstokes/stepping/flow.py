"""The flow's part in a run: its history with that of the circuits, its start, and its steps."""

import functools
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from wgstokes.moving.mesh import MovingMesh, combined, mixture
from wgstokes.physics.field import Data, Field
from wgstokes.physics.places import PortValues
from wgstokes.problems.state import Solution, State
from wgstokes.results.transfer import on_this_mesh
from wgstokes.stepping import moving, scheme
from wgstokes.stepping.history import History, Level
from wgstokes.stepping.implicit import ImplicitGroup
from wgstokes.stepping.scheme import Step
from wgstokes.stepping.solver import StepSolver
from wgstokes.stepping.step_size import Estimate, flow_errors
from wgstokes.stepping.watches import BlowUpWatch
from wgstokes.support.parallel import collect_garbage, largest
from wgstokes.system.loads import body_force
from wgstokes.system.motion import Motion
from wgstokes.system.nonlinear import Iterate

_MOMENT = 1e-4  # of a step: the time over which walls show their velocity at the start
_UNCHANGED = 1e-7  # of the velocity: a projection that moves it less leaves it a solution

type MoveTo = Callable[[float], None]
"""Gives the data their values at a time."""


class FlowSteps:
    """A step is attempted, perhaps several times, and then accepted. Every method is collective.

    Args:
        state: The problem's.
        convection: "explicit", "implicit" or "auto".
        error_is_measured: Whether a tolerance chooses the steps.
        set_time: That of the data.
    """

    def __init__(
        self, state: State, convection: str, error_is_measured: bool, set_time: MoveTo
    ) -> None:
        self._set_time = set_time
        self._error_is_measured = error_is_measured
        self._state = state
        self._convection = convection
        self._solver = StepSolver(state.equations, error_is_measured)
        self._blow_up = BlowUpWatch()
        self._history = History(())
        self._range = np.zeros(0), np.zeros(0)  # of the circuits' states so far
        self._trial: tuple[History, Step] | None = None
        # What the history goes with; and whether the problem's `u` holds its newest level.
        self._version = state.version
        self._pc_parts = state.equations.pc_parts
        self._function_is_current = True

    def fields(self) -> list[Field]:
        """The data that act on it."""
        return self._state.equations.fields()

    def courant(self, dt: float) -> float:
        """The Courant number of the problem's `u`."""
        discretisation = self._state.equations.discretisation
        spaces = discretisation.spaces
        dofs = spaces.velocity_from(spaces.unjoined, self._state.u.x.array)[spaces.velocity_dofs]
        integrals = np.einsum("cai,ci->ca", discretisation.velocity_integrals, dofs)
        weights = discretisation.boundary.coordinates.cell_weights
        u = integrals / (weights * spaces.cells.volumes)[:, None]
        rates = np.abs(np.einsum("cfa,ca->cf", spaces.cells.barycentric_gradients, u))
        return largest(spaces.comm, rates) * dt * (spaces.degree + 1) ** 2 / 2

    def _mesh(self) -> MovingMesh | None:
        return moving.mesh_of(self._state)

    def start(self, initial: Data | None, t: float, dt: float) -> None:
        """Begin a new run. It carries the circuits on only if it carries the velocity on."""
        state = self._state
        discretisation = state.equations.discretisation
        continues = initial is None and not state.is_edited()
        u, p = discretisation.split(state.vector().array_r.copy())
        known = state.circuit_states if continues else state.steady_circuit_states
        circuit_states = discretisation.circuits.starting_states(known, new_run=True)
        version = discretisation.spaces.cells.version
        level = self._first_level(initial, circuit_states, t, dt)
        continues &= version == discretisation.spaces.cells.version
        projected = discretisation.split(level.x)[0]

        solution = state.solution if continues else None
        if solution and solution.discrete.discretisation is not discretisation:
            solution = None
        if solution:  # its pressure is still good
            level = replace(level, x=np.append(projected, p), load=solution.discrete.applied)
        state.amend(circuit_states=known)
        self._store(History((level,)), None)
        if solution and discretisation.norm(projected - u) <= _UNCHANGED * discretisation.norm(u):
            state.amend(solution=solution)

    def _first_level(
        self, initial: Data | None, circuit_states: np.ndarray, t: float, dt: float
    ) -> Level:
        """The projection of `initial`, or else of the problem's `u`."""
        equations = self._state.equations
        discretisation = equations.discretisation
        spaces = discretisation.spaces
        mesh = self._mesh()
        place = mesh.start(_MOMENT * dt, self._set_time, t) if mesh else None
        if initial is not None and self._state.revolved:
            self._state.edit(initial)
            initial = None
        x = self._state.vector()
        if initial is None:
            u = discretisation.split(x.array_r)[0]
            work = discretisation.momentum(u, scheme.unit_density(discretisation))
        else:
            field = Field(on_this_mesh(initial, spaces), "initial", spaces.cells, vector=True)
            work = body_force(spaces, field)
        motion = mesh.at_rest(place) if mesh and place else None
        u = scheme.project(equations, work, x, self._solver, motion)
        if mesh and place:
            place = replace(place, values=mesh.values(u))
        return Level(
            np.append(u, np.zeros(discretisation.sizes[1])), circuit_states, dt, mesh=place
        )

    def _follow_conditions(self) -> None:
        if self._solver.coupled.pc_parts is not self._state.equations.pc_parts:
            self._solver = StepSolver(self._state.equations, self._error_is_measured)

    def history(self, t: float, dt: float) -> History:
        """It starts afresh from `u` if that or the conditions have changed since the last step."""
        state = self._state
        state.use(in_time=True)
        edited = state.version != self._version or state.is_edited()
        if edited or self._pc_parts is not state.equations.pc_parts:
            self._follow_conditions()
            self._history = History((self._first_level(None, self._state.present_states(), t, dt),))
            self._note_mesh(self._history.levels[0])
            self._pc_parts = state.equations.pc_parts
            self._range = (state.present_states(),) * 2
            self._function_is_current = False
        return self._history

    def prepare(self, t: float, dt: float, carries: bool) -> None:
        """Get ready for a step. What the flow `carries` must start in the projected flow too."""
        now = self.history(t, dt).levels[0]
        self._state.amend(mesh_velocity=now.mesh and now.mesh.velocity)
        if carries and not self._function_is_current:
            self._state.store(now.x, now.circuit_states)

    def attempt(
        self, start: float, end: float, dt: float, move_to: MoveTo, group: ImplicitGroup
    ) -> Step | None:
        """Solve a step, together with a group. Without any, `u` and `p` stay as they are."""
        self._group = group
        self._trial = None
        history = self._history
        if len(history.levels) == 1:
            history = self._start_up(start, dt, move_to)
        move_to(end)
        step = self._solve(history, dt, end)
        self._trial = history, step
        return step

    def _start_up(self, start: float, dt: float, move_to: MoveTo) -> History:
        """A history with a level before the first.

        Backward Euler over two thirds of a step has BDF2's operator. Its slope gives a state one
        step back that is accurate enough for second order.
        """
        now = replace(self._history.levels[0], dt=dt)
        move_to(start + 2 * dt / 3)
        ahead = self._solve(History((now, now)), dt, start + 2 * dt / 3).level
        x, circuit_states = (
            2.5 * a - 1.5 * b
            for a, b in [(now.x, ahead.x), (now.circuit_states, ahead.circuit_states)]
        )
        # Earlier pressures serve only as guesses, and this one is the best.
        size = self._state.equations.discretisation.sizes[0]
        known = now.x.copy()
        x[size:] = known[size:] = ahead.x[size:]
        now = replace(now, x=known, load=ahead.load)
        mesh = mixture([2.5, -1.5], [now.mesh, ahead.mesh]) if now.mesh and ahead.mesh else None
        return History((now, Level(x, circuit_states, dt, ahead.load, mesh)))

    def _solve(self, history: History, dt: float, end: float) -> Step:
        solve = functools.partial(self._solve_in_place, history, dt)
        mesh = self._mesh()
        return moving.moving_step(mesh, history, dt, end, solve) if mesh else solve(None)

    def _solve_in_place(self, history: History, dt: float, motion: Motion | None) -> Step:
        linear = self._solver.coupled
        solve = self._solve_with_group if self._group else self._solve_alone
        try:
            return self._state.with_settled_circuits(
                lambda: linear.attempt(lambda: solve(history, dt, motion)),
                lambda step: (step.solution.discrete, step.level.x),
                lambda: (history.extrapolate(dt, 2), history.extrapolate_states(dt)),
                is_steady=False,
            )
        finally:
            self._state.iterations = linear.iterations

    def _solve_alone(self, history: History, dt: float, motion: Motion | None) -> Step:
        discrete = scheme.equations_of(self._state.equations, history, dt, motion)
        expected = history.extrapolate(dt)
        if mesh := self._mesh():  # the dofs' extrapolation would not keep a uniform flow
            values = combined(
                history.extrapolation_weights(dt, 1), moving.meshes(history), "values"
            )
            mesh.discretisation.split(expected)[0][:] = mesh.dofs_of(values)
        return scheme.take_step(discrete, history, dt, self._solver, self._convection, expected)

    def _solve_with_group(self, history: History, dt: float, motion: Motion | None) -> Step:
        """Convection is then implicit, like all the rest."""
        solution = self._group.solve_with_flow(
            lambda x: scheme.equations_of(self._state.equations, history, dt, motion),
            history.extrapolate(dt, 2),
            self._solver.coupled,
        )
        assert solution.iterate is not None
        x = solution.iterate.x.array_r.copy()
        discrete = solution.discrete
        circuit_states = discrete.circuit_states(discrete.discretisation.split(x)[0])
        return Step(Level(x, circuit_states, dt, discrete.applied), solution, safe=True)

    def errors(self) -> list[Estimate]:
        """Those of the last attempt."""
        if not self._trial:
            return []
        history, step = self._trial
        mesh = self._mesh()
        of_surfaces = moving.surface_error(mesh, history, step.level) if mesh else []
        return flow_errors(step, history, self._range) + of_surfaces

    def undo(self) -> None:
        """Bring the mesh back from an attempt."""
        if self._history.levels and (place := self._history.levels[0].mesh) and self._is_own():
            self._state.move_mesh(place.x)
            self._state.amend(mesh_velocity=place.velocity)

    def _is_own(self) -> bool:
        """Whether its history is that of the problem's mesh, which another run may have moved."""
        return self._state.moving_mesh.present is self._history.levels[0].mesh

    def check_growth(self, start: float, dt: float) -> None:
        """Raise if explicit convection has blown up in the last attempt."""
        if self._trial and self._convection == "explicit":
            history, step = self._trial
            self._blow_up.check(step, history, start, lambda: self.courant(dt))

    def accept(self, afresh: bool) -> None:
        """Make the last attempt the newest level. After a jump, start `afresh` from it."""
        if self._trial:
            history, step = self._trial
            self._store((History(()) if afresh else history).after(step.level), step.solution)
            self._trial = None

    def _store(self, history: History, solution: Solution | None) -> None:
        now = history.levels[0]
        self._state.store(now.x, now.circuit_states, solution)
        self._note_mesh(now)
        self._history = history
        lows, highs = self._range if len(history.levels) > 1 else [now.circuit_states] * 2
        self._range = np.minimum(lows, now.circuit_states), np.maximum(highs, now.circuit_states)
        self._version = self._state.version
        self._pc_parts = self._state.equations.pc_parts
        self._function_is_current = True

    def _note_mesh(self, now: Level) -> None:
        if now.mesh:
            self._state.moving_mesh.present = now.mesh
            self._state.amend(mesh_velocity=now.mesh.velocity)

    def shift_circuits(self, change: np.ndarray) -> None:
        """Add to the circuits' states at all levels, so that they keep their rates."""
        levels = self._history.levels
        shifted = (replace(old, circuit_states=old.circuit_states + change) for old in levels)
        self._store(History(tuple(shifted)), self._state.solution)

    def restore(self, history: History, circuit_states: PortValues) -> None:
        """Go on from a checkpoint's levels."""
        self._follow_conditions()
        solution = self._lasting_solution()
        if len(history.levels) > 2:  # so that results work at once
            solution = self._solution_of(history)
            load = solution.discrete.applied
            history = History(tuple(replace(level, load=load) for level in history.levels))
        collect_garbage(self._state.equations.discretisation.comm)
        self._blow_up = BlowUpWatch()
        self._range = (history.levels[0].circuit_states,) * 2
        self._state.amend(circuit_states=circuit_states)
        self._store(history, solution)

    def _lasting_solution(self) -> Solution | None:
        """The problem's solution, if a restart leaves it valid."""
        return None

    def _solution_of(self, history: History) -> Solution:
        """The equations of the step that led to the newest level."""
        now, *earlier = history.levels
        linear = self._solver.coupled
        discretisation = self._state.equations.discretisation
        discretisation.circuits.operate_at(discretisation.port_fluxes(now.x), now.circuit_states)
        before = History(tuple(earlier))
        motion = None
        if now.mesh:
            weights = before.derivative_weights(now.dt)
            motion = self._state.moving_mesh.go_to(now.mesh.x, moving.meshes(before), weights)
        discrete = scheme.equations_of(self._state.equations, before, now.dt, motion)
        iterate = Iterate(discrete, discrete.discretisation.vector_of(now.x), linear.system_for)
        system, right_side = iterate.system, iterate.right_side
        return Solution(discrete, linear, system, right_side, iterate, relinearise=True)


class FrozenFlow(FlowSteps):
    """One that stays as the problem's `u` has it."""

    def fields(self) -> list[Field]:
        """None act on it."""
        return []

    def _mesh(self) -> None:
        return None

    def start(self, initial: Data | None, t: float, dt: float) -> None:
        """Only a given velocity is projected."""
        self._state.amend(mesh_velocity=None)
        if initial is not None:
            super().start(initial, t, dt)

    def history(self, t: float, dt: float) -> History:
        """The problem's `u`, as one level."""
        x = self._state.vector().array_r.copy()
        return History((Level(x, self._state.present_states(), dt),))

    def prepare(self, t: float, dt: float, carries: bool) -> None:
        """Its mesh is at rest."""
        self._state.amend(mesh_velocity=None)

    def attempt(
        self, start: float, end: float, dt: float, move_to: MoveTo, group: ImplicitGroup
    ) -> None:
        """It takes no step."""

    def _lasting_solution(self) -> Solution | None:
        return self._state.solution
