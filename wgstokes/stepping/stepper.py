"""Second-order time stepping."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from os import PathLike

import numpy as np
from dolfinx import fem
from tqdm import tqdm

from wgstokes.moving.records import LABELS
from wgstokes.physics.field import Data
from wgstokes.physics.waveform import Waveform
from wgstokes.problems.state import state_of
from wgstokes.problems.stokes import StokesProblem
from wgstokes.solvers.failures import solving
from wgstokes.stepping import moving, restart
from wgstokes.stepping.coupled import CoupledUnknowns
from wgstokes.stepping.flow import FlowSteps, FrozenFlow
from wgstokes.stepping.pulses import misses_a_pulse
from wgstokes.stepping.step_size import Clock, StepControl
from wgstokes.stepping.watches import TimeWatch
from wgstokes.support.arguments import one_of, positive_number, real_number, warn
from wgstokes.support.attributes import WarnsOfTypos
from wgstokes.support.describe import describe

_SLIVER = 1e-6  # of a fixed step: a remainder that is only round-off
_ROUND_OFF = 1e-13  # the same for steps that a tolerance chooses, as a share of the time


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
            velocity, of the circuits' states, and of each scalar's change.
        max_dt: The longest step that a tolerance may choose. By default, half the width of the
            shortest pulse that the run has met.
        carry: Scalars, unknowns, particles and statistics. They advance with each step, and go into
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
        self.dt = dt
        self._state = state_of(problem)
        self._time = time
        if frozen and not carry:
            raise ValueError("in a frozen flow only what it carries advances; pass carry=[...]")
        self._clock = Clock(real_number("start", start), self._dt)
        convection = one_of("convection", convection, ("auto", "explicit", "implicit"))
        if max_dt is not None and max_dt != math.inf:
            max_dt = positive_number("max_dt", max_dt)
            if tolerance is None:
                warn("max_dt bounds only the steps that a tolerance chooses; add one, or lower dt")
        self._limits = (
            None if tolerance is None else (positive_number("tolerance", tolerance), max_dt)
        )
        self._control = StepControl(*self._limits) if self._limits else None
        if convection == "auto" and tolerance:  # an estimate would miss the error of lagging
            convection = "implicit"
        self._unknowns = CoupledUnknowns(carry, self._state, frozen, convection)
        self._frozen = frozen
        self._use_equations()
        kind = FrozenFlow if frozen else FlowSteps
        self._flow = kind(self._state, convection, bool(tolerance), self._set_time)
        self._watch = (
            TimeWatch(self._state.equations, self._unknowns.fields(), self.t)
            if time is None
            else None
        )
        self._set_time(self.t)
        self._flow.start(None if initial is problem.u else initial, self.t, self._dt)
        self._unknowns.note_time(self.t)

    def __repr__(self) -> str:
        return describe(self, t=self.t, dt=self._dt, steps=self.steps)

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
        return self._flow.courant(self._dt)

    def step(self) -> tuple[fem.Function, fem.Function]:
        """Take one step with the data's current values, and return `u` and `p`.

        Raises:
            ConvergenceError: If the solver fails or the run blows up. The state is then unchanged.
        """
        self._advance(math.inf)
        return self._state.equations.setting.coordinates.u, self._state.p

    def run(self, until: float) -> Iterator[float]:
        """Step until that time is reached, and yield the time after each step.

        With a tolerance, the last step ends exactly there. A progress bar is shown if standard
        error is a terminal.
        """
        until = real_number("until", until)
        quiet = self._state.u.function_space.mesh.comm.rank > 0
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
        history = self._flow.history(self.t, self._dt)
        memory = self._control.memory if self._control else (np.zeros((0, 2)), np.zeros((0, 3)))
        records = self._unknowns.records() + moving.records_of(self._state, history)
        progress = restart.Progress(history, self._clock, self._dt, memory, records)
        restart.save(path, self._state, progress)

    @solving()
    def restore(self, path: str | PathLike[str]) -> None:
        """Continue from a checkpoint of the same mesh and degree, on any number of ranks."""
        self._use_equations()
        progress, circuit_states = restart.load(path, self._state.equations)
        others = [record for record in progress.carried if record.label not in LABELS]
        pairs = self._unknowns.matched(others, path)
        with self._undone_on_failure():
            self._set_time(progress.clock.t)
            history = moving.restored(self._state, progress.history, progress.carried)
            for carried, record in pairs:  # first, as the flow's data may hold them
                carried.restore(record)
            self._flow.restore(history, circuit_states)
        self._clock = progress.clock
        self._unknowns.note_time(self.t)
        self._watch = None
        if self._limits:
            self._dt = progress.next_dt
            self._control = StepControl(*self._limits)
            self._control.memory = progress.memory

    @contextmanager
    def _undone_on_failure(self) -> Iterator[Callable[[], None]]:
        """It gives a function that undoes an attempt on purpose."""
        bring_back_unknowns = self._unknowns.snapshot()

        def bring_back() -> None:
            self._flow.undo()
            bring_back_unknowns()

        try:
            yield bring_back
        except BaseException:
            self._set_time(self.t)
            bring_back()
            raise

    def _use_equations(self) -> None:
        if not self._frozen:
            self._state.use(in_time=True)

    def _set_time(self, t: float) -> None:
        if self._time is not None:
            self._time.value = t
        self._state.equations.set_time(t)
        self._unknowns.set_time(t)

    def _waveforms(self) -> list[Waveform]:
        """Those that act on the run."""
        fields = self._unknowns.fields() + self._flow.fields()
        return [waveform for field in fields for waveform in field.waveforms]

    def _warn_of_missed_pulses(self, dt: float) -> None:
        if any(misses_a_pulse(waveform, self.t, dt) for waveform in self._waveforms()):
            self._state.equations.setting.advice.warn(
                f"steps of {dt:.3g} leap over a pulse in a Waveform, and so miss it; lower dt, or "
                "give a tolerance"
            )

    @solving()
    def _advance(self, until: float) -> None:
        """Take a step; with a tolerance, the longest that meets it and stops at `until`."""
        start = self.t
        self._use_equations()
        with self._undone_on_failure() as bring_back:
            self._set_time(start)
            self._state.check_lagging()
            if self._watch:
                self._watch.check(start, self.steps)
            self._flow.prepare(start, self._dt, carries=bool(self._unknowns))
            self._unknowns.prepare(start)
            dt, next_dt = self._attempt_until_accurate(until, bring_back)
            self._flow.check_growth(start, self._dt)
        self._clock = self._clock.after(dt, until)
        self._dt = next_dt
        self._set_time(self.t)
        jumped = bool(self._control and self._control.jumped)
        self._flow.accept(afresh=jumped)
        self._unknowns.accept(start, self.t, afresh=jumped)

    def _attempt_until_accurate(
        self, until: float, bring_back: Callable[[], None]
    ) -> tuple[float, float]:
        """The size of the first step that is accurate enough, and that for the next."""
        control = self._control
        wanted = proposed = self._dt
        if not control:
            self._attempt(wanted)
            self._warn_of_missed_pulses(wanted)
            return wanted, wanted
        while True:
            dt = control.fit(proposed, self.t, until, self._waveforms())
            self._attempt(dt)
            errors = self._flow.errors() + self._unknowns.errors()
            accepted, next_dt = control.review(self.t, dt, errors)
            if accepted:
                if proposed == wanted and dt < wanted and next_dt >= dt:
                    next_dt = min(wanted, 2 * dt)  # it was only cut short
                return dt, control.fit(next_dt, self.t + dt, math.inf)
            bring_back()
            proposed = next_dt

    def _attempt(self, dt: float) -> None:
        end = self._clock.after(dt).t
        group = self._unknowns.with_flow(dt)
        step = self._flow.attempt(self.t, end, dt, self._look_ahead, group)
        self._set_time(end)
        self._unknowns.attempt(dt, step)

    def _look_ahead(self, t: float) -> None:
        """Give the flow's data their values at a later time."""
        self._set_time(t)
        self._unknowns.predict(t - self.t)
