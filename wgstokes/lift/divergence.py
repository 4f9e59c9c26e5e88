"""The divergence B and the gradient Bᵀ, applied without a matrix."""

import functools

import numpy as np

from wgstokes.lift.batches import interleave
from wgstokes.lift.jumps import Jumps
from wgstokes.support.operators import Layout


class Divergence:
    """B u = −(div u, q), and its transpose.

    Attributes:
        add, add_transposed: They add B x or Bᵀx to y. A velocity includes its ghosts.
    """

    def __init__(self, jumps: Jumps, velocity: Layout) -> None:
        spaces, frame, self._velocity = jumps.spaces, jumps.frame, velocity
        to_modes = frame.to_modes.reshape(frame.modes, spaces.dim, -1)
        in_modes = np.einsum("jlm,mji->li", frame.derivative, to_modes)
        arguments = (
            *(jumps.count, frame.tables, jumps.batches),
            -spaces.elements.pressure_modes.T @ in_modes,
            interleave(np.sign(spaces.cells.determinant)),
            interleave(spaces.sorted_pressure_dofs.astype(np.intc)),
        )
        self.add, self.add_transposed = (
            functools.partial(jumps.kernels.call, name, *arguments)
            for name in ("divergence", "gradient")
        )

    def gradient(self, p: np.ndarray, y: np.ndarray) -> None:
        """Set the owned velocity entries y to Bᵀp, with zero for the fixed ones. Collective."""
        self._velocity.sum(functools.partial(self.add_transposed, p), y)

    def apply(self, u: np.ndarray, y: np.ndarray) -> None:
        """Set y to Bu, for owned velocity entries whose fixed ones count as zero. Collective."""
        y[:] = 0
        self.add(self._velocity.free(u), y)
