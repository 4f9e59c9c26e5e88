"""BDF2 for one scalar of a run. Its first step is one of backward Euler."""

import numpy as np

from wgstokes.geometry import simplex
from wgstokes.io.snapshot import Record
from wgstokes.problems.carried import Carried
from wgstokes.stepping.history import History, Level
from wgstokes.stepping.step_size import Estimate
from wgstokes.support.parallel import total
from wgstokes.transport.continuation import SolveRequest
from wgstokes.transport.unknown import Unknown

_LEVELS = 3
_NO_CAPACITORS = np.zeros(0)
_FOR_AN_ESTIMATE = 1e-6  # the accuracy of a solve
# The error that is only round-off, over a scalar's size: its bounds, and its ratio to κ dt / h².
_NOISE, _NOISE_OF_DIFFUSION = (1e-11, 1e-7), 1e-12


class ScalarSteps(Carried):
    """A scalar's history. Every method is collective."""

    def __init__(self, unknown: Unknown) -> None:
        self.unknown = unknown
        self.label = unknown.label
        self._newest = np.zeros(0)
        self._history = History(())
        self._origin = 0.0  # the mean at the start, from which its change is measured

    @property
    def is_starting(self) -> bool:
        """Whether too few levels are known for a good guess."""
        return len(self._history.levels) < _LEVELS

    def prepare(self, t: float) -> None:
        """Start afresh if the scalar has changed behind the stepper's back."""
        if self.unknown.values() is not self._newest:
            self.accept(1.0, afresh=True)
            self._origin = self._mean()

    def _mean(self) -> float:
        return self.unknown.space.mean(self._newest)

    def accept(self, dt: float, afresh: bool) -> None:
        """Make the scalar's present values the newest level."""
        earlier = () if afresh else self._history.levels[: _LEVELS - 1]
        self._newest, self._history = self.unknown.values(), History((self._level(dt), *earlier))

    def _level(self, dt: float) -> Level:
        return Level(self.unknown.values().ravel(), _NO_CAPACITORS, dt)

    def _shaped(self, array: np.ndarray) -> np.ndarray:
        return array.reshape(self._newest.shape)

    def predict(self, dt: float) -> None:
        """Put an extrapolation in the function, for the data that hold the scalar."""
        self.unknown.update_function(
            self.unknown.limited(self._shaped(self._history.extrapolate(dt)))
        )

    def request(self, dt: float, euler: bool = False) -> SolveRequest:
        """The equation of a step; if it is the first, or on request, of backward Euler."""
        guess = self._shaped(self._history.extrapolate(dt, 2))
        if euler or len(self._history.levels) == 1:
            return SolveRequest(guess, 1 / dt, self._newest / dt)
        rate, past, _ = self._history.derivative(dt)
        return SolveRequest(guess, rate, self._shaped(past))

    def error(self, dt: float) -> Estimate:
        """That of the step whose result is in the function."""
        unknown = self.unknown
        space = self.unknown.space
        if len(self._history.levels) > 1:
            error = self._shaped(self._history.local_error(self._level(dt))[0])
        else:  # half the difference from the change in a second such step
            change = unknown.values() - self._newest
            operator = unknown.system(1 / dt).operator
            error = (
                unknown.solver.solve(operator, space.mass(change) / dt, _FOR_AN_ESTIMATE) - change
            ) / 2
        origin = self._origin * space.reference.one
        found = np.array(
            [space.rms(c) for c in (error, unknown.values() - origin, self._newest - origin)]
        )
        return Estimate(*found * (found > self._noise(dt)))

    def _noise(self, dt: float) -> float:
        """The error that rounding alone gives to a step. Diffusion adds to it in a long one."""
        space = self.unknown.space
        cells = self.unknown.space.spaces.cells
        rates = (
            self.unknown.equation().diffusion().means * cells.straight.steepness.max(axis=1) ** 2
        )
        fourier = dt * float(total(space.comm, cells.volumes @ rates)) / cells.whole_volume
        return float(np.clip(_NOISE_OF_DIFFUSION * fourier, *_NOISE)) * space.rms(self._newest)

    def record(self) -> Record:
        """The levels; the steps that led to them, and then the origin."""
        self.prepare(0.0)
        levels = self._history.levels
        degree = self.unknown.space.reference.degree
        values = (
            np.stack([self._shaped(level.x) for level in levels], axis=1) @ self._table(degree).T
        )
        return Record(
            self.label, np.array([*(level.dt for level in levels), self._origin]), degree, values
        )

    def _table(self, degree: int) -> np.ndarray:
        return simplex.modes(degree, simplex.even_points(self.unknown.space.spaces.dim, degree))

    def check(self, record: Record) -> None:
        """Raise if a record has another degree."""
        if record.degree != self.unknown.space.reference.degree:
            raise ValueError(
                f"the stored {self.label} has degree {record.degree}; give it the same"
            )

    def restore(self, record: Record) -> None:
        """Go back to a record."""
        assert record.values is not None
        levels = np.moveaxis(record.values @ np.linalg.inv(self._table(record.degree)).T, 1, 0)
        for age in reversed(range(len(levels))):
            self.unknown.update_function(levels[age].copy())
            self.accept(float(record.numbers[age]), afresh=age == len(levels) - 1)
        has_origin = len(record.numbers) > len(levels)  # from format 4 on
        self._origin = float(record.numbers[-1]) if has_origin else self._mean()
