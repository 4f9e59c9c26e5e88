"""The rule for when a preconditioner is made anew.

It is kept until its coefficients have drifted, or until the iterations that it has wasted on other
operators would have paid for a new one.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from wgstokes.support.parallel import total

_FAR = 10.0  # no cell's coefficient may change by this factor, however few do
_SCATTER = 1.25  # the factor by which solves with a new preconditioner differ among themselves


class Drift(NamedTuple):
    """What a preconditioner bears: all but a `share` of the cells change by less than `factor`."""

    factor: float
    share: float


class Reuse:
    """The record of one preconditioner.

    Args:
        comm: The ranks.
        set_up: The cost of a new one, in iterations.
        coefficients: Those that it was made for, each with a number ≥ 0 for each cell or side.
        drift: How far they may change.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        set_up: float = math.inf,
        coefficients: Sequence[np.ndarray] = (),
        drift: Drift = Drift(_FAR, 0.0),  # noqa: B008 - it is immutable
    ) -> None:
        self._comm = comm
        self._set_up = set_up
        self._coefficients = coefficients
        self._drift = drift
        self._pace: float | None = None  # iterations for each decade, on its own operator
        self._waste = 0.0

    def serves(self, coefficients: Sequence[np.ndarray] = ()) -> bool:
        """Whether to keep it for another operator. Collective."""
        if self._waste > self._set_up:
            return False
        return not any(map(self._has_drifted, self._coefficients, coefficients))

    def _has_drifted(self, old: np.ndarray, new: np.ndarray) -> bool:
        high = np.maximum(old, new)
        low = np.minimum(old, new)
        masks = high > 0, high > self._drift.factor * low, high > _FAR * low
        present, drifted, far = total(self._comm, np.array([[mask.sum() for mask in masks]]))
        return bool(far or drifted > self._drift.share * present)

    def most_iterations(self, reduction: float) -> int:
        """After how many, on another operator, to give it up."""
        expected = _SCATTER * (self._pace or 0) * -math.log10(reduction)
        return math.ceil(2 * expected + self._set_up)

    def note(self, residuals: Sequence[float], iterations: int, borrowed: bool) -> None:
        """Count a solve, which is `borrowed` if its operator is another."""
        if len(residuals) < 2 or not 0 < residuals[-1] < residuals[0] < math.inf:
            return
        decades = math.log10(residuals[0] / residuals[-1])
        if self._pace is None or not borrowed:
            self._pace = iterations / decades
        if borrowed:
            self._waste += max(iterations - 1 - _SCATTER * self._pace * decades, 0)
