"""How far a split step may lie from the coupled one: a share of BDF2's own error in u.

A step lies about five times that error from the parabola through the last three states. The
tolerance is a share of this *distance*. It leaves out the potential flow that given velocities
drive, as a step makes no error in that. The pressure has no say, so no gradient force loosens it.

A problem's `rtol` takes its place, with a share for each step.
"""

import math
import weakref
from collections import deque
from collections.abc import Callable

import numpy as np

from wgstokes.stepping.history import History
from wgstokes.stepping.splitting import Tolerance
from wgstokes.support.parallel import largest, smallest
from wgstokes.system.block_system import BlockSystem
from wgstokes.system.nonlinear import DiscreteEquations

# The splitting's errors add up over the n steps in which the flow crosses the domain, so the share
# is `_SHARE` / √n, within these bounds. While the distance is as great as ever, BDF2's add up too,
# and the upper bound serves. That must stay below 1/8, or noise in the states could feed itself.
_SHARE, _LEAST_SHARE, _MOST_SHARE = 0.7, 0.015, 0.1
# After a rough start BDF2's error fades, and the splitting's does not. So the distance counts as it
# will be this many steps later, and as no less than this share of itself.
_STEPS_AHEAD, _MOST_FADING = 5, 0.02
# The data have jumped if the distance, for its step's size, is this many times that of so many
# steps before. The next parabolas then run through the jump, and say nothing of BDF2's error.
_JUMP, _STEPS_BEFORE_A_JUMP, _ROUGH_STEPS = 4.0, 8, 6
_SOLVES_OF_THE_START = 3  # their parabolas run through an invented level, and so tell of no jump
_PLAIN_CONTRAST = 30.0  # in resistance, up to which no part of a flow counts as a seepage
# A step may take the first over √n of a run's `rtol`. In a slow flow, 1 / √n counts as the second.
_SHARE_OF_RTOL, _LEAST_SHARE_OF_RTOL = 0.5, 0.02
_FINEST = 1e-11  # of the velocity
_TINY = float(np.finfo(float).tiny)
_STEPS_BETWEEN_MEASUREMENTS = 8  # of the share of inertia, which takes a product with the operator


class Accuracy:
    """Follows one run. Every method is collective.

    Args:
        potential_flow: As `Splitting.potential_flow`.
        rtol: The problem's.
        error_is_measured: Whether a tolerance chooses the steps. The splitting's error must then
            stay below BDF2's, whatever `rtol` allows.
    """

    def __init__(
        self,
        potential_flow: Callable[[np.ndarray], np.ndarray | float],
        rtol: float | None,
        error_is_measured: bool,
    ) -> None:
        self._rtol = rtol
        self._error_is_measured = error_is_measured
        self._potential_flow = potential_flow
        self._discrete: DiscreteEquations | None = None
        self._distance = self._distance_before = self._peak = 0.0
        self._dt = 1.0
        self._third_derivatives = deque[float](maxlen=_STEPS_BEFORE_A_JUMP)
        self._rough_steps_left = 0
        self._rate = 0.0
        self._share_of_inertia = 1.0
        self._age = 0
        self._seepage: tuple[weakref.ref, float] | None = None

    def tolerance(
        self,
        discrete: DiscreteEquations,
        system: BlockSystem,
        history: History,
        dt: float,
        power: Callable[[], float],
    ) -> Tolerance:
        """For the step after a history. `power` gives `BlockSystem.power` of the velocity."""
        discretisation = discrete.discretisation
        cells = discrete.discretisation.spaces.cells
        predicted = discretisation.split(history.extrapolate(dt, 2))[0]
        starting = len(history.levels) < 4  # no parabola through computed states yet
        if discrete is not self._discrete:
            self._begin_step(discrete, dt)
        if not self._seepage or self._seepage[0]() is not system.operator:
            self._seepage = weakref.ref(system.operator), _share_for_seepage(system)
        for_seepage = self._seepage[1]

        def tolerance(u: np.ndarray, size: float) -> float:
            is_stale = discrete.rate != self._rate or self._age >= _STEPS_BETWEEN_MEASUREMENTS
            if starting or is_stale:
                self._rate = discrete.rate
                self._age = 0
                self._share_of_inertia = min(discrete.inertial_power(u) / (power() or 1), 1) or 1
            crossed = size / math.sqrt(cells.whole_volume) * dt / cells.length
            # A long step is nearly steady, so an error in ∂u/∂t matters that much less.
            weight = for_seepage * self._share_of_inertia / (1 + crossed)
            allowed = math.inf
            if self._rtol:
                share = max(math.sqrt(crossed), _LEAST_SHARE_OF_RTOL)
                allowed = self._rtol * _SHARE_OF_RTOL * min(share, 1) * weight * size
            if not self._rtol or self._error_is_measured:
                allowed = min(allowed, weight * below_bdf2(u, crossed))
            return max(allowed, _FINEST * size)

        def below_bdf2(u: np.ndarray, crossed: float) -> float:
            miss = u - predicted
            self._distance = distance = discretisation.norm(miss - self._potential_flow(miss))
            at_its_peak = _MOST_SHARE * distance / max(self._peak, distance, _TINY)
            share = min(max(_SHARE * math.sqrt(crossed), _LEAST_SHARE, at_its_peak), _MOST_SHARE)
            fading = (distance / max(self._distance_before, distance, _TINY)) ** _STEPS_AHEAD
            if starting:
                fading = 0.0
            elif self._rough_steps_left or self._has_jumped():
                share = min(share, _LEAST_SHARE)
                fading = 0.0
            return share * max(fading, _MOST_FADING) * distance

        return tolerance

    def _begin_step(self, discrete: DiscreteEquations, dt: float) -> None:
        if self._has_jumped():
            self._rough_steps_left = _ROUGH_STEPS
        self._rough_steps_left = max(self._rough_steps_left - 1, 0)
        if self._discrete is not None:
            self._third_derivatives.append(self._distance / self._dt**3)
        self._peak = max(self._peak, self._distance)
        self._distance_before = self._distance
        self._discrete = discrete
        self._dt = dt
        self._age += 1

    def _has_jumped(self) -> bool:
        if len(self._third_derivatives) < _SOLVES_OF_THE_START:
            return False
        return self._distance / self._dt**3 > _JUMP * max(self._third_derivatives)


def _share_for_seepage(system: BlockSystem) -> float:
    """What makes the slow flow through a tight or a stiff part as accurate as the rest.

    At one gradient of pressure, the velocity falls with the resistance, but its error only with the
    root of that.
    """
    spaces = system.discretisation.spaces
    means = system.operator.means
    viscous = means.viscosity * (math.pi / spaces.cells.length) ** 2
    least = smallest(spaces.comm, means.resistance + viscous)
    most = largest(spaces.comm, system.material.greatest_resistance(spaces) + viscous)
    return min(math.sqrt(_PLAIN_CONTRAST * least / most), 1.0)
