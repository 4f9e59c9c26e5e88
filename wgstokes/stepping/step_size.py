"""A run's clock, and the size of its steps."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from wgstokes.physics.waveform import Waveform
from wgstokes.solvers.stopping import ConvergenceError
from wgstokes.stepping.history import History
from wgstokes.stepping.pulses import Pulses, step_that_sees
from wgstokes.stepping.scheme import Step

# The errors of steps add up to the 2/3 power of their own size. So below this tolerance they are
# held to its 3/2 power, which makes the whole run's error follow it.
_LOOSE = 1e-2
_FINEST = 1e-10  # below which the linear solver's error would be taken for the step's
_SAFETY = 0.85
_SHRINK, _GROW = 0.2, 2.0  # the most in one go; BDF2 is unstable for steady growth by 2.4
_WORTH_GROWING = 1.25  # a smaller gain would not pay for the new operator
_STRETCH = 1.05  # a step may be this much longer, to reach the end
_NOISE = 1e3  # an error within this factor of round-off is nothing else
_ROUND_OFF = 1e-12  # of a capacitor's pressure; and of the time, which no step may be shorter than
_CIRCUIT_NOISE = 1e-9  # of a user's state, which follows the flow's own solver
_SMOOTH_ORDER = 1.0  # an error that falls more slowly than this power of the step is a jump's
_MOST_JUMPS = 8  # that follow one another, with fewer than three steps between them


@dataclass(frozen=True)
class Clock:
    """The time is start + equal · dt, so that round-off does not add up over equal steps."""

    start: float
    dt: float
    equal: int = 0
    steps: int = 0

    @property
    def t(self) -> float:
        """The time."""
        return self.start + self.equal * self.dt

    def after(self, dt: float, until: float = math.inf) -> "Clock":
        """The clock after a step, which ends exactly at `until` if it was meant to."""
        if dt == until - self.t:
            return Clock(until, dt, 0, self.steps + 1)
        if dt == self.dt:
            return Clock(self.start, dt, self.equal + 1, self.steps + 1)
        return Clock(self.t, dt, 1, self.steps + 1)


class Estimate(NamedTuple):
    """A step's error in some quantity, and that quantity's size after the step and before it."""

    error: float
    size: float
    size_before: float


@dataclass(frozen=True)
class _Miss:
    """A step that was refused: its end, its size, its error over the target, and its sizes."""

    end: float
    dt: float
    error: float
    sizes: np.ndarray


class StepControl:
    """Chooses a run's steps by their error.

    Attributes:
        pulses: They bound the steps, unless `max_dt` does.
        jumped: Whether the data jump in the step just accepted, so that no size would do.
    """

    def __init__(self, tolerance: float, max_dt: float | None) -> None:
        self._target = max(tolerance * min(1, math.sqrt(tolerance / _LOOSE)), _FINEST)
        self._tolerance = tolerance
        self._max_dt = max_dt
        self.pulses = Pulses(tolerance)
        self.jumped = False
        self._misses: list[_Miss] = []  # those that end in the future
        self._jumps = self._steps_since_jump = 0

    @property
    def memory(self) -> tuple[np.ndarray, np.ndarray]:
        """What a restart needs: the samples of the pulses, and a row for each refused step."""
        rows = [[miss.end, miss.dt, miss.error, *miss.sizes] for miss in self._misses]
        return self.pulses.samples, np.array(rows) if rows else np.zeros((0, 3))

    @memory.setter
    def memory(self, arrays: tuple[np.ndarray, np.ndarray]) -> None:
        self.pulses.samples = arrays[0]
        self._misses = [_Miss(row[0], row[1], row[2], row[3:]) for row in arrays[1]]

    def fit(self, dt: float, t: float, until: float, waveforms: Iterable[Waveform] = ()) -> float:
        """The step to try in place of dt: within the bounds, and leaving no sliver at the end."""
        longest = self._max_dt or self.pulses.longest_step(t)
        left = until - t
        dt = min(dt, longest)
        dt = left if left <= min(_STRETCH * dt, longest * (1 + _ROUND_OFF)) else min(dt, left / 2)
        return min((step_that_sees(w, t, dt, self._tolerance) for w in waveforms), default=dt)

    def review(self, t: float, dt: float, estimates: list[Estimate]) -> tuple[bool, float]:
        """Whether a step from t is accepted, and the size to try next."""
        errors, *ends = np.reshape(estimates or Estimate(0, 0, 0), (-1, 3)).T
        sizes = np.max(ends, axis=0)
        self._misses = [m for m in self._misses if m.end > t and len(m.sizes) == len(sizes)]
        # From rest, a shorter try has less of a velocity than the flow that is about to start.
        scales = np.max([sizes, *(miss.sizes for miss in self._misses)], axis=0)
        error = float(np.max(errors / np.where(scales > 0, self._target * scales, np.inf)))
        factor = float(np.clip(_SAFETY * max(error, _FINEST) ** (-1 / 3), _SHRINK, _GROW))
        self.jumped = error > 1 and self._is_jump(dt, error)
        if error <= 1 or self.jumped:
            self._steps_since_jump = 0 if self.jumped else self._steps_since_jump + 1
            self._jumps = (self._jumps + self.jumped) * (self._steps_since_jump < 3)
            if self._jumps <= _MOST_JUMPS:
                self.pulses.note(t + dt, ends[0])
                return True, dt * (
                    1 if _SAFETY < factor < _WORTH_GROWING or self.jumped else factor
                )
        self._misses.append(_Miss(t + dt, dt, error, sizes))
        if self._jumps > _MOST_JUMPS or dt * factor < _ROUND_OFF * max(abs(t), self._misses[0].dt):
            history_of_errors = [miss.error for miss in self._misses]
            self._misses = []
            self._jumps = 0
            raise ConvergenceError(
                f"no step after t = {t:.6g} meets the tolerance, down to dt = {dt:.3g}; "
                "raise the tolerance, or smooth the data in time",
                history_of_errors,
            )
        return False, dt * factor

    def _is_jump(self, dt: float, error: float) -> bool:
        """Whether a step places a jump closely enough, and a shorter one would gain little."""
        longer = [miss for miss in self._misses if miss.dt > _GROW * dt]
        if not longer or dt > self._target * max(miss.dt for miss in longer):
            return False
        return error > longer[-1].error * (dt / longer[-1].dt) ** _SMOOTH_ORDER


def flow_errors(
    step: Step, history: History, so_far: tuple[np.ndarray, np.ndarray]
) -> list[Estimate]:
    """Those of the velocity, of the built-in circuits' pressures, and of a user's states.

    The last count against the range that each has had `so_far`. Collective.
    """
    discrete = step.solution.discrete
    system = step.solution.system
    new = step.level
    old = history.levels[0]
    discretisation = discrete.discretisation
    error, in_circuits = history.local_error(new)
    miss, speed, before = (
        discretisation.norm(discretisation.split(x)[0]) for x in (error, new.x, old.x)
    )
    noise = _NOISE * np.finfo(float).eps * system.round_off(discretisation.vector_of(new.x))
    if system.round_off(discretisation.vector_of(error), velocity_only=True) <= noise:
        miss = 0.0
        if system.round_off(discretisation.vector_of(new.x), velocity_only=True) <= noise:
            speed = 0.0  # or its noise would be taken for pulses
    network = discrete.loads.circuits.network
    own = discretisation.circuits.is_own
    states = np.array([new.circuit_states, old.circuit_states])
    errors = np.abs(in_circuits) * (network.mass > 0)
    charge = np.abs(states - network.rest)[:, ~own].max(initial=0)
    leak = errors[~own].max(initial=0)
    leak *= leak > _ROUND_OFF * np.abs(states[:, ~own]).max(initial=0)
    ranges = np.ptp([*so_far, *states], axis=0)
    errors *= errors > _CIRCUIT_NOISE * np.abs(states).max(axis=0)
    of_own = map(Estimate, errors[own], ranges[own], ranges[own])
    return [Estimate(miss, speed, before), Estimate(leak, charge, charge), *of_own]
