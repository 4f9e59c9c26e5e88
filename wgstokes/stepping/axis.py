"""The block system solved exactly in the cells beside an axis, with all other cells at rest.

There the flux density is held so firmly that the parts of a split step each miss it by far. Those
cells are one thin strip, so they are factorised at little cost. The ranks do that together, as a
cut through the strip would triple the passes.
"""

from collections.abc import Sequence

from petsc4py import PETSc

import numpy as np

from wgstokes.geometry.cells import Cells
from wgstokes.lift.condense import CellMatrices
from wgstokes.physics.coordinates import ON_AXIS
from wgstokes.solvers.factors import Factors
from wgstokes.support.operators import as_one_matrix, assemble_blocks, diagonal_matrix, sum_of
from wgstokes.support.options import Options
from wgstokes.support.parallel import accumulate, anywhere, global_indices
from wgstokes.support.reuse import Drift, Reuse
from wgstokes.system.block_system import BlockSystem
from wgstokes.system.discretisation import Discretisation

_LEAK = 1e-12  # a compliance, over the diagonal of B A⁻¹ Bᵀ, stands in for the nullspace
_DRIFT = Drift(factor=1.2, share=0.1)
_GUST = 0.1  # the change of convection over the resistance, in any cell, that the factors bear
_LEAST_PIVOT = 0.01  # MUMPS's own threshold, as the compliance is too small to be a pivot


class AxisStrip:
    """Two layers of cells. Every method is collective."""

    def __init__(self, discretisation: Discretisation, options: Options) -> None:
        self._discretisation = discretisation
        self._options = options
        spaces = discretisation.spaces
        cells = spaces.cells
        touching = cells.straight.corners[:, :, 0].min(axis=1) <= ON_AXIS * cells.length
        inside = _with_neighbours(cells, touching)
        self._cells = np.flatnonzero(inside)
        self._around = np.flatnonzero(_with_neighbours(cells, inside))

        index_map = spaces.V.dofmap.index_map
        everywhere = accumulate(index_map, spaces.velocity_dofs, 1.0)
        here = accumulate(index_map, spaces.velocity_dofs[inside], 1.0)
        here[discretisation.velocity.fixed] = 0
        self._dofs = np.flatnonzero((here == everywhere)[: discretisation.sizes[0]])
        self._is_empty = not anywhere(spaces.comm, self._dofs.size > 0)
        numbers = global_indices(index_map)[self._dofs].astype(PETSc.IntType)
        self._numbers = PETSc.IS().createGeneral(numbers, spaces.comm)
        self._pressures = spaces.pressure_dofs[inside]
        blocks = discretisation.divergence_blocks(self._cells)
        self._B, self._squares = self._on_pressures(blocks), self._on_pressures(blocks**2)
        integrals = discretisation.pressure_integrals[self._pressures]
        self._mean = integrals / integrals.sum(axis=1, keepdims=True)
        self._assemble = discretisation.assemble.on(self._around)
        self._reuse: Reuse | None = None
        self._wind = np.zeros(0)

    def _on_pressures(self, blocks: np.ndarray) -> PETSc.Mat:
        """The strip's matrix of blocks (cells, pressures, dofs)."""
        spaces = self._discretisation.spaces
        count = self._pressures.size
        first = spaces.comm.exscan(count) or 0
        rows = first + np.arange(count).reshape(self._pressures.shape)
        columns = global_indices(spaces.V.dofmap.index_map)[spaces.velocity_dofs[self._cells]]
        sizes = count, self._discretisation.sizes[0]
        matrix = assemble_blocks(spaces.comm, sizes, rows, columns, blocks)
        every_row = PETSc.IS().createStride(count, first, 1, spaces.comm)
        return matrix.createSubMatrix(every_row, self._numbers)

    def _block(self, terms: Sequence[CellMatrices]) -> PETSc.Mat:
        """The strip's part of their matrix."""
        matrix = self._assemble(terms)
        part = matrix.createSubMatrix(self._numbers, self._numbers)
        matrix.destroy()
        return part

    def adopt(self, system: BlockSystem) -> None:
        """Turn to a system."""
        if self._is_empty:
            return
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
            A = sum_of([A, self._block([system.convection.matrices_on(self._around)])])
        softness = A.getDiagonal()
        softness.array_w[:] = 1 / np.abs(softness.array_r)
        leak = diagonal_matrix(-_LEAK * (self._squares @ softness))
        whole = as_one_matrix([[A, self._B.transpose(PETSc.Mat())], [self._B, leak]])
        advice = 'use method="direct"'
        self._solve = Factors(whole, self._options, "axis_", advice, _LEAST_PIVOT)

    def improve(self, residual: np.ndarray, x: np.ndarray) -> None:
        """Add to a block vector's array the divergence-free change that a residual calls for."""
        if self._is_empty:
            return
        b = np.append(residual[self._dofs], np.zeros(self._pressures.size))
        u, p = np.split(self._solve(b), [len(self._dofs)])
        p = p.reshape(self._pressures.shape)
        x[self._dofs] += u
        # The cells' means would add up along the closed strip, as they do not beside open fluid.
        p -= (p * self._mean).sum(axis=1, keepdims=True)
        self._discretisation.split(x)[1][self._pressures] += p


def _with_neighbours(cells: Cells, marks: np.ndarray) -> np.ndarray:
    """Marked cells, and all that share a vertex with them."""
    touched = accumulate(cells.vertex_map, cells.vertices[marks], 1.0) > 0
    return touched[cells.vertices].any(axis=1)
