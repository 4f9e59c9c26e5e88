"""A datum that follows a table in time."""

import copy
import numbers
from collections.abc import Callable, Iterator
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike
from scipy.interpolate import PPoly
from ufl.core.expr import Expr

from wgstokes.io.table import Table, read_table
from wgstokes.physics.callables import scaled
from wgstokes.physics.spline import monotone_spline
from wgstokes.support.arguments import one_of, positive_number, warn
from wgstokes.support.attributes import WarnsOfTypos
from wgstokes.support.describe import describe

# A last value closes the period if it is as near to the first as this share of the table's range,
# and as this share of the last step's change. A smooth table without its last row has 1/3 or more.
_SAME_VALUE, _WITHIN_A_STEP = 1e-3, 0.2
_ROUND_OFF = 1e-9  # of a period
_MOST_JUMP = 3.0  # from the last value back to the first, over the table's greatest step
_GAP, _EVEN, _FEWEST_EVEN = 2.5, 0.1, 8  # a step this much longer than so many even ones is a gap


class Waveform(WarnsOfTypos):
    """A datum that follows a `TimeStepper`'s time. A steady solve takes its first value.

    By default it passes through the table as a cubic spline, and stays between its neighbouring
    rows except at a smooth peak. Calling it with times gives its values.

    Args:
        times: A text file with a time and a value on each line, or else the times.
        values: The value at each of those times.
        periodic: Whether it repeats. If not, it keeps its end values beyond the table.
        scale: A factor: a number, or any datum, such as a velocity profile.
        period: By default the table's span if it ends on its first value; else one step more.
        interpolation: "smooth", "linear", or "step" for a value that holds until the next row.
        column: That of the values in a wider table: a header's name, or a number counted from 0.

    Attributes:
        period: None if it does not repeat.
    """

    _assignable = ("period", "scale")
    __array_ufunc__ = None  # so that an array times a waveform scales it

    def __init__(
        self,
        times: str | PathLike[str] | ArrayLike,
        values: ArrayLike | None = None,
        *,
        periodic: bool = True,
        scale: Any = 1.0,
        period: float | None = None,
        interpolation: str = "smooth",
        column: str | int | None = None,
    ) -> None:
        one_of("interpolation", interpolation, ("smooth", "linear", "step"))
        table = _table(times, values, column)
        _check(table)
        t = table.times
        y = table.values
        self.period = None
        self.scale = scale
        if periodic:
            t, y = _closed(table, period, interpolation == "smooth")
            self.period = float(t[-1] - t[0])
        elif period is not None:
            raise ValueError("a Waveform with periodic=False has no period; leave one of them out")
        self._spline = _interpolant(t, y, interpolation, bool(periodic) and y[-1] == y[0])
        self._times = t
        self._values = y
        self._ranges = np.maximum.accumulate(y) - np.minimum.accumulate(y)
        self._is_simvascular = table.is_simvascular
        self._gain = 1.0  # the numbers that it has been multiplied by

    def __repr__(self) -> str:
        rows = f"<{len(self._times)} rows from t = {self._times[0]:g} to {self._times[-1]:g}>"
        return describe(self, rows, period=self.period, scale=self.scale)

    def __call__(self, t: ArrayLike) -> np.ndarray:
        """The values at times, if `scale` is a number or an array."""
        return np.multiply.outer(self.unscaled(t), self.scale)

    def unscaled(self, t: ArrayLike | None) -> np.ndarray:
        """The values without `scale`; for None, the first."""
        first, last = self._times[[0, -1]]
        times = np.asarray(first if t is None else t, dtype=float)
        if self.period:  # a period ends on its last row, however that time was rounded
            periods = (times - first) / self.period
            passed = np.ceil(periods - 1e-13 * np.abs(periods)) - 1
            times = times - self.period * passed * (periods != 0)
        return self._gain * self._spline(np.clip(times, first, last))[()]

    def rows_between(self, start: float, end: float) -> tuple[np.ndarray, np.ndarray]:
        """The times and `unscaled` values of the rows in a span, for at most two periods."""
        shifts = np.zeros(1)
        if self.period:
            shifts = self.period * ((start - self._times[0]) // self.period + np.arange(2))
        spans = [slice(*np.searchsorted(self._times, [start - s, end - s])) for s in shifts]
        times = [self._times[span] + shift for span, shift in zip(spans, shifts, strict=True)]
        values = [self._gain * self._values[span] for span in spans]
        return np.concatenate(times), np.concatenate(values)

    def range_until(self, t: float) -> float:
        """That of the `unscaled` values up to the first row after a time; all, if they repeat."""
        row = -1 if self.period else np.searchsorted(self._times[:-1], t)
        return abs(self._gain) * float(self._ranges[row])

    def __mul__(self, factor: Any) -> "Waveform":
        result = copy.copy(self)
        if isinstance(factor, numbers.Real):
            result._gain = self._gain * float(factor)
        elif isinstance(self.scale, numbers.Real) and not isinstance(factor, Waveform):
            result._gain = self._gain * float(self.scale)
            result.scale = factor
        else:
            return NotImplemented
        return result

    __rmul__ = __mul__

    def __neg__(self) -> "Waveform":
        return self * -1


def is_simvascular_inflow(value: object) -> bool:
    """Whether a datum is one of SimVascular's tables whose mean is still negative, as theirs is."""
    if not isinstance(value, Waveform) or not value._is_simvascular:
        return False
    mean = np.trapezoid(value._values, value._times)
    return isinstance(value.scale, numbers.Real) and mean < 0 < value._gain * float(value.scale)


class Followers:
    """The `Constant`s that stand for the waveforms in one datum. Nothing is collective.

    Args:
        mesh: Theirs.
        as_array: Turns a plain scale into an array, or raises.
    """

    def __init__(self, mesh: Mesh, as_array: Callable[[Any], np.ndarray]) -> None:
        self._mesh = mesh
        self._as_array = as_array
        self._entries: list[tuple[Waveform, fem.Constant, np.ndarray | float]] = []

    def __iter__(self) -> Iterator[Waveform]:
        return (waveform for waveform, _, _ in self._entries)

    def __contains__(self, constant: object) -> bool:
        return any(constant is own for _, own, _ in self._entries)

    def substitute(self, value: Any) -> Any:
        """The datum without waveforms."""
        if type(value) in (tuple, list):
            return type(value)(map(self.substitute, value))
        if not isinstance(value, Waveform):
            return value
        scale = value.scale
        if isinstance(scale, tuple | list) and any(isinstance(part, Expr) for part in scale):
            scale = ufl.as_vector(scale)
        plain = not callable(scale)  # nor UFL
        factor = self._as_array(scale) if plain else 1.0
        constant = fem.Constant(self._mesh, np.array(factor * value.unscaled(None)))
        self._entries.append((value, constant, factor))
        if plain:
            return constant
        if isinstance(scale, Expr):
            return constant * scale
        return lambda x: scaled(float(constant), scale(x))

    def set_time(self, t: float | None) -> None:
        """Give them their values at a time, or else their first."""
        for waveform, constant, factor in self._entries:
            constant.value = factor * waveform.unscaled(t)


def _interpolant(t: np.ndarray, y: np.ndarray, interpolation: str, periodic: bool) -> PPoly:
    if interpolation == "smooth":
        return monotone_spline(t, y, periodic)
    if interpolation == "linear":
        return PPoly([np.diff(y) / np.diff(t), y[:-1]], t)
    # A step that is meant to end on a row gets that row's value, however its time was rounded.
    edges = np.append(t, 2 * t[-1] - t[-2])
    return PPoly([y], edges - _ROUND_OFF * np.diff(t).min())


def _table(times: Any, values: ArrayLike | None, column: str | int | None) -> Table:
    if isinstance(times, str | PathLike) != (values is None):
        raise TypeError("a Waveform takes the path of a table, or else times and values")
    if isinstance(column, bool) or not isinstance(column, str | numbers.Integral | None):
        raise TypeError(f"column must be a header's name, or a whole number; got {column!r}")
    if values is None:
        return read_table(Path(times), column)
    if column is not None:
        raise TypeError("column is for a table in a file; give that column itself as the values")
    t, y = (np.array(a, dtype=float) for a in (times, values))
    if t.ndim != 1 or t.shape != y.shape or len(t) < 2:
        raise ValueError(
            f"a Waveform needs two or more times and one value for each, not shapes {t.shape} and "
            f"{y.shape}; give a vector's direction as scale"
        )
    return Table(t, y, [f"row {number} of the Waveform" for number in range(len(t))])


def _check(table: Table) -> None:
    t = table.times
    steps = np.diff(table.times)
    if (bad := ~np.isfinite(t + table.values)).any():
        raise ValueError(
            f"{table.places[bad.argmax()]} has a gap, NaN or infinity; fill it, or drop it"
        )
    if (steps <= 0).any():
        row = (steps <= 0).argmax() + 1
        raise ValueError(
            f"times must increase, but {table.places[row]} has {t[row]:g} after {t[row - 1]:g}; "
            "sort the rows, or if the first line counts them, correct its number"
        )
    usual = np.median(steps)
    long = steps > _GAP * usual
    even = np.abs(steps / usual - 1) < _EVEN
    gaps = long & (np.diff(table.values) != 0)
    if gaps.any() and (long | even).all() and even.sum() >= _FEWEST_EVEN * long.sum():
        row = gaps.argmax() + 1
        raise ValueError(
            f"there is a gap from t = {t[row - 1]:g} to {t[row]:g} before {table.places[row]}, "
            f"where other rows are {usual:g} apart; fill in the missing rows"
        )


def _closed(table: Table, period: float | None, is_smooth: bool) -> tuple[np.ndarray, np.ndarray]:
    """The rows of one whole period. Where the last value is not the first, the waveform jumps."""
    t, y = table.times, table.values
    span = t[-1] - t[0]
    period = _own_period(table, is_smooth) if period is None else positive_number("period", period)
    if period < span * (1 - _ROUND_OFF):
        raise ValueError(f"the table spans {span:g}, which is more than the period {period:g}")
    if period > span * (1 + _ROUND_OFF):
        return np.append(t, t[0] + period), np.append(y, y[0])
    last = y[0] if abs(y[-1] - y[0]) <= _SAME_VALUE * np.ptp(y) else y[-1]
    return np.append(t[:-1], t[0] + period), np.append(y[:-1], last)


def _own_period(table: Table, is_smooth: bool) -> float:
    """The table's span if its last row begins the next period, and else one step more."""
    t, y = table.times, table.values
    span = t[-1] - t[0]
    steps = np.diff(t)
    changes = np.abs(np.diff(y))
    jump = abs(y[-1] - y[0])
    if table.is_closed:
        return span
    if jump > _MOST_JUMP * changes.max():
        raise ValueError(
            f"{table.places[-1]} ends on {y[-1]:g}, far from the first value {y[0]:g}; "
            "give one whole period, or pass periodic=False"
        )
    if jump > _SAME_VALUE * np.ptp(y):
        return span + steps[-1]
    is_sampled = is_smooth and len(steps) > 2 and (np.abs(steps[-3:] / steps[-1] - 1) < _EVEN).all()
    if is_sampled and abs(3 * (y[-1] - y[-2]) + y[-3] - y[0]) < _WITHIN_A_STEP * jump:
        return span + steps[-1]  # the parabola through its last rows reaches the first value then
    if is_sampled and changes.any() and jump >= _WITHIN_A_STEP * changes[-1]:
        warn(
            f"{table.places[-1]} ends flat, so the period may be {span:g}, which is taken, or "
            f"{span + steps[-1]:g} if the row that closes it is left out; say which with period="
        )
    return span
