"""A scalar's part in a run."""

import numpy as np

from wgstokes.geometry import simplex
from wgstokes.io.snapshot import Record
from wgstokes.problems.blocks import Request
from wgstokes.stepping.step_size import Estimate
from wgstokes.stepping.unknowns import UnknownSteps
from wgstokes.support.parallel import total
from wgstokes.transport.scalar_state import ScalarState
from wgstokes.transport.stretch import Stretch

_FOR_AN_ESTIMATE = 1e-6  # the accuracy of a solve
# The error that is only round-off, over a scalar's size: its bounds, and its ratio to κ dt / h².
_NOISE, _NOISE_OF_DIFFUSION = (1e-11, 1e-7), 1e-12


class ScalarSteps(UnknownSteps):
    """A level's array has its coefficients."""

    unknown: ScalarState
    _newest = np.zeros(0)

    def _present(self) -> np.ndarray:
        return self.unknown.values().ravel()

    def _has_changed(self) -> bool:
        return self.unknown.values() is not self._newest

    def _means(self) -> np.ndarray:
        return np.array([self.unknown.space.mean(self._newest)])

    def accept(self, dt: float, afresh: bool) -> None:
        super().accept(dt, afresh)
        self._newest = self.unknown.values()

    def _shaped(self, array: np.ndarray) -> np.ndarray:
        return array.reshape(self._newest.shape)

    def predict(self, dt: float) -> None:
        self.unknown.update_function(
            self.unknown.limited(self._shaped(self._history.extrapolate(dt)))
        )

    def request(self, dt: float, euler: bool = False) -> Request:
        velocity = self.unknown.state.mesh_velocity
        euler = euler or len(self._history.levels) == 1 or bool(velocity and velocity.is_starting)
        guess, rate, past = self._formula(dt, euler)
        self.unknown.stretch = None
        if velocity:
            a, b = (1 / dt, 0.0) if euler else self._history.derivative_weights(dt)
            earlier = [self._shaped(level.x) for level in self._history.levels[: 2 - euler]]
            self.unknown.stretch = Stretch(self.unknown.space, velocity, [a, -b], earlier)
        return Request(self._shaped(guess), rate, self._shaped(past))

    def errors(self, dt: float) -> list[Estimate]:
        unknown = self.unknown
        space = self.unknown.space
        if len(self._history.levels) > 1:
            error = self._shaped(self._history.local_error(self._level(dt))[0])
        else:  # half the difference from the change in a second such step
            change = unknown.values() - self._newest
            operator = unknown.system(1 / dt).operator
            error = (
                unknown.solver.solve(operator, space.stored(change) / dt, _FOR_AN_ESTIMATE) - change
            ) / 2
        origin = self._origins * space.reference.one
        found = np.array(
            [space.rms(c) for c in (error, unknown.values() - origin, self._newest - origin)]
        )
        return [Estimate(*found * (found > self._noise(dt)))]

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
        self.prepare(0.0)
        levels = self._history.levels
        degree = self.unknown.space.reference.degree
        values = (
            np.stack([self._shaped(level.x) for level in levels], axis=1) @ self._table(degree).T
        )
        return Record(self.label, self._numbers(), degree, values)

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
        self._origins = record.numbers[-1:] if has_origin else self._means()
