"""MUMPS on a sparse matrix whose rows and columns may have any units."""

from petsc4py import PETSc

import numpy as np

from wgstokes.solvers.stopping import ConvergenceError
from wgstokes.support.mumps import mumps_options
from wgstokes.support.operators import preconditioner_for
from wgstokes.support.options import Options
from wgstokes.support.parallel import Router, anywhere, owners

_SWEEPS = 4  # of Ruiz's equilibration
# MUMPS puts off a pivot below this share of its column. The flow's compressibility stays above it.
_LEAST_PIVOT = 1e-10
_SPARE_ROOM = 200, 1000, 5000  # in percent, for the pivots that it puts off; each is tried in turn
_OUT_OF_ROOM = PETSc.PC.FailedReason.FACTOR_OUTMEMORY


class Factors:
    """An approximate inverse: LU, unless the user's options say otherwise. All is collective.

    Args:
        matrix: It is scaled in place.
        options: The user's.
        prefix: That of this solver's options.
        advice: What to do if the matrix is singular.
        least_pivot: MUMPS's threshold for pivoting.
    """

    def __init__(
        self,
        matrix: PETSc.Mat,
        options: Options,
        prefix: str,
        advice: str,
        least_pivot: float = _LEAST_PIVOT,
    ) -> None:
        comm = matrix.comm.tompi4py()
        self._x, self._b = matrix.createVecs()
        self._rows, self._columns = _equilibrate(matrix)
        preset = {"pc_type": "lu", **mumps_options(comm), "mat_mumps_cntl_1": least_pivot}
        for room in _SPARE_ROOM:
            preset["mat_mumps_icntl_14"] = room
            with options.applied({prefix + name: value for name, value in preset.items()}):
                self._pc = preconditioner_for(matrix, options.prefix + prefix)
            if not anywhere(comm, self._pc.getFailedReason() == _OUT_OF_ROOM):
                break
        if anywhere(comm, self._pc.getFailedReason() != 0):
            raise ConvergenceError(
                f"a factorisation failed, as if the matrix were singular; {advice}"
            )

    def __call__(self, b: np.ndarray) -> np.ndarray:
        """The solution's owned entries."""
        self._b.array_w[:] = self._rows * b
        self._pc.apply(self._b, self._x)
        return self._columns * self._x.array_r


def _equilibrate(matrix: PETSc.Mat) -> tuple[np.ndarray, np.ndarray]:
    """Scale a matrix so that the greatest entry of each row and column is about 1."""
    comm = matrix.comm.tompi4py()
    pointers, columns, values = matrix.getValuesCSR()
    count = len(pointers) - 1
    distinct, place = np.unique(columns, return_inverse=True)
    ranks, first = owners(comm, count, distinct)
    router = Router(comm, ranks)
    arriving = router.send(distinct) - first
    row = np.repeat(np.arange(count), np.diff(pointers))
    sizes = np.abs(values)
    left, right = np.ones((2, count))
    for _ in range(_SWEEPS):
        scaled = sizes * left[row] * router.reply(right[arriving])[place]
        in_rows, in_columns, here = np.zeros(count), np.zeros(count), np.zeros(len(distinct))
        np.maximum.at(in_rows, row, scaled)
        np.maximum.at(here, place, scaled)
        np.maximum.at(in_columns, arriving, router.send(here))
        left /= np.sqrt(np.where(in_rows > 0, in_rows, 1))
        right /= np.sqrt(np.where(in_columns > 0, in_columns, 1))
    on_columns, on_rows = matrix.createVecs()
    on_rows.array_w[:] = left
    on_columns.array_w[:] = right
    matrix.diagonalScale(on_rows, on_columns)
    return left, right
