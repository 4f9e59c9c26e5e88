"""Fluids with a yield stress, which may not flow at all.

A law's regularisation follows the flow, so below the yield stress each iteration only shrinks the
flow by a factor, and just above it a slow flow grows by little. Both are cured by asking which
multiple of the present flow has the least energy. That needs all given velocities to be zero.
"""

from collections.abc import Callable
from dataclasses import replace

from petsc4py import PETSc

import numpy as np

from wgstokes.support.parallel import anywhere, total
from wgstokes.system.nonlinear import DiscreteEquations, Iterate, contract

_NEARLY_RIGID = 1e-3  # the share of the power beyond the yield stress's, below which a flow crawls
_STILL = 1e-14  # of the last flow, which is what a fluid at rest keeps to carry its stress
# The load's share of the yield stress must stay below one if it grows this many more times as it
# last did, in this many iterations running.
_MORE_ITERATIONS, _CONFIRMATIONS = 10, 3
_DECADES, _HALVINGS = 100, 16  # of the search for the best multiple


class YieldWatch:
    """Follows the iterates of one nonlinear solve. Every method is collective.

    Attributes:
        watching: Whether the law may have a yield stress, and the data leave rest possible.
    """

    def __init__(self, discrete: DiscreteEquations) -> None:
        self._task = discrete
        self._comm = discrete.discretisation.comm
        driven = discrete.loads.given[1].any() or discrete.loads.circuits.flux.any()
        may_yield = discrete.rheology and discrete.rheology.holds_data and not discrete.user_terms
        self.watching = bool(may_yield) and not anywhere(self._comm, driven)
        self._last_share = 0.0
        self._confirmations = 0

    def review(self, iterate: Iterate) -> tuple[bool, float]:
        """Whether the fluid comes to rest; and if not, a factor that would improve the velocity."""
        rheology = self._task.rheology
        if not self.watching or not rheology or not (shear := iterate.shear):
            return False, 1.0
        u = self._task.discretisation.split(iterate.x.array_r)[0]
        squares = rheology.volumes * 2 * contract(shear.D, shear.D)

        def power(factor: float) -> float:
            """That of the stress of a multiple of the flow, on the flow itself."""
            viscosity = rheology.viscosity(factor * shear.rate)
            return factor * float(total(self._comm, np.vdot(squares, viscosity)))

        if not (plastic := _limit(power)):
            self.watching = not anywhere(self._comm, u)
            return False, 1.0
        load = self._task.discretisation.velocity.collect(self._task.loads.work)
        work = float(total(self._comm, load @ u))
        share = work / plastic
        growth = abs(work / plastic - self._last_share)
        self._confirmations = (self._confirmations + 1) * (share + _MORE_ITERATIONS * growth < 1)
        self._last_share, whole = share, iterate.system.power(iterate.x, iterate.right_side)
        if share <= 1 or whole > (1 + _NEARLY_RIGID) * plastic:
            return self._confirmations >= _CONFIRMATIONS, 1.0
        linear = self._task.inertial_power(u)
        low = 0.0
        high = float(_DECADES)
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            low, high = (
                (middle, high) if power(10**middle) + 10**middle * linear < work else (low, middle)
            )
        return False, 10**low


def at_rest(iterate: Iterate) -> tuple[DiscreteEquations, PETSc.Vec]:
    """Linear equations whose solution is the fluid at rest with its stress, and a guess."""
    discrete = iterate.discrete
    x = iterate.x.copy()
    discrete.discretisation.split(x.array_w)[0][:] *= _STILL
    material = replace(discrete.material, viscosity=iterate.system.material.viscosity / _STILL)
    return replace(discrete, material=material, convective=None, rheology=None, drags=()), x


def _limit(power: Callable[[float], float]) -> float:
    """The power of the yield stress alone; zero if the law has none."""
    try:
        slow, slower = power(1e-25), power(1e-35)
    except ValueError:  # the law is not defined there
        return 0.0
    return slower if slower > (1 - _NEARLY_RIGID) * slow else 0.0
