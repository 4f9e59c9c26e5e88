"""When a solution is good enough, and the error for one that is not.

The residual must be small beside the velocity itself. One that is small beside b would not do, as
b may be almost all pressure gradient.
"""

from collections.abc import Sequence

from petsc4py import PETSc

import numpy as np

from wgstokes.system.block_system import BlockSystem, RightSide

OVERFLOW = "the numbers overflowed, so check the sizes and units of the data"

# A residual that falls by less than this factor in a Krylov run has stalled.
_PROGRESS = 0.5
# The reductions that one run may be asked for. Beyond the first, its own residual is not true.
# The second is well below `_PROGRESS`, as a kept preconditioner weighs by an older system's norm.
_MOST_REDUCTION, _LEAST_REDUCTION = 1e-6, 0.1
_MARGIN = 0.8  # a run aims this far below what is needed, as its own residual is not quite true
STALL_AT_ROUND_OFF = 100  # the estimate of round-off may be this much too low
_NOISE = 1e3  # a velocity within this factor of round-off is nothing else


class ConvergenceError(RuntimeError):
    """A solve failed. The problem's `u` and `p` are as they were before it.

    Attributes:
        residuals: The history of the residual's norm.
    """

    def __init__(self, message: str, residuals: Sequence[float] = ()) -> None:
        super().__init__(message)
        self.residuals = list(residuals)


def is_at_rest(velocity: float, round_off: float) -> bool:
    """Whether a velocity's size is only that of round-off."""
    return bool(velocity <= _NOISE * round_off)


class ConvergenceCheck:
    """The state of an iteration at x. Making one is collective.

    A large pressure brings round-off to the momentum balance. It brings none to div u, which is
    therefore held to the velocity's own.

    Attributes:
        norm, divergence: The norm of the residual, and that of its pressure part.
        needed: The norm at which x would count as solved.
        round_off: The norm that rounding alone would give.
        at_rest: Whether the velocity is only round-off.
    """

    def __init__(
        self,
        system: BlockSystem,
        right_side: RightSide,
        x: PETSc.Vec,
        residual: np.ndarray,
        tolerances: tuple[float, float],
    ) -> None:
        rtol, atol = tolerances
        velocity = np.sqrt(system.power(x, right_side))
        self._rtol = rtol
        self.round_off = system.round_off(x)
        wanted = max(rtol * velocity, atol)
        self.norm = system.norm(residual)
        self.needed = max(wanted, self.round_off)
        self.at_rest = is_at_rest(velocity, self.round_off)
        self.divergence = system.norm(residual, pressure_only=True)
        for_divergence = max(wanted, system.round_off(x, velocity_only=True))
        if self.divergence > for_divergence and not self.at_rest:
            self.needed = for_divergence

    def reduction(self) -> float:
        """The factor by which the next Krylov run should reduce the residual."""
        # From rest nothing is `needed` yet, but rtol itself will be about enough.
        return min(
            max(_MARGIN * self.needed / self.norm, _MOST_REDUCTION, self._rtol), _LEAST_REDUCTION
        )

    def has_stalled(self, before: "ConvergenceCheck | None") -> bool:
        """Whether neither the residual nor its divergence has fallen much."""
        if not np.isfinite(self.norm + self.needed):
            return True
        if before is None or self.norm < _PROGRESS * before.norm:
            return False
        at_round_off = self.norm <= STALL_AT_ROUND_OFF * self.round_off
        return not (at_round_off and self.needed < self.divergence < _PROGRESS * before.divergence)

    def is_solved(self, before: "ConvergenceCheck | None") -> bool:
        """Whether the residual is small enough, or has stalled at round-off."""
        at_round_off = self.has_stalled(before) and self.norm <= STALL_AT_ROUND_OFF * self.round_off
        return bool(
            np.isfinite(self.norm + self.needed) and (self.norm <= self.needed or at_round_off)
        )
