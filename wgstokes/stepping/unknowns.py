"""BDF2 for a scalar or a user's unknown. Its first step is one of backward Euler.

The flow's start-up invents a level before the first, to spare a second preconditioner. Here that
extrapolation could take a concentration out of its bounds, and a set-up costs little.
"""

from typing import Any

import numpy as np

from wgstokes.problems.blocks import Request
from wgstokes.problems.carried import Carried
from wgstokes.stepping.history import History, Level
from wgstokes.stepping.step_size import Estimate

_LEVELS = 3


class UnknownSteps(Carried):
    """The history of one of them. Every method is collective.

    Attributes:
        unknown: Its state.
    """

    def __init__(self, unknown: Any) -> None:
        self.unknown = unknown
        self.label = unknown.label
        self._history = History(())
        self._origins = np.zeros(0)  # the means at the start, from which its change is measured

    def _present(self) -> np.ndarray:
        """The array of a level, from its function."""
        raise NotImplementedError

    def _has_changed(self) -> bool:
        """Whether its function is not the newest level."""
        raise NotImplementedError

    def _means(self) -> np.ndarray:
        """Those of its parts, at the newest level."""
        raise NotImplementedError

    def predict(self, dt: float) -> None:
        """Put an extrapolation in its function, for the data that hold that."""
        raise NotImplementedError

    def request(self, dt: float, euler: bool = False) -> Request:
        """The equation of a step; if it is the first, or on request, of backward Euler."""
        raise NotImplementedError

    def errors(self, dt: float) -> list[Estimate]:
        """Those of its parts, in the step whose result is in its function."""
        raise NotImplementedError

    @property
    def is_starting(self) -> bool:
        """Whether too few levels are known for a good guess."""
        return len(self._history.levels) < _LEVELS

    def prepare(self, t: float) -> None:
        """Start afresh if it has changed behind the stepper's back."""
        if self._has_changed():
            self.accept(1.0, afresh=True)
            self._origins = self._means()

    def accept(self, dt: float, afresh: bool) -> None:
        """Make its present values the newest level."""
        earlier = () if afresh else self._history.levels[: _LEVELS - 1]
        self._history = History((self._level(dt), *earlier))

    def _level(self, dt: float) -> Level:
        return Level(self._present(), np.zeros(0), dt)

    def _formula(self, dt: float, euler: bool) -> tuple[np.ndarray, float, np.ndarray]:
        """The fields of a `Request`, for the arrays of levels."""
        guess = self._history.extrapolate(dt, 2)
        if euler or len(self._history.levels) == 1:
            return guess, 1 / dt, self._history.levels[0].x / dt
        return guess, *self._history.derivative(dt)[:2]

    def _numbers(self) -> np.ndarray:
        """For a checkpoint: the steps that led to the levels, and then the origins."""
        return np.append([level.dt for level in self._history.levels], self._origins)
