"""A run's clock, and the size of its steps."""

import math
from dataclasses import dataclass

import numpy as np

from wgstokes.solvers.stopping import ConvergenceError
from wgstokes.stepping.history import History
from wgstokes.stepping.scheme import Step

# The errors of steps add up to the 2/3 power of their own size. So below this tolerance they are
# held to its 3/2 power, which makes the whole run's error follow it.
_LOOSE = 1e-2
_FINEST = 1e-10  # below which the linear solver's error would be taken for the step's
_SAFETY = 0.85
_SHRINK, _GROW = 0.2, 2.0  # the most in one go; BDF2 is unstable for steady growth by 2.4
_WORTH_GROWING = 1.25  # a smaller gain would not pay for the new operator
_NOISE = 1e3  # an error within this factor of round-off is nothing else
_MOST_TRIES, _TRIES_FOR_A_JUMP = 30, 4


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


class StepControl:
    """Chooses the size of one step.

    Attributes:
        dt: The size to try; once a step is accepted, that for the next.
        jumped: Whether the data jump at this step, so that no size would do.
    """

    def __init__(self, tolerance: float, dt: float, left: float, t: float) -> None:
        self._target = max(tolerance * min(1, math.sqrt(tolerance / _LOOSE)), _FINEST)
        self._wanted, self._t, self.jumped = dt, t, False
        self.dt = left if left <= 1.05 * dt else min(dt, left / 2)
        self._errors: list[float] = []
        self._size = 0.0

    def accepts(self, step: Step, history: History) -> bool:
        """Whether a step is accurate enough. Collective."""
        discretisation, system, x = (
            step.solution.task.discretisation,
            step.solution.system,
            step.level.x,
        )
        error = history.local_error(self.dt, x)
        miss, *sizes = (
            discretisation.norm(discretisation.split(v)[0]) for v in (error, x, history.levels[0].x)
        )
        self._size = max(self._size, *sizes)  # from rest, a shorter try has less of a velocity
        in_error, in_x = (discretisation.vector(*discretisation.split(v)) for v in (error, x))
        noise = system.round_off(in_error, velocity_only=True) <= _NOISE * np.finfo(
            float
        ).eps * system.round_off(in_x)
        ratio = 0.0 if noise else miss / (self._target * self._size)
        factor = float(np.clip(_SAFETY * max(ratio, _FINEST) ** (-1 / 3), _SHRINK, _GROW))
        self._errors.append(ratio)
        self.jumped = len(self._errors) >= _TRIES_FOR_A_JUMP and ratio > max(
            0.9 * self._errors[-2], 1
        )
        if ratio <= 1 or self.jumped:
            shortened = len(self._errors) == 1 and self.dt < self._wanted and factor >= 1
            self.dt *= 1 if _SAFETY < factor < _WORTH_GROWING or self.jumped else factor
            self.dt = min(self._wanted, _GROW * self.dt) if shortened else self.dt
            return True
        if len(self._errors) == _MOST_TRIES:
            raise ConvergenceError(
                f"no step after t = {self._t:.6g} meets the tolerance, down to dt = {self.dt:.3g}; "
                "raise the tolerance, or smooth the data in time",
                self._errors,
            )
        self.dt *= factor
        return False
