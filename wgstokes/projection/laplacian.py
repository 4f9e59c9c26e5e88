"""The projection's two scalar Laplacians: that on continuous P_1, and that between cells.

They are solved many times in a step. While they are small, the ranks factorise their own parts and
share the Schur complement on the cuts. That is several times quicker than MUMPS or multigrid,
whose overheads dominate at this size.
"""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from scipy.sparse import csr_array

from wgstokes.preconditioner import algebraic
from wgstokes.preconditioner.level import may_factorise
from wgstokes.support.operators import fill_empty_rows
from wgstokes.support.options import Options
from wgstokes.support.parallel import anywhere, private_copy
from wgstokes.system.discretisation import Discretisation

_PRESET = {"ksp_type": "cg", "ksp_norm_type": "unpreconditioned", "ksp_max_it": 200}
_MOST_ON_CUTS = 700  # unknowns on all the cuts; beyond them multigrid is quicker


def earthed(matrix: PETSc.Mat, discretisation: Discretisation) -> PETSc.Mat:
    """A Laplacian that vanishes on open boundaries, made regular. Collective."""
    if not anywhere(discretisation.comm, discretisation.boundary.open.size > 0):
        # Earth one node. No current flows there, as the sources balance.
        diagonal = matrix.getDiagonal()
        diagonal.array_w[: int(diagonal.owner_range[0] == 0)] *= 2
        matrix.setDiagonal(diagonal)
    fill_empty_rows(matrix)
    return matrix


class Laplacian:
    """The inverse of a regular one, on a mesh of some dimension. Every method is collective."""

    def __init__(self, matrix: PETSc.Mat, dim: int, options: Options, prefix: str) -> None:
        comm = private_copy(matrix.comm.tompi4py())
        self._factors = None
        chosen = any(name.startswith(prefix) for name in options.names())
        large = not may_factorise(matrix.local_size[0], dim)
        if not anywhere(comm, chosen or large):
            rows = csr_array(matrix.getValuesCSR()[::-1], (matrix.local_size[0], matrix.size[1]))
            first, end = matrix.owner_range
            on_cut = np.diff(rows[:, end:].indptr) > 0
            if comm.allreduce(int(on_cut.sum())) <= _MOST_ON_CUTS:
                self._factors = _Substructures(comm, rows, first, on_cut)
                return
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        self._ksp = PETSc.KSP().create(comm)
        self._ksp.setOptionsPrefix(options.prefix + prefix)
        self._ksp.setOperators(matrix)
        preset = {prefix + name: value for name, value in _PRESET.items()}
        with options.applied(preset | algebraic.preset(prefix, False, options.names())):
            self._ksp.setFromOptions()
            self._ksp.setUp()

    def solve(self, sources: PETSc.Vec, solution: PETSc.Vec, rtol: float | None = None) -> None:
        """Find the solution to a tolerance or, without one, a fixed linear approximation of it."""
        if self._factors:
            self._factors.solve(sources.array_r, solution.array_w)
        elif rtol is None:
            self._ksp.pc.apply(sources, solution)
        elif rtol >= 1:  # which zero meets, and PETSc refuses
            solution.zeroEntries()
        else:
            self._ksp.setTolerances(rtol=rtol)
            self._ksp.solve(sources, solution)


class _Substructures:
    """An exact inverse. The cuts are the unknowns that meet those of a higher rank.

    Args:
        comm: The ranks.
        rows: This rank's rows of a symmetric and positive matrix.
        first: The global number of the first of them.
        on_cut: Which of them lie on a cut.
    """

    def __init__(self, comm: MPI.Comm, rows: csr_array, first: int, on_cut: np.ndarray) -> None:
        self._comm = comm
        self._cut = np.flatnonzero(on_cut)
        self._inner = np.flatnonzero(~on_cut)
        cuts = np.concatenate(comm.allgather(first + self._cut))
        self._places = np.searchsorted(cuts, first + self._cut)
        block, self._coupling = (rows[self._inner][:, c] for c in (first + self._inner, cuts))
        self._coupling_transposed = self._coupling.T.tocsr()
        csr = block.indptr.astype(PETSc.IntType), block.indices.astype(PETSc.IntType), block.data
        matrix = PETSc.Mat().createAIJ(block.shape, csr=csr, comm=MPI.COMM_SELF)
        self._b, self._x = matrix.createVecs()
        self._lu = PETSc.PC().create(MPI.COMM_SELF)
        self._lu.setOperators(matrix)
        self._lu.setType(PETSc.PC.Type.LU)
        self._lu.setFactorOrdering(PETSc.Mat.OrderingType.QMD)
        self._lu.setFactorPivot(0.0)  # the default threshold is absolute, so it depends on units

        schur = np.zeros((len(cuts), len(cuts)))
        columns = self._coupling_transposed
        schur[self._places] = rows[self._cut][:, cuts].toarray()
        for j in np.flatnonzero(np.diff(columns.indptr)):
            column = np.zeros(len(self._inner))
            entries = slice(*columns.indptr[j : j + 2])
            column[columns.indices[entries]] = columns.data[entries]
            schur[j] -= columns @ self._solve_inner(column)
        comm.Allreduce(MPI.IN_PLACE, schur)
        self._inverse = np.linalg.inv(schur)

    def _solve_inner(self, b: np.ndarray) -> np.ndarray:
        if len(b):
            self._b.array_w[:] = b
            self._lu.apply(self._b, self._x)
        return self._x.array_r

    def solve(self, b: np.ndarray, x: np.ndarray) -> None:
        """Set x to the solution; both are owned entries. Collective."""
        inner = b[self._inner]
        if len(self._inverse):
            on_cuts = -(self._coupling_transposed @ self._solve_inner(inner))
            on_cuts[self._places] += b[self._cut]
            self._comm.Allreduce(MPI.IN_PLACE, on_cuts)
            on_cuts = self._inverse @ on_cuts
            x[self._cut] = on_cuts[self._places]
            inner -= self._coupling @ on_cuts
        x[self._inner] = self._solve_inner(inner)
