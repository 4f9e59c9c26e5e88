"""The divergence B and the gradient Bᵀ, applied without a matrix."""

import numpy as np

from wgstokes.lift.batches import interleave
from wgstokes.lift.jumps import Jumps


class Divergence:
    """B u = −(div u, q), and its transpose.

    Attributes:
        add, add_transposed: They add B x or Bᵀx to y. A velocity includes its ghosts.
        table: B on a sorted cell with det J > 0.
    """

    def __init__(self, jumps: Jumps) -> None:
        spaces, frame = jumps.spaces, jumps.frame
        to_modes = frame.to_modes.reshape(frame.modes, spaces.dim, -1)
        in_modes = np.einsum("jlm,mji->li", frame.derivative, to_modes)
        self.table = -spaces.elements.pressure_modes.T @ in_modes
        arguments = (
            *(jumps.count, frame.tables, jumps.batches, self.table),
            interleave(np.sign(spaces.cells.determinant)),
            interleave(spaces.sorted_pressure_dofs.astype(np.intc)),
        )
        self.add, self.add_transposed = (
            jumps.kernels.bind(name, *arguments) for name in ("divergence", "gradient")
        )
