"""The nodal operator in single precision, which is enough inside a preconditioner.

Twice as many cells then fit a SIMD register. Lengths, coefficients and velocities are each scaled
to about one, as users' units could take them out of range.
"""

import numpy as np

from wgstokes.geometry.cells import Cells
from wgstokes.geometry.quality import is_distorted
from wgstokes.geometry.spaces import Spaces
from wgstokes.lift.jumps import Jumps
from wgstokes.lift.nodal import Coefficients, NodalCells
from wgstokes.support.operators import LocalMap
from wgstokes.support.parallel import largest

# Round-off, in the energy norm, grows as the root of the condition number. Up to this it has cost
# no iterations.
_MOST_CONDITION = 1e11
_LEAST_DOFS = 30_000  # of the velocity on all ranks; with fewer, compiling would not pay


def suffices(spaces: Spaces, c: Coefficients) -> bool:
    """Whether single precision is both safe and worth while. Collective."""
    cells = spaces.cells
    if spaces.V.dofmap.index_map.size_global < _LEAST_DOFS or is_distorted(cells):
        return False
    stiffest = largest(cells.comm, _stiffness(cells, c))
    softest = 1 / largest(cells.comm, 1 / (c.viscosity / cells.length**2 + c.resistance))
    return stiffest < _MOST_CONDITION * softest


def _stiffness(cells: Cells, c: Coefficients) -> np.ndarray:
    """The force per volume, in each cell, on a unit velocity that varies fastest."""
    steepness = cells.straight.steepness.max(axis=1)
    drag = c.drag.reshape(cells.count, cells.dim + 1).max(axis=1)
    tensor = 0 if c.tensor is None else np.abs(c.tensor).max(axis=(1, 2))
    return c.viscosity * steepness**2 + drag * steepness + c.resistance + tensor


class SingleCells:
    """`NodalCells` in single precision, for arrays in double. All is collective."""

    def __init__(self, jumps: Jumps) -> None:
        self._cells = cells = jumps.spaces.cells
        self.unit = largest(cells.comm, cells.volumes) ** (1 / cells.dim)
        self.nodal = NodalCells(jumps, np.float32, self.unit)

    def scales(self, c: Coefficients) -> tuple[float, float]:
        """The divisor of the coefficients, and the factor that the kernels' image then lacks."""
        cells = self._cells
        stiffness = largest(cells.comm, cells.volumes * _stiffness(cells, c))
        return stiffness, stiffness / self.unit ** (2 * cells.dim - 2)

    def operator(self, c: Coefficients) -> LocalMap:
        """As `NodalCells.apply`, for these coefficients."""
        cells, nodal = self._cells, self.nodal
        stiffness, factor = self.scales(c)
        packed = nodal.pack(c, 1 / stiffness)

        def apply(x: np.ndarray, y: np.ndarray) -> None:
            size = largest(cells.comm, np.array([x.max(initial=0), -x.min(initial=0)])) or 1.0
            source = np.empty(len(x), np.float32)
            image = np.zeros(len(y), np.float32)
            np.multiply(x, 1 / size, out=source, casting="same_kind")
            nodal.apply(packed, source, image)
            y += np.multiply(image, factor * size, dtype=float)

        return apply
