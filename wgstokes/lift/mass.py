"""The velocity's mass matrix, applied without a matrix on straight cells."""

import numpy as np

from wgstokes.lift.batches import interleave
from wgstokes.lift.condense import resistance_matrices
from wgstokes.lift.jumps import Jumps
from wgstokes.support.parallel import shared_errors


class Mass:
    """u ↦ (u, v). Making one is collective."""

    def __init__(self, jumps: Jumps) -> None:
        spaces = jumps.spaces
        sizes = interleave(np.abs(spaces.cells.determinant))
        self._add = jumps.kernels.bind(
            "mass", jumps.count, jumps.frame.tables, jumps.batches, sizes
        )
        ones = np.ones((spaces.cells.count, 1))
        curved = np.flatnonzero(spaces.cells.curved)
        with shared_errors(spaces.comm):
            term = resistance_matrices(spaces, ones, curved) if curved.size else None
        self._add_curved = jumps.dense_term(term) if term else None

    def add(self, x: np.ndarray, y: np.ndarray) -> None:
        """Add the image of x to y. Both include ghosts; those of x must be current."""
        self._add(x, y)
        if self._add_curved:
            self._add_curved(x, y)
