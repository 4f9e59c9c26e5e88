"""Second-order time stepping."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from os import PathLike

import numpy as np
from dolfinx import fem
from tqdm import tqdm

from wgstokes.physics.field import Data, Field
from wgstokes.physics.waveform import Waveform
from wgstokes.problems.state import Solution, state_of
from wgstokes.problems.stokes import StokesProblem
from wgstokes.results.transfer import on_this_mesh
from wgstokes.solvers.failures import solving
from wgstokes.stepping import restart, scheme
from wgstokes.stepping.carrier import Carrier
from wgstokes.stepping.history import History, Level
from wgstokes.stepping.pulses import misses_a_pulse
from wgstokes.stepping.scheme import Step
from wgstokes.stepping.solver import StepSolver
from wgstokes.stepping.step_size import Clock, StepControl, flow_errors
from wgstokes.stepping.watches import BlowUpWatch, TimeWatch
from wgstokes.support.arguments import one_of, positive_number, real_number, warn
from wgstokes.support.attributes import WarnsOfTypos
from wgstokes.support.parallel import collect_garbage, largest
from wgstokes.system.loads import body_force
from wgstokes.system.nonlinear import Iterate
from wgstokes.system.ports import starting_pressures

_SLIVER = 1e-6  # of a fixed step: a remainder that is only round-off
_ROUND_OFF = 1e-13  # the same for steps that a tolerance chooses, as a share of the time
_UNCHANGED = 1e-7  # of the velocity: a projection that moves it less leaves it a solution


class TimeStepper(WarnsOfTypos):
    """Adds ρ ∂u/∂t to a problem, and advances its `u` and `p` by BDF2.

    Args:
        problem: The equations and conditions. Its `force`, `flux` and so on follow the steps.
        dt: The step; with `tolerance`, only a first guess.
        initial: The velocity at the start, which is projected on the divergence-free velocities
            that meet the conditions. It may be a `Function` on another mesh. By default, it is the
            problem's `u`: zero, or its last solution.
        start: The time at the start.
        time: A `Constant` for data to depend on. It is set before they are read.
        convection: "explicit", which has a Courant limit; "implicit", which has none; or "auto"
            for the first wherever it is stable.
        tolerance: If given, steps are chosen so that each one's error is below this share of the
            velocity, of the Windkessels' pressures, and of each scalar's change.
        max_dt: The longest step that a tolerance may choose. By default, half the width of the
            shortest pulse that the run has met.
        carry: Scalars, particles and statistics. They advance with each step, and go into
            checkpoints.
        frozen: Whether only they advance, in the problem's present `u`.
    """

    @solving()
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
        max_dt: float | None = None,
        carry: Sequence[object] = (),
        frozen: bool = False,
    ) -> None:
        if time is not None and (not isinstance(time, fem.Constant) or time.ufl_shape):
            raise TypeError("time must be a scalar dolfinx.fem.Constant")
        self.dt, self._state, self._time = dt, state_of(problem), time
        self._carrier, self._frozen = Carrier(carry, self._state), bool(frozen)
        if frozen and not carry:
            raise ValueError("in a frozen flow only what it carries advances; pass carry=[...]")
        self._clock = Clock(real_number("start", start), self._dt)
        self._convection = one_of("convection", convection, ("auto", "explicit", "implicit"))
        if max_dt is not None and max_dt != math.inf:
            max_dt = positive_number("max_dt", max_dt)
            if tolerance is None:
                warn("max_dt bounds only the steps that a tolerance chooses; add one, or lower dt")
        self._limits = (
            None if tolerance is None else (positive_number("tolerance", tolerance), max_dt)
        )
        self._control = StepControl(*self._limits) if self._limits else None
        if tolerance and convection == "auto":  # the estimate would miss the error of lagging
            self._convection = "implicit"
        self._solver = StepSolver(self._state.equations)
        self._blow_up = BlowUpWatch()
        self._version, self._structure = self._state.version, self._state.equations.structure
        self._watch = (
            TimeWatch(self._state.equations, self._carrier.fields(), self.t)
            if time is None
            else None
        )
        self._set_time(self.t)
        initial = None if initial is self._state.u else initial
        if frozen and initial is None:
            self._history, self._is_shown = History(()), True
        else:
            self._start(initial)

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
            while (left := self._steps_until(until)) > 0:
                bar.total = None if bar.disable else bar.n + left
                self._advance(until)
                bar.update()
                yield self.t

    def _steps_until(self, until: float) -> int:
        if not self._control:
            return math.ceil((until - self.t) / self._dt - _SLIVER)
        unreached = until - self.t > _ROUND_OFF * max(abs(until), abs(self.t))
        return math.ceil((until - self.t) / self._dt) * unreached

    def save(self, path: str | PathLike[str]) -> None:
        """Write a checkpoint. It replaces an earlier one only when it is whole."""
        self._set_time(self.t)
        self._follow_changes()
        if self._frozen:
            state = self._state
            capacitors = starting_pressures(
                state.equations.discretisation.boundary, state.capacitors, new_run=False
            )
            self._history = History((Level(state.vector().array_r.copy(), capacitors, self._dt),))
        memory = self._control.memory if self._control else (np.zeros((0, 2)), np.zeros((0, 3)))
        restart.save(
            path,
            self._state,
            restart.Progress(self._history, self._clock, self._dt, memory, self._carrier.records()),
        )

    @solving()
    def restore(self, path: str | PathLike[str]) -> None:
        """Continue from a checkpoint of the same mesh and degree, on any number of ranks."""
        equations = self._state.equations
        (history, clock, next_dt, memory, carried), capacitors = restart.load(path, equations)
        pairs = self._carrier.matched(carried, path)
        self._follow_conditions()
        now, solution, linear = history.levels[0], None, self._solver.coupled
        if self._frozen and self._state.solution:
            solution = self._state.solution
        self._set_time(clock.t)
        bring_back = self._carrier.snapshot()
        try:
            for cargo, record in pairs:  # first, as the flow's data may hold them
                cargo.restore(record)
            if len(history.levels) > 2:  # so that results work at once
                discrete = scheme.equations_of(equations, History(history.levels[1:]), now.dt)
                iterate = Iterate(
                    discrete, discrete.discretisation.vector_of(now.x), linear.system_for
                )
                system, right_side = iterate.system, iterate.right_side
                solution = Solution(discrete, linear, system, right_side, iterate, relinearise=True)
                history = History(
                    tuple(replace(old, load=discrete.applied) for old in history.levels)
                )
        except BaseException:
            self._set_time(self.t)
            bring_back()
            raise
        collect_garbage(equations.discretisation.comm)
        self._clock, self._blow_up, self._watch = clock, BlowUpWatch(), None
        if self._limits:
            self._dt, self._control = next_dt, StepControl(*self._limits)
            self._control.memory = memory
        self._state.capacitors = capacitors
        self._accept(history, solution)

    def _set_time(self, t: float) -> None:
        if self._time is not None:
            self._time.value = t
        for field in self._state.equations.fields() + self._carrier.fields():
            field.waveforms.set_time(t)

    def _waveforms(self) -> list[Waveform]:
        """Those that act on the run."""
        fields = self._carrier.fields() + ([] if self._frozen else self._state.equations.fields())
        return [waveform for field in fields for waveform in field.waveforms]

    def _warn_of_missed_pulses(self, dt: float) -> None:
        if any(misses_a_pulse(waveform, self.t, dt) for waveform in self._waveforms()):
            self._state.equations.setting.advice.warn(
                f"steps of {dt:.3g} leap over a pulse in a Waveform, and so miss it; lower dt, or "
                "give a tolerance"
            )

    def _start(self, initial: Data | None) -> None:
        """Begin a new run. It carries the capacitors on only if it carries the velocity on."""
        state, discretisation = self._state, self._state.equations.discretisation
        continues = initial is None and not state.is_edited()
        before = state.vector().array_r.copy()
        known = state.capacitors if continues else state.steady_capacitors
        capacitors = starting_pressures(discretisation.boundary, known, new_run=True)
        level = self._first_level(initial, capacitors)
        solution, (u, p) = state.solution if continues else None, discretisation.split(before)
        if (
            solution and solution.discrete.discretisation is discretisation
        ):  # its pressure is still good
            level = replace(
                level,
                x=np.append(discretisation.split(level.x)[0], p),
                load=solution.discrete.applied,
            )
        change = discretisation.norm(discretisation.split(level.x)[0] - u)
        state.capacitors = known
        self._accept(History((level,)), None)
        if (
            solution
            and level.load is solution.discrete.applied
            and change <= _UNCHANGED * discretisation.norm(u)
        ):
            state.solution = solution

    def _first_level(self, initial: Data | None, capacitors: np.ndarray) -> Level:
        """The projection of `initial`, or else of the problem's `u`."""
        equations, x = self._state.equations, self._state.vector()
        discretisation, spaces = equations.discretisation, equations.discretisation.spaces
        if initial is None:
            work = discretisation.momentum(discretisation.split(x.array_r)[0])
        else:
            work = body_force(
                spaces, Field(on_this_mesh(initial, spaces), "initial", spaces.cells, vector=True)
            )
        u = scheme.project(equations, work, x, self._solver)
        return Level(np.append(u, np.zeros(discretisation.sizes[1])), capacitors, self._dt)

    def _follow_conditions(self) -> None:
        if self._solver.coupled.structure is not self._state.equations.structure:
            self._solver = StepSolver(self._state.equations)

    def _follow_changes(self) -> None:
        """Start afresh from `u` if it or the conditions have changed behind the stepper's back."""
        state, equations = self._state, self._state.equations
        if self._frozen:
            return
        edited = state.version != self._version or state.is_edited()
        if edited or self._structure is not equations.structure:
            self._follow_conditions()
            boundary = equations.discretisation.boundary
            capacitors = starting_pressures(boundary, state.capacitors, new_run=False)
            self._history = History((self._first_level(None, capacitors),))
            self._structure, self._is_shown = equations.structure, False

    def _accept(self, history: History, solution: Solution | None) -> None:
        state, now = self._state, history.levels[0]
        state.store(now.x, now.capacitors, solution)
        self._history, self._version = history, state.version
        self._structure, self._is_shown = state.equations.structure, True

    @solving()
    def _advance(self, until: float) -> None:
        """Take a step; with a tolerance, the longest that meets it and stops at `until`."""
        state, start, bring_back = self._state, self.t, self._carrier.snapshot()
        try:
            self._set_time(start)
            self._follow_changes()
            state.check_lagging()
            if self._watch:
                self._watch.check(start, self.steps)
            if self._carrier and not self._is_shown:  # it starts in the projected flow too
                state.store(self._history.levels[0].x, self._history.levels[0].capacitors)
            self._carrier.prepare(start)
            trial, dt, next_dt = self._accepted_trial(until, bring_back)
            if trial and self._convection == "explicit":
                self._blow_up.check(trial[1], trial[0], start, lambda: self.courant)
        except BaseException:
            self._set_time(start)
            bring_back()
            raise
        finally:
            if not self._frozen:
                state.iterations = self._solver.coupled.iterations
        self._clock, self._dt = self._clock.after(dt, until), next_dt
        self._set_time(self.t)
        jumped = bool(self._control and self._control.jumped)
        if trial:
            history, step = trial
            self._accept((History(()) if jumped else history).after(step.level), step.solution)
        self._carrier.accept(start, self.t, afresh=jumped)

    def _accepted_trial(
        self, until: float, bring_back: Callable[[], None]
    ) -> tuple[tuple[History, Step] | None, float, float]:
        """The flow's part of the first step that is accepted, its size, and that for the next."""
        control, wanted = self._control, self._dt
        proposed = wanted
        while True:
            dt = control.fit(proposed, self.t, until, self._waveforms()) if control else wanted
            trial = None if self._frozen else self._try(dt)
            self._set_time(self._clock.after(dt).t)
            self._carrier.attempt(dt, trial and trial[1])
            if not control:
                self._warn_of_missed_pulses(dt)
                return trial, dt, dt
            estimates = flow_errors(trial[1], trial[0]) if trial else []
            accepted, next_dt = control.review(self.t, dt, estimates + self._carrier.errors())
            if accepted:
                if proposed == wanted and dt < wanted and next_dt >= dt:
                    next_dt = min(wanted, 2 * dt)  # it was only cut short
                return trial, dt, control.fit(next_dt, self.t + dt, math.inf)
            bring_back()
            proposed = next_dt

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
        self._carrier.predict(t - self.t)
        discrete = scheme.equations_of(self._state.equations, history, dt)
        return self._solver.coupled.attempt(
            lambda: scheme.take_step(discrete, history, dt, self._solver, self._convection)
        )
