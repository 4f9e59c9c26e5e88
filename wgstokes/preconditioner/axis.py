"""The block system solved exactly in the cells beside an axis, with all other cells at rest.

There the flux density is held so firmly that the parts of a split step each miss it by far. Those
cells are one thin strip, so each rank factorises its share of them at little cost.
"""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import block_array, csr_array, diags_array
from scipy.sparse.linalg import splu

from wgstokes.geometry.cells import Cells
from wgstokes.lift.condense import CellMatrices
from wgstokes.physics.coordinates import ON_AXIS
from wgstokes.support.parallel import accumulate, anywhere
from wgstokes.support.reuse import Drift, Reuse
from wgstokes.system.block_system import BlockSystem
from wgstokes.system.discretisation import Discretisation

_LEAK = 1e-12  # a compliance, over the diagonal of B A⁻¹ Bᵀ, stands in for the nullspace
_DRIFT = Drift(factor=1.2, share=0.1)
_GUST = 0.1  # the change of convection over the resistance, in any cell, that the factors bear


class AxisStrip:
    """Two layers of cells. Every method is collective."""

    def __init__(self, discretisation: Discretisation) -> None:
        self._discretisation = discretisation
        spaces = discretisation.spaces
        cells = spaces.cells
        touching = cells.straight.corners[:, :, 0].min(axis=1) <= ON_AXIS * cells.length
        inside = _with_neighbours(cells, touching)
        self._cells = np.flatnonzero(inside)
        self._around = np.flatnonzero(_with_neighbours(cells, inside))

        everywhere = accumulate(spaces.V.dofmap.index_map, spaces.velocity_dofs, 1.0)
        here = np.bincount(spaces.velocity_dofs[inside].ravel(), minlength=len(everywhere))
        here[discretisation.velocity.fixed] = 0
        self._dofs = np.flatnonzero((here == everywhere)[: discretisation.sizes[0]])
        self._pressures = spaces.pressure_dofs[inside]
        rows = np.arange(self._pressures.size).reshape(*self._pressures.shape, 1)
        places = np.broadcast_arrays(rows, spaces.velocity_dofs[inside, None])
        blocks = discretisation.divergence_blocks(self._cells)
        entries = blocks.ravel(), tuple(place.ravel() for place in places)
        self._B = csr_array(entries, (rows.size, len(everywhere)))[:, self._dofs]
        integrals = discretisation.pressure_integrals[self._pressures]
        self._mean = integrals / integrals.sum(axis=1, keepdims=True)
        self._assemble = discretisation.assemble.on(self._around)
        self._reuse: Reuse | None = None
        self._wind = np.zeros(0)

    def _block(self, terms: Sequence[CellMatrices]) -> csr_array:
        """The strip's part of their matrix."""
        matrix = self._assemble(terms)
        rows = csr_array(matrix.getValuesCSR()[::-1], (matrix.local_size[0], matrix.size[1]))
        columns = matrix.owner_range[0] + self._dofs
        matrix.destroy()
        return rows[self._dofs][:, columns]

    def adopt(self, system: BlockSystem) -> None:
        """Turn to a system."""
        spaces = self._discretisation.spaces
        comm = spaces.comm
        means = system.operator.means
        wind = (system.convection or means).wind[self._cells]
        coefficients = [
            v[self._cells] for v in (means.viscosity, means.resistance, spaces.stiffness)
        ]
        if not self._reuse or not self._reuse.serves(coefficients):
            self._reuse = Reuse(comm, coefficients=coefficients, drift=_DRIFT)
            self._stokes = self._block(system.operator.matrices_on(self._around, self._around))
        else:
            gusts = np.linalg.norm(wind - self._wind, axis=1) * np.sqrt(coefficients[2])
            if not anywhere(comm, gusts > _GUST * coefficients[1]):
                return
        self._wind = wind
        A = self._stokes
        if system.convection:
            A = A + self._block([system.convection.matrices_on(self._around)])
        stiffness = np.abs(A.diagonal())
        compliance = (self._B * self._B) @ (1 / stiffness)
        self._scale = 1 / np.sqrt(np.append(stiffness, compliance))
        if len(self._dofs):
            whole = block_array([[A, self._B.T], [self._B, diags_array(-_LEAK * compliance)]])
            scale = diags_array(self._scale)
            self._factors = splu((scale @ whole @ scale).tocsc())

    def improve(self, residual: np.ndarray, x: np.ndarray) -> None:
        """Add to a block vector's array the divergence-free change that a residual calls for."""
        if not len(self._dofs):
            return
        b = np.append(residual[self._dofs], np.zeros(self._pressures.size))
        u, p = np.split(self._scale * self._factors.solve(self._scale * b), [len(self._dofs)])
        p = p.reshape(self._pressures.shape)
        x[self._dofs] += u
        # The cells' means would add up along the closed strip, as they do not beside open fluid.
        p -= (p * self._mean).sum(axis=1, keepdims=True)
        self._discretisation.split(x)[1][self._pressures] += p


def _with_neighbours(cells: Cells, marks: np.ndarray) -> np.ndarray:
    """Marked cells, and all that share a vertex with them."""
    touched = accumulate(cells.vertex_map, cells.vertices[marks], 1.0) > 0
    return touched[cells.vertices].any(axis=1)
