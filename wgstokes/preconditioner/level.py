"""A coarse level on continuous P_1, which takes the long waves that smoothers leave.

The velocity's is the coarsest of a PETSc multigrid cycle instead, as users' options address that.
"""

from collections.abc import Callable

from petsc4py import PETSc

import numpy as np

# The most nodes, in 2D and 3D, whose matrix is factorised. Beyond them multigrid is quicker.
_MOST_FACTORISED = 150_000, 15_000


def may_factorise(nodes: int, dim: int) -> bool:
    """Whether a level is small enough for that."""
    return nodes <= _MOST_FACTORISED[dim - 2]


class LinearLevel:
    """The correction P A⁻¹ Rᵀ r.

    Args:
        inclusion: P, from the level to the fine space.
        solve: Sets its second argument to about A⁻¹ times its first.
        restriction: R, if that is not P.
    """

    def __init__(
        self,
        inclusion: PETSc.Mat,
        solve: Callable[[PETSc.Vec, PETSc.Vec], None],
        restriction: PETSc.Mat | None = None,
    ) -> None:
        self._inclusion = inclusion
        self._solve = solve
        self._restriction = inclusion if restriction is None else restriction
        self._b, self._fine = inclusion.createVecs()
        self._x = self._b.duplicate()

    def correction(self, residual: np.ndarray) -> np.ndarray:
        """That for a residual's owned entries. The next call overwrites it. Collective."""
        self._fine.array_w[:] = residual
        self._restriction.multTranspose(self._fine, self._b)
        self._solve(self._b, self._x)
        self._inclusion.mult(self._x, self._fine)
        return self._fine.array_r
