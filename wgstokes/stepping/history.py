"""The last few states of a run, and the formulas of BDF2 with unequal steps."""

import math
from dataclasses import dataclass, replace
from itertools import accumulate

import numpy as np

from wgstokes.moving.mesh import MeshLevel
from wgstokes.projection.iterations import add_multiple
from wgstokes.support.parallel import summed
from wgstokes.system.block_system import BlockSystem

_HIGHEST_DEGREE = 3  # of a split step's guess
_LONGEST_SPAN = 4  # of the last three steps, over the newest, that the error estimate believes
_KEPT = 7  # three serve the scheme; more give the linear solver a better first guess


@dataclass(frozen=True)
class Level:
    """A state.

    Attributes:
        x: The array of its block vector.
        circuit_states: Those of all circuits.
        dt: The step that led to it.
        load: The work of the forces and given pressures that its pressure bears, for local dofs.
        mesh: Its mesh, if that moves. Only the newest levels keep theirs.
    """

    x: np.ndarray
    circuit_states: np.ndarray
    dt: float
    load: np.ndarray | float = 0.0
    mesh: MeshLevel | None = None


@dataclass(frozen=True)
class History:
    """Levels, the newest first. Each method is for a further step of size dt."""

    levels: tuple[Level, ...]

    def after(self, level: Level) -> "History":
        """The history with a newer level."""
        older = (replace(old, mesh=None) if old.mesh else old for old in self.levels[2 : _KEPT - 1])
        return History((level, *self.levels[:2], *older))

    def derivative_weights(self, dt: float) -> tuple[float, float]:
        """a and b in `past` = a · now − b · before; `rate` is a − b."""
        ratio = dt / self.levels[0].dt
        return (1 + ratio) / dt, ratio**2 / (1 + ratio) / dt

    def derivative(self, dt: float) -> tuple[float, np.ndarray, np.ndarray]:
        """`rate` and `past` with d/dt = rate · new − past; `past` for x, and for the capacitors."""
        now, before = self.levels[:2]
        a, b = self.derivative_weights(dt)
        return (
            a - b,
            _combination([a, -b], [now.x, before.x]),
            a * now.circuit_states - b * before.circuit_states,
        )

    def extrapolate(self, dt: float, degree: int = 1) -> np.ndarray:
        """The value of the polynomial through the newest levels, as far as there are any."""
        return _combination(
            self.extrapolation_weights(dt, degree), [level.x for level in self.levels]
        )

    def extrapolate_states(self, dt: float) -> np.ndarray:
        """The same for the circuits, along a line."""
        return _combination(
            self.extrapolation_weights(dt, 1), [level.circuit_states for level in self.levels]
        )

    def extrapolation_weights(self, dt: float, degree: int) -> list[float]:
        """Those of the newest levels in `extrapolate`."""
        times = list(accumulate([dt, *(level.dt for level in self.levels[: degree + 1][:-1])]))
        return [math.prod(s / (s - t) for s in times if s != t) for t in times]

    def guess(self, dt: float, system: BlockSystem) -> tuple[np.ndarray, np.ndarray | float]:
        """An extrapolation, and the load that its pressure bears. Collective.

        The velocity and the pressure each take the degree that would have foreseen the newest level
        best. A high degree gains most in a smooth run, and would magnify the noise of a rough one.
        """
        split = system.discretisation.split
        levels = self.levels[: _HIGHEST_DEGREE + 2]
        table = np.array([level.x for level in levels])
        before = History(levels[1:])
        surprises = np.eye(1, len(levels)).repeat(len(levels) - 1, axis=0)
        for degree, row in enumerate(surprises):
            row[1 : degree + 2] -= before.extrapolation_weights(levels[0].dt, degree)
        misses = surprises @ table
        misses /= system.scaling.weights
        squares = np.array([[part @ part for part in split(miss)] for miss in misses])
        degrees = summed(system.discretisation.comm, squares).argmin(axis=0)
        for_u, for_p = (self.extrapolation_weights(dt, degree) for degree in degrees)
        u, p = np.split(table, [system.discretisation.sizes[0]], axis=1)
        x = np.concatenate([for_u @ u[: len(for_u)], for_p @ p[: len(for_p)]])
        # As differences, so that a load which never changes is foreseen exactly.
        now = levels[0].load
        others = zip(for_p[1:], levels[1:], strict=False)
        return x, sum((w * (old.load - now) for w, old in others if old.load is not now), now)

    def local_error(self, new: Level) -> tuple[np.ndarray, np.ndarray]:
        """Milne's estimate for x and for the circuits, from the parabola of the last three."""
        span = new.dt + sum(level.dt for level in self.levels[:-1][:2])
        # Where the steps shrink abruptly, the solution is seldom as smooth as the estimate assumes.
        span = min(span, _LONGEST_SPAN * new.dt)
        share = 1 / (1 + self.derivative(new.dt)[0] * span)
        levels = (new, *self.levels)
        weights = [share, *(-share * weight for weight in self.extrapolation_weights(new.dt, 2))]
        return _combination(weights, [old.x for old in levels]), _combination(
            weights, [old.circuit_states for old in levels]
        )

    def differences(self) -> list[np.ndarray]:
        """The backward differences of each order. They span every extrapolation, and stay apart."""
        table = np.array([level.x for level in self.levels])
        found = []
        while len(table):
            found.append(table[0])
            table = table[:-1] - table[1:]
        return found


def _combination(weights: list[float], arrays: list[np.ndarray]) -> np.ndarray:
    result = weights[0] * arrays[0]
    for weight, array in zip(weights[1:], arrays[1:], strict=False):
        add_multiple(result, weight, array)
    return result
