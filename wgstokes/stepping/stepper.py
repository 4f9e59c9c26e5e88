"""Second-order time stepping."""

import math
from collections.abc import Iterator
from dataclasses import replace
from os import PathLike

import numpy as np
from dolfinx import fem
from tqdm import tqdm

from wgstokes.physics.field import Data, Field
from wgstokes.problems.state import Solution, state_of
from wgstokes.problems.stokes import StokesProblem
from wgstokes.stepping import restart, scheme
from wgstokes.stepping.history import History, Level
from wgstokes.stepping.scheme import Step
from wgstokes.stepping.solver import StepSolver
from wgstokes.stepping.step_size import Clock, StepControl
from wgstokes.stepping.watches import BlowUpWatch, TimeWatch
from wgstokes.support.arguments import one_of, positive_number, real_number
from wgstokes.support.parallel import anywhere, collect_garbage, largest, one_blas_thread
from wgstokes.system.loads import body_force
from wgstokes.system.nonlinear import Iterate
from wgstokes.system.ports import read_circuits

_SLIVER = 1e-6  # of a step: a remainder that is only round-off


class TimeStepper:
    """Adds ρ ∂u/∂t to a problem, and advances its `u` and `p` by BDF2.

    Args:
        problem: The equations and conditions. Its `force`, `flux` and so on follow the steps.
        dt: The step; with `tolerance`, only a first guess.
        initial: The velocity at the start, which is projected on the divergence-free velocities
            that meet the conditions. By default, the problem's `u`: zero, or its last solution.
        start: The time at the start.
        time: A `Constant` for data to depend on. It is set before they are read.
        convection: "explicit", which has a Courant limit; "implicit", which has none; or "auto"
            for the first wherever it is stable.
        tolerance: If given, steps are chosen so that each one's error is below this share of the
            velocity.
    """

    @one_blas_thread()
    def __init__(
        self,
        problem: StokesProblem,
        dt: float,
        *,
        initial: Data | None = None,
        start: float = 0.0,
        time: fem.Constant | None = None,
        convection: str = "auto",
        tolerance: float | None = None,
    ) -> None:
        if not isinstance(problem, StokesProblem):
            raise TypeError("problem must be a StokesProblem or a NavierStokesProblem")
        if time is not None and (not isinstance(time, fem.Constant) or time.ufl_shape):
            raise TypeError("time must be a scalar dolfinx.fem.Constant")
        self.dt, self._state, self._time = dt, state_of(problem), time
        self._clock = Clock(real_number("start", start), self._dt)
        self._convection = one_of("convection", convection, ("auto", "explicit", "implicit"))
        self._tolerance = None if tolerance is None else positive_number("tolerance", tolerance)
        if tolerance and convection == "auto":  # the estimate would miss the error of lagging
            self._convection = "implicit"
        self._solver = StepSolver(self._state.equations)
        self._blow_up = BlowUpWatch()
        self._watch = TimeWatch(self._state.equations, self.t) if time is None else None
        self._set_time(self.t)
        self._begin(initial)
        self._state.store(self._history.levels[0].x)
        self._seen = self._state.u.x.array.copy()

    @property
    def dt(self) -> float:
        """The next step. It may be assigned."""
        return self._dt

    @dt.setter
    def dt(self, value: float) -> None:
        self._dt = positive_number("dt", value)

    @property
    def t(self) -> float:
        """The time of the problem's `u` and `p`."""
        return self._clock.t

    @property
    def steps(self) -> int:
        """The number of steps taken."""
        return self._clock.steps

    @property
    def courant(self) -> float:
        """(k + 1)²/2 times the largest share of its height that a cell's flow crosses in a step."""
        discretisation = self._state.equations.discretisation
        spaces, integrals = discretisation.spaces, discretisation.velocity_integrals
        dofs = spaces.velocity_from(spaces.home, self._state.u.x.array)[spaces.velocity_dofs]
        u = np.einsum("cai,ci->ca", integrals, dofs) / spaces.cells.volumes[:, None]
        rates = np.abs(np.einsum("cfa,ca->cf", spaces.cells.barycentric_gradients, u))
        return largest(spaces.comm, rates) * self._dt * (spaces.degree + 1) ** 2 / 2

    def step(self) -> tuple[fem.Function, fem.Function]:
        """Take one step with the data's current values, and return `u` and `p`.

        Raises:
            ConvergenceError: If the solver fails or the run blows up. The state is then unchanged.
        """
        self._advance(math.inf)
        return self._state.u, self._state.p

    def run(self, until: float) -> Iterator[float]:
        """Step until that time is reached, and yield the time after each step.

        With a tolerance, the last step ends exactly there. A progress bar is shown if standard
        error is a terminal.
        """
        until, quiet = real_number("until", until), self._state.u.function_space.mesh.comm.rank > 0
        with tqdm(unit="step", disable=quiet or None) as bar:
            while (left := math.ceil((until - self.t) / self._dt - _SLIVER)) > 0:
                bar.total = None if bar.disable else bar.n + left
                self._advance(until)
                bar.update()
                yield self.t

    def save(self, path: str | PathLike[str]) -> None:
        """Write a checkpoint. It replaces an earlier one only when it is whole."""
        self._follow_changes()
        restart.save(path, self._state.equations, self._history, self._clock, self._dt)

    @one_blas_thread()
    def restore(self, path: str | PathLike[str]) -> None:
        """Continue from a checkpoint of the same mesh and degree, on any number of ranks."""
        equations = self._state.equations
        history, clock, next_dt = restart.load(path, equations)
        self._follow_conditions()
        now, solution = history.levels[0], None
        self._set_time(clock.t)
        try:
            if len(history.levels) > 2:  # so that results work at once
                task = scheme.equations_of(equations, History(history.levels[1:]), now.dt)
                x = task.discretisation.vector(*task.discretisation.split(now.x))
                iterate = Iterate(task, x, self._solver.coupled.system_for)
                solution = Solution(task, self._solver.coupled, iterate.system, iterate.right_side)
                history = History(tuple(replace(old, load=task.applied) for old in history.levels))
        except BaseException:
            self._set_time(self.t)
            raise
        collect_garbage(equations.discretisation.comm)
        self._clock, self._blow_up, self._watch = clock, BlowUpWatch(), None
        self._dt = next_dt if self._tolerance else self._dt
        self._accept(history, solution)

    def _set_time(self, t: float) -> None:
        if self._time is not None:
            self._time.value = t

    def _begin(self, initial: Data | None) -> None:
        """Start a history from the projection of `initial`, or else of the problem's `u`."""
        equations, x = self._state.equations, self._state.vector()
        discretisation, spaces = equations.discretisation, equations.discretisation.spaces
        if initial is None:
            work = discretisation.momentum(discretisation.split(x.array_r)[0])
        else:
            work = body_force(spaces, Field(initial, "initial", spaces.cells, vector=True))
        u = scheme.project(equations, work, x, self._solver)
        projected = np.concatenate([u, np.zeros(discretisation.sizes[1])])
        capacitors = self._state.capacitors
        if capacitors is None:
            capacitors = read_circuits(discretisation.boundary).pressure
        self._history = History((Level(projected, capacitors, self._dt),))
        self._structure = equations.structure

    def _follow_conditions(self) -> None:
        if self._solver.coupled.structure is not self._state.equations.structure:
            self._solver = StepSolver(self._state.equations)

    def _follow_changes(self) -> None:
        """Start afresh from `u` if it or the conditions have changed behind the stepper's back."""
        state = self._state
        edited = not np.array_equal(self._seen, state.u.x.array)
        if (
            anywhere(state.equations.discretisation.comm, edited)
            or self._structure is not state.equations.structure
        ):
            self._follow_conditions()
            self._begin(None)

    def _accept(self, history: History, solution: Solution | None) -> None:
        state, now = self._state, history.levels[0]
        state.store(now.x, solution)
        state.capacitors, self._history = now.capacitors, history
        self._seen, self._structure = state.u.x.array.copy(), state.equations.structure

    @one_blas_thread()
    def _advance(self, until: float) -> None:
        """Take a step; with a tolerance, the longest that meets it and stops at `until`."""
        state = self._state
        try:
            self._set_time(self.t)
            self._follow_changes()
            if self._watch:
                self._watch.check(self.t, self.steps)
            history, step, next_dt = (
                self._controlled(until) if self._tolerance else (*self._try(self._dt), self._dt)
            )
            if self._convection == "explicit":
                self._blow_up.check(step, history, self.t, lambda: self.courant)
        except BaseException:
            self._set_time(self.t)
            raise
        finally:
            state.iterations = self._solver.coupled.iterations
        self._clock, self._dt = self._clock.after(step.level.dt, until), next_dt
        self._set_time(self.t)
        self._accept(history.after(step.level), step.solution)

    def _controlled(self, until: float) -> tuple[History, Step, float]:
        assert self._tolerance is not None
        control = StepControl(self._tolerance, self._dt, until - self.t, self.t)
        while True:
            history, step = self._try(control.dt)
            if control.accepts(step, history):
                return History(()) if control.jumped else history, step, control.dt

    def _try(self, dt: float) -> tuple[History, Step]:
        """The history that a step needs, and the step."""
        history = self._history
        if len(history.levels) == 1:
            # Backward Euler over two thirds of a step has BDF2's operator. Its slope gives a state
            # one step back that is accurate enough for second order.
            now = replace(history.levels[0], dt=dt)
            ahead = self._solve(History((now, now)), dt, self.t + 2 * dt / 3).level
            x, capacitors = (
                2.5 * a - 1.5 * b for a, b in [(now.x, ahead.x), (now.capacitors, ahead.capacitors)]
            )
            # Earlier pressures serve only as guesses, and this one is the best.
            size, known = self._state.equations.discretisation.sizes[0], now.x.copy()
            x[size:] = known[size:] = ahead.x[size:]
            now = replace(now, x=known, load=ahead.load)
            history = History((now, Level(x, capacitors, dt, ahead.load)))
        return history, self._solve(history, dt, self._clock.after(dt).t)

    def _solve(self, history: History, dt: float, t: float) -> Step:
        self._set_time(t)
        task = scheme.equations_of(self._state.equations, history, dt)
        return self._solver.coupled.attempt(
            lambda: scheme.take_step(task, history, dt, self._solver, self._convection)
        )
