"""Assemble cell matrices K as Eᵀ diag(K) E, where E takes v to each cell's dofs and jumps."""

import functools
from collections.abc import Callable, Sequence

from petsc4py import PETSc

import numpy as np

from wgstokes.geometry.spaces import Spaces
from wgstokes.lift.condense import CellMatrices
from wgstokes.lift.jumps import trace_matrices
from wgstokes.support.operators import assemble_blocks
from wgstokes.support.parallel import anywhere, global_indices


class Assembler:
    """Turns cell matrices into a sparse matrix on the velocity space."""

    def __init__(self, spaces: Spaces) -> None:
        self._spaces = spaces
        self._dofs = spaces.velocity_dofs.shape[1]
        self._size = self._dofs + spaces.dim * spaces.facet_columns.size
        self._rows = spaces.cells.count * self._size
        self._first_row = spaces.comm.exscan(self._rows) or 0

    @functools.cached_property
    def _extension(self) -> PETSc.Mat:
        """E."""
        spaces = self._spaces
        sides = self._spaces.dim + 1
        index_map = spaces.V.dofmap.index_map
        dofs = global_indices(index_map)[spaces.velocity_dofs]
        rows = self._first_row + np.arange(self._rows).reshape(-1, self._size)
        sizes = (self._rows, index_map.size_local)

        own = trace_matrices(spaces, spaces.cells.all)
        own = own.reshape(-1, *own.shape[2:])
        own[np.abs(own) < 1e-15 * np.abs(own).max(axis=(1, 2), keepdims=True)] = 0
        other = spaces.facets.across(own)
        other[spaces.facets.exterior] = 0
        own_dofs = np.repeat(dofs, sides, axis=0)
        extension = assemble_blocks(
            spaces.comm,
            sizes,
            rows[:, self._dofs :].reshape(own.shape[:2]),
            np.hstack([spaces.facets.across(own_dofs), own_dofs]),
            np.concatenate([other, -own], axis=2),
        )
        copies = rows[:, : self._dofs].reshape(-1, 1), dofs.reshape(-1, 1)
        identity = assemble_blocks(spaces.comm, sizes, *copies, np.ones((dofs.size, 1, 1)))
        extension.axpy(1.0, identity)
        return extension

    def rows(self, numbers: np.ndarray, matrices: np.ndarray) -> PETSc.Mat:
        """diag(K) E, for matrices (cells, n, size) whose rows have these global numbers."""
        columns = self._first_row + np.arange(self._rows).reshape(-1, self._size)
        sizes = numbers.size, self._rows
        diagonal = assemble_blocks(self._spaces.comm, sizes, numbers, columns, matrices)
        return diagonal @ self._extension

    def __call__(self, terms: Sequence[CellMatrices]) -> PETSc.Mat:
        """The sum of the terms. Collective."""
        return self.on(self._spaces.cells.all)(terms)

    def on(self, cells: np.ndarray) -> Callable[[Sequence[CellMatrices]], PETSc.Mat]:
        """The same for some ascending cells alone, at a cost in proportion to them. Collective."""
        comm = self._spaces.comm
        size = self._size
        extension = self._extension
        if anywhere(comm, len(cells) < self._spaces.cells.count):
            chosen = self._first_row + (size * cells[:, None] + np.arange(size)).ravel()
            rows = PETSc.IS().createGeneral(chosen.astype(PETSc.IntType), comm)
            extension = extension.createSubMatrix(rows)
        count = size * len(cells)
        first = extension.owner_range[0]

        def assemble(terms: Sequence[CellMatrices]) -> PETSc.Mat:
            blocks = np.zeros((len(cells), size, size))
            for term in terms:
                kept = np.isin(term.cells, cells)
                _, height, width = term.matrices.shape
                matrices = term.matrices if kept.all() else term.matrices[kept]
                blocks[np.searchsorted(cells, term.cells[kept]), :height, :width] += matrices
            columns = first + np.arange(count, dtype=PETSc.IntType).reshape(-1, 1, size)
            csr = (
                size * np.arange(count + 1, dtype=PETSc.IntType),
                np.broadcast_to(columns, blocks.shape).ravel(),
                blocks.ravel(),
            )
            sizes = ((count, PETSc.DETERMINE),) * 2
            diagonal = PETSc.Mat().createAIJ(sizes, csr=csr, comm=comm)
            product = diagonal.ptap(extension)
            matrix = product.copy()  # without the product's work space
            product.destroy()
            diagonal.destroy()
            return matrix

        return assemble
