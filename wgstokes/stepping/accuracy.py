"""How far a split step may lie from the coupled one: a share of BDF2's own error in u.

A step lies about five times that error from the parabola through the last three states. The
tolerance is a share of this *distance*. It leaves out the potential flow that given velocities
drive, as a step makes no error in that. The pressure has no say, so no gradient force loosens it.
"""

import math
from collections.abc import Callable

import numpy as np

from wgstokes.stepping.history import History
from wgstokes.stepping.splitting import Tolerance
from wgstokes.system.nonlinear import DiscreteEquations

# The splitting's errors add up over the n steps in which the flow crosses the domain, so the share
# is `_SHARE` / √n, within these bounds. While the distance is as great as ever, BDF2's add up too,
# and the upper bound serves. That must stay below 1/8, or noise in the states could feed itself.
_SHARE, _LEAST_SHARE, _MOST_SHARE = 0.7, 0.015, 0.1
# After a rough start BDF2's error fades, and the splitting's does not. So the distance counts as it
# will be this many steps later, and as no less than this share of itself.
_STEPS_AHEAD, _MOST_FADING = 5, 0.02
_FINEST = 1e-11  # of the velocity
_TINY = float(np.finfo(float).tiny)
_STEPS_BETWEEN_MEASUREMENTS = 8  # of the share of inertia, which takes a product with the operator


class Accuracy:
    """Follows one run. Every method is collective."""

    def __init__(self, potential_flow: Callable[[np.ndarray], np.ndarray | float]) -> None:
        self._potential_flow = potential_flow
        self._task: DiscreteEquations | None = None
        self._distance = self._distance_before = self._peak = 0.0
        self._inertia, self._share_of_inertia, self._age = 0.0, 1.0, 0

    def tolerance(
        self, discrete: DiscreteEquations, history: History, dt: float, power: Callable[[], float]
    ) -> Tolerance:
        """For the step after a history. `power` gives `BlockSystem.power` of the velocity."""
        discretisation, cells = discrete.discretisation, discrete.discretisation.spaces.cells
        predicted = discretisation.split(history.extrapolate(dt, 2))[0]
        starting = len(history.levels) < 4  # no parabola through computed states yet
        if discrete is not self._task:
            self._peak = max(self._peak, self._distance)
            self._task, self._distance_before, self._age = discrete, self._distance, self._age + 1

        def tolerance(u: np.ndarray, size: float) -> float:
            if (
                starting
                or discrete.inertia != self._inertia
                or self._age >= _STEPS_BETWEEN_MEASUREMENTS
            ):
                self._inertia, self._age, inertial = discrete.inertia, 0, discrete.inertia * size**2
                self._share_of_inertia = min(inertial / (power() or 1), 1) or 1
            self._distance = distance = discretisation.norm(
                (miss := u - predicted) - self._potential_flow(miss)
            )
            crossed = size / math.sqrt(cells.whole_volume) * dt / cells.length
            at_its_peak = _MOST_SHARE * distance / max(self._peak, distance, _TINY)
            share = min(max(_SHARE * math.sqrt(crossed), _LEAST_SHARE, at_its_peak), _MOST_SHARE)
            # A long step is nearly steady, so an error in ∂u/∂t matters that much less.
            share *= self._share_of_inertia / (1 + crossed)
            fading = (distance / max(self._distance_before, distance, _TINY)) ** _STEPS_AHEAD
            return max(
                share * max(0 if starting else fading, _MOST_FADING) * distance, _FINEST * size
            )

        return tolerance
