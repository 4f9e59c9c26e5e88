"""The last few states of a run, and the formulas of BDF2 with unequal steps."""

from dataclasses import dataclass

import numpy as np

_KEPT = 7  # three serve the scheme; more give the linear solver a better first guess


@dataclass(frozen=True)
class Level:
    """A state.

    Attributes:
        x: The array of its block vector.
        capacitors: Each port's P_c.
        dt: The step that led to it.
    """

    x: np.ndarray
    capacitors: np.ndarray
    dt: float


@dataclass(frozen=True)
class History:
    """Levels, the newest first. Each method is for a further step of size dt."""

    levels: tuple[Level, ...]

    def after(self, level: Level) -> "History":
        """The history with a newer level."""
        return History((level, *self.levels[: _KEPT - 1]))

    def derivative(self, dt: float) -> tuple[float, np.ndarray, np.ndarray]:
        """`rate` and `past` with d/dt = rate · new − past; `past` for x, and for the capacitors."""
        now, before = self.levels[:2]
        ratio = dt / now.dt
        a, b = (1 + ratio) / dt, ratio**2 / (1 + ratio) / dt
        return a - b, a * now.x - b * before.x, a * now.capacitors - b * before.capacitors

    def extrapolate(self, dt: float, degree: int = 1) -> np.ndarray:
        """The value of the polynomial through the newest levels, as far as there are any."""
        levels = self.levels[: degree + 1]
        times = -np.cumsum([dt, *(level.dt for level in levels[:-1])])
        others = [np.delete(times, i) for i in range(len(levels))]
        weights = [np.prod(rest / (rest - t)) for t, rest in zip(times, others, strict=True)]
        return np.array(weights) @ [level.x for level in levels]

    def local_error(self, dt: float, x: np.ndarray) -> np.ndarray:
        """Milne's estimate for a new x, from its distance to the parabola of the last three."""
        span = dt + sum(level.dt for level in self.levels[:-1][:2])
        return (x - self.extrapolate(dt, 2)) / (1 + self.derivative(dt)[0] * span)

    def differences(self) -> list[np.ndarray]:
        """The backward differences of each order. They span every extrapolation, and stay apart."""
        table, found = np.array([level.x for level in self.levels]), []
        while len(table):
            found.append(table[0])
            table = table[:-1] - table[1:]
        return found
